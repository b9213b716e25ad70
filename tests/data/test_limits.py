"""What exceeds a limit is refused before the work that it would cause."""

import gzip

import numpy as np
import pytest

from gpytorch_wave.data import read, request
from gpytorch_wave.data.parsing import body, npz, text
from tests.data.recording import POSITIONS, RATE, ROWS, TRACES, assert_is_recording
from tests.data.test_binary_files import GIVEN

LINES = b"0,1,0,2\n1,2,3,4\n" * 2000
PACKINGS = {
    "plain": lambda lines: lines,
    "gzip": gzip.compress,
    "several members": lambda lines: gzip.compress(lines[:1600]) * (len(lines) // 1600),
    "UTF-16": lambda lines: lines.decode().encode("utf-16"),
}


def forbidden(*arguments, **options):
    pytest.fail("the work was begun")


@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize(("limit", "size"), [("MAX_BYTES", len(LINES)), ("MAX_SAMPLES", 16000)])
def test_text_is_refused_before_a_row_is_parsed(tmp_path, monkeypatch, packing, limit, size):
    (path := tmp_path / "a.txt").write_bytes(PACKINGS[packing](LINES))
    monkeypatch.setattr(text, "BLOCK_BYTES", 1000)
    monkeypatch.setattr(request, limit, size + 10)
    assert len(read(path, **GIVEN)) == 16000
    monkeypatch.setattr(request, limit, size * 9 // 10)
    monkeypatch.setattr(body._Body, "add", forbidden)
    with pytest.raises(ValueError, match="size limit.*`window`"):
        read(path, **GIVEN)


def test_records_are_unpacked_only_when_they_are_wanted(tmp_path, monkeypatch):
    monkeypatch.setattr(npz, "_SMALL_BYTES", 0)
    records = np.zeros(9, [("note", "U3"), ("take", [("p", "f8", (4,))])])
    records["take"]["p"] = TRACES.T
    np.savez_compressed(path := tmp_path / "a.npz", first=records, second=records)
    assert_is_recording(read(path, variable="second.take.p", window=(0, 1 / RATE), **GIVEN), ROWS[ROWS[:, 3] < 2e-4])
    monkeypatch.setattr(npz.Member, "__getitem__", forbidden)
    with pytest.raises(ValueError, match="several arrays"):
        read(path, **GIVEN)
    monkeypatch.setattr(request, "MAX_SAMPLES", 20)
    with pytest.raises(ValueError, match="size limit"):
        read(path, variable="first.take.p", **GIVEN)


def test_a_chunk_beyond_the_limit_is_not_unpacked(tmp_path):
    with pytest.importorskip("h5py").File(path := tmp_path / "a.h5", "w") as file:
        traces = file.create_dataset("p", (4, 10**8), "f4", chunks=(4, 10**8), compression="gzip")
        traces.id.write_direct_chunk((0, 0), b"never unpacked")
    with pytest.raises(ValueError, match="chunks.*size limit"):
        read(path, positions=POSITIONS, sample_rate=RATE, window=(0, 0.01))
