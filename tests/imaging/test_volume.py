import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch

import gpytorch_wave as gw
from benchmarks.volume_phantoms import REGION, SPEED, array, record, truth, voxels
from gpytorch_wave.cli import main
from gpytorch_wave.plotting import plot_volume, save_figures
from gpytorch_wave.simulation import RadialSource, bump, exact_solution
from tests.scenes import warns
from tests.test_devices import no_default_device

BUMPS = [((0.1, 0, 0.05), 0.32), ((-0.15, 0.1, 0), 0.28), ((0, -0.17, -0.15), 0.28)]
SOURCES = [RadialSource("position", center, bump(radius, 0.5), radius) for center, radius in BUMPS]
DATA = record(SOURCES, array("sphere", 20), samples=50, noise=0.01)
POINTS = voxels(14)
TRUE = truth(SOURCES, POINTS)


def image(data=DATA, **options):
    return gw.fit(data, ["volume"], **{"speed": SPEED, "region": REGION, "spacing": 0.1, **options})


@cache
def blind():
    return gw.fit(DATA, ["volume"])


def error(result):
    return float((result.initial_position(POINTS).mean - TRUE).norm() / TRUE.norm())


def normal(count):
    return torch.randn(count, dtype=torch.float64, generator=torch.Generator().manual_seed(5))


def test_a_blind_fit_finds_the_speed_the_region_and_the_image():
    result = blind()
    mean, stddev = result.initial_position(POINTS)
    assert result.warnings == [] and error(result) < 0.1
    assert abs(result.speed - SPEED) < 4 * result.speed_stderr < 0.01 * SPEED
    assert ((mean - TRUE).abs() < 1.96 * stddev)[TRUE > 0.05].double().mean() > 0.85 and stddev.max() < 0.2
    assert result.noise == pytest.approx(0.01 * float(DATA.values.abs().max()), rel=0.2)
    assert (result.predict(DATA.inputs).mean - DATA.values).std() < 1.1 * result.noise


def test_units_origin_and_order_do_not_matter():
    order, units = normal(len(DATA)).argsort(), torch.tensor([1e-3, 1e-3, 1e-3, 1e-6]).double()
    shift = torch.tensor([5.0, -2, 9, 3]).double()
    moved = gw.SensorData((DATA.inputs[order] + shift) * units, 1e4 * DATA.values[order])
    result = gw.fit(moved, ["volume"], delay=float(shift[3] * units[3]))
    assert result.speed == pytest.approx(1e3 * blind().speed, rel=1e-4)
    found, expected = result.initial_position((POINTS + shift[:3]) * units[:3]).mean, blind().initial_position(POINTS)
    assert (found / 1e4 - expected.mean).norm() < 0.01 * expected.mean.norm()


def test_the_unit_of_a_response_does_not_matter():
    found, expected = (
        image(response=([0.0, 0.01], [unit, unit / 2]), spacing=0.2).initial_position(POINTS) for unit in (2**-50, 1)
    )
    torch.testing.assert_close([one * 2**-50 for one in found], list(expected))


def test_a_saved_image_predicts_the_same_and_has_a_model(tmp_path):
    blind().save(tmp_path / "fit.npz")
    loaded, x = gw.load(tmp_path / "fit.npz"), DATA.inputs[::37]
    assert all(map(torch.equal, loaded.predict(x), blind().predict(x)))
    torch.testing.assert_close(loaded.model(x).mean, blind().predict(x).mean)
    assert 0 < loaded.model(x).variance.sum() <= blind().predict(x).stddev.square().sum()
    assert loaded.model.covar_module(x, diag=True).sum() > 0
    main(["predict", str(tmp_path / "fit.npz"), "--grid", "9", "--out", str(tmp_path / "grid.npz")])
    assert np.load(tmp_path / "grid.npz")["position_mean"].max() > 0.5
    with pytest.raises(ValueError, match="samples"):
        loaded.update(DATA)


def test_figures(tmp_path):
    paths = save_figures(blind(), None, tmp_path, {"position": lambda points: truth(SOURCES, points)})
    assert [path.name for path in paths] == ["slices.png", "projections.png", "focus.png"]
    far = replace(blind().sources[0], region=blind().sources[0].region + 5e6)
    title = plot_volume(replace(blind(), sources=[far])).axes[0].get_title()
    assert float(title.split("z = ")[1]) == pytest.approx(float(far.region[0, 2]), abs=0.02)


