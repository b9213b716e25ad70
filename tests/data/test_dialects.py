"""Names, places, clocks and folders as particular programs write them."""

import numpy as np
import openpyxl
import pytest
import soundfile

from gpytorch_wave.data import read
from gpytorch_wave.data.geometry import read_points
from gpytorch_wave.data.request import Request
from tests.data.recording import NAMES, POSITIONS, RATE, ROWS, TIMES, TRACES, as_text, assert_is_recording
from tests.data.test_binary_files import GIVEN, write_hdf5, write_sofa
from tests.data.test_instruments import RING, STEP, WIDE

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PLACED = {"positions": POSITIONS}


def with_times(times, traces=TRACES):
    """The rows of traces with times (N,) or (q, N)."""
    times = np.broadcast_to(times, traces.shape)
    return np.column_stack([POSITIONS[: len(traces)].repeat(traces.shape[1], 0), times.ravel(), traces.ravel()])


@pytest.mark.parametrize("names", [["ref", "#1", "#2", "top"], ["#1", "#2", "#3", "#4"], ["#A", "ref", "#B", "#C"]])
@pytest.mark.parametrize(("delimiter", "decimal"), [(",", "."), (";", ","), (" ", ".")])
def test_names_that_start_with_a_number_sign(saved, names, delimiter, decimal):
    def table(header, rows, labels=None):
        return "# a remark\n" + delimiter.join(header) + "\n" + as_text(rows, delimiter, decimal, labels)

    data = read(saved(table(["sensor", *"xyzt", "value"], ROWS, np.repeat(names, 9))))
    assert_is_recording(data)
    assert data.names == names
    positions = saved(table(["name", *"xyz"], POSITIONS[::-1], names[::-1]), "positions.csv")
    assert_is_recording(read(saved(table(["t", *names], WIDE)), positions=positions))
    assert_is_recording(read(saved(table([], TRACES, names)), positions=positions, sample_rate=RATE))


def test_any_name_may_start_with_a_number_sign_if_the_recording_has_it(saved):
    names = ["#left", "right", "#top", "back"]
    positions = saved("name,x,y,z\n" + as_text(POSITIONS[::-1], labels=names[::-1]), "positions.csv")
    assert_is_recording(read(saved(f"t,{','.join(names)}\n" + as_text(WIDE)), positions=positions))


@pytest.mark.parametrize(("dead", "word"), [(0, "unplugged"), (2, "kaputt"), (3, "OFF")])
@pytest.mark.parametrize("positions", ["ring:1", RING])
def test_a_channel_of_text_keeps_its_place(saved, dead, word, positions):
    wide = WIDE.copy()
    wide[:, 1 + dead] = np.nan
    content = "t,front,left,back,right,status\n" + as_text(wide).replace("nan", word).replace("\n", ",ok\n")
    with pytest.warns(UserWarning) as caught:
        data = read(saved(content), positions=positions)
    assert "keeps its place" in str(caught[0].message)
    rows = np.column_stack([RING.repeat(9, 0), ROWS[:, 3:]])
    assert_is_recording(data, np.delete(rows, np.s_[9 * dead : 9 * dead + 9], axis=0))


def test_a_skipped_channel_keeps_its_place_among_listed_positions(saved):
    path = saved("t,a,b,c,d\n" + as_text(WIDE))
    with pytest.warns(UserWarning, match="keeps its place"):
        assert_is_recording(read(path, columns="t,a,-,c,d", **PLACED), np.delete(ROWS, np.s_[9:18], axis=0))
    with pytest.warns(UserWarning, match="no place in the generated positions"):
        read(path, columns="t,a,-,c,d", positions="ring:1")


@pytest.mark.parametrize("form", ["{}.wav", "takes/{}.WAV", "D:\\rig\\{}.wav", "mic_{}"])
@pytest.mark.parametrize("stem", ["{}", "take3_{}"])
def test_sound_files_of_any_suffix_are_matched_by_their_names(tmp_path, form, stem):
    (folder := tmp_path / "take").mkdir()
    names = ["back", "front", "left", "right"]
    for name, trace, suffix in zip(names, TRACES, [".wav", ".bwf", ".snd", ""], strict=True):
        soundfile.write(folder / (stem.format(name) + suffix), trace, RATE, "DOUBLE", format="WAV")
    labels = [form.format(name) for name in names[::-1]]
    (tmp_path / "positions.csv").write_text("file,x,y,z\n" + as_text(POSITIONS[::-1], labels=labels))
    assert_is_recording(read(folder, positions=tmp_path / "positions.csv"))


