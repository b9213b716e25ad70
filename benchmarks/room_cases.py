"""Rooms for the benchmarks, and the baseline: kernel ridge regression with the diffuse kernel at each frequency."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.io import loadmat
from scipy.spatial.distance import cdist

import gpytorch_wave as gw

SPEED = 343.0


@dataclass(frozen=True)
class Case:
    """Responses at microphones of which some are `heard` and the rest held out."""

    positions: np.ndarray
    rate: float
    traces: np.ndarray
    heard: np.ndarray
    speed: float = SPEED
    room: np.ndarray | None = None
    source: np.ndarray | None = None

    def data(self, chosen):
        times = np.arange(self.traces.shape[1]) / self.rate
        return gw.SensorData.from_traces(self.positions[chosen], times, self.traces[chosen])

    def error(self, predicted):
        """The mean over the held-out microphones of squared error over energy, in dB."""
        truth = self.traces[~self.heard]
        return 10 * np.log10(np.mean(((predicted - truth) ** 2).sum(1) / (truth**2).sum(1)))

    def judge(self, result):
        """The error of a fit, and the share of the held-out samples within its 95% bands, with the noise."""
        held = self.data(~self.heard)
        mean, stddev = result.predict(held.inputs)
        covered = (mean - held.values).abs() < 1.96 * (stddev**2 + result.noise**2).sqrt()
        return self.error(mean.view(len(held.positions), -1).numpy()), float(covered.double().mean())

    def diffuse_error(self):
        """The baseline's error, with the regulariser that suits the held-out microphones best."""
        count, known = self.traces.shape[1], self.positions[self.heard]
        spectra = np.fft.rfft(self.traces[self.heard], 2 * count).T[..., None]
        waves = 2 * np.fft.rfftfreq(2 * count, 1 / self.rate)[:, None, None] / self.speed
        values, vectors = np.linalg.eigh(np.sinc(waves * cdist(known, known)))
        cross = np.sinc(waves * cdist(self.positions[~self.heard], known)) @ vectors
        modes = vectors.swapaxes(1, 2) @ spectra
        predictions = (cross @ (modes / (values[..., None] + ridge)) for ridge in np.logspace(-5, 1, 13))
        return min(self.error(np.fft.irfft(one[..., 0].T)[:, :count]) for one in predictions)


def measured_line(folder, samples, seed):
    """The measured line array, with one microphone drawn from each three."""
    traces = loadmat(Path(folder, "measured/line_array.mat"), simplify_cells=True)["out"]["image"].T[:, :samples]
    heard = np.zeros(100, bool)
    heard[3 * np.arange(33) + np.random.default_rng(seed).integers(3, size=33)] = True
    return Case(np.outer(0.03 * np.arange(100), [1, 0, 0]), 11250.0, traces.astype(float), heard, 343.5)


def simulated(layout, count, seed, rate=8000, duration=0.1, noise=0.01):
    """A random box from pyroomacoustics, with `count` microphones heard and 24 held out.

    The layout is a "line" of 2 m, a "plane" of 0.8 m, a "cloud" of 0.8 m, or scattered over the whole "room".
    """
    import pyroomacoustics as pra

    rng, total = np.random.default_rng(seed), count + 24
    size = rng.uniform([4.5, 3.5, 2.5], [7.5, 6, 3.5])
    extent = {"line": [2, 0, 0], "plane": [0.8, 0.8, 0], "cloud": [0.8] * 3, "room": size - 0.8}[layout]
    positions = rng.uniform(0.4, size - 0.399 - extent) + rng.uniform(0, 1, (total, 3)) * extent
    source = next(x for x in rng.uniform(0.5, size - 0.5, (999, 3)) if cdist([x], positions).min() > 0.6)
    names = "west", "east", "south", "north", "floor", "ceiling"
    materials = {name: pra.Material(rng.uniform(0.1, 0.5)) for name in names}
    room = pra.ShoeBox(size, fs=rate, materials=materials, max_order=min(int(duration * SPEED / 2) + 4, 30))
    room.add_source(source).add_microphone_array(positions.T).compute_rir()
    traces = np.stack([response[0][: int(duration * rate)] for response in room.rir])
    traces = traces + noise * traces.std() * rng.standard_normal(traces.shape)
    return Case(positions, rate, traces, np.arange(total) < count, SPEED, size, source)
