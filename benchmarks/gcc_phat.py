"""The usual tool for locating a sound: GCC-PHAT between all pairs, then robust multilateration."""

import numpy as np
from scipy.optimize import least_squares

_FINER = 8
_STARTS = 12


def path_differences(scene, speed, first, second):
    """For each pair, how much farther the source is from `first`, to an eighth of a sample."""
    size = 2 * scene.traces.shape[1]
    spectra, frequencies = np.fft.rfft(scene.traces, size), np.fft.rfftfreq(size, 1 / scene.rate)
    phases = np.exp(1j * np.angle(spectra)) * ((frequencies > scene.band[0]) & (frequencies < scene.band[1]))
    correlations = np.fft.irfft(phases[first] * phases[second].conj(), _FINER * size)
    paths = np.fft.fftfreq(_FINER * size) * (size * speed / scene.rate)
    longest = 1.1 * np.linalg.norm(scene.positions[first] - scene.positions[second], axis=1) + 2 * speed / scene.rate
    correlations[np.abs(paths) > longest[:, None]] = -np.inf
    return paths[correlations.argmax(1)]


def gcc_phat(scene, speed):
    """One position. It is told the box that holds the source and the band that holds its power."""
    first, second = np.triu_indices(len(scene.positions), 1)
    measured = path_differences(scene, speed, first, second)
    # Map coordinates would spoil the solver's finite differences.
    origin = scene.positions.mean(0)
    positions, box = scene.positions - origin, scene.box - origin

    def gaps(point):
        distances = np.linalg.norm(positions - point, axis=1)
        return distances[first] - distances[second] - measured

    starts = np.random.default_rng(0).uniform(*box, (_STARTS, 3))
    fits = [least_squares(gaps, start, bounds=box, loss="cauchy", f_scale=0.03) for start in starts]
    return origin + min(fits, key=lambda fit: fit.cost).x
