"""Tables as instruments and programs save them: read rightly, or not without a word."""

import re

import numpy as np
import openpyxl
import pandas
import pytest

from gpytorch_wave.data import read
from tests.data.recording import NAMES, POSITIONS, RATE, ROWS, TIMES, TRACES, as_text, assert_is_recording

pytestmark = pytest.mark.filterwarnings("error")

WIDE = np.column_stack([TIMES, TRACES.T])
STEP = f"{1 / RATE:e}"
GIVEN = {"positions": POSITIONS, "sample_rate": RATE}
SHUFFLE = [2, 0, 3, 1]
NAMED = "name,x,y,z\n" + as_text(POSITIONS[SHUFFLE], labels=np.array(NAMES)[SHUFFLE])
NUMBERED = "Mic No,x,y,z\n" + as_text(POSITIONS[SHUFFLE], labels=np.add(SHUFFLE, 1))
RING = np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])


def labview(x_columns, header, body, start=0):
    top = (
        f"LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nDecimal_Separator\t,\nX_Columns\t{x_columns}\n"
        "Operator\tlab\nDate\t2024/03/01\nTime\t09:41:07,25\n***End_of_Header***\t\n\t\nChannels\t4\t\t\t\t\n"
    )
    step = STEP.replace(".", ",")
    each = {"Samples": 9, "Date": "2024/03/01", "Time": "09:41:07,25", "Y_Unit_Label": "Volts"}
    each |= {"X_Dimension": "Time", "X0": start, "Delta_X": step}
    block = "".join(key + f"\t{value}" * 4 + "\t\n" for key, value in each.items())
    return f"{top}{block}***End_of_Header***\t\t\t\t\t\n{header}\tComment\n{body}"


def beside_preamble():
    sides = ["Record Length,9,Points", f"Sample Interval,{STEP},s", "Source,CH{},", "Vertical Units,V,"] + [",,"] * 5
    return "".join(
        "".join(f"{side.format(k + 1)},{time:.12g},{trace[row]}," for k, trace in enumerate(TRACES)) + "\n"
        for row, (side, time) in enumerate(zip(sides, TIMES, strict=True))
    )


def frame(**options):
    return pandas.DataFrame(TRACES.T, **options)


