"""How far the residuals of canonically ordered rows are from white noise."""

import math

import torch
from torch import Tensor

from .recording import Recording
from .scene import Scene
from .traces import sensor_peaks

_FIRST_LAGS = 4
WHITE = 3.5
"""The standard errors within which a correlation counts as that of white noise. Chance exceeds it once in 2000."""


def whitened_residual(recording: Recording, scene: Scene) -> tuple[Tensor, Tensor]:
    """Each row's residual in units of its noise, and the factor that took it there from the field's units."""
    _, values, precision = recording.load(scene)
    scale = (torch.ones_like(values) if precision is None else precision.sqrt())[:, 0] / scene.noise
    return (values[:, 0] - recording.field(scene)) * scale, scale


def white_log_density(squares: Tensor, counts: Tensor) -> float:
    """That of groups of residuals, from their sums of squares and their sizes, each at its own likeliest variance."""
    variances = (squares / counts.clamp_min(1)).clamp_min(1e-300)
    return -float(counts @ (1 + (2 * math.pi * variances).log())) / 2


def autocorrelation(recording: Recording, residual: Tensor) -> Tensor:
    """The correlation along the traces at lags 1, 2, ..., under a Bartlett window; empty if it is white."""
    if not recording.has_traces:
        return residual[:0]
    longest = len(residual) // len(recording.table.positions) // 4
    spectrum = torch.fft.rfft(residual, len(residual) + longest)
    covariance = torch.fft.irfft(spectrum.abs().square(), len(residual) + longest)[: longest + 1]
    correlation = covariance[1:] / covariance[0].clamp_min(1e-300)
    error = 1 / math.sqrt(len(residual))
    if correlation[:2].abs().max() < WHITE * error:
        return residual[:0]
    faded = (correlation.abs() < max(2 * error, 0.02)).nonzero()
    window = min(4 * (1 + int(faded[0])), longest) if len(faded) else longest
    lags = torch.arange(1, window + 1, device=residual.device)
    return correlation[:window] * (1 - lags / (window + 1))


def redundancy(recording: Recording, scene: Scene) -> float:
    """The number of correlated rows per independent row. Exactly one for white residuals."""
    correlation = autocorrelation(recording, whitened_residual(recording, scene)[0])
    return 1 + 2 * float(correlation.abs().sum())


def is_suspect(recording: Recording, scene: Scene) -> bool:
    """A keener test for leftover waves than `redundancy`, for where a false alarm costs only time.

    It sums the first correlations, which smooth waves all raise. White noise fails it once in fifty.
    """
    residual = whitened_residual(recording, scene)[0]
    total = sum(residual[lag:] @ residual[:-lag] for lag in range(1, _FIRST_LAGS + 1)) / (residual @ residual)
    return bool(total > 2 * math.sqrt(_FIRST_LAGS / len(residual)))


def is_background(recording: Recording, scene: Scene) -> bool:
    """Whether the residual is as strong before each first arrival as from there on, and so is not waves."""
    index = recording.table.sensor_index
    field = recording.field(scene).abs()
    times = recording.table.inputs[:, 3]
    squares = whitened_residual(recording, scene)[0].square()
    peaks = sensor_peaks(recording.table, field)
    loud_times = times.where(field > 0.02 * peaks[index], torch.inf)
    first = torch.full_like(peaks, torch.inf).scatter_reduce(0, index, loud_times, "amin")
    is_early = times < first[index]
    if scene.background.weights is not None or is_early.sum() < 0.1 * len(times):
        return False
    return bool(squares[~is_early].mean() < 1.5 * squares[is_early].mean())


def wave_energy(residual: Tensor) -> float:
    """The sum of the products of neighbouring rows: the energy of the waves, since white noise adds nothing to it."""
    return float(residual[1:] @ residual[:-1])


def is_white(residual: Tensor) -> bool:
    """Whether neighbours are uncorrelated, or negatively: a signal takes its share of the noise in its own band."""
    return bool(wave_energy(residual) < WHITE * residual.square().mean() * len(residual) ** 0.5)
