"""The kind "field"."""

from functools import cache

import numpy as np
import pytest
import torch

import gpytorch_wave as gw
from benchmarks.room_cases import Case, measured_line
from gpytorch_wave.operators.lazy.weights import RowWeights
from gpytorch_wave.rooms.diffuse import Diffuse, Modes, coherence, frequencies, interpolate
from gpytorch_wave.rooms.learning import Array
from gpytorch_wave.rooms.packets import LENGTH, Comb, Spreading
from gpytorch_wave.rooms.rays import Steering
from gpytorch_wave.rooms.responses import Responses
from tests.rooms.hall import BOX, RATE, SPEED, coverage, error, pulse, record, scattered

LINE = (1.4, 0.6, 1.2), (2.9, 0.6, 1.2)


def diffuse_error(heard, held):
    """That of the usual baseline, at its best regulariser."""
    positions, count = torch.cat([heard.positions, held.positions]).numpy(), len(heard.positions)
    traces = torch.cat([heard.values, held.values]).view(len(positions), -1).numpy()
    return Case(positions, RATE, traces, np.arange(len(positions)) < count).diffuse_error()


@cache
def on_a_line():
    heard = record(np.linspace(*LINE, 12) + 0.3 * (scattered(12) - 2) * [0.2, 0, 0], 130, 0.005)
    return heard, gw.fit(heard, ["field"], speed=SPEED)


def test_it_beats_the_diffuse_kernel_with_honest_bands():
    (heard, result), held = on_a_line(), record(scattered(10, 1, *LINE), 130, 0.005, seed=1)
    assert error(result, held) < diffuse_error(heard, held) - 4
    assert 0.9 < coverage(result, held) < 0.99
    assert result.sources == result.warnings == [] and result.explained_variance > 0.95


def test_bands_open_where_the_array_cannot_know():
    result = on_a_line()[1]
    aside = record(scattered(6, 2, (1.5, 1.0, 0.5), (2.8, 1.5, 1.0)), 130)
    assert error(result, aside) < 0.5 and coverage(result, aside) > 0.85
    mean, stddev = result.predict([[2, 0.6, 1.2, 5.0], [900, 0, 0, 0.01]])
    assert mean.abs().max() < 5e-3 and stddev.min() > 0.05


def test_a_prediction_does_not_depend_on_the_other_rows(tmp_path):
    result, rows = on_a_line()[1], record(scattered(3, 1, *LINE), 130).inputs
    whole, chosen = result.predict(rows), torch.tensor([350, 71, 200, 72])
    result.save(tmp_path / "fit.npz")
    assert all(map(torch.equal, gw.load(tmp_path / "fit.npz").predict(rows), whole))
    for part, expected in zip(result.predict(rows[chosen].float()), whole, strict=True):
        torch.testing.assert_close(part, expected[chosen].float(), rtol=0, atol=2e-3)
    assert result.predict(rows[:0]).mean.shape == (0,)


def test_with_few_sensors_it_is_the_diffuse_kernel():
    cloud = (2.0, 1.0, 1.0), (2.25, 1.25, 1.25)
    heard, held = record(scattered(4, 0, *cloud), 200, 0.005), record(scattered(8, 1, *cloud), 200)
    result = gw.fit(heard, ["field"], speed=SPEED, seed=np.int64(0))
    assert "no directions were learned" in result.notes[-1] and error(result, held) < diffuse_error(heard, held) + 0.15


@pytest.mark.parametrize("gain", [1, 0, -1])
def test_a_dead_or_inverted_sensor_is_named(gain):
    data = record(np.linspace((2.0, 0.6, 1.2), (2.12, 0.6, 1.2), 5), 150, 0.005)
    result = gw.fit(
        gw.SensorData(data.inputs, data.values.where(data.sensor_index != 2, gain * data.values)), "field", speed=SPEED
    )
    assert ["Sensor(s) 2 do not fit" in warning for warning in result.warnings] == [True] * (gain != 1)


def test_noise_is_not_predicted():
    data = record(scattered(8), 100, 1.0, factors=[0] * 6, source=np.full(3, 1e3))
    result = gw.fit(data, ["field"], speed=SPEED)
    assert result.predict(record(scattered(4, 1), 100).inputs).mean.std() < 0.15 and 0.75 < result.noise < 1.1


def test_the_speed_with_gaps_and_oversampling_in_other_units():
    def oversampled(positions):
        ranges = np.linalg.norm(positions - [-0.5, 0.2, 0.4], axis=1, keepdims=True)
        traces = pulse((np.arange(330) - 3 * RATE * ranges / SPEED) / 3 - 20) / ranges
        return gw.SensorData.from_traces(1e3 * positions, 50 + np.arange(330) * 1e6 / (3 * RATE), 1e4 * traces)

    heard, held = (oversampled(scattered(count, count, (0,) * 3, (0.7,) * 3)) for count in (14, 5))
    kept = torch.arange(len(heard)) % 1000 > 9
    result = gw.fit(gw.SensorData(heard.inputs[kept].float(), heard.values[kept].float()), ["field"])
    assert result.posterior.field.stride > 1 and abs(result.speed - 0.343) < 3 * result.speed_stderr < 0.02
    assert error(result, held) < -15