@pytest.mark.parametrize("header", ["Scope,1\nTime (ms),Ampl (mV)\n", ""])
def test_a_folder_with_a_table_for_each_channel(saved, tmp_path, header):
    scale = 1000 if header else 1
    positions = saved("name,x (m),y (m),z (m)\n" + as_text(POSITIONS[::-1], labels=["C11", "C10", "C9", "C8"]), "a.csv")
    saved("Four hydrophones.\n", "notes.txt")
    for number, trace in enumerate(TRACES, start=8):
        saved(header + as_text(scale * np.column_stack([TIMES, trace])), f"C{number}Trace00000.csv")
    data = read(tmp_path, positions=positions)
    assert_is_recording(data)
    assert data.grid is not None
    saved(header + as_text(scale * np.column_stack([TIMES, TRACES[3]])[2:]), "C11Trace00000.csv")
    assert_is_recording(read(tmp_path, positions=positions), np.delete(ROWS, [27, 28], axis=0))
    saved("", "C9Trace00000.csv")
    with pytest.raises(ValueError, match="C9Trace00000.csv: the file is empty"):
        read(tmp_path, positions="ring:1")


def test_surveyed_positions(saved):
    def positions(header, points):
        path = saved(f"{header}\n" + as_text(points), "positions.csv")
        return read(saved(as_text(TRACES.T)), positions=path, sample_rate=RATE).positions.numpy()

    np.testing.assert_allclose(positions("Northing (m),Easting (m),Elevation (m)", POSITIONS[:, [1, 0, 2]]), POSITIONS)
    np.testing.assert_allclose(positions("east,north,depth", POSITIONS * [1, 1, -1]), POSITIONS)
    # At 60 degrees, a degree is 111412 m of latitude and 55800 m of longitude. These straddle the date line.
    globe = np.array([[60, 179.9995, 5], [60.0011, 179.9995, 6], [60, -179.9995, 7], [59.999, 179.9995, 8]])
    metres = [[0, 0, 5], [0, 122.553, 6], [55.8, 0, 7], [0, -111.412, 8]]
    np.testing.assert_allclose(positions("Lat (deg),Lon (deg),alt", globe), metres, atol=2e-3)
    rows = np.column_stack([globe.repeat(9, 0), ROWS[:, 3:]])
    data = read(saved("latitude,longitude,height,t,value\n" + as_text(rows)))
    np.testing.assert_allclose(data.positions, metres, atol=2e-3)
    with pytest.warns(UserWarning, match="look like degrees"):
        positions("x,y,z", globe[:, [1, 0, 2]] % 360)
    with pytest.raises(ValueError, match="must be headed latitude and longitude"):
        positions("Breite,Laenge,Hoehe", globe)
    with pytest.raises(ValueError, match="no origin"):
        read_points(saved("lat,lon,alt\n" + as_text(globe)), Request())


@pytest.mark.parametrize("ending", ["Point: ({}, {}, {})", "Point Probe {}"])
@pytest.mark.parametrize("delimiter", [",", "   "])
def test_comsol_probe_tables(saved, ending, delimiter):
    names = [f"Total acoustic pressure (kPa), {ending.format(*point)}" for point in POSITIONS]
    header = ',"' + '","'.join(names) + '"' if delimiter == "," else "      " + " ".join(names)
    path = saved(f"% Model: tank.mph\n% Time (s){header}\n" + as_text(WIDE * [1, *[1e-3] * 4], delimiter))
    assert_is_recording(read(path, **PLACED))
    if delimiter == ",":
        quoted = path.read_text().replace("% Time (s)", '"% Time (s)"')
        assert_is_recording(read(saved(quoted), **PLACED))
    if ":" in ending:
        assert_is_recording(read(path))


def test_comsol_data_tables(saved):
    header = "% Length unit: mm\n% x   y   z   " + " ".join(f"p (kPa) @ t={time:E}" for time in TIMES)
    body = as_text(np.hstack([1e3 * POSITIONS, TRACES / 1e3]), "   ")
    assert_is_recording(read(saved(f"{header}\n{body}"), time_unit="s"))
    with pytest.raises(ValueError, match="several quantities"):
        read(saved(f"{header.replace('p (kPa)', 'u (m)', 1)}\n{body}"))


