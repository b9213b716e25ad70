"""What a fit says when the data cannot settle the answer, or do not follow the model."""

import math

import pytest
import torch

import gpytorch_wave as gw
from gpytorch_wave.simulation import RadialSource, bump
from tests.scenes import BUMP, NOISE, SPEED, fitted_bump, miss, record, scattered, warns


def covers(result, true):
    found = result.sources[0]
    return ((found.center - torch.tensor(true.center)).abs() <= 3 * found.center_stderr).all()


def test_pure_noise_gives_no_confident_number():
    result = gw.fit(record([]), ["position"])
    assert warns(result, "does not stand out")
    assert math.isinf(result.speed_stderr) and result.sources[0].center_stderr.isinf().all()


@pytest.mark.parametrize(
    ("sensors", "text"),
    [
        (scattered(3), "Three sensors"),
        (scattered(10) * torch.tensor([1, 1, 0]), "in a plane"),
        (scattered(10)[:, :1] * torch.tensor([1.0, 0.5, 0.2]), "on a line"),
        (scattered(1), "only one sensor"),
    ],
    ids=["three", "plane", "line", "one"],
)
def test_sensors_that_cannot_fix_the_source(sensors, text):
    result = gw.fit(record([BUMP], sensors), ["position"])
    assert warns(result, text) and covers(result, BUMP)


def test_a_region_on_one_side_settles_a_plane():
    data = record([BUMP], scattered(10) * torch.tensor([1, 1, 0]))
    result = gw.fit(data, ["position"], region=((0, 0, 0.1), (1, 1, 1)))
    assert not warns(result, "plane") and miss(result.sources[0], BUMP) < 0.02


def test_a_sphere_cannot_tell_inside_from_outside():
    sensors = 0.5 + 0.6 * torch.nn.functional.normalize(scattered(14) - 0.5, dim=1)
    result = gw.fit(record([BUMP], sensors), ["position"])
    assert warns(result, "sphere") and miss(result.sources[0], BUMP) < 0.02


def test_a_far_source_trades_range_against_the_rest():
    source = RadialSource("position", (9.0, 0.4, 0.5), bump(0.2, 30.0), 0.2)
    data = record([source], times=torch.linspace(5, 6.5, 120, dtype=torch.float64))
    result = gw.fit(data, ["position"], delay=None)
    assert warns(result, "range of source 0") and covers(result, source)


def test_a_bound_that_binds_is_reported():
    data, _ = fitted_bump()
    assert warns(gw.fit(data, ["position"], speed=(1.0, 1.45)), "speed is on a bound")
    assert warns(gw.fit(data, ["position"], region=((0, 0, 0), (0.57, 1, 1))), "bound of the region, in x")


def test_correlated_noise_widens_the_errors():
    clean, white = record([BUMP], noise=0), fitted_bump()[1]
    errors = torch.randn(len(clean) + 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    result = gw.fit(
        gw.SensorData(clean.inputs, clean.values + NOISE * errors.unfold(0, 6, 1).sum(1) / 6**0.5), ["position"]
    )
    assert not result.warnings and "coloured" in result.notes[0] and covers(result, BUMP)
    assert result.speed_stderr > 1.5 * white.speed_stderr


def test_gains_noise_levels_and_gaps():
    clean = record([BUMP], 14, samples=120, noise=0)
    generator, index = torch.Generator().manual_seed(0), clean.sensor_index
    gains, levels = torch.logspace(-0.5, 0.5, 14).double(), NOISE * torch.tensor([0.3, 2.0] * 7).double()
    values = gains[index] * clean.values + levels[index] * torch.randn(len(clean), generator=generator)
    keep = torch.rand(len(clean), generator=generator) < 0.5 + index / 28
    result = gw.fit(gw.SensorData(clean.inputs[keep], values[keep]), ["position"], gains=True)
    assert covers(result, BUMP) and miss(result.sources[0], BUMP) < 0.01
    ratio = result.sensors.gain / gains
    assert (ratio / ratio.median() - 1).abs().median() < 0.05
    torch.testing.assert_close(result.sensors.noise, levels, rtol=0.3, atol=0)
    torch.testing.assert_close(
        result.model(clean.inputs[:99]).mean, result.predict(clean.inputs[:99]).mean, rtol=0, atol=1e-4
    )


def test_names_dead_swapped_and_misplaced_sensors():
    positions = scattered(20)
    order = (positions - torch.tensor(BUMP.center)).norm(dim=1).argsort().tolist()
    near, far, dead, moved = order[3], order[16], order[6], order[9]
    actual = positions.clone()
    actual[[near, far]] = positions[[far, near]]
    actual[moved] += 0.2 * (positions[moved] - torch.tensor(BUMP.center))
    traces = record([BUMP], actual).values.view(20, -1)
    traces[dead] = record([], 20).values.view(20, -1)[dead]
    data = gw.SensorData.from_traces(positions, torch.linspace(0, 0.8, 70).double(), traces)
    data.names = [f"mic{index:02d}" for index in range(20)]
    result = gw.fit(data, ["position"])
    assert miss(result.sources[0], BUMP) < 0.01
    named = {
        kind: {k for k in range(20) if any(kind in w and f"mic{k:02d}" in w for w in result.warnings)}
        for kind in ("swapped", "dead", "do not fit")
    }
    assert named == {"swapped": {near, far}, "dead": {dead}, "do not fit": {moved}}
    assert set(result.sensors.explained_variance.argsort()[:3].tolist()) <= {near, far, dead, moved}


def test_a_pulse_with_an_echo_and_unknown_delay():
    def pulse(center, size):
        return [
            RadialSource(kind, center, bump(0.04, size * a), 0.04) for kind, a in (("position", 8), ("velocity", 150))
        ]

    direct, echo = pulse((1.3, 0.4, 0.6), 1.0), pulse((1.3, 0.4, -0.9), 0.7)
    data = record(direct + echo, 20, times=torch.linspace(0, 1.8, 500, dtype=torch.float64), delay=0.15)
    result = gw.fit(data, ["pulse"], delay=None)
    assert miss(result.sources[0], direct[0]) < 0.02
    assert result.speed == pytest.approx(SPEED, rel=0.01) and any("delay only marks" in note for note in result.notes)


@pytest.mark.parametrize("sources", [["position"], "auto"])
def test_one_wild_sample_is_left_out_and_counted(sources):
    data, expected = fitted_bump()
    values = data.values.clone()
    values[333] = 30 * values.max()
    result = gw.fit(gw.SensorData(data.inputs, values), sources)
    assert warns(result, "1 lone spike") and len(result.sources) == 1
    assert result.speed == pytest.approx(expected.speed, abs=expected.speed_stderr)


def test_clock_times_are_named():
    data, _ = fitted_bump()
    assert warns(
        gw.fit(gw.SensorData(data.inputs + torch.tensor([0, 0, 0, 1000]), data.values), ["position"]),
        "long after delay",
    )


def test_many_sensors_that_do_not_fit_leave_no_standard_errors():
    data = record([BUMP], 14)
    result = gw.fit(
        gw.SensorData(data.inputs, torch.where(data.sensor_index < 5, record([], 14).values, data.values)), ["position"]
    )
    assert warns(result, "model does not fit") and result.sources[0].center_stderr.isinf().all()


@pytest.mark.parametrize("seed", [0, 1])
def test_a_sharp_edge_does_not_give_false_precision(seed):
    source = RadialSource("position", BUMP.center, torch.ones_like, 0.15)
    assert covers(gw.fit(record([source], noise=0.004, seed=seed), ["position"]), source)