def test_beside_a_source_it_takes_the_echoes_of_walls_that_were_not_given():
    heard, held = record(scattered(9, 6), 90, 0.005), record(scattered(8, 1), 90)
    result = gw.fit(heard, ["pulse", "field"], speed=SPEED, walls=gw.Wall.box(*BOX)[4:])
    assert len(result.sources) == 1 and len(result.posterior.field.packets)
    assert error(result, held) < diffuse_error(heard, held) - 4


def test_a_white_impulse_over_a_swell_keeps_its_whole_band():
    traces = 0.05 + torch.eye(200)[50:58].double()
    data = gw.SensorData.from_traces(scattered(8), np.arange(200) / RATE, traces)
    assert Array.of(Responses.of(data, data.values, SPEED)).comb.step == 1


def test_the_diffuse_solve_is_exact_despite_its_circular_grid():
    generator = torch.Generator().manual_seed(0)
    places, heard = 3 * torch.rand(6, 3, generator=generator).double(), (torch.arange(48) < 30).float().repeat(4, 1)
    heard[1, 7:11], cycles = 0, frequencies(48, places)
    spectrum, envelope = (-8 * cycles.float()).exp(), torch.full((48,), 2.0)
    diffuse = Diffuse(Modes.of(places[:4], cycles), heard, envelope, spectrum, 0.05 + 0 * spectrum)
    values, steps = torch.randn(4, 48, generator=generator) * heard, torch.arange(48)
    lags = torch.fft.irfft(spectrum[:, None, None] * coherence(places, places, cycles), dim=0)
    matrix, rows = (
        lags[(steps[:, None] - steps) % 48].permute(2, 0, 3, 1).reshape(288, 288),
        heard.flatten().nonzero()[:, 0],
    )
    pull = torch.linalg.solve(
        matrix[rows][:, rows] + 0.05 * torch.eye(len(rows)), (values / envelope).flatten()[rows].double()
    )
    found = interpolate(diffuse.strengths(values), places[:4], places[4:]) / envelope
    torch.testing.assert_close(found.flatten(), (matrix[192:, rows] @ pull).float(), rtol=0, atol=1e-3)


@pytest.mark.parametrize("step", [1, 2])
def test_packets_are_delayed_and_gathered_by_the_adjoint(step):
    comb, lags = Comb(64, step, torch.ones(32 * step + 1)), np.arange(LENGTH) - 15.5
    spreading = Spreading(comb, torch.tensor([[30.3, 41.85]]).double(), torch.tensor([[1.0, 0.5]]))
    weights, traces = torch.tensor(pulse(lags / 2)).float()[None], torch.randn(2, 64 * step)
    expected = [[1], [0.5]] * pulse((np.arange(64 * step) - [[30.3], [41.85]]) / step / 2) / step**0.5
    np.testing.assert_allclose(spreading.spread(weights), expected, atol=0.005)
    torch.testing.assert_close((spreading.spread(weights) * traces).sum(), (weights * spreading.gather(traces)).sum())


def test_rays_are_delayed_and_their_covariance_is_that_of_the_two_maps():
    torch.manual_seed(0)
    delays, gains, traces = torch.randint(-9, 10, (150, 3)), torch.rand(150, 3), torch.randn(2, 3, 200)
    steering = Steering(delays.double(), gains, torch.ones(101))
    signals, variances = torch.randn(2, 150, steering.length), torch.rand(150, steering.length)
    signals[..., 200:] = 0
    delayed = signals[:, torch.arange(150)[:, None, None], (torch.arange(200) - delays[..., None]) % 200]
    for found, expected in (
        (steering.spread(signals), (delayed * gains[..., None]).sum(1)),
        ((steering.gather(traces) * signals).sum(), (traces * steering.spread(signals)).sum()),
        (steering.covariance(variances)(traces), steering.spread(variances * steering.gather(traces))),
    ):
        assert (found - expected).norm() < 1e-4 * expected.norm()


@pytest.mark.parametrize(
    "kinds, options, message",
    [
        (["field", "field"], {}, "only once"),
        (["field", "volume"], {}, "must be the only kind"),
        (["field"], {"noise": "per_sensor"}, "needs a source with a centre"),
    ],
)
def test_bad_requests_are_refused(kinds, options, message):
    data = record(scattered(4), 40)
    with pytest.raises(ValueError, match=message):
        gw.fit(data, kinds, **options)


def test_the_measured_line_array(outside_data):
    case = measured_line(outside_data, 400, seed=5)
    found, covered = case.judge(gw.fit(case.data(case.heard), ["field"], speed=case.speed))
    assert found < -10 and 0.9 < covered < 0.98


def test_a_few_rows_off_the_grid_that_show_no_wave_are_solved_exactly():
    data = record(scattered(4), 40)
    inputs = data.inputs.clone()
    inputs[:, 3] += 4e-5 * data.sensor_index
    result = gw.fit(gw.SensorData(inputs, data.values), ["field"])
    assert [warning.code for warning in result.warnings] == ["no_field"]
    assert isinstance(result.posterior._weights, RowWeights)
