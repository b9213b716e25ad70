import pickle

import numpy as np
import pytest
import torch

from gpytorch_wave.data import SensorData
from gpytorch_wave.data.sensor_data import with_gaps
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


def test_traces_build_their_rows_only_on_demand(data):
    trimmed = data.window(TIMES[1], None).without_offsets().select([2, 0])
    assert len(trimmed.positions) == 2 and trimmed.sensor_index.tolist() == [0] * 8 + [1] * 8
    for rows in (slice(7, 20), slice(None, None, 5), slice(9, 3), torch.tensor([35, 0, 9])):
        np.testing.assert_array_equal(data.inputs_at(rows), ROWS[rows, :4])
    assert data._inputs is None and trimmed._inputs is None
    assert np.shares_memory(data.grid.traces.numpy(), TRACES)
    plain = SensorData(ROWS[:, :4], ROWS[:, 4]).window(TIMES[1], None).without_offsets().select([2, 0])
    assert_is_recording(trimmed, np.column_stack([plain.inputs, plain.values]))


def test_edited_rows_and_shared_places_are_no_grid(data):
    assert data.inputs is data.inputs and data.grid is not None
    data.inputs.numpy()[:, 3] += 1
    assert data.grid is None and len(data.window(1, None)) == 36
    twice = SensorData.from_traces(POSITIONS[[0, 1, 0, 2]], TIMES, TRACES)
    assert twice.grid is None and twice.sensor_index[::9].tolist() == [0, 1, 0, 2]


def test_traces_with_gaps_give_the_same_rows_built_or_not():
    present = np.arange(36).reshape(4, 9) % 5 > 0
    data, rows = with_gaps(POSITIONS, TIMES, TRACES, present), ROWS[present.ravel()]
    np.testing.assert_array_equal(data.inputs_at(slice(5, 20)), rows[5:20, :4])
    np.testing.assert_array_equal(data.positions[data.sensor_index], rows[:, :3])
    assert data.grid is None and data._inputs is None
    assert_is_recording(pickle.loads(pickle.dumps(data)), rows)
