"""Photoacoustic phantoms with sharp edges, in SI units, and their traces.

The traces come from Kirchhoff's formula in 3D and a Hankel transform in 2D, for the object sampled far more finely
than any image. They share no code with the blobs that invert them.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from scipy.signal import gausspulse
from scipy.special import j0

import gpytorch_wave as gw

SPEED = 1500.0
KINDS = ("vessels", "vessels_3d", "filled", "faint", "faint_quiet", "linear_array", "band_pass", "two_dimensional")
CONTRASTS = (1.0, 0.1, 0.05, 0.02)  # of the discs in "faint"


@dataclass
class Phantom:
    """`truth` holds the object's means over cells of side `pixel`, whose centres are `points`."""

    data: gw.SensorData
    region: np.ndarray
    pixel: float
    points: torch.Tensor
    truth: torch.Tensor
    options: dict


def vessels(random, wide):
    """A trunk that forks, with a twig, beside two balls: a function of points in the cube from -1 to 1."""

    def unit():
        vector = random.normal(size=wide)
        return vector / np.linalg.norm(vector)

    heading, fork, thick = unit(), random.uniform(-0.1, 0.1, wide), 1 if wide == 2 else 1.8
    aside = unit()
    aside = aside - heading * (aside @ heading)
    aside /= np.linalg.norm(aside)

    def towards(degrees):
        return math.cos(math.radians(degrees)) * heading + math.sin(math.radians(degrees)) * aside

    left, right = random.uniform(25, 50), -random.uniform(25, 50)
    twig = fork + 0.35 * towards(right)
    capsules = [
        (fork, fork + 0.7 * towards(180), 0.06 * thick, 1.0),
        (fork, fork + 0.75 * towards(right), 0.05 * thick, 0.9),
        (fork, fork + 0.75 * towards(left), 0.035 * thick, 0.7),
        (twig, twig + 0.45 * towards(right + 45), 0.03 * thick, 0.6),
        (*[fork + 0.55 * towards(120)] * 2, random.uniform(0.15, 0.22), 0.8),
        (*[fork + 0.55 * towards(-120)] * 2, random.uniform(0.08, 0.12), 0.5),
    ]
    return lambda points: _capsules(points, capsules)


def filled(random, wide):
    """Vessels in a body that nearly fills the region, and whose level varies smoothly."""
    inner, waves, phases = vessels(random, wide), random.normal(0, 3.5, (wide, 4)), random.uniform(0, 6, 4)
    return lambda p: 0.7 * inner(p) + (0.3 + 0.04 * np.cos(p @ waves + phases).sum(-1)) * (abs(p).max(-1) < 0.93)


def faint(random, wide):
    angles = random.uniform(0, 6) + np.arange(4) * math.pi / 2
    centers, radii = 0.6 * np.stack([np.cos(angles), np.sin(angles)], 1), [0.24, *random.uniform(0.15, 0.2, 3)]
    return lambda points: _capsules(points, list(zip(centers, centers, radii, CONTRASTS, strict=True)))


def textured(random, wide):
    """A body that fills the region, with a random texture at every scale down to a few pixels."""
    sizes = np.exp(random.uniform(np.log(2), np.log(60), 150))
    waves = random.normal(size=(wide, len(sizes)))
    waves, phases = waves * sizes / np.linalg.norm(waves, axis=0), random.uniform(0, 7, len(sizes))

    def shape(points):
        texture = np.cos(points @ waves + phases) @ sizes**-0.5 / np.sqrt((1 / sizes).sum() / 2)
        return (0.5 + 0.15 * texture).clip(0) * ((0.97 - np.linalg.norm(points, axis=1)) / 0.2).clip(0, 1)

    return shape


def _capsules(points, capsules):
    values = np.zeros(len(points))
    for start, stop, radius, height in capsules:
        axis, offsets = stop - start, points - start
        along = (offsets @ axis / max(axis @ axis, 1e-12)).clip(0, 1)
        values = np.maximum(values, height * (((offsets - along[:, None] * axis) ** 2).sum(1) < radius**2))
    return values


def sensors(kind, count=None):
    if kind == "linear_array":
        return np.stack([3e-4 * (np.arange(128) - 63.5), np.full(128, -0.01), np.zeros(128)], 1)
    count = count or (48 if kind in ("vessels_3d", "two_dimensional") else 32)
    index = np.arange(count)
    if kind == "vessels_3d":
        z, angle = (index + 0.5) / count - 1, index * math.pi * (3 - 5**0.5)
        return 0.01 * np.stack([(1 - z**2) ** 0.5 * np.cos(angle), (1 - z**2) ** 0.5 * np.sin(angle), z], 1)
    return 0.012 * np.stack([np.cos(2 * math.pi * index / count), np.sin(2 * math.pi * index / count), 0 * index], 1)


