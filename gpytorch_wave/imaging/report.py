"""From a learned prior to findings: posterior samples and standard errors."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..models.posterior import WavePosterior, WaveSamples
from ..operators.blob_basis import BlobBasis, blob_geometry
from ..operators.features import FeatureMap
from ..results.doubts import NO_SOURCE, Doubt
from ..results.findings import Findings
from ..results.sensor_report import compare
from ..scene.hypothesis import Hypothesis
from ..scene.kinds.volume import Volume, VolumeSource
from ..scene.recording import Recording
from .diagnostics import doubts
from .learning import Learner
from .prior import LENGTHS, Prior
from .system import System

_BATCH = 16
_STEPS = 100
_LARGE = 2**21  # pairs of a sensor and a blob, beyond which fewer samples are drawn


def assess(recording: Recording, learner: Learner, region: Tensor, score: float, earlier: list[Doubt]) -> Findings:
    rows, prior, system, now = learner.rows, learner.prior, learner.system(), learner.hypothesis
    silence, noise_score = _noise_alone(learner)
    # The envelope is learned, so it gains a little even on pure noise.
    is_real = score - noise_score > 20 + learner.degrees_of_freedom / 4
    mean = system.solve(system.targets, _STEPS, learner.solutions[:, :1]) * is_real
    fitted = system.forward(mean)
    residual, field = (system.targets - fitted)[:, 0], (fitted / system.factor[rows.sensor])[:, 0].double() * rows.scale

    maps = _maps(learner, now.speed, now.delay)
    posterior = WavePosterior(maps, prior.field(mean).double(), _deviations(learner, system), now.delay)
    if is_real:
        correlation = float((residual[1:] * residual[:-1] * (rows.sensor.diff() == 0)).sum() / residual.square().sum())
        # Correlated residuals hold less information than their number suggests.
        error = learner.timing_error * math.sqrt(max((1 + correlation) / max(1 - correlation, 1e-3), 1))
        posterior = replace(posterior, alternatives=_alternatives(learner, posterior, error))
        found = earlier + doubts(learner, region, posterior.mean * system.deviation, error, correlation)
    else:
        now, score, error, found = silence, noise_score, math.inf, [NO_SOURCE]
    agreement = compare(recording, now, WaveSamples(maps, posterior.mean, now.delay), field)
    return Findings(
        now,
        [_source(prior, region, posterior, is_real)],
        speed_stderr=now.speed * error if learner.freedom.timing and not learner.freedom.delay else 0.0,
        delay_stderr=error * prior.width / now.speed if learner.freedom.delay else 0.0,
        log_likelihood=score - len(rows) * math.log(rows.scale),
        posterior=posterior,
        agreement=agreement,
        doubts=found + agreement.doubts * is_real,
    )


def _maps(learner: Learner, speed: float, delay: float) -> list[FeatureMap]:
    prior = learner.prior
    geometry = blob_geometry(prior.centers, *prior.region.new_tensor([prior.width, speed]))
    root, units = prior.variance.double().sqrt()[:, None] * learner.rows.scale, {"velocity": speed / prior.width}
    return [
        FeatureMap(BlobBasis(kind, causal=True), geometry[group], root[group] * units.get(kind, 1)).delayed(delay)
        for kind, group in prior.groups.items()
    ]


def _deviations(learner: Learner, system: System) -> Tensor:
    """Posterior samples less the mean, over the root of their number: the errors made on simulated recordings."""
    batches, parts = 2 if len(learner.prior) * len(learner.rows.sensors) > _LARGE else 4, []
    for _ in range(batches):
        truth = learner.normal(len(learner.solutions), _BATCH)
        values = system.forward(truth) + learner.normal(len(learner.rows), _BATCH)
        parts.append(learner.prior.field(truth - system.solve(values, _STEPS)))
    return torch.cat(parts, dim=1).double() / math.sqrt(batches * _BATCH)


def _alternatives(learner: Learner, posterior: WavePosterior, error: float) -> list[WaveSamples]:
    """The mean wave with the free speed or delay one standard error away, on each side."""
    now, prior, waves = learner.hypothesis, learner.prior, []
    for step in (error, -error) if error else ():
        speed, delay = now.speed * math.exp(step), now.delay
        if learner.freedom.delay:
            speed, delay = now.speed, now.delay + step * prior.width / now.speed
        weights = posterior.mean - step * prior.field(learner.timing_response)
        waves.append(WaveSamples(_maps(learner, speed, delay), weights, delay))
    return waves


def _noise_alone(learner: Learner) -> tuple[Hypothesis, float]:
    """The noise and the log likelihood if there were no source, with one level or many as in the fit."""
    rows, now = learner.rows, learner.hypothesis
    counts, power = rows.counts, rows.totals(rows.values.square())
    variance = (power.sum() / counts.sum()).expand_as(power)
    if now.calibration.levels is not None:
        variance = (power / counts).maximum((now.sensor_noise(rows.sensors) / rows.scale).square())
    calibration = replace(now.calibration, levels=(variance / variance.median()).sqrt())
    silence = replace(now, noise=float(variance.median().sqrt()) * rows.scale, calibration=calibration)
    return silence, float(-(power / variance + counts * (2 * math.pi * variance).log()).sum() / 2)


def _source(prior: Prior, region: Tensor, posterior: WavePosterior, is_real: bool) -> VolumeSource:
    """The image as a source. Its centre is that of the squared heights, with their scatter over the samples."""
    root = posterior.covariance_root
    weights = posterior.mean + torch.nn.functional.pad(root, (1, 0)) * math.sqrt(root.shape[1])
    energy = weights.square() * prior.variance[:, None] + 1e-300
    centers = (energy / energy.sum(0)).T @ prior.centers
    stderr = (centers[1:] - centers[0]).square().mean(0).sqrt() + (0 if is_real else math.inf)
    radius = float((prior.centers - centers[0]).norm(dim=1).max()) + 3 * prior.width
    parts = [[share, length * prior.spacing] for share, length in zip(prior.shares, (0, *LENGTHS), strict=True)]
    return VolumeSource(Volume.kind, centers[0], radius, stderr, region, prior.spacing, parts)
