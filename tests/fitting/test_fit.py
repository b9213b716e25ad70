import math

import gpytorch
import numpy as np
import pytest
import torch

import gpytorch_wave as gw
from gpytorch_wave.metrics import relative_error
from gpytorch_wave.operators.strategy import WeightSpaceStrategy
from gpytorch_wave.simulation import RadialSource, bump, exact_solution, paper_case
from tests.references import random_inputs
from tests.scenes import BUMP, NOISE, SHELL, SPEED, ball, fitted_bump, fitted_pair, miss, record, warns


def test_finds_two_sources_blind():
    _, result = fitted_pair()
    assert result.warnings == []
    assert abs(result.speed - SPEED) < 3 * result.speed_stderr < 0.02 * SPEED
    assert result.noise == pytest.approx(NOISE, rel=0.07)
    for found, true, limit in zip(result.sources, (BUMP, SHELL), (0.06, 0.15), strict=True):
        assert found.kind == true.kind
        assert miss(found, true) < 3 * found.center_stderr.norm() < 0.03
        mean, stddev = getattr(result, f"initial_{true.kind}")(ball(true))
        assert relative_error(mean, true(ball(true))) < limit
        assert ((mean - true(ball(true))).abs() <= 2 * stddev + 1e-3 * mean.max()).double().mean() > 0.85
    inputs = random_inputs(3000) * torch.tensor([1, 1, 1, 0.4])
    assert relative_error(result.predict(inputs).mean, exact_solution([BUMP, SHELL], inputs, SPEED)) < 0.08


def test_the_model_is_the_one_that_was_fitted():
    data, result = fitted_pair()
    model, test = result.model, random_inputs(200) * torch.tensor([1, 1, 1, 0.3])
    posterior, estimate = model(test), result.predict(test)
    assert isinstance(model.prediction_strategy, WeightSpaceStrategy)
    torch.testing.assert_close(posterior.mean, estimate.mean, rtol=0, atol=1e-5)
    # The result's bands add the uncertainty of the hyperparameters to the model's.
    assert (estimate.stddev >= posterior.stddev - 1e-6).all() and estimate.stddev.sum() > posterior.stddev.sum()
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
    value = mll(model(*model.train_inputs), model.train_targets).item() * len(data)
    model.eval()
    assert value == pytest.approx(result.log_likelihood, abs=1e-2)


def test_units_origin_and_row_order_do_not_matter():
    data, expected = fitted_bump()
    scale, origin = torch.tensor([1e3, 1e3, 1e3, 1e-6]).double(), torch.tensor([5e4, -2e4, 7.0, 0.25]).double()
    order = torch.randperm(len(data), generator=torch.Generator().manual_seed(0))
    moved = gw.SensorData((data.inputs * scale + origin)[order], 1e-9 * data.values[order])
    result = gw.fit(moved, ["position"], delay=0.25)
    assert result.speed == pytest.approx(expected.speed * 1e9, rel=1e-4)
    assert result.noise == pytest.approx(expected.noise * 1e-9, rel=1e-3)
    torch.testing.assert_close(
        (result.sources[0].center - origin[:3]) / 1e3, expected.sources[0].center, atol=1e-4, rtol=0
    )
    mean = result.initial_position(1e3 * ball(BUMP) + origin[:3]).mean
    assert relative_error(1e9 * mean, expected.initial_position(ball(BUMP)).mean) < 2e-3
    torch.testing.assert_close(result.sensors.positions, moved.positions)


def test_a_seed_repeats_the_fit_and_leaves_the_global_generator_alone():
    data, expected = fitted_bump()
    state = torch.get_rng_state()
    with torch.inference_mode():
        assert gw.fit(data, ["position"]).speed == expected.speed
    assert torch.equal(state, torch.get_rng_state())


def test_float32_in_float32_out_and_a_known_speed():
    data = record([BUMP])
    result = gw.fit(gw.SensorData(data.inputs.float(), data.values.float()), ["position"], speed=SPEED)
    assert (result.speed, result.speed_stderr) == (SPEED, 0)
    assert miss(result.sources[0], BUMP) < 0.01
    assert result.sources[0].center.dtype == result.initial_position(ball(BUMP).float()).mean.dtype == torch.float32
    test = random_inputs(20).float()
    torch.testing.assert_close(result.model(test).mean, result.predict(test).mean, rtol=0, atol=1e-3)


def test_noise_free_data():
    result = gw.fit(record([BUMP], noise=0), ["position"])
    assert result.speed == pytest.approx(SPEED, rel=1e-4)
    assert relative_error(result.initial_position(ball(BUMP)).mean, BUMP(ball(BUMP))) < 2e-3


