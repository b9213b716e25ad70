"""Fields on scattered rows, and fits through a map of speeds."""

import numpy as np
import pytest
import torch

import gpytorch_wave as gw
from benchmarks.speed_maps import MAP_BOX, REGION, Lens, image_scores, scan
from gpytorch_wave.fitting.stationary import field
from gpytorch_wave.simulation import RadialSource, exact_solution
from gpytorch_wave.simulation.first_arrivals import Rays
from tests import sounds
from tests.sounds import codes, notes

LENGTH, SPEED, START = 0.02, 1500.0, 3e-3


def plane_waves(count, seed=0, noise=0.02):
    """A few long waves in a square of side `LENGTH`, over the time that they take to cross it."""
    rng = np.random.default_rng(seed)
    rows = rng.uniform(0, 1, (count, 4)) * [1, 1, 0, 1]
    vectors = 2.5 * np.random.default_rng(9).standard_normal((6, 2))
    values = np.cos(rows[:, :2] @ vectors.T - rows[:, 3:] * np.linalg.norm(vectors, axis=1) + np.arange(6)).sum(1)
    rows = rows * [LENGTH, LENGTH, 0, LENGTH / SPEED] + [5, -2, 1, START]
    return gw.SensorData(rows, 1e-6 * (values + noise * rng.standard_normal(count)))


def assert_predicts(result, true, error):
    mean, stddev = result.predict(true.inputs)
    assert (mean - true.values).norm() < error * true.values.norm()
    assert ((mean - true.values).abs() < 1.96 * stddev).double().mean() > 0.85


@pytest.fixture(scope="module")
def scattered_fit():
    return gw.fit(plane_waves(150), ["field"], dimensions=2)


def test_a_field_in_a_plane_from_scattered_rows_in_any_units(scattered_fit):
    assert abs(scattered_fit.speed - SPEED) < 4 * scattered_fit.speed_stderr < 0.04 * SPEED
    assert not scattered_fit.warnings and not scattered_fit.sources and scattered_fit.sensors is None
    assert scattered_fit.noise == pytest.approx(2e-8, rel=0.4) and notes(scattered_fit, "in the middle of the rows")
    assert_predicts(scattered_fit, plane_waves(400, 1, noise=0), 0.05)
    with pytest.raises(ValueError, match="outside the kernel's box"):
        scattered_fit.predict([0, 0, 1, START])


def test_the_speed_is_taken_to_its_optimum_where_the_climb_stops_short(monkeypatch):
    learned = field._Sample.learned

    def stopped_short(sample, *arguments):
        scene = learned(sample, *arguments).scene
        scene = scene.with_medium(speed=1.01 * scene.speed)
        return field._Trial(sample.value(scene), scene)

    monkeypatch.setattr(field._Sample, "learned", stopped_short)
    result = gw.fit(plane_waves(150, noise=1e-3), ["field"], dimensions=2, speed=(1400, 1600))
    assert abs(result.speed - SPEED) < 4 * result.speed_stderr < 0.004 * SPEED


def test_its_model_its_file_and_its_updates_agree(scattered_fit, tmp_path):
    true = plane_waves(200, 1, noise=0)
    scattered_fit.save(tmp_path / "fit.npz")
    loaded = gw.load(tmp_path / "fit.npz")
    expected = scattered_fit.predict(true.inputs)
    torch.testing.assert_close(loaded.predict(true.inputs), expected, rtol=1e-6, atol=0)
    torch.testing.assert_close(loaded.model(true.inputs).mean, expected.mean, rtol=1e-6, atol=0)
    density = loaded.model.log_marginal_likelihood(plane_waves(150))
    assert density.item() == pytest.approx(loaded.log_likelihood, abs=1e-3)
    assert (loaded.sample(200)(true.inputs).std(0) / expected.stddev).median() == pytest.approx(1, abs=0.1)
    assert_predicts(loaded.update(plane_waves(400, 2)), true, 0.01)


def test_a_field_in_space_from_more_rows_than_it_learns_on(monkeypatch):
    def recorded(count, seed, noise):
        rows = np.random.default_rng(seed).uniform(0, 1, (count, 4)) * [1, 1, 1, 0.4]
        source = RadialSource("position", (0.4, 0.5, 0.6), lambda r: torch.exp(-((r / 0.45) ** 2)), 3)
        errors = torch.randn(count, generator=torch.Generator().manual_seed(seed))
        return gw.SensorData(rows, exact_solution(source, rows, 1.0) + noise * errors)

    monkeypatch.setattr(field, "_SEARCHED_ROWS", 128)
    monkeypatch.setattr(field, "_LEARNED_ROWS", 256)
    result = gw.fit(recorded(900, 0, 0.02), ["field"], speed=(0.5, 2), region=((-1, 0, 0), (1, 1, 1)))
    assert abs(result.speed - 1) < 4 * result.speed_stderr < 0.2 and result.noise == pytest.approx(0.02, rel=0.2)
    assert_predicts(result, recorded(300, 1, 0), 0.06)
    assert result.predict([-0.9, 0.5, 0.5, 0]).stddev > 10 * result.predict([0.5, 0.5, 0.5, 0]).stddev


