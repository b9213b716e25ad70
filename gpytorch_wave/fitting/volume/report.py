"""From a learned prior to a result: posterior samples, standard errors and warnings."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...data.sensor_data import SensorData
from ...models.posterior import WavePosterior, WaveSamples
from ...operators.blob_basis import BlobBasis, blob_geometry
from ...operators.features import FeatureMap
from ..hypothesis import Hypothesis
from ..result import FitResult, VolumeSource, model_without_data
from ..sensor_report import SensorReport, _listed
from .learning import Learner
from .prior import LENGTHS, Prior
from .start import plane_normal
from .system import System

_BATCH = 16
_STEPS = 100
_LARGE = 2**21  # pairs of a sensor and a blob, beyond which fewer samples are drawn


def summarize(data: SensorData, learner: Learner, region: Tensor, score: float, warnings: list[str]) -> FitResult:
    """The result, in the data's units, dtype and order of sensors."""
    rows, prior, freedom, system = learner.rows, learner.prior, learner.freedom, learner.system()
    now, mean = learner.acquisition, system.solve(system.targets, _STEPS, learner.solutions[:, :1])
    residual = (system.targets - system.forward(mean))[:, 0]
    correlation = float((residual[1:] * residual[:-1] * (rows.sensor.diff() == 0)).sum() / residual.square().sum())
    misfit, power = rows.totals(residual.square()) * now.noise.square(), rows.totals(rows.values.square())

    geometry = blob_geometry(prior.centers, region.new_tensor(prior.width), region.new_tensor(now.speed))
    blobs = FeatureMap(BlobBasis(), geometry, system.deviation.double() * rows.scale).delayed(now.delay)
    weights = prior.field(mean).double()
    posterior = WavePosterior([blobs], weights, _deviations(learner, system), now.delay)
    errors = region.new_zeros(2)
    is_real = score - _noise_score(learner, power) > 20 + float(learner.solutions[:, 1:].square().sum(0).mean()) / 2
    if not is_real:
        errors[freedom.timing] = math.inf
        warnings = [
            "No source stands out from the noise: the image means nothing, nor does an estimated speed or delay."
        ]
    else:
        if freedom.timing:
            # Correlated residuals hold less information than their number suggests.
            widening = (1 + max(correlation, 0)) / max(1 - correlation, 1e-3)
            covariance = learner.timing_covariance * max(widening, 1)
            errors[freedom.timing] = covariance.diagonal().sqrt()
            posterior = replace(posterior, alternatives=_alternatives(learner, posterior, covariance))
        warnings = warnings + _timing_warnings(learner, errors) + _region_warnings(prior, region, weights * blobs.root)
        if correlation > max(0.2, 5 / math.sqrt(len(rows))):
            warnings.append(
                "The residuals are correlated in time: the noise is coloured, or the data hold waves that the image "
                "does not explain, perhaps from outside the region. Its bands are too narrow."
            )

    dtype, explained = data.values.dtype, torch.where(power > 0, 1 - misfit / power, 0)
    columns = (explained, now.gains, now.noise * rows.scale)
    sensors = SensorReport(data.names, data.positions, *(column[rows.places].to(dtype) for column in columns))
    median = sensors.explained_variance.median()
    if is_real and median > 0.6 and (poor := (sensors.explained_variance < 0.3 * median).nonzero()[:, 0].tolist()):
        warnings.append(f"Sensor(s) {_listed(data.names, poor)} do not fit: check their positions, polarity and noise.")
    center, center_stderr = _centroid(posterior, is_real)
    source = VolumeSource(
        "volume",
        center.to(dtype),
        float((prior.centers - center).norm(dim=1).max()) + 3 * prior.width,
        center_stderr.to(dtype),
        region,
        prior.spacing,
        [[share, length * prior.spacing] for share, length in zip(prior.shares, (0, *LENGTHS), strict=True)],
    )
    hypothesis = Hypothesis((), now.speed, now.delay, float(now.noise.median()) * rows.scale)
    return FitResult(
        speed=now.speed,
        speed_stderr=now.speed * float(errors[0]),
        delay=now.delay,
        delay_stderr=float(errors[1]) * prior.width / now.speed,
        noise=hypothesis.noise,
        sources=[source],
        warnings=data.warnings + warnings,
        log_likelihood=score - len(rows) * math.log(rows.scale),
        explained_variance=float(1 - misfit.sum() / power.sum()),
        sensors=sensors,
        posterior=posterior,
        model=model_without_data(hypothesis, posterior, [source]),
        _hypothesis=hypothesis,
    )