def segment(traces, start=(0, 0), step=(STEP, STEP), clock=("23:59:59.5",) * 2, day=1, labels=None, unit="Volts"):
    entries = {"Channels": [2], "Date": [f"2024/03/0{day}"] * 2, "Time": clock, "Y_Unit_Label": [unit] * 2}
    entries |= {"X0": start, "Delta_X": step, "***End_of_Header***": [], "X_Value": ["a", "b", "Comment"]}
    header = "".join("\t".join(map(str, [key, *values])) + "\n" for key, values in entries.items())
    return "\t\n" + header + as_text(traces.T, "\t", labels=[""] * traces.shape[1] if labels is None else labels)


PAIR = TRACES[:2]
FIRST, REST = PAIR[:, :4], PAIR[:, 4:]
LATER = np.r_[TIMES[:4], 2 + TIMES[:5]]
LABVIEW = {
    "own starts": (segment(PAIR, start=(1, 1.5)), TIMES + [[1], [1.5]]),
    "own steps": (segment(PAIR, step=(STEP, 0.5)), [TIMES, 0.5 * np.arange(9)]),
    "own times of day": (segment(PAIR, clock=("10:00:00.5", "10:00:00.512")), TIMES + [[0], [0.012]]),
    "own starts beside labels": (segment(PAIR, start=(0, 1), labels=TIMES), TIMES + [[0], [1]]),
    "rounded labels": (segment(PAIR, labels=TIMES.round(4)), TIMES),
    "a later start": (segment(FIRST) + segment(REST, (2, 2), clock=("0:00:01.5",) * 2, day=2), LATER),
    "a later time of day": (segment(FIRST) + segment(REST, clock=("0:00:01.5",) * 2, day=2), LATER),
    "labels that start again": (
        segment(FIRST, labels=TIMES[:4]) + segment(REST, clock=("0:00:01.5",) * 2, day=2, labels=TIMES[:5]),
        LATER,
    ),
    "no gap": (segment(FIRST) + segment(REST, (TIMES[4],) * 2), TIMES),
    "another step": (segment(FIRST) + segment(REST, (2, 2), (1, 1)), np.r_[TIMES[:4], 2:7]),
}
LABVIEW_TOP = "LabVIEW Measurement\t\nDate\t2024/03/01\nTime\t09:00:00\n***End_of_Header***\t\n"


@pytest.mark.parametrize("form", LABVIEW)
def test_labview_clocks(saved, form):
    content, times = LABVIEW[form]
    assert_is_recording(read(saved(LABVIEW_TOP + content), positions=POSITIONS[:2]), with_times(times, PAIR))


def test_labview_segments_that_do_not_fit_together(saved):
    with pytest.warns(UserWarning, match="follow without a gap"):
        data = read(saved(LABVIEW_TOP + segment(FIRST) + segment(REST)), positions=POSITIONS[:2])
    assert_is_recording(data, ROWS[:18])
    with pytest.raises(ValueError, match="differ in their units"):
        read(saved(LABVIEW_TOP + segment(FIRST) + segment(REST, unit="mV")), positions=POSITIONS[:2])


def test_segments_whose_times_start_again_are_told_apart(saved):
    body = "Time,a,b,c,d\n" + as_text(WIDE * [1, -1, -1, -1, -1] + [1e-6, 0, 0, 0, 0]) + as_text(WIDE)
    with pytest.warns(UserWarning, match="2 segments or takes"):
        read(saved(body), **PLACED)
    with pytest.raises(ValueError, match="choose one with `index`"):
        read(path := saved("Segments,2\n" + body), **PLACED)
    assert_is_recording(read(path, index=1, **PLACED))


@pytest.mark.parametrize(
    "preamble",
    [
        f"* Impulse response\n5 // Peak index\n{STEP} // Sample interval (seconds)\n-2 // Start time (s)\n* Data\n",
        "a.txt   1 channel (mono)\nSample Rate: 8000 Hz. Sample values on linear scale.\nStart: -2\n\n\n",
    ],
)
def test_one_column_under_prose(saved, preamble):
    data = read(saved(preamble + as_text(TRACES[:1].T)), positions=POSITIONS[:1])
    assert_is_recording(data, ROWS[:9] - [0, 0, 0, 2, 0])
    assert data.names == ["0"]


