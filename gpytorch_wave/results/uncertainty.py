"""Standard errors of the speed, the delay and the centres, and their share in the error bands."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..models.posterior import WaveSamples
from ..operators.features import combine
from ..scene.domain import Domain, bounds
from ..scene.hypothesis import DELAY, Hypothesis
from ..scene.information import Information, field_jacobian
from ..scene.kinds import Component
from ..scene.recording import Recording
from ..scene.residuals import autocorrelation, whitened_residual
from ..scene.traces import TraceGrid, sensor_peaks, spread_out

_REGIONS = 8
_PLAUSIBLE = 6.0  # log likelihood below the best

Variant = tuple[int, Component]
"""A source's place in the hypothesis, and that source under another prior."""


class Parameters:
    """The geometric parameters that a fit estimates, in units of their natural scales."""

    def __init__(self, hypothesis: Hypothesis, domain: Domain, like: Tensor) -> None:
        low, high = (limits[hypothesis.geometric()] for limits in bounds(hypothesis, domain))
        width, scales = high - low, hypothesis.natural_scales()
        width[DELAY] = min(width[DELAY], 100 * domain.duration)
        free = width > 0
        self.embedding = like.new_tensor(np.diag(scales)[:, free])
        # Where the data say nothing, the bounds do.
        self.prior = like.new_tensor(np.diag(12 * (scales[free] / width[free]) ** 2))

    def precision(self, information: Information) -> Tensor:
        return _power(self.embedding.T @ information.matrix @ self.embedding, 1) + self.prior


@torch.no_grad()
def inflation(recording: Recording, hypothesis: Hypothesis, info: Information, free: Parameters) -> Tensor:
    """How much wider the true covariance is than that for white noise and known gains, in whitened units.

    It is the identity unless gains are estimated, residuals are correlated in time, the traces have
    unresolved edges, or the sensors disagree about the parameters by more than their noise allows.
    """
    precision = free.precision(info)
    identity = torch.eye(len(precision), dtype=precision.dtype, device=precision.device)
    if not recording.has_traces or not len(precision):
        return identity
    data, weights = recording.table, info.statistics.mean
    residual, scale = whitened_residual(recording, hypothesis)
    inputs = recording.corrected(hypothesis.calibration)[0]
    slopes = [field_jacobian(info.maps, weights, inputs[rows], hypothesis.delay, True) for rows in recording.chunks()]
    by_delay = torch.cat(slopes)[:, DELAY] * scale
    jacobian = (torch.cat(slopes) + combine(info.maps, inputs, info.drift)) * scale[:, None]
    jacobian = jacobian @ (free.embedding @ _power(precision, -0.5))
    curvature = identity
    if hypothesis.calibration.gains is not None:  # a gain absorbs whatever only rescales its trace
        field = combine(info.maps, inputs, weights) * scale[:, None]
        overlap, power = (recording.sensor_sums(jacobian * field), recording.sensor_sums(field.square()) + 1e-300)
        jacobian = jacobian - field * (overlap / power)[data.sensor_index]
        curvature = _power(identity - overlap.T @ (overlap / power), 1) + 1e-6 * identity

    correlation = autocorrelation(recording, residual)
    size = len(jacobian) + len(correlation)
    response = 2 * torch.fft.rfft(torch.nn.functional.pad(correlation, (1, 0)), size).real
    excess = jacobian.T @ torch.fft.irfft(torch.fft.rfft(jacobian.T, size) * response, size).T[: len(jacobian)]
    scatter = curvature + _power((excess + excess.T) / 2, 1)
    if _has_edges(recording, hypothesis):
        # The samples cannot say where between two of them an edge falls, however low the noise.
        pulls = recording.sensor_sums(jacobian * by_delay[:, None])
        scatter = scatter + TraceGrid.of(data).step ** 2 / 12 * pulls.T @ pulls
    inverse = torch.linalg.inv(curvature)
    covariance = inverse @ scatter @ inverse

    groupings = [data.sensor_index]
    if len(data.positions) >= 3 * _REGIONS:  # model errors are often shared by neighbouring sensors
        seeds = data.positions[spread_out(data.positions, _REGIONS)]
        groupings.append(torch.cdist(data.positions, seeds).argmin(1)[data.sensor_index])
    for group in groupings:
        parts = jacobian[group.argsort(stable=True)].split(group.bincount().tolist())
        scores = jacobian.new_zeros(len(parts), len(identity)).index_add_(0, group, jacobian * residual[:, None])
        ratio = (scores @ _power(scatter, -0.5)).square().sum() / len(identity)
        if ratio > 1.5 + 4 * math.sqrt(2 / scores.numel()):
            rest = [_power(curvature - part.T @ part, 1) + 0.01 * curvature for part in parts]
            jackknife = torch.linalg.solve(torch.stack(rest), scores)
            covariance = _wider(covariance, jackknife.T @ jackknife)
    return covariance


