import gzip

import numpy as np
import pytest

from gpytorch_wave.data import read, request
from tests.data.recording import NAMES, POSITIONS, RATE, ROWS, TIMES, TRACES, as_text, assert_is_recording

pytestmark = pytest.mark.filterwarnings("error")

HEADER = "x,y,z,t,value\n"
SMALL_UNITS = ROWS * [1e3, 1e3, 1e3, 1e6, 1]
WIDE = np.column_stack([TIMES, TRACES.T])
PER_SENSOR = np.column_stack([POSITIONS, TRACES])
LABELS = np.repeat(NAMES, 9)
IN_MM = "x (mm);y [mm];z_mm;Time / µs;p (Pa)\n" + as_text(SMALL_UNITS, ";", ",")


FORMS = {
    "bare": as_text(),
    "any order and case": "Value,T,z,X,y\n" + as_text(ROWS[:, [4, 3, 2, 0, 1]]),
    "decimal commas": as_text(delimiter=";", decimal=","),
    "blanks and decimal commas": as_text(delimiter="   ", decimal=","),
    "tabs": as_text(delimiter="\t"),
    "padded with tabs": HEADER.replace(",", "\t") + as_text(delimiter="\t\t"),
    "comma and blank": "x, y, z, t, value\n" + as_text(delimiter=", "),
    "quoted": "".join(f'"{line}"\n' for line in as_text(delimiter='","', decimal=",").splitlines()),
    "trailing delimiter": (HEADER + as_text()).replace("\n", ",\r\n"),
    "old Mac": as_text().replace("\n", "\r"),
    "titles": "Tank test, run 3\nsamples,9,4\n\n,,,,\n" + HEADER + "# checked\n" + as_text() + "\n,,,,\n",
    "title of numbers": "Run 3 of 5 2024\nx (m) y (m) z (m) t (s) value\n" + as_text(delimiter=" "),
    "savetxt header": "# t x y z value\n" + as_text(ROWS[:, [3, 0, 1, 2, 4]]),
    "row of units": HEADER + "mm,mm,mm,us,Pa\n" + as_text(SMALL_UNITS),
    "mixed units": "x (cm),y (m),z (mm),t (ms),p (kPa)\n" + as_text(ROWS * [100, 1, 1e3, 1e3, 1e-3]),
    "index column": "," + HEADER + as_text(labels=range(36)),
    "joined files": HEADER + as_text(ROWS[:18]) + HEADER + as_text(ROWS[18:]),
    "broken heading": '"x\n(mm)",y (mm),z (mm),t (us),value\n' + as_text(SMALL_UNITS),
    "row a sensor": "x,y,z," + as_text([TIMES]) + as_text(PER_SENSOR),
    "positions above": "time,N,E,S,W\n" + as_text(POSITIONS.T, labels="xyz") + as_text(WIDE),
    "gzip": gzip.compress(as_text().encode()),
    **{code: IN_MM.encode(code) for code in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]},
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(saved, form):
    assert_is_recording(read(saved(FORMS[form])))


WITH_ARGUMENTS = {
    "units": (as_text(SMALL_UNITS), {"length_unit": "mm", "time_unit": "µs"}),
    "partial units": ("x (mm),y,z,t (us),u\n" + as_text(SMALL_UNITS), {"length_unit": "mm"}),
    "columns": (as_text(ROWS[:, [3, 0, 1, 2, 0, 4]]), {"columns": "t,x,y,z,-,value"}),
    "renamed": ("a (mm),b (mm),c (mm),d (us),e\n" + as_text(SMALL_UNITS), {"columns": "x,y,z,t,value"}),
    "wide": ("t,1,2,3,4\n" + as_text(WIDE), {"positions": POSITIONS}),
    "bare wide": (as_text(WIDE), {"positions": POSITIONS}),
    "bare traces": (as_text(TRACES), {"positions": POSITIONS, "sample_rate": RATE}),
    "counted": (
        "sample,N,E,S,W\n" + as_text(TRACES.T, labels=range(9)),
        {"positions": POSITIONS, "sample_rate": RATE},
    ),
    "code page": (IN_MM.encode("cp850"), {"encoding": "cp850"}),
}


@pytest.mark.parametrize("form", WITH_ARGUMENTS)
def test_arguments_supply_what_the_file_lacks(saved, form):
    content, arguments = WITH_ARGUMENTS[form]
    assert_is_recording(read(saved(content), **arguments))


@pytest.mark.parametrize(
    "content", ["time,N,E,S,W\n" + as_text(WIDE), "mic,t,value\n" + as_text(ROWS[:, 3:], labels=LABELS)]
)
def test_positions_are_matched_by_name(saved, content):
    positions = "name;x (mm);y (mm);z (mm)\n" + as_text(1e3 * POSITIONS[::-1], ";", labels=NAMES[::-1])
    data = read(saved(content), positions=saved(positions, "positions.csv"), time_unit="s")
    assert_is_recording(data)
    assert data.names == NAMES


def test_dropped_samples_are_counted_and_names_stay_aligned(saved):
    rows = ROWS.copy()
    rows[:10, 4] = np.nan
    text = "sensor," + HEADER + as_text(rows, labels=LABELS).replace("nan", "", 3).replace("nan", "#DIV/0!", 1)
    with pytest.warns(UserWarning, match="dropped"):
        data = read(saved(text))
    assert_is_recording(data, ROWS[10:])
    assert data.names == NAMES[1:]
    assert "dropped 10 of 36 samples" in data.warnings[0] and "['N']" in data.warnings[1]


