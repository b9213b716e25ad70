"""What holds for every solver, since all fit one scene."""

import math

import numpy as np
import pytest
import torch

import gpytorch_wave as gw
from benchmarks.common import exact_data
from gpytorch_wave.simulation import paper_case
from tests.rooms import hall
from tests.sounds import RATE, SPEED, Scene, codes, notes


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize("is_in_phase", [False, True])
def test_hum_beside_a_signal_is_found_in_any_unit_of_time(unit, is_in_phase):
    scene = Scene(1, samples=1500)
    hum = (
        0.3 * scene.rng.standard_normal((9, 1)) * np.sin(2 * np.pi * 50.1 * scene.times) if is_in_phase else scene.hum()
    )
    data = gw.SensorData.from_traces(scene.positions, unit * scene.times, scene.record(scene.noise()) + hum)
    result = gw.fit(data, speed=SPEED / unit)
    assert len(result.sources) == 1 and scene.miss(result.sources[0]) < 1e-3 and not result.warnings
    assert result._hum.tolist() == pytest.approx([50.1 / unit], rel=0.002) and result.explained_variance > 0.99


def test_an_ideal_response_changes_nothing():
    scene = Scene(1)
    traces = scene.record(scene.click())
    plain, ideal, late = (scene.fit(traces, ["pulse"], response=one) for one in (None, ([0], [1]), ([0.002], [-2])))
    for other in (ideal, late):
        torch.testing.assert_close(other.sources[0].center, plain.sources[0].center)
        torch.testing.assert_close(other.sources[0].center_stderr, plain.sources[0].center_stderr)
        assert other.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.5)
    emitted = plain.source_signal(0, scene.times).mean
    torch.testing.assert_close(-2 * late.source_signal(0, scene.times - 0.002).mean, emitted, rtol=0, atol=1e-3)


def test_the_log_likelihood_is_one_quantity():
    """Each of these models suits the click, so each comes near the density of its noise, in any unit."""
    scene, deviation = Scene(1, samples=400), 0.005
    click = scene.field(scene.click())
    noise = deviation * scene.rng.standard_normal(click.shape)
    truth = -np.square(noise / deviation).sum() / 2 - noise.size * math.log(deviation * math.sqrt(2 * math.pi))
    silent_wall = [gw.Wall((0, 0, -1), (0, 0, 1), 0.0)]
    for unit in (1.0, 1e3):
        for kinds, options in (
            (["pulse"], {}),
            (["pulse"], {"walls": silent_wall}),
            (["pulse"], {"response": "auto"}),
            (["pulse", "field"], {}),
            (["signal"], {}),
        ):
            found = scene.fit(unit * (click + noise), kinds, **options).log_likelihood + noise.size * math.log(unit)
            # Each pays a few nats for a weight. A signal has one at every time, where a pulse knows that it is silent.
            assert -(1000 if kinds == ["signal"] else 300) < found - truth < 60, (kinds, options)


@pytest.mark.parametrize("kinds", [["pulse"], ["signal"], ["field"]])
def test_every_kind_keeps_a_checkpoint(kinds, tmp_path, monkeypatch):
    scene, path = Scene(2, sensors=5, samples=300), tmp_path / "state.pt"
    traces = scene.record(scene.noise() if kinds == ["signal"] else scene.click())
    first = scene.fit(traces, kinds, checkpoint=path)
    monkeypatch.delitem(gw.fit.__wrapped__.__globals__, "solve")
    again, x = scene.fit(traces, kinds, checkpoint=path), scene.data(traces).inputs[::7]
    assert again.log_likelihood == first.log_likelihood and all(map(torch.equal, again.predict(x), first.predict(x)))
    with pytest.raises(ValueError, match="other rows"):
        scene.fit(2 * traces, kinds, checkpoint=path)


def test_offsets_and_noise_levels_between_walls():
    clean, elsewhere = hall.record(hall.scattered(8), 110), hall.record(hall.scattered(6, 1), 110)
    levels, generator = 0.003 * torch.tensor([1.0, 4] * 4).double(), torch.Generator().manual_seed(0)
    noise = levels[:, None] * torch.randn(8, 110, dtype=torch.float64, generator=generator)
    values = clean.values + (noise + torch.randn(8, 1, generator=generator)).flatten()
    options = {"walls": gw.Wall.box(*hall.BOX), "speed": hall.SPEED, "noise": "per_sensor"}
    result = gw.fit(gw.SensorData(clean.inputs, values), ["pulse"], **options)
    assert not result.warnings and notes(result, "an offset for each sensor") and hall.error(result, elsewhere) < -33
    torch.testing.assert_close(result.sensors.noise, levels, rtol=0.3, atol=0)


@pytest.mark.parametrize("seed", range(2))
def test_a_sensor_inside_a_source_brings_no_hum(seed):
    case, data = paper_case("mix"), exact_data("mix", 10, seed=seed)
    positions = data.positions.clone()
    positions[0] = torch.tensor(case.sources[1].center) + 0.025
    inputs = gw.SensorData.from_traces(positions, data.inputs[:75, 3], torch.zeros(10, 75)).inputs
    noise = data.values - gw.simulation.exact_solution(case.sources, data.inputs, case.speed)
    values = gw.simulation.exact_solution(case.sources, inputs, case.speed) + noise
    result = gw.fit(gw.SensorData(inputs, values), ["position", "velocity"])
    assert result._hum is None and not result.warnings
    for found, true in zip(result.sources, case.sources, strict=True):
        assert math.dist(found.center.tolist(), true.center) < min(0.02, 4 * float(found.center_stderr.norm()))


def test_a_field_with_offsets_hum_gains_clocks_and_a_response():
    places, rng = hall.scattered(22, 2, (1.8, 1, 1), (2.0, 1.2, 1.2)), np.random.default_rng(0)
    truth, times = hall.record(places[16:], 160), np.arange(160) / RATE
    plain = hall.record(places[:16], 160, 0.002)
    gains, late = np.exp(0.3 * rng.standard_normal((16, 1))), 0.3 * rng.standard_normal((16, 1))
    cycles = np.fft.rfftfreq(320)
    response = np.exp(-2j * np.pi * cycles * late) * (1 - 0.4 * np.exp(-2j * np.pi * cycles))
    traces = np.fft.irfft(np.fft.rfft(plain.grid.traces.numpy(), 320) * response)[:, :160] * gains
    traces += rng.standard_normal((16, 1)) + 0.5 * rng.random((16, 1)) * np.sin(
        2400 * times + rng.uniform(0, 7, (16, 1))
    )
    data = gw.SensorData.from_traces(places[:16], times, traces)
    result = gw.fit(data, ["field"], speed=SPEED, gains=True, response=([0, 1 / RATE], [1, -0.4]))
    assert notes(result, "hum at 38") and not codes(result)
    assert np.std(np.log(result.sensors.gain.numpy() / gains[:, 0])) < np.std(np.log(gains)) / 2
    assert np.std(RATE * result.sensor_delays.numpy() - late[:, 0]) < 0.15
    assert hall.error(result, truth) < -5  # without any fault it is −12 dB
