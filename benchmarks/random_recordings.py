"""Recordings that draw kinds of source, faults of the sensors and options of `fit` at random, in random units.

Each is made on an array of size one with a speed of one, by formulas that `fit` does not use, and then rescaled.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import j0

import gpytorch_wave as gw
from benchmarks.problems import random_profile
from gpytorch_wave.simulation import RadialSource, exact_solution, latin_hypercube

RADIAL = (("position",), ("velocity",), ("position", "velocity"))
SOUNDS = (("pulse",), ("signal",), ("pulse", "signal"))
FAULTS = {"gains": 0.2, "levels": 0.2, "offsets": 0.25, "hum": 0.25, "clocks": 0.2}
OPTIONS = {"response": 0.2, "walls": 0.2, "plane": 0.1, "svgp": 0.05, "late_start": 0.5, "known_speed": 0.5}
_PERIOD = 8192  # samples, after which a sound repeats
_WALL = -0.55  # where the walls stand, on the x and y axes


@dataclass
class Draw:
    """A recording and its truth.

    Attributes:
        features: The faults and options that were drawn.
        facts: The arguments of `fit` that describe the set-up, which every call gives.
        hints: The further arguments of a user who names the kinds.
        field: The true field, without the sensors' faults, at places (p, 3) on the recording's times: (p, samples).
    """

    data: gw.SensorData
    kinds: tuple
    features: set
    centers: np.ndarray
    speed: float
    facts: dict
    hints: dict
    field: object


def draw(seed, kinds=None, features=None):
    """The recording of this seed. `kinds` and `features` take the place of the random ones."""
    rng = np.random.default_rng([seed, 21])
    drawn_kinds = (RADIAL + SOUNDS)[rng.integers(6)]
    drawn_features = {name for name, share in (FAULTS | OPTIONS).items() if rng.random() < share}
    kinds = tuple(kinds or drawn_kinds)
    if features is None:
        features = drawn_features - ({"plane", "svgp"} if kinds in SOUNDS else set())
    features = set(features)

    count = int(rng.integers(10, 17))
    flat = np.array([1, 1, "plane" not in features])
    positions = latin_hypercube(count, ((-0.4,) * 3, (0.4,) * 3), seed).numpy() * flat
    places = rng.uniform(-0.3, 0.3, (400, 3)) * flat
    clearance = np.linalg.norm(places[:, None] - positions, axis=-1).min(1)
    is_sound = kinds[0] in ("pulse", "signal")
    centers = places[np.argsort(clearance < 0.2 * is_sound, kind="stable")[: len(kinds)]]
    period = rng.uniform(0.05, 0.09) if is_sound else rng.uniform(0.12, 0.2)
    step = period / 7 if is_sound else 0.014
    times = step * np.arange(1500 if "signal" in kinds else round(1.7 / step))
    factors = rng.uniform(0.4, 0.8, 2) * ("walls" in features)
    waves = [_wave(kind, rng, period, times, "plane" in features) for kind in kinds]

    def heard(index, points, late):
        images = _images(centers[index], factors)
        return sum(factor * waves[index](points - image, late) for image, factor in images)

    peaks = [np.median(np.abs(heard(k, positions, 0.0)).max(1)) for k in range(len(kinds))]
    sizes = [rng.uniform(0.6, 1.4) * (0.3 if kind == "signal" and len(kinds) > 1 else 1) for kind in kinds]

    def field(points, late=0.0):
        return sum(heard(k, points, late) * sizes[k] / peaks[k] for k in range(len(kinds)))

    lags, taps = np.zeros(1), np.ones(1)
    if "response" in features:
        lags, taps = step * np.arange(4), np.append(1, rng.uniform(-0.3, 0.3, 3))
    clocks = 0.04 * period * rng.standard_normal(count) * ("clocks" in features)
    traces = sum(tap * field(positions, clocks + lag) for lag, tap in zip(lags, taps, strict=True))
    traces = _with_faults(traces, features, rng)

    length, duration, unit = 10 ** rng.uniform((-3, -6, -3), (3, 3, 3))
    origin = length * rng.uniform(-5, 5, 3)
    start = duration * rng.uniform(0.2, 30) * ("late_start" in features)
    data = gw.SensorData.from_traces(origin + length * positions, start + duration * times, unit * traces)
    facts = {
        "speed": length / duration if "known_speed" in features else None,
        "response": (duration * lags, taps) if "response" in features else None,
        "walls": [gw.Wall(origin + length * _WALL, axis) for axis in np.eye(3)[:2]] if "walls" in features else None,
        "dimensions": 2 if "plane" in features else 3,
    }
    hints = {
        "delay": None if is_sound else start,
        "gains": "gains" in features,
        "method": "svgp" if "svgp" in features else "auto",
    }

    def true_field(points):
        return unit * field((np.asarray(points) - origin) / length)

    return Draw(data, kinds, features, origin + length * centers, length / duration, facts, hints, true_field)


def _images(center, factors):
    """The source and its mirror images in the corner of the two walls, each with its factor."""
    for mirrors in itertools.product((False, True), repeat=2):
        factor = np.prod(factors[list(mirrors)])
        if factor:
            yield np.where([*mirrors, False], 2 * _WALL - center, center), factor


def _wave(kind, rng, period, times, is_plane):
    """A function from offsets (p, 3) to the source, and each one's lateness, to traces (p, samples)."""
    if kind in ("pulse", "signal"):
        return _sound(kind, rng, period, times)
    radius = rng.uniform(0.14, 0.24)
    source = RadialSource(kind, (0, 0, 0), random_profile(rng, radius)(1.0), radius)

    def spherical(offsets, late):
        since = np.broadcast_to(times - np.reshape(late, (-1, 1)), (len(offsets), len(times)))
        rows = np.column_stack([offsets.repeat(len(times), 0), since.ravel()])
        return exact_solution(source, torch.tensor(rows), 1.0).numpy().reshape(since.shape) * (since >= 0)

    def circular(offsets, late):
        """By the Hankel transform of the profile."""
        since = np.broadcast_to(times - np.reshape(late, (-1, 1)), (len(offsets), len(times)))
        r = (np.arange(200) + 0.5) * radius / 200
        k = (np.arange(800) + 0.5) * 0.25
        transform = j0(k[:, None] * r) @ (r * source.profile(torch.tensor(r)).numpy())
        modes = k * transform * j0(k * np.linalg.norm(offsets, axis=1)[:, None])
        phases = since[..., None] * k
        swings = np.cos(phases) if kind == "position" else np.sin(phases) / k
        return np.einsum("ptk,pk->pt", swings, modes) * (since >= 0)

    return circular if is_plane else spherical