EXPORTS = {
    "start and increment as columns": (
        f"X,CH1,CH2,CH3,CH4,Start,Increment,\nSequence,Volt,Volt,Volt,Volt,-2.0e+00,{STEP}\n"
        + as_text(TRACES.T, labels=range(9)).replace("\n", ",\n"),
        -2,
    ),
    "start and increment in the header": (
        f"CH1V,CH2V,CH3V,CH4V,t0 =-2.000000e+00, tInc = {STEP},\n" + as_text(TRACES.T).replace("\n", ",,\n"),
        -2,
    ),
    "numbered channels and units": ("x-axis,1,2,3,4\nsecond,Volt,Volt,Volt,Volt\n" + as_text(WIDE), 0),
    "x in seconds": ("X,CH1,CH2,CH3,CH4,\nSecond,Volt,Volt,Volt,Volt,\n" + as_text(WIDE).replace("\n", ",\n"), 0),
    "units after in": ("in s,C1 in mV,C2 in mV,C3 in mV,C4 in mV\n" + as_text(WIDE * [1, 1e3, 1e3, 1e3, 1e3]), 0),
    "statements": (
        f"Model,MSO4\nFirmware Version,1.2\n\nHorizontal Units,S,,,\nSample Interval,{STEP},,,\nRecord Length,9,,,\n"
        "Probe Attenuation,10,10,10,10\nVertical Units,mV,mV,mV,mV\nVertical Scale,0.5,0.5,0.2,1\nLabel,,,,\n"
        "TIME,CH1,CH2,CH3,CH4\n" + as_text(WIDE * [1, 1e3, 1e3, 1e3, 1e3]),
        0,
    ),
    "statements by channel": (
        f"Record Length,Analog:9\nSample Interval,CH1:{STEP}\nVertical Units,CH1:V\nSource,CH1,CH2,CH3,CH4\n"
        "Second,Value,Value,Value,Value\n" + as_text(WIDE),
        0,
    ),
    "statements without a header": (
        f'"Model","DL4"\n"HResolution",{STEP},{STEP},{STEP},{STEP}\n"HOffset",-2,-2,-2,-2\n"HUnit","s"\n'
        + as_text(TRACES.T, labels=[""] * 9),
        -2,
    ),
    "preamble beside the data": (beside_preamble(), 0),
    "rate in prose": ("# Bench log\n# Sample rate: 8 kHz\na,b,c,d\n" + as_text(TRACES.T), 0),
    "rate with its unit in a cell": ("Sample rate,8,kHz\nAverages,16\nSR,SL,c0,T0\n" + as_text(TRACES.T), 0),
    "rate in groups of digits": ("Sampled at 8 000 Hz\nX0: -2\n" + as_text(TRACES.T), -2),
    "values below their names": (f"Start,Increment\n-2,{STEP}\nX,a,b,c,d\n" + as_text(TRACES.T, labels=range(9)), -2),
    "sox": ("; Sample Rate 8000\n; Channels 4\n" + as_text(WIDE, " "), 0),
    "LabVIEW": (labview("One", "X_Value\ta\tb\tc\td", as_text(WIDE, "\t", ",").replace("\n", "\tnote\n", 1)), 0),
    "LabVIEW without times": (labview("No", "X_Value\ta\tb\tc\td", as_text(TRACES.T, "\t", ",", [""] * 9), 3), 3),
    "LabVIEW with times for each": (
        labview(
            "Multi", "\t".join(f"X_Value\t{n}" for n in "abcd"), as_text(WIDE[:, [0, 1, 0, 2, 0, 3, 0, 4]], "\t", ",")
        ),
        0,
    ),
    "elapsed time": ("Elapsed (s),a,b,c,d\n" + as_text(WIDE), 0),
    "hash for the index": ("#,time (s),a,b,c,d\n" + as_text(WIDE, labels=range(1, 10)), 0),
    "dates beside times": ("Date,t,a,b,c,d\n" + as_text(WIDE, labels=[f"2024-03-01 09:41:0{k}" for k in range(9)]), 0),
    "a sensor called mic": ("t,mic,top bar,N,ref\n" + as_text(WIDE), 0),
    "pandas with named times": (frame(index=pandas.Index(TIMES, name="time")).to_csv(), 0),
    "a row for each name": ("sensor," + as_text([TIMES]) + as_text(TRACES, labels=NAMES), 0),
    "a row of times, and one for each name": (as_text(WIDE.T, labels=["time (s)", *NAMES]), 0),
}


@pytest.mark.parametrize("form", EXPORTS)
def test_exports(saved, form):
    content, start = EXPORTS[form]
    assert_is_recording(read(saved(content), positions=POSITIONS), ROWS + [0, 0, 0, start, 0])


@pytest.mark.parametrize(
    ("content", "start"),
    [
        (frame().to_csv(), 0),
        (frame(columns=NAMES).to_csv(sep="\t"), 0),
        (frame(index=TIMES).to_csv(), 0),
        (frame(index=range(200, 209)).to_csv(), 200 / RATE),
        (pandas.DataFrame(TRACES).to_csv(), 0),
        (pandas.DataFrame(TRACES, index=NAMES).to_csv(), 0),
        (as_text(TRACES, labels=NAMES), 0),
        (as_text(TRACES.T, labels=range(9)), 0),
        (as_text(WIDE), 0),
        ('"a" "b" "c" "d"\n' + as_text(TRACES.T, " ", labels=[f'"{k}"' for k in range(1, 10)]), 0),
        ("a,b,c,d\n" + as_text(TRACES.T).replace("\n", "\n\n"), 0),
    ],
    ids=range(11),
)
def test_an_index_is_no_sensor(saved, content, start):
    assert_is_recording(read(saved(content), **GIVEN), ROWS + [0, 0, 0, start, 0])