def _has_edges(recording: Recording, hypothesis: Hypothesis) -> bool:
    """Whether a typical fitted trace jumps by most of its peak from one sample to the next."""
    field, index = recording.field(hypothesis), recording.table.sensor_index
    jump = sensor_peaks(recording.table, (field - field.roll(1)) * (index == index.roll(1)))
    peak = sensor_peaks(recording.table, field)
    return bool((jump / peak).nanmedian() > 0.75)


def geometric_covariance(info: Information, free: Parameters, widening: Tensor) -> Tensor:
    """The covariance of `Hypothesis.geometric`, with zeros for what is known."""
    root = free.embedding @ _power(free.precision(info), -0.5)
    return root @ widening @ root.T


def geometric_alternatives(hypothesis: Hypothesis, info: Information, covariance: Tensor) -> list[WaveSamples]:
    """The mean field with each principal direction of `covariance` moved by ± one standard error."""
    scales = covariance.new_tensor(hypothesis.natural_scales())
    variances, directions = torch.linalg.eigh(covariance / scales / scales[:, None])
    alternatives = []
    for variance, direction in zip(variances.tolist(), directions.T, strict=True):
        if variance <= 1e-14 * float(variances[-1]):
            continue
        # Beyond a radius the source no longer overlaps itself, and the drift of its weights is no guide.
        step = min(math.sqrt(variance), 1.0) * direction * scales
        for move in (step, -step):
            vector = hypothesis.vector()
            vector[hypothesis.geometric()] += move.cpu().numpy()
            moved = hypothesis.with_vector(vector)
            maps = moved.maps(move.device)
            alternatives.append(WaveSamples(maps, info.statistics.mean + info.drift @ move[:, None], moved.delay))
    return alternatives


@torch.no_grad()
def prior_alternatives(recording: Recording, hypothesis: Hypothesis) -> list[WaveSamples]:
    """The mean field, refitted, with each radius, correlation length and amplitude moved by ± one error."""

    def refit(index: int, step: float) -> tuple[float, WaveSamples]:
        vector = hypothesis.vector()
        vector[index] += step
        maps = hypothesis.with_vector(vector).maps(recording.device)
        sums = recording.statistics(hypothesis, maps)
        return float(sums.log_likelihood()), WaveSamples(maps, sums.mean, hypothesis.delay)

    peak, alternatives = refit(0, 0.0)[0], []
    for part, offset in zip(hypothesis.components, hypothesis.offsets(), strict=True):
        for place, probe in part.probes.items():
            drop = 2 * peak - sum(refit(offset + place, step)[0] for step in (probe, -probe))
            error = probe / math.sqrt(max(drop, 1 / 9))
            alternatives += [refit(offset + place, step)[1] for step in (error, -error)]
    return alternatives


@torch.no_grad()
def variant_alternatives(recording: Recording, hypothesis: Hypothesis, variants: list[Variant]) -> list[WaveSamples]:
    """The mean field under each source's two most different priors that the data do not rule out."""
    peak, alternatives = recording.score(hypothesis), []
    for index, part in enumerate(hypothesis.components):
        plausible = []
        for other in (replace(other, center=part.center) for place, other in variants if place == index):
            trial = hypothesis.with_component(index, other)
            if (drop := peak - recording.score(trial)) < _PLAUSIBLE:
                plausible.append((drop, trial))
        for _, trial in sorted(plausible, key=lambda pair: -abs(pair[0]))[:2]:
            maps = trial.maps(recording.device)
            alternatives.append(WaveSamples(maps, recording.statistics(trial, maps).mean, trial.delay))
    return alternatives


def _power(matrix: Tensor, exponent: float) -> Tensor:
    """A power of a symmetric matrix, whose negative eigenvalues count as zero."""
    values, vectors = torch.linalg.eigh(matrix)
    floor = 1e-15 * values.abs().sum() + 1e-300 if exponent < 0 else 0
    return (vectors * values.clamp_min(floor) ** exponent) @ vectors.T


def _wider(first: Tensor, second: Tensor) -> Tensor:
    """A covariance that is as wide as either, in every direction."""
    root, inverse_root = _power(first, 0.5), _power(first, -0.5)
    return first + root @ _power(inverse_root @ (second - first) @ inverse_root, 1) @ root