def _sound(kind, rng, period, times):
    frequencies = np.fft.rfftfreq(_PERIOD, times[1])
    spectrum = np.exp(-np.square((frequencies * period - 1) / 0.4))
    if kind == "pulse":
        spectrum = spectrum * np.exp(1j * rng.uniform(0, 7) - 2j * np.pi * frequencies * rng.uniform(0.2, 0.4))
    else:
        spectrum = spectrum * np.fft.rfft(rng.standard_normal(_PERIOD))

    def wave(offsets, late):
        r = np.linalg.norm(offsets, axis=1)
        shifts = np.exp(-2j * np.pi * frequencies * (r + late)[:, None])
        return np.fft.irfft(spectrum * shifts)[:, : len(times)] / r[:, None]

    return wave


def _with_faults(traces, features, rng):
    """Traces whose typical peak is one, as faulty sensors record them. Every fault draws its numbers, used or not."""
    count, samples = traces.shape
    gains = np.exp(0.3 * rng.standard_normal((count, 1)) * ("gains" in features))
    levels = np.exp(0.6 * rng.standard_normal((count, 1)) * ("levels" in features))
    noise = rng.uniform(0.01, 0.06) * levels * rng.standard_normal(traces.shape)
    offsets = rng.uniform(0.1, 0.6) * rng.standard_normal((count, 1))
    phases = 2 * np.pi * rng.uniform(4, 12) * np.arange(samples) / samples + rng.uniform(0, 7, (count, 1))
    hum = rng.uniform(0.1, 0.5) * rng.random((count, 1)) * np.sin(phases)
    return gains * traces + noise + offsets * ("offsets" in features) + hum * ("hum" in features)
