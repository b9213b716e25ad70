"""Recordings in random layouts and dialects read back the same, and damaged files end in data or a ValueError."""

import gzip

import numpy as np
import openpyxl
import pytest
import soundfile
from scipy.io import savemat

from gpytorch_wave.data import read
from gpytorch_wave.data.parsing import body, text
from tests.data.recording import POSITIONS, RATE, TRACES, assert_is_recording
from tests.data.test_instruments import EXPORTS, NAMED
from tests.data.test_tables import FORMS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def random_file(random, folder):
    """Write a recording, and return its path, the arguments that go with it, and its rows."""

    def pick(*choices):
        return choices[random.integers(len(choices))]

    count, length, rate = int(random.integers(2, 8)), pick(9, 12, 40, 400), pick(1000, 48000, 2.5e7)
    positions = random.uniform(-1, 1, (count, 3)) + pick(0, [512000, 4e6, 90])
    traces, times = random.normal(size=(count, length)) * pick(1, 1e-7, 3e4), np.arange(length) / rate
    if random.random() < 0.2:
        traces = np.round(1000 * traces / traces.std())
    names = pick([f"mic{k + 1}" for k in range(count)], ["top bar", "N", "süd", "left in", "ref", "B2", "NA"][:count])
    rows = np.column_stack([positions.repeat(length, 0), np.tile(times, count), traces.ravel()])
    if random.random() < 0.3:
        traces[random.integers(count), random.integers(1, length)] = np.nan
        rows[:, 4] = traces.ravel()
    (span, per_metre), (tick, per_second) = pick(("m", 1), ("mm", 1e3)), pick(("s", 1), ("µs", 1e6))
    axes, time = [f"{axis} ({span})" for axis in "xyz"], f"{pick('t', 'Time', 'Elapsed time')} [{tick}]"
    scaled, labels = (rows * [*[per_metre] * 3, per_second, 1]).tolist(), np.repeat(names, length)
    wide = np.column_stack([times * per_second, traces.T]).tolist()
    by_name, in_order = {"positions": folder / "positions.txt"}, {"positions": positions}
    timeless = {"sample_rate": rate}
    table, arguments = pick(
        lambda: (rows.tolist(), {}),
        lambda: ([[*axes, time, "p"], *scaled], {}),
        lambda: (
            [["sensor", time, "value"], *([name, *row[3:]] for name, row in zip(labels, scaled, strict=True))],
            by_name,
        ),
        lambda: ([[time, *names], *wide], by_name),
        lambda: ([["", time, *names], *([k, *row] for k, row in enumerate(wide))], by_name),
        lambda: ([names, *traces.T.tolist()], by_name | timeless),
        lambda: ([["Sample rate", float(rate)], names, *traces.T.tolist()], by_name),
        lambda: (traces.T.tolist(), in_order | timeless),
        lambda: (traces.tolist(), in_order | timeless),
        lambda: (wide, in_order | {"time_unit": tick}),
        lambda: ([[name, *trace] for name, trace in zip(names, traces.tolist(), strict=True)], by_name | timeless),
        lambda: ([[*"xyz", *times.tolist()], *np.hstack([positions, traces]).tolist()], {}),
    )()

    def write(path, table):
        delimiter, decimal = pick(
            (",", "."), (", ", "."), (";", ","), ("\t", "."), ("\t", ","), ("  ", "."), ("|", "."), (" ", ".")
        )
        style, missing = (
            pick("{!r}", "{:.16e}", "{:+.17G}"),
            pick("NaN", "n/a", "∞", *[""] * bool(delimiter.strip(" "))),
        )
        is_quoted, tail = random.random() < 0.15, delimiter * (random.random() < 0.2)

        def cell(value):
            if isinstance(value, float):
                value = missing if np.isnan(value) else style.format(value).replace(".", decimal)
            return (
                f'"{value}"'
                if is_quoted or (not delimiter.strip(" ") and (value == "" or " " in str(value)))
                else str(value)
            )

        lines = [*pick([], ["Tank test, run 3", ""], ["# exported 2024-03-01"], ["Operator: A. N. Other", "Take 12"])]
        lines += [delimiter.join(map(cell, row)) + tail for row in table] + pick([], [""], ["", "End of data"])
        contents = pick("\n", "\r\n", "\r").join(lines).encode(pick("utf-8", "utf-8-sig", "utf-16"))
        path.write_bytes(gzip.compress(contents) if random.random() < 0.1 else contents)

    listed = [[names[k], *(positions[k] * per_metre).tolist()] for k in random.permutation(count)]
    write(folder / "positions.txt", [["name", *axes], *listed])
    write(folder / "recording.txt", table)
    return folder / "recording.txt", arguments, rows[np.isfinite(rows[:, 4])]


