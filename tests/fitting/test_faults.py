"""Radial sources through sensors with the faults of real ones."""

import pytest
import torch

import gpytorch_wave as gw
from gpytorch_wave.simulation import RadialSource, bump
from tests.scenes import BUMP, SHELL, SPEED, miss, record, scattered
from tests.sounds import codes, notes, with_faults


def scores(result, true):
    return torch.cat(
        [
            (one.center - torch.tensor(own.center)) / one.center_stderr
            for one, own in zip(result.sources, true, strict=True)
        ]
    )


@pytest.mark.parametrize("seed", [0, 3])
def test_offsets_hum_clocks_and_polarity_at_once(seed):
    result = gw.fit(with_faults(record([BUMP], 14, samples=120), late=0.01), ["position"], delay=None, seed=seed)
    assert codes(result) == ["inverted"] and result.sensors.gain.tolist() == [1, 1, -1] + [1] * 11
    assert notes(result, "hum at 14.3") and notes(result, "clocks or positions")
    assert scores(result, [BUMP]).abs().max() < 4 and miss(result.sources[0], BUMP) < 0.03
    assert abs(result.noise - 0.02) < 0.003 and abs(result.speed - SPEED) < 3.5 * result.speed_stderr


def test_misplaced_sensors_widen_the_errors_of_two_sources():
    stated = scattered(14)
    actual = stated + 0.015 * torch.randn(14, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    traces = record([BUMP, SHELL], actual).values.view(14, -1)
    data = gw.SensorData.from_traces(stated, torch.linspace(0, 0.8, 70).double(), traces)
    result = gw.fit(data, ["position", "velocity"], speed=SPEED)
    found = scores(result, [BUMP, SHELL]).abs()
    assert notes(result, "clocks or positions") and found.max() < 3.5 and found.median() > 0.25


def test_a_pulse_of_one_sample_is_no_spike():
    source = RadialSource("velocity", BUMP.center, bump(0.012, 2e4), 0.012)
    data = record([source], 10, noise=0.002)
    result = gw.fit(data, ["point"], speed=SPEED)
    assert "spikes" not in codes(result) and miss(result.sources[0], source) < 0.02


def test_two_pulses_in_reverberation():
    pulses = [RadialSource("position", center, bump(0.05, 30.0), 0.05) for center in (BUMP.center, SHELL.center)]
    data = record(pulses, 12, times=torch.linspace(0, 1.6, 260, dtype=torch.float64))
    since = data.inputs[:, 3] - 0.75
    noise = (
        torch.randn(len(data) + 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        .unfold(0, 4, 1)
        .sum(1)
    )
    result = gw.fit(
        gw.SensorData(data.inputs, data.values + 0.12 * noise * (since > 0) * (-2 * since).exp()), ["position"] * 2
    )
    assert max(miss(found, true) for found, true in zip(result.sources, pulses[::-1], strict=True)) < 0.003
    assert result.sources[0].center_stderr.max() < 0.002 and scores(result, pulses[::-1]).abs().max() < 4
