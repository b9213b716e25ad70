"""Random inverse problems with known answers, in random units."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from gpytorch_wave.data import SensorData
from gpytorch_wave.simulation import RadialSource, bump, exact_solution, latin_hypercube, ring


@dataclass
class Problem:
    data: SensorData
    sources: list
    speed: float
    noise: float

    @property
    def kinds(self):
        return [source.kind for source in self.sources]


def bell(radius, amplitude, r):
    return amplitude * torch.exp(-((3 * r / radius) ** 2)) * (1 - (r / radius).clamp(max=1) ** 8) ** 2


def ripple(radius, amplitude, r):
    return amplitude * torch.cos(2 * math.pi * r / radius) * (1 - (r / radius).clamp(max=1) ** 2) ** 2


def random_profile(rng, radius):
    shape = rng.integers(4)
    if shape == 0:
        return partial(ring, radius * rng.uniform(0.2, 0.55), radius)
    if shape == 1:
        return partial(bump, radius)
    return lambda amplitude: partial(bell if shape == 2 else ripple, radius, amplitude)


def random_problem(seed, kinds, sensors, radii=(0.1, 0.3), samples=90, noise=(0.03, 0.1), shape=None, spread=0.3):
    """Sources of comparable strength among sensors in a cube, with noise as a share of a typical peak."""
    rng = np.random.default_rng(seed)
    size, speed, unit = 10 ** rng.uniform(-3, 2), 10 ** rng.uniform(-1, 3.5), 10 ** rng.uniform(-3, 3)
    origin = size * rng.uniform(-3, 3, 3)
    positions = latin_hypercube(sensors, (origin - 0.4 * size, origin + 0.4 * size), seed=seed)
    duration = (rng.uniform(0.7, 1.2) + spread) * size / speed
    times = torch.linspace(0, duration, samples, dtype=torch.float64)
    inputs = SensorData.from_traces(positions, times, torch.zeros(sensors, samples)).inputs
    sources, field = [], torch.zeros(len(inputs), dtype=torch.float64)
    for kind in kinds:
        center, radius = tuple(origin + size * rng.uniform(-spread, spread, 3)), size * rng.uniform(*radii)
        profile = partial(shape, radius) if shape else random_profile(rng, radius)
        wave = exact_solution(RadialSource(kind, center, profile(1.0), radius), inputs, speed)
        peak = wave.view(sensors, -1).abs().amax(1).median().item()
        amplitude = unit * rng.uniform(0.5, 1.5) * rng.choice([-1, 1, 1]) / peak
        sources.append(RadialSource(kind, center, profile(amplitude), radius))
        field += amplitude * wave
    deviation = unit * rng.uniform(*noise)
    values = field + deviation * torch.tensor(rng.standard_normal(len(field)))
    return Problem(SensorData(inputs, values), sources, speed, deviation)
