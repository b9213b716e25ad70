"""Small recordings with known answers."""

from functools import cache

import torch

import gpytorch_wave as gw
from gpytorch_wave.simulation import RadialSource, bump, exact_solution, latin_hypercube, ring

SPEED, NOISE = 1.5, 0.02
BUMP = RadialSource("position", (0.6, 0.35, 0.5), bump(0.22, 1.0), 0.22)
SHELL = RadialSource("velocity", (0.3, 0.6, 0.65), ring(0.05, 0.18, 20.0), 0.18)


def scattered(count, seed=0):
    return latin_hypercube(count, ((0, 0, 0), (1, 1, 1)), seed)


def record(sources, sensors=12, samples=70, noise=NOISE, seed=0, times=None, delay=0.0):
    """Traces that are silent until `delay`. `sensors` is a count or the positions."""
    positions = scattered(sensors, seed) if isinstance(sensors, int) else sensors
    times = torch.linspace(0, 0.8, samples, dtype=torch.float64) if times is None else times
    inputs = gw.SensorData.from_traces(positions, times, torch.zeros(len(positions), len(times))).inputs
    since = inputs - inputs.new_tensor([0, 0, 0, delay])
    values = exact_solution(sources, since, SPEED) * (since[:, 3] >= 0)
    errors = torch.randn(len(values), dtype=values.dtype, generator=torch.Generator().manual_seed(seed))
    return gw.SensorData(inputs, values + noise * errors)


@cache
def fitted_pair():
    data = record([BUMP, SHELL], 14)
    return data, gw.fit(data, ["position", "velocity"])


@cache
def fitted_bump():
    data = record([BUMP])
    return data, gw.fit(data, ["position"])


def miss(found, true):
    return (found.center - torch.tensor(true.center)).norm().item()


def ball(source, count=2000):
    """Random points in a box around the source."""
    offsets = torch.rand(count, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return torch.tensor(source.center) + 1.2 * source.radius * (2 * offsets - 1)


def warns(result, text):
    return any(text in warning for warning in result.warnings)