@pytest.mark.parametrize(
    ("content", "positions"),
    [
        ("# N,E,S,W\n" + as_text(TRACES.T), NAMED),
        ("# N E S W\n" + as_text(TRACES.T, " "), NAMED),
        ("Channel N,Channel E,Channel S,Channel W\n" + as_text(TRACES.T), NAMED),
        (as_text(TRACES, labels=NAMES), NAMED),
        ("t,1,2,3,4\n" + as_text(WIDE), NUMBERED),
        ("channel," + as_text([TIMES]) + as_text(TRACES, labels=[1, 2, 3, 4]), NUMBERED),
        (
            "c0,T0,mic,gain\n" + as_text(TRACES.T),
            "name,x,y,z\n" + as_text(POSITIONS, labels=["c0", "T0", "mic", "gain"]),
        ),
        ("t,CH01 (V),CH02 (V),CH03 (V),CH04 (V)\n" + as_text(WIDE), NUMBERED),
        ("t,1,2,3,4\n" + as_text(WIDE), NUMBERED.split("\n", 1)[1]),
        ("channel,t,value\n" + as_text(ROWS[:, 3:], labels=np.repeat([1, 2, 3, 4], 9)), NUMBERED),
        ("t,N,E,S,W\n" + as_text(WIDE), "axis,S,N,W,E\n" + as_text(POSITIONS[SHUFFLE].T, labels="xyz")),
    ],
    ids=range(11),
)
def test_names_and_numbers_place_the_sensors(saved, content, positions):
    data = read(saved(content), positions=saved(positions, "positions.csv"), sample_rate=RATE)
    assert_is_recording(data)
    assert "traces matched to positions by name" in data.notes


def test_positions_in_xml_a_workbook_and_named_angles(saved, tmp_path):
    entries = (f'<pos Name="Point {k + 1}" x="\t{x}" y="{y}" z="{z}"/>' for k, (x, y, z) in enumerate(POSITIONS))
    saved(f'<?xml version="1.0"?><MicArray name="a">{"".join(entries)}</MicArray>', "a.xml")
    book = openpyxl.Workbook()
    for row in [["Survey"], [], ["name", "x", "y", "z"], *([NAMES[k], *POSITIONS[k]] for k in SHUFFLE)]:
        book.active.append(row)
    for row in [["t", *NAMES], *WIDE.tolist()]:
        (book.worksheets[1:] or [book.create_sheet("take")])[0].append(row)
    book.save(tmp_path / "a.xlsx")
    radius = np.linalg.norm(POSITIONS, axis=1)
    angles = [radius, np.degrees(np.arctan2(*POSITIONS.T[1::-1])), np.arcsin(POSITIONS[:, 2] / radius)]
    saved("radius,azimuth (deg),elevation (rad)\n" + as_text(np.transpose(angles)), "a.txt")
    for name in ("a.xml", "a.xlsx", "a.txt"):
        assert_is_recording(read(tmp_path / "a.xlsx", positions=tmp_path / name), atol=1e-11)


@pytest.mark.parametrize("mark", ["", "nan", "∞", "-∞", "OVER", "9.9E+37", "1.#QNAN"])
@pytest.mark.parametrize("header", ["", "t,a,b,c,d\n"])
def test_a_dead_channel_keeps_its_place(saved, mark, header):
    content = header + as_text(WIDE * [1, 1, np.nan, 1, 1]).replace("nan", mark)
    with pytest.warns(UserWarning, match="dropped"):
        data = read(saved(content), positions="ring:1")
    assert_is_recording(data, np.delete(np.column_stack([RING.repeat(9, 0), ROWS[:, 3:]]), np.s_[9:18], axis=0))


@pytest.mark.parametrize("empty", [",,,", "nan,nan,nan,nan"])
@pytest.mark.parametrize("row", [0, 4])
@pytest.mark.parametrize("header", ["", "a,b,c,d\n"])
def test_an_empty_row_keeps_its_place(saved, empty, row, header):
    lines = as_text(TRACES.T).splitlines()
    lines[row] = empty
    with pytest.warns(UserWarning, match="dropped 4 of 36"):
        assert_is_recording(read(saved(header + "\n".join(lines)), **GIVEN), ROWS[ROWS[:, 3] != TIMES[row]])


