import numpy as np
import pytest
import torch

from gpytorch_wave.data import SensorData
from tests.data.recording import NAMES, POSITIONS, ROWS, TIMES, TRACES, assert_is_recording


@pytest.fixture
def data():
    data = SensorData.from_traces(POSITIONS, TIMES, TRACES)
    data.names, data.warnings = NAMES, ["a note"]
    return data


def test_window_includes_both_ends(data):
    assert_is_recording(data.window(TIMES[2], TIMES[4]), ROWS.reshape(4, 9, 5)[:, 2:5].reshape(-1, 5))
    assert (len(data.window(None, TIMES[1])), len(data.window(TIMES[8], None))) == (8, 4)
    assert len(SensorData([[0, 0, 0, 3 * 0.1]], [1]).window(0, 0.3)) == 1
    with pytest.raises(ValueError, match="times run from 0 to 0.001"):
        data.window(1, 2)


def test_offsets_are_removed_from_uneven_shuffled_traces():
    rows = np.random.default_rng(1).permutation(ROWS)[:30].astype(np.float32)
    centred = SensorData(rows[:, :4], rows[:, 4]).without_offsets()
    means = [rows[rows[:, 0] == x, 4].mean() for x in rows[:, 0]]
    assert centred.values.dtype == torch.float32
    np.testing.assert_allclose(centred.values, rows[:, 4] - means, atol=1e-6)


def test_selection_keeps_order_names_and_warnings(data):
    chosen = data.select([3, 1])
    assert_is_recording(chosen, np.vstack([ROWS[27:], ROWS[9:18]]))
    trimmed = chosen.window(0, TIMES[3]).without_offsets()
    assert (trimmed.names, trimmed.warnings) == (["W", "E"], ["a note"])
    assert trimmed.warnings is not data.warnings
    assert data.select(slice(None, None, 2)).names == data.select([True, False, True, False]).names == ["N", "S"]


@pytest.mark.parametrize("sensors", [[], [4], [1, 1], [0.5], ["N"]])
def test_bad_selections_are_refused(data, sensors):
    with pytest.raises(ValueError, match="sensors must"):
        data.select(sensors)
