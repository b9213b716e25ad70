"""From a prior whose sizes were learned on some rows to the findings of all."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...models.many_weights import RowPosterior
from ...models.posterior import WavePosterior, WaveSamples
from ...operators.features import Maps
from ...operators.lazy.choice import has_few_rows, has_many_weights
from ...operators.statistics import statistics
from ...results.findings import Findings
from ...results.sensor_report import compare
from ...scene.recording import Recording
from ...scene.scene import Scene

_DRAWS = 4  # for the number of degrees of freedom that the posterior takes from the rows
_NOTICEABLE = 1.15  # a ratio of noise levels that repays another solve
_IMAGINED_ROWS = 8  # at the level so far, which keep a sensor that is fitted exactly from taking over


def conditioned(recording: Recording, scene: Scene, maps: Maps, is_per_sensor: bool, is_noise_known: bool) -> Findings:
    """Findings without sources, errors or doubts about the scene.

    Args:
        maps: The waves as they are recorded, from the scene's delay on.
        is_per_sensor: Whether each sensor has a noise level of its own.
        is_noise_known: Whether the scene's noise was learned on all these rows.
    """
    data = recording.table
    posterior, log_likelihood = posterior_of(recording, scene, maps)
    fitted = WaveSamples(posterior.maps, posterior.mean, scene.delay)(data.inputs)[0]
    if is_per_sensor or not is_noise_known:
        renewed = _with_noise_of_residual(recording, scene, posterior, fitted, is_per_sensor)
        if (_deviations(recording, renewed) / _deviations(recording, scene)).log().abs().max() > math.log(_NOTICEABLE):
            scene = renewed
            posterior, log_likelihood = posterior_of(recording, scene, maps)
            fitted = WaveSamples(posterior.maps, posterior.mean, scene.delay)(data.inputs)[0]
    agreement = compare(recording, scene, WaveSamples(posterior.maps, posterior.mean, scene.delay), fitted)
    waves = posterior._through(None)
    return Findings(scene, [], 0.0, 0.0, log_likelihood, waves, agreement, agreement.doubts, predictor=lambda _: fitted)


def posterior_of(recording: Recording, scene: Scene, maps: Maps) -> tuple[WavePosterior, float]:
    """With the log marginal likelihood."""
    data = recording.table
    deviations = _deviations(recording, scene)
    if has_many_weights(maps, len(data)) or has_few_rows(maps, len(data)):
        posterior = RowPosterior.given(maps, torch.column_stack([data.inputs, data.values, deviations]), scene.delay)
        return posterior, posterior._weights.log_likelihood()
    sums = statistics(maps, data.inputs, data.values[:, None], deviations[:, None] ** -2)
    return WavePosterior(list(maps), sums.mean, sums.covariance_root, scene.delay), float(sums.log_likelihood())


def _deviations(recording: Recording, scene: Scene) -> Tensor:
    data = recording.table
    levels = scene.background.levels
    return scene.noise * (torch.ones_like(data.values) if levels is None else levels[data.sensor_index])


def _with_noise_of_residual(
    recording: Recording, scene: Scene, posterior: WavePosterior, fitted: Tensor, is_per_sensor: bool
) -> Scene:
    """MacKay's update: the residual's power over the degrees of freedom that the posterior leaves to it."""
    data = recording.table
    variances = _deviations(recording, scene).square()
    draws = posterior.sample(_DRAWS)
    taken = replace(draws, weights=draws.weights - posterior.mean)(data.inputs).square().mean(0) / variances
    rows = torch.stack([(data.values - fitted).square(), 1 - taken], dim=1)
    power, freedom = (recording.sensor_sums(rows) if is_per_sensor else rows.sum(0, keepdim=True)).T
    levels = ((power + _IMAGINED_ROWS * scene.noise**2) / (freedom.clamp_min(0) + _IMAGINED_ROWS)).sqrt()
    noise = float(levels.median())
    return scene.with_background(noise=noise, levels=levels / noise if is_per_sensor else None)