def test_delay_on_uneven_clocks_with_gaps():
    x = DATA.inputs[normal(len(DATA)) < 1]
    x[:, 3] += 0.005 * normal(len(x)).abs()
    values = exact_solution(SOURCES, x, SPEED) + 1e-3 * normal(len(x))
    result = image(gw.SensorData(x + torch.tensor([0, 0, 0, 0.3]), values), delay=None)
    assert abs(result.delay - 0.3) < 4 * result.delay_stderr < 0.005 and error(result) < 0.15
    assert not result.predict(DATA.inputs[DATA.inputs[:, 3] < 0.29]).mean.any()


def test_tensors_follow_the_data():
    single, points = gw.SensorData(DATA.inputs.float(), DATA.values.float()), POINTS.float()
    with no_default_device():
        result = image(single, speed=None, region=None, spacing=0.15, gains=True)
        tensors = [*result.initial_position(points), result.sources[0].center, result.sensors.gain]
    assert all(tensor.is_cpu and tensor.dtype == torch.float32 and tensor.isfinite().all() for tensor in tensors)


def test_gains_and_noise_levels_of_each_sensor():
    gains, index = (0.3 * normal(20)).exp(), DATA.sensor_index
    gains = gains / gains.median()
    values = DATA.values * gains[index] + 0.02 * normal(len(DATA)) * (index == 4)
    result = image(gw.SensorData(DATA.inputs, values), gains=True)
    assert (result.sensors.gain / gains - 1)[torch.arange(20) != 4].abs().max() < 0.06
    assert result.sensors.noise[4] == pytest.approx(0.02, rel=0.3) and result.noise < 0.003


def test_an_initial_velocity_is_noticed_and_imaged(tmp_path):
    push = RadialSource("velocity", (0.1, 0.15, -0.1), bump(0.3, 8.0), 0.3)
    result = image(record([SOURCES[0], push], DATA.positions, samples=50, noise=0.01))
    result.save(tmp_path / "fit.npz")
    found = gw.load(tmp_path / "fit.npz").initial_velocity(POINTS).mean
    assert warns(result, "initial velocity") and (found - push(POINTS)).norm() < 0.3 * push(POINTS).norm()


def test_a_ring_images_a_flat_region():
    angle = torch.arange(15).double() * (2 * math.pi / 15)
    ring = torch.stack([angle.cos(), angle.sin(), 0 * angle], dim=1)
    data = record([RadialSource("position", (0.15, -0.1, 0), bump(0.2), 0.2)], ring, samples=60)
    result = image(data, region=((-0.5, -0.5, 0), (0.5, 0.5, 0)), spacing=None)
    assert math.dist(result.sources[0].center.tolist(), (0.15, -0.1, 0)) < 0.02 and result.explained_variance > 0.98
    assert len(plot_volume(result).axes) == 4
    with pytest.raises(ValueError, match="one plane"):
        image(data, region=None)


def test_other_kinds_beside_a_volume_are_refused():
    with pytest.raises(ValueError, match="only kind"):
        gw.fit(DATA, ["volume", "pulse"])


def test_warnings():
    noise = image(gw.SensorData(DATA.inputs, normal(len(DATA))), speed=None, region=None, spacing=None)
    assert warns(noise, "No source") and noise.speed_stderr == math.inf and noise.noise == pytest.approx(1, abs=0.1)
    assert warns(image(speed=(1.2, 1.45)), "bound")
    assert warns(image(region=((-0.5, -0.5, -0.5), (0.1, 0.5, 0.5))), "x = 0.1")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"speed": None, "delay": None}, "give one"),
        ({"spacing": 1e-4}, r"1e\+12 blobs.*GiB.*larger"),
        ({"response": ([0.0, 0.1], [1.0, math.nan])}, "taps holds 1 NaN"),
        ({"response": ([], [])}, "empty"),
        ({"response": ([0.0], [1.0, 2.0])}, "one lag for each tap"),
        ({"response": (range(-24, 25), [1.0] * 49)}, "not in samples"),
        ({"response": "guess"}, "pair"),
        ({"speed": 1e-3}, "check the units"),
        ({"dimensions": 2}, "share one z"),
        ({"spacing": -1.0}, "positive"),
        ({"delay": 9.0}, "after the last sample"),
        ({"region": ((0, 0, 0), (0, 0, 0))}, "single point"),
        ({"data": gw.SensorData(normal(200).view(50, 4), normal(50))}, "traces"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        image(**options)


def test_offsets_are_taken_out():
    result = image(gw.SensorData(DATA.inputs, DATA.values + normal(20)[DATA.sensor_index]))
    assert "offset" in result.notes[0] and error(result) < 0.15