def test_levels_are_refused_but_a_gain_in_decibels_is_not(saved):
    with pytest.raises(ValueError, match="values are in dB"):
        read(saved("Sample values on dB scale.\n" + as_text(-abs(TRACES.T))), positions="ring:1")
    with pytest.warns(UserWarning, match="dB"):
        read(saved("Input levels (dB): 20\n" + as_text(abs(TRACES.T))), **GIVEN)


def test_a_step_may_be_in_the_unit_of_the_labels(saved):
    content = f"Sample Interval,{STEP}\nHorizontal Units,us\nt (s),a,b,c,d\n" + as_text(WIDE)
    assert_is_recording(read(saved(content), **PLACED))


def test_a_unit_at_the_end_of_a_name(tmp_path):
    assert_is_recording(read(write_hdf5(tmp_path / "a.h5", {"p": (TRACES, {"sampleRateKHz": 8})}), **PLACED))


def test_sofa_fill_values_and_a_window_beside_delays(tmp_path):
    with pytest.warns(UserWarning, match="dropped 1 of 36"):
        data = read(write_sofa(tmp_path / "a.sofa", **{"Data.IR": (TRACES[None], {"_FillValue": TRACES[0, 0]})}))
    assert_is_recording(data, ROWS[1:])
    path = write_sofa(tmp_path / "a.sofa", **{"Data.Delay": [[0, 1, 2, 3]]})
    with pytest.importorskip("h5py").File(path, "r+") as file:
        del file["Data.IR"]
        file.create_dataset("Data.IR", (1, 4, 10**10), "f8", chunks=(1, 1, 100))[0, :, :9] = TRACES
    rows = with_times(TIMES + TIMES[:4, None])
    assert_is_recording(read(path, window=(4.5 / RATE, 7.5 / RATE)), rows[abs(rows[:, 3] * RATE - 6) < 1.5])


def test_bw64(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", TRACES.T, RATE, "DOUBLE", format="RF64")
    path.write_bytes(b"BW64" + path.read_bytes()[4:])
    assert_is_recording(read(path, **PLACED))


def write_workbook(path, **cells):
    book = openpyxl.Workbook()
    for row in [["t", *NAMES], *WIDE.tolist()]:
        book.active.append(row)
    for name, value in cells.items():
        book.active[name] = value
        book.active[name].number_format = "0.0"
    book.save(path)
    return path


def test_far_cells_and_formulas_of_a_workbook(tmp_path):
    path = tmp_path / "a.xlsx"
    for far in (None, "checked"):
        assert_is_recording(read(write_workbook(path, XFD90000=far), **PLACED))
    with pytest.raises(ValueError, match="XFD90000 holds a number"):
        read(write_workbook(path, XFD90000=1.5), **PLACED)
    with pytest.raises(ValueError, match="A2 .* 9 formulas that were never computed"):
        read(write_workbook(path, **{f"A{row + 2}": f"={row}/8000" for row in range(9)}), **PLACED)


def test_a_window_in_the_wrong_unit_gets_a_warning(saved):
    path = saved("t (ms),a,b,c,d\n" + as_text(WIDE * [1e3, 1, 1, 1, 1]))
    with pytest.warns(UserWarning, match="0.5 ms is 0.0005"):
        assert_is_recording(read(path, window=(0, 0.5), length_unit="m", **PLACED))
    assert_is_recording(read(path, window=(0, 0.002), length_unit="m", **PLACED))


@pytest.mark.parametrize(("delimiter", "decimal"), [(",", "."), (";", ","), (" ", "."), ("\t", ".")])
def test_long_rows(saved, delimiter, decimal):
    traces, times = np.random.default_rng(0).normal(size=(4, 9000)).round(5), np.arange(9000) / RATE
    traces[2, 4500] = np.nan
    header = delimiter.join(["name", *"xyz", as_text([times], delimiter, decimal)])
    lines = as_text(np.hstack([POSITIONS, traces]), delimiter, decimal, ['"a, b"', "B", "C", "D"])
    with pytest.warns(UserWarning, match="dropped 1 of"):
        data = read(saved(header + lines))
    assert_is_recording(data, np.delete(with_times(times, traces), 22500, axis=0))
    assert data.names == ["a, b", "B", "C", "D"]
    for fault, message in (("oops", "line 4, column 4505"), (f"1{delimiter}2", "line 4 has 9005 cells")):
        with pytest.raises(ValueError, match=message):
            read(saved(header + lines.replace("nan", fault)))
