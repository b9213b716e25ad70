"""Standard errors of the speed, the delay and the centres, and their share in the error bands."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..models.posterior import WaveSamples
from ..operators.bases.sensors import line_basis
from ..operators.features import combine
from ..scene.domain import Domain, bounds
from ..scene.information import Information
from ..scene.recording import Recording
from ..scene.residuals import autocorrelation, whitened_residual
from ..scene.scene import DELAY, SPEED, Scene
from ..scene.sources import Component
from ..scene.traces import TraceGrid, spread_out

_REGIONS = 8
_SUBSTEPS = 4
# A tone at half the sample rate has the least power in its differences for the power in its slope.
_AT_NYQUIST = (_SUBSTEPS * math.sin(math.pi / 2 / _SUBSTEPS)) ** -2
_PLAUSIBLE = 6.0  # log likelihood below the best

Variant = tuple[int, Component]
"""A source's place in the scene, and that source under another prior."""


class Parameters:
    """The geometric parameters that a fit estimates, in units of their natural scales."""

    def __init__(self, scene: Scene, domain: Domain, like: Tensor) -> None:
        low, high = (limits[scene.geometric()] for limits in bounds(scene, domain))
        width = high - low
        scales = scene.natural_scales()
        width[DELAY] = min(width[DELAY], 100 * domain.duration)
        # Where the data say nothing, the bounds do, or the medium's own priors.
        deviations = width / math.sqrt(12)
        unknowns = slice(2 + 3 * len(scene.sources), None)
        deviations[unknowns] = scales[unknowns] * (width[unknowns] > 0)
        free = deviations > 0
        self.embedding = like.new_tensor(np.diag(scales)[:, free])
        self.prior = like.new_tensor(np.diag((scales[free] / deviations[free]) ** 2))

    def precision(self, information: Information) -> Tensor:
        return _power(self.embedding.T @ information.matrix @ self.embedding, 1) + self.prior


@torch.no_grad()
def inflation(
    recording: Recording, scene: Scene, info: Information, free: Parameters, is_coarse: bool = False
) -> Tensor:
    """How much wider the true covariance is than that for white noise, known gains and known lines, in whitened units.

    It is the identity unless gains or lines are estimated, residuals are correlated in time, the traces have
    unresolved edges, or the sensors disagree about the parameters by more than their noise allows. If `is_coarse`,
    arrivals count as known only to the sample, as those of edges do.
    """
    precision = free.precision(info)
    identity = torch.eye(len(precision), dtype=precision.dtype, device=precision.device)
    if not recording.has_traces or not len(precision):
        return identity
    data = recording.table
    weights = info.statistics.mean
    residual, scale = whitened_residual(recording, scene)
    inputs = recording.corrected(scene)[0]
    jacobian = torch.cat([scene.jacobian(info.maps, weights, inputs[rows]) for rows in recording.chunks()])
    by_delay = jacobian[:, DELAY] * scale
    jacobian = (jacobian + combine(info.maps, inputs, info.drift)) * scale[:, None]
    jacobian = jacobian @ (free.embedding @ _power(precision, -0.5))
    curvature = identity
    if (absorbing := _absorbing_columns(recording, scene, info)) is not None:
        columns = absorbing * scale[:, None]
        normal = recording.sensor_sums(columns[:, :, None] * columns[:, None])
        overlap = torch.stack([recording.sensor_sums(jacobian * column[:, None]) for column in columns.T], dim=1)
        sizes = normal.diagonal(dim1=1, dim2=2)
        slopes = torch.linalg.solve(normal + torch.diag_embed(1e-9 * sizes + 1e-300), overlap)
        for column, own in zip(columns.T, slopes.unbind(1), strict=True):
            jacobian = jacobian - column[:, None] * own[data.sensor_index]
        curvature = _power(identity - (overlap.mT @ slopes).sum(0), 1) + 1e-6 * identity

    correlation = autocorrelation(recording, residual)
    size = len(jacobian) + len(correlation)
    response = 2 * torch.fft.rfft(torch.nn.functional.pad(correlation, (1, 0)), size).real
    excess = jacobian.T @ torch.fft.irfft(torch.fft.rfft(jacobian.T, size) * response, size).T[: len(jacobian)]
    scatter = curvature + _power((excess + excess.T) / 2, 1)
    if is_coarse or _has_edges(recording, scene, WaveSamples(info.maps, weights, scene.delay)):
        # The samples cannot say where between two of them an edge falls, however low the noise.
        timing_scores = recording.sensor_sums(jacobian * by_delay[:, None])
        scatter = scatter + TraceGrid.of(data).step ** 2 / 12 * timing_scores.T @ timing_scores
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


