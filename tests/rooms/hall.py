"""A small box, simulated by Allen and Berkley's sum over a lattice of images."""

from contextlib import contextmanager
from itertools import product
from unittest import mock

import numpy as np

import gpytorch_wave as gw

SPEED, RATE = 343.0, 8000
BOX = np.array([[0, 0, 0], [3.1, 2.6, 2.2]])
SOURCE = np.array([0.9, 1.7, 0.8])
FACTORS = (0.9, 0.7, 0.8, 0.6, 0.85, 0.75)


@contextmanager
def small_search():
    """Fewer rays and trial places, for the slow emulated device. Tests of accuracy use the shipped numbers."""
    with (
        mock.patch("gpytorch_wave.rooms.rays._MOST_RAYS", 150),
        mock.patch("gpytorch_wave.rooms.beams._MOST_PLACES", 800),
    ):
        yield


def scattered(count, seed=0, low=(1.5, 0.3, 0.3), high=(2.8, 2.3, 1.9)):
    return np.random.default_rng(seed).uniform(low, high, (count, 3))


def pulse(samples):
    return (1 - 0.7 * samples) * np.exp(-np.square(samples / 1.3) / 2) * np.cos(1.1 * samples)


def record(positions, samples, noise=0.0, factors=FACTORS, source=SOURCE, seed=0):
    times, reach = np.arange(samples) / RATE, int(samples / RATE * SPEED / 4) + 1
    traces, factors = np.zeros((len(positions), samples)), np.reshape(factors, (3, 2))
    for cell, flip in product(product(range(-reach, reach + 1), repeat=3), product((0, 1), repeat=3)):
        cell, flip = np.array(cell), np.array(flip)
        ranges = np.linalg.norm((1 - 2 * flip) * source + 2 * cell * BOX[1] - positions, axis=1, keepdims=True)
        if ranges.min() < SPEED * (samples + 8) / RATE:
            factor = np.prod(factors[:, 0] ** abs(cell - flip) * factors[:, 1] ** abs(cell))
            traces += factor * pulse(RATE * (times - ranges / SPEED)) / ranges
    traces += noise * np.random.default_rng(seed).standard_normal(traces.shape)
    return gw.SensorData.from_traces(positions, times, traces)


def error(result, truth):
    """The mean over the sensors of squared error over energy, in dB."""
    values = truth.values.view(len(truth.positions), -1)
    misses = result.predict(truth.inputs).mean.view_as(values) - values
    return 10 * float((misses.square().sum(1) / values.square().sum(1)).mean().log10())


def coverage(result, truth):
    mean, stddev = result.predict(truth.inputs)
    return float(((mean - truth.values).abs() < 1.96 * (stddev**2 + result.noise**2).sqrt()).double().mean())


def z_score(result, source=SOURCE, index=0):
    found = result.sources[index]
    assert found.center_stderr.isfinite().all()  # or any error would pass
    return float(np.abs((found.center.numpy() - source) / found.center_stderr.numpy()).max())