def test_noise_is_no_field():
    data = plane_waves(120, noise=1000)
    result = gw.fit(data, ["field"], dimensions=2, speed=(500, 4000))
    assert codes(result) == ["no_field"] and result.speed_stderr == np.inf


def test_first_arrivals_in_a_gradient_follow_circular_rays():
    generator = torch.Generator().manual_seed(0)
    sensors, sources = torch.rand(2, 5, 3, dtype=torch.float64, generator=generator)
    box = torch.tensor([[0, 0, -1], [0, 0, 2]]).double()
    rays = Rays(torch.tensor([[[0.5, 2.0]]]).double(), box, 3, sensors[:2])
    distances = torch.cdist(sources[:2], sensors)
    speeds = (1 + 0.5 * sources[:2, 2:]) * (1 + 0.5 * sensors[:, 2])
    exact = torch.acosh(1 + (0.5 * distances) ** 2 / (2 * speeds)) / 0.5
    for count in (2, 5):  # from the sensors' tables, and from the sources'
        times = rays.stretch(sources[:2, None], sensors[:count]) * distances[:, :count]
        torch.testing.assert_close(times, exact[:, :count], rtol=5e-4, atol=0)


@pytest.mark.parametrize("kind", ["pulse", "signal"])
def test_a_sound_is_located_in_air_whose_speed_rises_with_height(kind, tmp_path):
    scene, slope = sounds.Scene(1, samples=900), 12.0
    positions, center = scene.positions, scene.centers[0]
    distances = np.linalg.norm(positions - center, axis=1, keepdims=True)
    speeds = (330 + slope * center[2]) * (330 + slope * positions[:, 2:])
    paths = sounds.SPEED * np.arccosh(1 + (slope * distances) ** 2 / (2 * speeds)) / slope
    spectrum = scene.click() if kind == "pulse" else scene.noise()
    data = scene.data(scene.record(spectrum, positions=center + (positions - center) * paths / distances))
    speed = gw.SpeedMap([[[330 - 2 * slope, 330 + 6 * slope]]], ((0, 0, -2), (0, 0, 6)))
    result = gw.fit(data, [kind], speed=speed, delay=None)
    (source,) = result.sources
    assert (np.abs(source.center.numpy() - center) < 4 * source.center_stderr.numpy()).all()
    assert source.center_stderr.max() < 2e-3 and result.speed_stderr == 0
    unaware = gw.fit(data, [kind], delay=None)
    assert np.linalg.norm(unaware.sources[0].center.numpy() - center) > 0.02

    result.save(tmp_path / "fit.npz")
    loaded, rows = gw.load(tmp_path / "fit.npz"), data.inputs[300:500] + torch.tensor([0.1, 0, 0, 0])
    torch.testing.assert_close(loaded.speed_map(positions), speed(positions))
    loaded.model.load_state_dict(loaded.model.state_dict())
    torch.testing.assert_close(loaded.model(rows).mean, result.predict(rows).mean)


def test_an_image_through_a_lens_and_a_response(tmp_path):
    data, lens, image = scan(0, spacing=0.02)
    traces = data.values.view(16, -1)
    filtered = traces - 0.3 * torch.nn.functional.pad(traces, (2, -2))
    data = gw.SensorData.from_traces(data.positions, data.inputs[:70:2, 3], filtered[:, ::2])
    options = {"region": REGION, "dimensions": 2, "spacing": 0.045, "response": ([0, 0.04], [1, -0.3])}
    result = gw.fit(data, ["volume"], speed=gw.SpeedMap(Lens(lens), MAP_BOX), **options)
    error, covered = image_scores(result.initial_position, image)
    assert error < 0.15 and covered > 0.85 and not result.warnings
    result.save(tmp_path / "fit.npz")
    loaded = gw.load(tmp_path / "fit.npz")
    assert isinstance(loaded.model.covar_module.wave_kernel.speed, gw.SpeedMap)
    torch.testing.assert_close(loaded.predict(data.inputs[:70]), result.predict(data.inputs[:70]))


MAP = gw.SpeedMap([[300.0, 340], [340, 380]], ((0, 0), (4, 4)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sources": ["field"], "speed": MAP}, "a field needs one speed"),
        ({"sources": ["volume"], "speed": MAP, "nonnegative": True}, "does not take nonnegative"),
        ({"sources": ["volume"], "speed": MAP, "delay": None}, "does not take delay=None"),
        ({"speed": MAP, "region": ((0, 0, 0), (90, 4, 3))}, "extend the SpeedMap's box"),
        ({"speed": MAP, "walls": [gw.Wall((0, 0, -1), (0, 0, 1))]}, "only in a uniform medium"),
        ({"sources": ["field", "pulse"], "dimensions": 2}, "fitted alone"),
        ({"data": plane_waves(50), "speed": MAP}, "needs traces"),
        ({"data": plane_waves(50), "sources": ["field"], "gains": True}, "need traces"),
        ({"data": plane_waves(50), "sources": ["field", "pulse"]}, "beside other sources"),
        ({"data": plane_waves(50), "sources": ["field"], "speed": 1e9}, "travel too far"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    scene = sounds.Scene(1, samples=300)
    with pytest.raises(ValueError, match=message):
        gw.fit(**{"data": scene.data(scene.record(scene.click()))} | options)