WARNED = {
    "only counts the columns": ("1,2,3,4\n" + as_text(TRACES.T), POSITIONS),
    "line 6 is blank": ("a,b,c,d\n" + as_text(TRACES.T[:4]) + "\n" + as_text(TRACES.T[4:]), POSITIONS),
    "header is repeated": ("a,b,c,d\n" + as_text(TRACES.T[:4]) + "a,b,c,d\n" + as_text(TRACES.T[4:]), POSITIONS),
    "levels in dB": ("all levels in dB\n" + as_text(TRACES.T), POSITIONS),
    "Gain = 2.5, 2, 2, 2, which was not used": ("Gain,2.5,2,2,2\n" + as_text(TRACES.T), POSITIONS),
    "in place of the file's 4000": ("fs = 4000\n" + as_text(TRACES.T), POSITIONS),
    "do not share a unit": ("a (V),b (V),c (Pa),d (V)\n" + as_text(TRACES.T), POSITIONS),
    "dt = 2 ticks, which was not used": ("dt = 2 ticks\n" + as_text(TRACES.T), POSITIONS),
    "read as the header": ("Mikrofon," + as_text([TIMES]) + as_text(TRACES, labels=NAMES), POSITIONS),
    "given to the traces by number": (as_text(TRACES.T), NUMBERED),
    "'units: mm' mentions a unit": (as_text(TRACES.T), "units: mm\n" + as_text(POSITIONS)),
}


@pytest.mark.parametrize("warning", WARNED)
def test_a_guess_is_never_silent(saved, warning):
    content, positions = WARNED[warning]
    positions = saved(positions, "positions.csv") if isinstance(positions, str) else positions
    with pytest.warns(UserWarning, match=re.escape(warning)):
        assert_is_recording(read(saved(content), positions=positions, sample_rate=RATE))


@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        ("step,a,b,c,d\n" + as_text(TRACES.T, labels=range(9)), {"sample_rate": RATE}, "`columns`"),
        (as_text(TRACES.T, labels=range(9)), {"sample_rate": RATE, "axes": "time,sensors"}, "`columns`"),
        ("Wavelength (nm),a,b,c,d\n" + as_text(TRACES.T, labels=range(700, 709)), {"sample_rate": 1}, "spectrum"),
        ("t,Elapsed (ms),a,b,c,d\n" + as_text(WIDE, labels=range(9)), {}, "could each be 't'"),
        ("Time,a,b,c,d\n" + as_text(TRACES.T, labels=[f"09:41:0{k}" for k in range(9)]), {}, "give `sample_rate`"),
        ("t,a,b,c,d\n" + as_text(WIDE), {"sample_rate": 2 * RATE}, "not a rate of 16000"),
        ("t,a,b,c,d\nO.5,1,2,3,4.5\n" + as_text(WIDE), {}, "line 2, column 1"),
    ],
    ids=range(7),
)
def test_two_readings_are_refused(saved, content, arguments, message):
    with pytest.raises(ValueError, match=message):
        read(saved(content), positions="ring:1", **arguments)


def test_the_notes_say_how_the_file_was_read(saved):
    content = "time (ms),N (mV),E (mV),S (mV),W (mV)\n" + as_text(WIDE * 1e3)
    notes = "\n".join(read(saved(content), positions="ring:20mm").window(0, 1).notes)
    for fact in ("time (ms)", "from ms to s", "from mV to V", "from mm to m", "8000 Hz", "E (mV) (0, 0.02, 0)"):
        assert fact in notes


def test_labview_segments_are_joined(saved):
    header = "X_Value\ta\tb\tc\td"
    first, second = (labview("One", header, as_text(rows, "\t", ",")) for rows in (WIDE[:4], WIDE[4:]))
    later = second[second.index("\t\nChannels") :].replace("09:41:07", "09:41:08")
    assert_is_recording(read(saved(first + later), positions=POSITIONS))


def test_given_times_do_not_take_the_files_unit(saved):
    assert_is_recording(read(saved("Time unit,ms\n" + as_text(TRACES.T)), positions=POSITIONS, times=TIMES))
