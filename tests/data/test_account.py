"""Whatever is put into a file that is data, or states its clock, a unit or a missing value, is never ignored."""

import warnings

import numpy as np
import pytest
import soundfile
from scipy import sparse
from scipy.io import savemat

from gpytorch_wave.data import read
from tests.data.recording import NAMES, POSITIONS, RATE, ROWS, TIMES, TRACES, as_text, assert_is_recording
from tests.data.test_binary_files import GIVEN, write_hdf5, write_v73

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

WIDE = np.column_stack([TIMES, TRACES.T])
LAYOUTS = [
    (["t", *NAMES], WIDE.tolist(), {"positions": POSITIONS}),
    (["t", *NAMES], WIDE.tolist(), {"positions": "ring:1"}),
    (NAMES, TRACES.T.tolist(), GIVEN),
    (None, TRACES.T.tolist(), GIVEN),
    (None, ROWS.tolist(), {}),
    (["sensor", *"xyzt", "value"], [[NAMES[k // 9], *row] for k, row in enumerate(ROWS.tolist())], {}),
    (["x", "y", "z", *TIMES.tolist()], np.hstack([POSITIONS, TRACES]).tolist(), {}),
]
STATEMENTS = [
    "{rate}{is} {number} {hertz}",
    "{number} {hertz} {rate}",
    "{time}{is} {number} {second}",
    "{time} ({second}){is} {number}",
    "{missing}{is} -{number}",
    "-{number} means no data",
    "{subject} in {unit}",
    "{subject} [{unit}]",
    "unit{is} {unit}",
]
WORDS = {
    "rate": ["Sample rate", "fs", "ADC clock", "Abtastrate", "acquisition_rate", "SamplingFrequency", "DAQ rate"],
    "time": ["Start time", "t0", "Trigger delay", "pre-trigger", "time offset", "Latency", "dt", "Sample interval"],
    "missing": ["Missing value", "NODATA", "fill value", "invalid samples", "sentinel"],
    "subject": ["All values", "Pressures", "samples are"],
    "is": [":", " =", ""],
    "hertz": ["Hz", "kHz", "MS/s"],
    "second": ["s", "ms", "µs"],
    "unit": ["mV", "kPa", "millivolts"],
}
REMARKS = [
    "Tank test, run 3 of 12",
    "Operator: A. N. Other",
    "exported 2024-03-01 09:41:07 by Logger V2.31",
    "Date format DD/MM/YYYY hh:mm:ss",
    "Temperature 21.5 C, humidity 40 %",
    "Trigger level: 0.2 V",
    "Range 100 mV",
    "Trigger delay: 0 ms",
    "Transducer: 5 MHz",
    "Low-pass filter at 3 kHz",
    "Pulse repetition rate 10 Hz",
    "ADC clock: 8 kHz",
    "sampled every 125 µs",
    "Duration 0.0011 s",
    "generated 12 files",
    "delayCorrected = 1",
    "4 channels, 24 bit",
]


def outcome(path, arguments):
    """The rows that are read and the warnings, or None for a refusal."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            data = read(path, **arguments)
        except ValueError:
            return None
    return np.column_stack([data.inputs, data.values]).tolist(), data.warnings


class Sample:
    """A table in a random layout and dialect, into which one thing can be put."""

    def __init__(self, seed, path):
        self.random, self.path = np.random.default_rng(seed), path
        self.header, self.rows, self.arguments = self.pick(LAYOUTS)
        self.delimiter = self.pick([",", ";", "\t", " "])
        self.clean = self.read(self.lines(self.header, self.rows))
        assert self.clean is not None and self.clean[1] == []

    def pick(self, choices):
        return choices[self.random.integers(len(choices))]

    def lines(self, header, rows):
        return [self.delimiter.join(map(str, row)) for row in [header, *rows] if row]

    def read(self, lines):
        self.path.write_text("\n".join(lines) + "\n", "utf-8")
        return outcome(self.path, self.arguments)

    def with_comment(self, text, may_be_bare=True):
        """As a title, as a comment anywhere, or at the end of a row."""
        lines = self.lines(self.header, self.rows)
        way = self.pick(["title", "end", "line", "line"]) if may_be_bare else "line"
        if way == "title" and self.header:
            lines.insert(0, text)
        elif way == "end":
            lines[self.random.integers(1, len(lines))] += f" # {text}"
        else:
            place = self.pick([0, len(lines), self.random.integers(len(lines))])
            lines.insert(place, self.pick(["#", "# ", "% ", "// ", "!"]) + text)
        return self.read(lines)

    def with_column(self, heading, cells):
        place = self.random.integers(1, len(self.rows[0]) + 1)
        header, *rows = (
            row and [*row[:place], cell, *row[place:]]
            for row, cell in zip([self.header, *self.rows], [heading, *cells], strict=True)
        )
        return self.read(self.lines(header, rows))


def test_nothing_that_matters_is_ignored_in_a_table(tmp_path):
    for seed in range(300):
        sample = Sample(seed, tmp_path / "table.txt")
        count = len(sample.rows)
        words = {key: sample.pick(choices) for key, choices in WORDS.items()}
        statement = sample.pick(STATEMENTS).format(number=sample.pick([37, 2.5, 9999]), **words)
        if seed % 4 == 0:
            found = sample.with_comment(sample.lines(None, [sample.pick(sample.rows)])[0], may_be_bare=False)
        elif seed % 4 == 1:
            numbers = sample.random.normal(size=count).round(3).tolist()
            cells = sample.pick([numbers, [f"{number}mV" for number in numbers], ["kPa"] * count])
            found = sample.with_column("extra", cells)
        else:
            if "-" in statement.replace("pre-", ""):  # The number that means a missing sample must occur.
                sample.rows = [*sample.rows[:-1], [*sample.rows[-1][:-1], -37]]
                statement = statement.replace("2.5", "37").replace("9999", "37")
                sample.clean = sample.read(sample.lines(sample.header, sample.rows))
            found = sample.with_comment(statement)
        assert found != sample.clean, (seed, sample.path.read_text("utf-8"))


def test_other_remarks_change_nothing_and_bring_no_warning(tmp_path):
    for seed in range(102):
        sample = Sample(seed, tmp_path / "table.txt")
        found = sample.with_comment(REMARKS[seed % len(REMARKS)], may_be_bare=False)
        assert found == sample.clean, (seed, found and found[1], sample.path.read_text("utf-8"))


EXTRAS = {
    "trigger_delay": 0.002,
    "adc_rate": 44100.0,
    "t0": -0.5,
    "tstart": np.array([0, 0, 0.001, 0]),
    "delays": np.array([0, 0.002, 0, 0]),
    "time": TIMES + 3,
    "Nt": 30,
    "missing_value": TRACES[1, 2],
    "records": np.zeros(40, [("a", "f8"), ("b", "i4")]),
    "sparse": sparse.eye(20).tocsc(),
    "objects": np.array([None] * 40),
}


@pytest.mark.parametrize("name", EXTRAS)
def test_nothing_that_matters_is_ignored_among_variables(tmp_path, name):
    write = {"sparse": savemat, "records": write_v73}.get(name, lambda path, arrays: np.savez(path, **arrays))
    path = tmp_path / ("a.mat" if name in ("sparse", "records") else "a.npz")
    write(path, {"p": TRACES, "temperature": 21.0})
    assert (clean := outcome(path, GIVEN)) == (ROWS.tolist(), [])
    write(path, {"p": TRACES, "temperature": 21.0, name: EXTRAS[name]})
    assert outcome(path, GIVEN) not in (clean, None)


@pytest.mark.parametrize("attribute", [{"pretrigger_ms": 2}, {"t0": [0, 1, 0, 0]}, {"note": "values in mV"}])
def test_an_attribute_that_matters_gets_a_warning(tmp_path, attribute):
    with pytest.warns(UserWarning, match=next(iter(attribute))):
        assert_is_recording(read(write_hdf5(tmp_path / "a.h5", {"p": (TRACES, attribute)}), **GIVEN))


def test_complex_traces_are_the_cause_and_a_complex_spectrum_is_not(tmp_path):
    pairs = np.zeros((4, 9), [("real", "f8"), ("imag", "f8")])
    with pytest.raises(ValueError, match="'p' is complex"):
        read(write_v73(tmp_path / "a.mat", {"p": pairs, "taper": TRACES}), **GIVEN)
    with pytest.warns(UserWarning, match="'spectrum' looks like data.*complex"):
        assert_is_recording(read(write_v73(tmp_path / "a.mat", {"spectrum": pairs, "p": TRACES}), **GIVEN))


def test_a_channel_of_another_length_and_a_unit_in_a_name_get_warnings(tmp_path):
    np.savez(path := tmp_path / "a.npz", ch1=TRACES[0], ch2=TRACES[1], ch3=TRACES[2, :-1])
    with pytest.warns(UserWarning, match="'ch3' looks like data"):
        read(path, positions="line:1", sample_rate=RATE)
    np.savez(path, p=TRACES, where_mm=POSITIONS)
    with pytest.warns(UserWarning, match="where_mm.*unit"):
        read(path, positions="where_mm", sample_rate=RATE)


@pytest.mark.parametrize("name", ["extra.csv", "extra.npy", "mic1.wav.bak", "more/mic5.wav"])
def test_nothing_that_is_data_is_ignored_in_a_folder(tmp_path, name):
    for number, trace in enumerate(TRACES, start=1):
        soundfile.write(tmp_path / f"mic{number}.wav", trace, RATE, "DOUBLE")
    (tmp_path / "README.txt").write_text("Take 3 of 12, in the hall.\n")
    (tmp_path / "more").mkdir()
    assert_is_recording(read(tmp_path, positions=POSITIONS))
    (tmp_path / name).write_bytes(as_text(WIDE).encode() if "csv" in name else (tmp_path / "mic1.wav").read_bytes())
    if name == "extra.npy":
        np.save(tmp_path / name, TRACES)
    with pytest.warns(UserWarning, match=f"{name.split('/')[0]} in the folder looks like data"):
        assert_is_recording(read(tmp_path, positions=POSITIONS))


def test_a_refusal_repeats_what_was_left_out(saved):
    positions = saved("name,x,y,z\n" + as_text(POSITIONS, labels=["mic1", "#mic2", "mic3", "mic4"]), "positions.csv")
    with pytest.raises(ValueError, match="3 `positions`.*line 3 looks like data"):
        read(saved(as_text(TRACES.T)), positions=positions, sample_rate=RATE)
    with pytest.warns(UserWarning, match="line 3 looks like data"):
        data = read(saved(as_text(TRACES[[0, 2, 3]].T)), positions=positions, sample_rate=RATE)
    assert_is_recording(data, np.delete(ROWS, np.s_[9:18], axis=0))