def _absorbing_columns(recording: Recording, scene: Scene, info: Information) -> Tensor | None:
    """The shapes (n, k) that each sensor's own parameters can take up: the field for a gain, and the lines."""
    columns = []
    if scene.sensors.gains is not None:
        columns.append(combine(info.maps, recording.corrected(scene)[0], info.statistics.mean))
    if (lines := scene.background.lines) is not None:
        columns.append(line_basis(recording.table.inputs[:, 3] - lines.origin, lines.frequencies))
    return torch.cat(columns, dim=1) if columns else None


def _has_edges(recording: Recording, scene: Scene, mean: WaveSamples) -> bool:
    """Whether the fitted traces are steeper between their samples than any band-limited traces could be."""
    inputs = recording.corrected(scene)[0]
    substep = inputs.new_tensor([0, 0, 0, TraceGrid.of(recording.table).step / _SUBSTEPS])
    rises = torch.cat([mean(inputs + index * substep) for index in range(_SUBSTEPS + 1)]).diff(dim=0)
    return bool(rises.sum(0).square().sum() < _AT_NYQUIST * _SUBSTEPS * rises.square().sum())


def geometric_covariance(info: Information, free: Parameters, widening: Tensor, speed_error: float) -> Tensor:
    """The covariance of `Scene.geometric`. A speed that is fixed has the relative error `speed_error`."""
    root = free.embedding @ _power(free.precision(info), -0.5)
    with_speed = -root @ root.T @ info.matrix[:, SPEED]  # how the other parameters follow it
    with_speed[SPEED] = 1
    return root @ widening @ root.T + speed_error**2 * with_speed[:, None] * with_speed


def geometric_alternatives(scene: Scene, info: Information, covariance: Tensor) -> list[WaveSamples]:
    """The mean field with each principal direction of `covariance` moved by ± one standard error."""
    scales = covariance.new_tensor(scene.natural_scales())
    variances, directions = torch.linalg.eigh(covariance / scales / scales[:, None])
    alternatives = []
    for variance, direction in zip(variances.tolist(), directions.T, strict=True):
        if variance <= 1e-14 * float(variances[-1]):
            continue
        # Beyond a radius the source no longer overlaps itself, and the drift of its weights is no guide.
        step = min(math.sqrt(variance), 1.0) * direction * scales
        for move in (step, -step):
            vector = scene.vector()
            vector[scene.geometric()] += move.cpu().numpy()
            moved = scene.with_vector(vector)
            maps = moved.maps(move.device)
            alternatives.append(WaveSamples(maps, info.statistics.mean + info.drift @ move[:, None], moved.delay))
    return alternatives


@torch.no_grad()
def prior_alternatives(recording: Recording, scene: Scene) -> list[WaveSamples]:
    """The mean field, refitted, with each radius, correlation length and amplitude moved by ± one error."""

    def refit(index: int, step: float) -> tuple[float, WaveSamples]:
        vector = scene.vector()
        vector[index] += step
        maps = scene.with_vector(vector).maps(recording.device)
        sums = recording.statistics(scene, maps)
        return float(sums.log_likelihood()), WaveSamples(maps, sums.mean, scene.delay)

    peak = refit(0, 0.0)[0]
    alternatives = []
    for part, offset in zip(scene.sources, scene.offsets(), strict=True):
        for place, probe in part.probes.items():
            drop = 2 * peak - sum(refit(offset + place, step)[0] for step in (probe, -probe))
            error = probe / math.sqrt(max(drop, 1 / 9))
            alternatives += [refit(offset + place, step)[1] for step in (error, -error)]
    return alternatives


@torch.no_grad()
def variant_alternatives(recording: Recording, scene: Scene, variants: list[Variant]) -> list[WaveSamples]:
    """The mean field under each source's two most different priors that the data do not rule out."""
    peak = recording.score(scene)
    alternatives = []
    for index, part in enumerate(scene.sources):
        plausible = []
        for other in (replace(other, center=part.center) for place, other in variants if place == index):
            trial = scene.with_source(index, other)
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
    root = _power(first, 0.5)
    inverse_root = _power(first, -0.5)
    return first + root @ _power(inverse_root @ (second - first) @ inverse_root, 1) @ root