def test_rows_scattered_in_space_and_time():
    inputs = torch.rand(3000, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    inputs[:, 3] *= 0.6
    values = exact_solution(BUMP, inputs, SPEED) + NOISE * torch.sin(1e3 * torch.arange(3000.0).double() ** 2)
    result = gw.fit(gw.SensorData(inputs, values), ["position"])
    assert miss(result.sources[0], BUMP) < 0.01 and result.sensors is None


@pytest.mark.parametrize("speed", [None, SPEED])
def test_locates_a_point_source_from_five_sensors(speed):
    source = RadialSource("velocity", (0.45, 0.6, 0.4), bump(0.03, 3000.0), 0.03)
    result = gw.fit(record([source], 5, samples=300, noise=0.03, seed=2), ["point"], speed=speed)
    assert miss(result.sources[0], source) < 0.006


def test_a_narrow_pulse_outside_the_array_with_unknown_delay():
    source = RadialSource("position", (1.7, -0.3, 0.9), bump(0.004, 400.0), 0.004)
    times = torch.linspace(0, 1.8, 4000, dtype=torch.float64)
    result = gw.fit(record([source], 10, times=times, delay=0.21), ["position"], delay=None)
    assert miss(result.sources[0], source) < 0.004
    assert abs(result.delay - 0.21) < 4 * result.delay_stderr < 0.005


@pytest.mark.parametrize("sources", [[], [SHELL], [BUMP, SHELL]], ids=["none", "one", "two"])
def test_auto_counts_and_names_the_sources(sources):
    result = gw.fit(record(sources, 14), "auto")
    assert sorted(source.kind for source in result.sources) == [source.kind for source in sources]
    if not sources:
        assert warns(result, "No source") and math.isinf(result.speed_stderr)
        assert not result.initial_position(ball(BUMP)).mean.any()


def test_samples_are_whole_solutions_with_the_posteriors_spread():
    _, result = fitted_pair()
    waves, x = result.sample(4000), random_inputs(30) * torch.tensor([1, 1, 1, 0.2])
    values, posterior = waves(x), result.model(x)
    torch.testing.assert_close(values.std(0), posterior.stddev, rtol=0.06, atol=1e-9)
    curvature = [waves(x + step) + waves(x - step) - 2 * values for step in 1e-5 * torch.eye(4).double()]
    assert (curvature[3] / result.speed**2 - sum(curvature[:3])).abs().max() < 1e-3 * curvature[3].abs().max()
    points, step = ball(SHELL, 30), 1e-6
    later, earlier = (waves(torch.nn.functional.pad(points, (0, 1), value=t)) for t in (step, -step))
    torch.testing.assert_close(waves.initial_velocity(points), (later - earlier) / (2 * step), rtol=1e-4, atol=1e-4)


def test_beats_the_paper_on_the_authors_data(outside_data):
    result = gw.fit(gw.read(outside_data / "paper/mix/layout_01.csv"), ["position", "velocity"])
    for source, published in zip(paper_case("mix").sources, (0.205, 0.284), strict=True):
        mean = getattr(result, f"initial_{source.kind}")(ball(source)).mean
        assert relative_error(mean, source(ball(source))) < published / 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sources": ["bump"]}, "sources must be"),
        ({"sources": None}, "sources must be"),
        ({"seed": None}, "whole number"),
        ({"sources": []}, "sources must be"),
        ({"speed": (2, 1)}, "lower bound 2 is above"),
        ({"speed": -1}, "positive"),
        ({"speed": math.nan}, "positive"),
        ({"region": ((1, 0, 0), (0, 1, 1))}, "region is empty"),
        ({"region": ((0, 0), (1, 1))}, "region must be"),
        ({"delay": 5.0}, "after the last sample"),
        ({"delay": math.inf}, "finite"),
        ({"method": "fast"}, "method must be"),
        ({"method": "exact", "likelihood": "student_t"}, "Gaussian likelihood"),
        ({"device": "cuda:99"}, "not available"),
        ({"distributed": True}, "init_process_group"),
        ({"sources": ["signal"], "dimensions": 2}, "dimensions applies only"),
    ],
)
def test_bad_arguments_name_their_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        gw.fit(record([BUMP]), **{"sources": ["position"], **arguments})


def test_data_that_cannot_be_fitted():
    data = record([BUMP], 14)
    with pytest.raises(ValueError, match="all values are zero"):
        gw.fit(gw.SensorData(data.inputs, 0 * data.values))
    with pytest.raises(ValueError, match="masked"):
        gw.SensorData(data.inputs, np.ma.masked_greater(data.values.numpy(), 0.1))
    with pytest.raises(ValueError, match="same time"):
        gw.fit(data.window(0, 0))
    with pytest.raises(ValueError, match="at least 12 rows"):
        gw.fit(gw.SensorData(data.inputs[:5], data.values[:5]))
    with pytest.raises(ValueError, match=r"shape \(n, 3\)"):
        fitted_bump()[1].initial_position(data.inputs)