def _deviations(learner: Learner, system: System) -> Tensor:
    """Posterior samples less the mean, over the root of their number: the errors made on simulated recordings."""
    batches, parts = 2 if len(learner.prior) * len(learner.rows.sensors) > _LARGE else 4, []
    for _ in range(batches):
        truth = learner.normal(len(learner.solutions), _BATCH)
        values = system.forward(truth) + learner.normal(len(learner.rows), _BATCH)
        parts.append(learner.prior.field(truth - system.solve(values, _STEPS)))
    return torch.cat(parts, dim=1).double() / math.sqrt(batches * _BATCH)


def _alternatives(learner: Learner, posterior: WavePosterior, covariance: Tensor) -> list[WaveSamples]:
    """The mean wave with the speed and the delay one standard error away, in each direction."""
    (blobs,), prior, waves = posterior.maps, learner.prior, []
    root = torch.linalg.cholesky(covariance)
    for step in torch.cat([root, -root], dim=1).T:
        shift = step.new_zeros(2)
        shift[learner.freedom.timing] = step
        geometry, wait = blobs.geometry.clone(), float(shift[1]) * prior.width / learner.acquisition.speed
        geometry[:, 4] *= shift[0].exp()
        weights = posterior.mean - prior.field(learner.timing_response @ step[:, None].float())
        waves.append(WaveSamples([replace(blobs, geometry=geometry).delayed(wait)], weights, posterior.delay + wait))
    return waves


def _noise_score(learner: Learner, power: Tensor) -> float:
    """The log likelihood if the values were noise alone, with one level or many as in the fit."""
    counts, noise = learner.rows.counts, learner.acquisition.noise
    variance = power.sum() / counts.sum() if (noise == noise[0]).all() else (power / counts).maximum(noise.square())
    return float(-(power / variance + counts * (2 * math.pi * variance).log()).sum() / 2)


def _centroid(posterior: WavePosterior, is_real: bool) -> tuple[Tensor, Tensor]:
    """The centre of the squared heights, and its scatter over the posterior samples."""
    (blobs,), root = posterior.maps, posterior.covariance_root
    weights = posterior.mean + torch.nn.functional.pad(root, (1, 0)) * math.sqrt(root.shape[1])
    energy = (weights * blobs.root).square() + 1e-300
    centers = (energy / energy.sum(0)).T @ blobs.geometry[:, :3]
    return centers[0], (centers[1:] - centers[0]).square().mean(0).sqrt() + (0 if is_real else math.inf)


def _timing_warnings(learner: Learner, errors: Tensor) -> list[str]:
    (low, high), speed, warnings = learner.freedom.speeds, learner.acquisition.speed, []
    if low < high and not low * 1.0001 < speed < high / 1.0001:
        warnings.append(f"The speed ended on its bound, {speed:.6g}: the true one may lie beyond it.")
    if errors[0] > 0.01 or errors[1] > 0.5 or not learner.is_timed:
        warnings.append("The data barely determine the speed or the delay, which trade off against the image.")
    return warnings


def _region_warnings(prior: Prior, region: Tensor, heights: Tensor) -> list[str]:
    image, centers, warnings = prior.pooled(heights.float())[:, 0].abs(), prior.centers, []
    strong = centers[image >= 0.25 * image.max()]
    faces = [
        f"{name} = {float(region[side, axis]):.4g}"
        for axis, name in enumerate("xyz")
        for side in (0, 1)
        if prior.shape[axis] > 2 and ((strong[:, axis] - region[side, axis]).abs() < 0.6 * prior.spacing).any()
    ]
    if faces:
        warnings.append(
            f"The image is strong at the region's edge ({', '.join(faces)}): the region may cut the source off."
        )
    if (normal := plane_normal(prior.sensors)) is not None:
        sides = (torch.cartesian_prod(*region.T) - prior.sensors[0]) @ normal
        if min(sides.max(), -sides.min()) > prior.spacing:
            warnings.append(
                "The sensors lie in a plane that cuts the region: each side shows the other's mirror image."
            )
    return warnings