def test_random_layouts_and_dialects_read_back(tmp_path, monkeypatch):
    refused = []
    for seed in range(150):
        monkeypatch.setattr(text, "BLOCK_BYTES", 9000 if seed % 2 else 2**20)
        monkeypatch.setattr(body, "SMALL_BYTES", 0 if seed % 3 else 2**20)
        path, arguments, rows = random_file(np.random.default_rng(seed), tmp_path)
        try:
            assert_is_recording(read(path, **arguments), rows, atol=0)
        except ValueError as error:
            refused.append((seed, str(error)))
    assert len(refused) <= 1, refused


def damaged(contents, random):
    contents = bytearray(contents)
    for _ in range(random.integers(1, 4)):
        at, size = int(random.integers(len(contents) + 1)), int(random.integers(1, 30))
        pieces = [
            b"",
            b"\0",
            b'"',
            b"\n",
            b",",
            b"\t\t",
            b"#",
            b"9" * 400,
            b"e999",
            random.bytes(size),
            contents[:size],
        ]
        removed = [0, 1, size, len(contents)][random.integers(4)]
        contents[at : at + removed] = pieces[random.integers(len(pieces))]
    return bytes(contents)


def originals(folder):
    """Small files of each kind that the package itself parses: their contents, and whether they are positions."""
    soundfile.write(folder / "a.wav", TRACES.T, RATE)
    np.savez(folder / "a.npz", p=TRACES, fs=RATE)
    savemat(folder / "a.mat", {"p": TRACES, "fs": RATE}, do_compression=True)
    book = openpyxl.Workbook()
    for row in POSITIONS.tolist():
        book.active.append(row)
    book.save(folder / "a.xlsx")
    tables = [*FORMS.values(), *(content for content, _ in EXPORTS.values())]
    found = [(table if isinstance(table, bytes) else table.encode(), False) for table in tables]
    found += [((folder / f"a.{suffix}").read_bytes(), suffix == "xlsx") for suffix in ("wav", "npz", "mat", "xlsx")] * 3
    xml = "<MicArray>" + '<pos Name="a" x="1" y="2" z="3"/>' * 4 + "</MicArray>"
    return found + [(NAMED.encode(), True), (xml.encode(), True)] * 3


def test_damaged_files_end_in_data_or_a_refusal(tmp_path):
    random, path, outcomes = np.random.default_rng(0), tmp_path / "damaged", set()
    for contents, is_positions in originals(tmp_path) * 15:
        path.write_bytes(damaged(contents, random))
        arguments = [{}, {"positions": POSITIONS}, {"positions": "ring:1", "sample_rate": RATE}][random.integers(3)]
        try:
            data = read(tmp_path / "a.wav", positions=path) if is_positions else read(path, **arguments)
            assert data.values.isfinite().all() and len(data.names) == len(data.positions)
            outcomes.add("data")
        except ValueError as error:
            assert str(error).startswith("cannot read")
            outcomes.add("refusal")
    assert outcomes == {"data", "refusal"}


@pytest.mark.parametrize("delimiter", [",", " ", "  ", "\t"])
@pytest.mark.parametrize(
    "cells", [["1", "2"], ["1", "2", "3", "4"], ["1", "2", "x"], ["1", "2", "3\x004"], ["1", "True", "3"]]
)
def test_a_fault_deep_in_a_long_table_is_found(saved, delimiter, cells):
    lines = [delimiter.join([str(row), "0.5", "0.25"]) for row in range(3000)]
    lines[2500] = delimiter.join(cells)
    with pytest.raises(ValueError, match="line 2501"):
        read(saved("\n".join(lines)), positions="line:1")