@pytest.mark.parametrize(
    ("content", "warning", "rows"),
    [
        ("sensor," + HEADER + as_text(labels=LABELS) + "Total,1,2,3,4,5\n", "below the data", ROWS),
        ("#DIV/0!,1,2,3,4\n" + as_text(), "dropped 1 of 37", ROWS),
        ("0,1,2,3,4\n" + as_text(), "only counts the columns", ROWS),
        ("x (mm),y (mm),z (mm),t,u\n" + as_text(ROWS * [1e3, 1e3, 1e3, 1, 1]), "times have no unit", ROWS),
        ("x,y,t,value\n" + as_text(ROWS[:, [0, 1, 3, 4]]), "z = 0", ROWS * [1, 1, 0, 1, 1]),
    ],
    ids=range(5),
)
def test_assumptions_are_reported(saved, content, warning, rows):
    with pytest.warns(UserWarning, match=warning):
        assert_is_recording(read(saved(content)), rows)


REFUSED = {
    "empty": "",
    "no rows of numbers": HEADER,
    "line 37 has 2 cells.*truncated": as_text() + "0.5,0.2",
    "line 38 has 2 cells.*truncated": "id," + HEADER + as_text(labels=LABELS) + "W,0.2",
    "line 1, column 3: 'oops'": "1,2,oops,4,5\n" + as_text(),
    "line 2, column 4: 'b'": HEADER + "1,2,a,b,c\n" + as_text(),
    "decimal mark or separate thousands": "1,250;2;3;4;5\n1,250;2;3;5;6\n",
    "decimal commas mixed": HEADER + as_text(decimal=","),
    "only some coordinates": "x (mm),y,z,t,value\n" + as_text(),
    "'furlong' is not a known unit": "x (furlong),y (m),z (m),t,value\n" + as_text(),
    "could each be 'value'": "x,y,z,t,p,u\n" + as_text(ROWS[:, [0, 1, 2, 3, 4, 4]]),
    "no column 'z'": "x,y,depth,t,value\n" + as_text(),
    "later columns repeat": as_text(ROWS[:, [3, 0, 1, 2, 4]]),
    "last column looks like time": as_text(ROWS[:, [0, 1, 2, 4, 3]]),
    "first column looks like time": as_text(WIDE),
    "give `positions`": "t,a,b,c,d\n" + as_text(WIDE),
    "heading '' is no time": "x,y,z,,0.5,1.0\n" + as_text(PER_SENSOR[:, :6]),
    "in dB": "x,y,z,t,p (dB)\n" + as_text(),
    "not a text table": b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR",
    "gzip file is truncated": gzip.compress(as_text().encode())[:-20],
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_cause(saved, message):
    with pytest.raises(ValueError, match=message):
        read(saved(REFUSED[message]))


def test_arguments_that_contradict_the_file_are_refused(saved):
    for arguments in [{"length_unit": "cm"}, {"sample_rate": 10}, {"positions": POSITIONS}]:
        with pytest.raises(ValueError, match=f"`{next(iter(arguments))}`"):
            read(saved(IN_MM), **arguments)


def test_decimal_settles_a_doubtful_comma(saved):
    path = saved("1,250;2;3;4;5\n1,250;2;3;5;6\n")
    assert [read(path, decimal=mark).inputs[0, 0] for mark in ",."] == [1.25, 1250]


def test_the_limit_applies_to_unpacked_text(saved, monkeypatch):
    monkeypatch.setattr(request, "MAX_BYTES", 5000)
    with pytest.raises(ValueError, match="size limit"):
        read(saved(gzip.compress(as_text().encode() * 10)))


def test_the_authors_simulations(outside_data):
    path = outside_data / "paper/mix/layout_01.csv"
    assert_is_recording(read(path), np.loadtxt(path, delimiter=","), atol=0)


def test_the_files_units_are_remembered(saved):
    data = read(saved("x (mm),y (mm),z (mm),t (Microseconds),p (kPa)\n" + as_text())).window(0, None).select([1])
    assert [(unit.symbol, unit.size, unit.si) for unit in vars(data.units).values()] == [
        ("mm", 1e-3, "m"),
        ("µs", 1e-6, "s"),
        ("kPa", 1e3, "Pa"),
    ]
    assert not any(unit.symbol for unit in vars(read(saved(as_text())).units).values())


def test_new_inputs_leave_no_old_positions_or_units(saved):
    data = read(saved(IN_MM))
    before = data.positions
    data.inputs = 1000 * data.inputs
    assert data.positions.equal(1000 * before) and data.units.length.size == 1


def test_positions_in_rows_that_have_units(saved):
    positions = saved(as_text(1e3 * POSITIONS[:3].T, labels=["x (mm)", "y (mm)", "z (mm)"]), "positions.csv")
    assert_is_recording(read(saved(as_text(TRACES[:3])), positions=positions, sample_rate=RATE), ROWS[:27])


def test_displacements_in_different_units_get_a_warning(saved):
    with pytest.warns(UserWarning, match="do not share a unit"):
        read(saved("t,a (nm),b (nm),c (µm),d (nm)\n" + as_text(WIDE)), positions=POSITIONS)
