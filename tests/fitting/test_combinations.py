"""Kinds, faults and options together, in random units: each fit is set against the truth."""

import numpy as np
import pytest
import torch

import gpytorch_wave as gw
from benchmarks.combinations import judge
from benchmarks.random_recordings import draw
from gpytorch_wave.fitting import prepare, variational

FAULTS = ["gains", "levels", "offsets", "hum"]
KINDS = [["velocity"], ["pulse"], ["signal"], ["signal", "pulse"]]
ELSEWHERE = np.array([[0.5, 0.5, 0.5], [0.2, 0.9, 0.4], [0.9, 0.1, 0.7]])  # of the array's box


def prediction_error(result, drawn):
    """At places where no sensor stood, in dB. Gains leave the field's scale open, so that is fitted."""
    low, high = drawn.data.positions.aminmax(dim=0)
    places = (low + (high - low) * torch.tensor(ELSEWHERE)).numpy()
    true = gw.SensorData.from_traces(places, drawn.data.grid.times, drawn.field(places))
    mean, values = (
        one.view(len(places), -1)[:, 20:-60].flatten() for one in (result.predict(true.inputs).mean, true.values)
    )
    scale = mean @ values / (mean @ mean) if "gains" in drawn.features else 1
    return 20 * float(((scale * mean - values).norm() / values.norm()).log10())


def assert_is_right(result, drawn, decibels):
    assert [source.kind for source in result.sources] == list(drawn.kinds)
    size = float(np.ptp(drawn.data.positions.numpy(), axis=0).max())
    for source, center in zip(result.sources, drawn.centers, strict=True):
        assert source.center_stderr.max() < 0.02 * size
        assert (np.abs(source.center.numpy() - center) <= 4 * source.center_stderr.numpy() + 1e-9 * size).all()
    assert prediction_error(result, drawn) < decibels


def fit(drawn, data=None):
    return gw.fit(data or drawn.data, list(drawn.kinds), **drawn.facts, **drawn.hints)


@pytest.mark.parametrize("kinds", KINDS, ids="+".join)
def test_faults_at_once_through_a_response(kinds):
    drawn = draw(1, kinds, [*FAULTS, "response", "late_start"])
    result = fit(drawn)
    assert_is_right(result, drawn, -20)
    assert sum("hum at" in note for note in result.notes) == 1


@pytest.mark.parametrize("kinds", KINDS, ids="+".join)
def test_clocks_that_differ(kinds):
    drawn = draw(1, kinds, ["clocks", "hum"])
    result = fit(drawn)
    assert_is_right(result, drawn, -8)  # a shift of the source hides in the clocks, and turns the predicted phases
    assert result.sensor_delays is not None


@pytest.mark.parametrize(
    ("kinds", "features"),
    [
        (["pulse"], ["offsets", "hum"]),
        (["pulse"], ["response", "gains"]),
        (["position"], ["clocks", "levels"]),
        (["position"], ["plane"]),
        (["position"], ["svgp"]),
        (["signal"], ["hum"]),
        (["pulse", "signal"], []),
    ],
    ids=lambda names: "+".join(names),
)
def test_between_walls(kinds, features, monkeypatch):
    monkeypatch.setattr(variational, "_FEWEST_STEPS", 40)
    drawn = draw(2, kinds, ["walls", "known_speed", *features])
    result = fit(drawn)
    assert_is_right(result, drawn, -15)
    assert not result.warnings and all(0.35 < wall.reflection < 0.85 for wall in result.walls)


def test_a_stream_between_walls(tmp_path, monkeypatch):
    monkeypatch.setattr(prepare, "MOST_SORTED", 0)
    drawn = draw(3, ["pulse"], ["walls", "offsets"])
    np.save(tmp_path / "rows.npy", np.column_stack([drawn.data.inputs, drawn.data.values]))
    assert_is_right(fit(drawn, gw.SensorStream(tmp_path)), drawn, -20)


@pytest.mark.parametrize("seed", [100, 102])
def test_the_benchmarks_own_draws(seed):
    drawn = draw(seed)
    for outcome in (judge(drawn, is_named=True), judge(drawn, is_named=False)):
        assert not outcome.is_wrong and not outcome.lost and outcome.error < 0.03


@pytest.mark.parametrize(
    ("seed", "kinds", "features", "is_named"),
    [
        (211, ["velocity"], ["clocks", "gains"], True),
        (41, ["position"], ["clocks", "levels", "offsets", "walls"], True),
        (71, ["velocity"], ["clocks", "known_speed", "late_start"], False),
        (18, ["pulse", "signal"], ["hum", "levels", "offsets"], False),
        (505, ["velocity"], ["clocks"], True),
        (10054, ["position"], ["clocks", "known_speed", "late_start", "response"], True),
        (10000, ["position"], ["clocks", "known_speed", "plane"], True),
        (10084, ["position"], ["late_start", "offsets", "response", "walls"], True),
        (10013, ["position"], ["gains", "hum", "levels", "offsets", "response"], True),
        (10172, ["pulse", "signal"], ["offsets"], True),
    ],
    ids=["gains", "walls", "a source", "a signal", "a pulse", "a delay", "a wake", "an echo", "a shape", "a click"],
)
def test_nothing_else_stands_in_for_a_fault(seed, kinds, features, is_named):
    outcome = judge(draw(seed, kinds, features), is_named)
    assert outcome.kinds == kinds and not outcome.lost and np.abs(outcome.scores).max() < 3


@pytest.mark.parametrize("seed", [20064, 20160], ids=["the first one's prior", "hum"])
def test_no_further_source_makes_up_for(seed):
    outcome = judge(draw(seed), is_named=False)
    assert len(outcome.kinds) == 1 and not outcome.is_wrong


def test_the_benchmark_sees_a_wrong_answer():
    drawn = draw(0, ["pulse"], ["known_speed"])
    drawn.centers = drawn.centers + 0.2 * np.ptp(drawn.data.positions.numpy())
    outcome = judge(drawn, is_named=True)
    assert outcome.is_wrong and outcome.lost == 1