def traces(places, masses, positions, times, blur, dimensions):
    """The waves of point masses, through a recorder that smooths over the distance `blur`."""
    step = blur / 8
    radii = step * np.arange(1, (np.linalg.norm(positions, axis=1).max() + 2 * abs(places).max()) / step + 100)
    edges = (radii[0] - step / 2, radii[-1] + step / 2)
    shells = [np.histogram(np.linalg.norm(places - x, axis=1), len(radii), edges, weights=masses)[0] for x in positions]
    if dimensions == 2:
        k = np.arange(0.5, 2000) / (400 * blur)
        spectra = np.array(shells) @ j0(radii[:, None] * k) * k * np.exp(-((k * blur) ** 2) / 2) * (k[1] - k[0])
        return spectra @ np.cos(SPEED * k[:, None] * times) / (2 * math.pi)
    waves = gaussian_filter1d(np.array(shells) / (4 * math.pi * radii * step**2), 8, order=1, truncate=6)
    return np.array([np.interp(SPEED * times, radii, wave, left=0, right=0) for wave in waves])


def through_wide_elements(record, positions, width, points=9):
    """The mean of `record(positions)` across each element of a ring about z."""
    along = np.cross((0, 0, 1), positions) / np.linalg.norm(positions, axis=1, keepdims=True)
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return sum(
        weight / 2 * record(positions + node * width / 2 * along) for node, weight in zip(nodes, weights, strict=True)
    )


def absorbed(lossless, times, coefficient, power):
    """Each sample spreads as a pulse does that has travelled for that long (Treeby and Cox 2010)."""
    size = 4 * len(times)
    frequencies = np.fft.rfftfreq(size, times[1] - times[0])
    rate = coefficient * math.log(10) / 20 * frequencies**power * (1 + 1j * math.tan(math.pi * power / 2))
    spectra = np.exp(-2j * np.pi * np.outer(times - times[0], frequencies) - SPEED * np.outer(times, rate))
    return lossless @ np.fft.irfft(spectra, size)[:, : len(times)]


def phantom(kind, seed, cells=None, count=None, aperture=None, absorption=None):
    """One draw of a kind. Fewer `cells` along a side, and a smaller `count` of sensors, make it quick."""
    random, wide = np.random.default_rng(seed), 3 if kind == "vessels_3d" else 2
    shape = {"filled": filled, "faint": faint, "faint_quiet": faint, "textured": textured}.get(kind, vessels)(
        random, wide
    )
    pixel, cells, finer = (1.6e-4, cells or 40, 4) if wide == 3 else (1e-4, cells or 100, 7)
    half = pixel * cells / 2

    def grid(count):
        line = (2 * np.arange(count) + 1) / count - 1
        return np.stack(np.meshgrid(*[line] * wide, indexing="ij"), -1).reshape(-1, wide)

    def in_space(points):
        return np.pad(half * points, ((0, 0), (0, 3 - wide)))

    fine, positions = grid(cells * finer), sensors(kind, count) * (half / (3.2e-3 if wide == 3 else 5e-3))
    values = np.concatenate([shape(part) for part in np.array_split(fine, 16)])
    truth = values.reshape((cells, finer) * wide).mean(tuple(range(1, 2 * wide, 2)))
    ranges, step = np.linalg.norm(positions, axis=1), 2.5e-8 if kind == "band_pass" else 5e-8
    times = np.arange((ranges.min() - 1.7 * half) / SPEED, (ranges.max() + 1.7 * half) / SPEED, step)
    options = {"dimensions": 2} if kind == "two_dimensional" else {}
    masses, blur = values[values > 0] * (pixel / finer) ** wide, pixel * random.uniform(0.4, 0.55)

    def record(places):
        return traces(in_space(fine[values > 0]), masses, places, times, blur, options.get("dimensions", 3))

    clean = record(positions) if aperture is None else through_wide_elements(record, positions, aperture)
    clean = clean if absorption is None else absorbed(clean, times, *absorption)
    options |= {name: one for name, one in (("aperture", aperture), ("absorption", absorption)) if one}
    if kind == "band_pass":
        lags = step * np.arange(-24, 25)
        options["response"] = lags, gausspulse(lags, random.uniform(4e6, 5e6), 0.8)
        clean = np.array([np.convolve(trace, options["response"][1], "same") for trace in clean])
    noisy = clean + (0.005 if kind == "faint_quiet" else 0.02) * abs(clean).max() * random.normal(size=clean.shape)
    data, region = gw.SensorData.from_traces(positions, times, noisy), in_space(np.outer([-1, 1], np.ones(wide)))
    return Phantom(data, region, pixel, torch.tensor(in_space(grid(cells))), torch.tensor(truth), options)
