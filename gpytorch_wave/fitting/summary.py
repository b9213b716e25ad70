"""From a final hypothesis to a result: posterior, standard errors, warnings and the GPyTorch model."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from gpytorch import settings
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.models import GP
from torch import Tensor

from ..data.sensor_data import SensorData
from ..models.exact import ExactWaveGP, gaussian_likelihood
from ..models.posterior import WavePosterior, WaveSamples
from ..operators.statistics import Statistics
from . import ambiguity, diagnostics, uncertainty
from .hypothesis import DELAY, SPEED, SPIKE_WEIGHT, Calibration, Hypothesis, center_places
from .information import information
from .recording import Recording
from .residuals import redundancy
from .result import FitResult, Source, model_without_data
from .search import evidence_for_sources, price_of_source
from .sensor_report import SensorReport, report_sensors
from .start import Start

_SUSPECTS = "Check the kinds of source, the delay, the region and the gains."
_REFIT_ROWS = 300_000  # beyond this many rows, the priors' own uncertainty no longer shows in the bands


@dataclass(frozen=True)
class Fitted:
    """A hypothesis with the recording that it is calibrated on."""

    recording: Recording
    hypothesis: Hypothesis


@torch.no_grad()
def summarize(whole: Fitted, ordered: Fitted, start: Start) -> FitResult:
    """The result, without its model.

    Args:
        whole: All the rows.
        ordered: Rows in memory and in canonical order, for the study of residuals. Often the same.
        start: What the search found.
    """
    recording, hypothesis, domain = whole.recording, whole.hypothesis, start.domain
    if hypothesis.components:
        sums, covariance, alternatives, warnings = _uncertainty(whole, ordered, start)
    else:
        sums, covariance = (
            recording.statistics(hypothesis, hypothesis.maps(recording.device)),
            np.diag([np.inf] * 2),
        )
        alternatives = []
        warnings = [
            "No source stands out from the noise, so nothing is determined: the fields are zero, without bands."
        ]
    maps = hypothesis.maps(recording.device)
    posterior = WavePosterior(maps, sums.mean, sums.covariance_root, hypothesis.delay, alternatives)
    mean = WaveSamples(maps, sums.mean, hypothesis.delay)
    report: SensorReport | None = None
    if recording.has_traces:
        report, complaints, misfits = report_sensors(recording, hypothesis, mean)
        if misfits >= 1 / 3 and math.isfinite(covariance[SPEED, SPEED]):
            covariance = np.diag(np.full(len(covariance), np.inf))
            complaints = [
                f"The model does not fit {misfits:.0%} of the sensors, so the estimates have no standard errors. "
                f"{_SUSPECTS}"
            ]
        elif not math.isfinite(covariance[SPEED, SPEED]):
            complaints = []
        warnings += complaints
    warnings += diagnostics.signs_of_misuse(ordered.recording, ordered.hypothesis, domain)

    errors, like = np.sqrt(covariance.diagonal().clip(0)), sums.gram
    return FitResult(
        speed=hypothesis.speed,
        speed_stderr=0.0 if domain.speed_known else hypothesis.speed * float(errors[SPEED]),
        delay=hypothesis.delay,
        delay_stderr=float(errors[DELAY]) if domain.delay is None else 0.0,
        noise=hypothesis.noise,
        sources=[
            Source(part.kind, like.new_tensor(part.center), part.radius, like.new_tensor(error))
            for part, error in zip(hypothesis.components, errors[2:].reshape(-1, 3), strict=True)
        ],
        warnings=warnings,
        log_likelihood=float(recording.log_likelihood(hypothesis, sums)),
        explained_variance=_explained_variance(whole, mean),
        sensors=report,
        posterior=posterior,
        model=None,
        _hypothesis=replace(hypothesis, calibration=Calibration()),
    )


def _uncertainty(
    whole: Fitted, ordered: Fitted, start: Start
) -> tuple[Statistics, np.ndarray, list[WaveSamples], list[str]]:
    recording, hypothesis, domain, rival = whole.recording, whole.hypothesis, start.domain, start.rival
    info = information(recording, hypothesis)
    free = uncertainty.Parameters(hypothesis, domain, info.matrix)
    ordered_info = info if ordered is whole else information(ordered.recording, ordered.hypothesis)
    widening = uncertainty.inflation(ordered.recording, ordered.hypothesis, ordered_info, free)
    local = uncertainty.geometric_covariance(info, free, widening)
    alternatives = uncertainty.geometric_alternatives(hypothesis, info, local)
    if recording.count <= _REFIT_ROWS:
        alternatives += uncertainty.prior_alternatives(recording, hypothesis)
        alternatives += uncertainty.variant_alternatives(recording, hypothesis, start.variants)

    covariance = local.cpu().numpy().copy()
    flat = ambiguity.flat_array(ordered.recording, ordered.hypothesis, domain)
    found = [flat, ambiguity.round_array(ordered.recording, ordered.hypothesis, domain), rival]
    warnings = [one.message for one in found if one is not None]
    warnings += diagnostics.on_bounds(hypothesis, domain)
    doubts = diagnostics.loosely_fixed(hypothesis, domain, covariance, is_flat=flat is not None)
    if flat is not None and flat.twin is not None and flat.spread is not None:
        for index, spread in enumerate(flat.spread):
            covariance[center_places(index), center_places(index)] += spread
        alternatives.append(WaveSamples(flat.twin.maps(recording.device), info.statistics.mean, hypothesis.delay))
    if rival is not None and rival.twin is not None:
        covariance += np.diag(ambiguity.distances(hypothesis, rival.twin) ** 2 / 4)
    if domain.delay is None and all(part.kind == "pulse" for part in hypothesis.components):
        covariance[DELAY, DELAY] += (hypothesis.components[0].radius / hypothesis.speed / 2) ** 2

    factor = redundancy(ordered.recording, ordered.hypothesis)
    is_real = [gain > price_of_source(recording.count) for gain in evidence_for_sources(recording, hypothesis, factor)]
    for index in (index for index, real in enumerate(is_real) if not real):
        label = diagnostics.source_label(hypothesis, index)
        warnings.append(f"The signal of {label} does not stand out from the noise: its centre means nothing.")
        np.fill_diagonal(covariance[center_places(index), center_places(index)], np.inf)
    if not any(is_real):
        covariance[[SPEED, DELAY], [SPEED, DELAY]] = np.inf
        return info.statistics, covariance, alternatives, warnings
    if factor > 1.5:
        doubts.append(
            "The residuals are correlated in time: the noise is coloured, or the data hold waves that the model "
            "does not explain. The standard errors are widened, but they hold only if the model suits the source. "
            f"{_SUSPECTS}"
        )
    return info.statistics, covariance, alternatives, warnings + doubts


def _explained_variance(whole: Fitted, mean: WaveSamples) -> float:
    recording, gains = whole.recording, whole.hypothesis.calibration.gains
    weights, sums = whole.hypothesis.calibration.weights, mean.weights.new_zeros(2)
    for rows in recording.chunks():
        inputs, values, _ = recording.load(rows, Calibration())
        field = mean(inputs)[0] * (1 if gains is None else gains[recording.table.sensor_index[rows]])
        squares = torch.stack([values[:, 0] - field, values[:, 0]]).square()
        sums += (squares if weights is None else squares * (weights[rows] > SPIKE_WEIGHT)).sum(1)
    misfit, power = recording.total(sums).tolist()
    return 1 - misfit / power


def exact_model(whole: Fitted, posterior: WavePosterior, dtype: torch.dtype) -> GP | None:
    """An `ExactWaveGP` on the rows, divided by their gains; for rows that are not at hand, one without them."""
    recording, hypothesis = whole.recording, whole.hypothesis
    if not (hypothesis.components and isinstance(recording.data, SensorData)) or recording.distributed:
        return model_without_data(hypothesis, posterior)
    inputs, values = recording.data.inputs, recording.data.values
    # Rows before the start of a causal wave are pure noise, and tell nothing about it.
    rows: Tensor | slice = inputs[:, 3] >= hypothesis.delay if hypothesis.causal else slice(None)
    likelihood = gaussian_likelihood(values.new_tensor(hypothesis.noise))
    if any(part is not None for part in vars(hypothesis.calibration).values()):
        _, scaled, precision = recording.load(slice(None), hypothesis.calibration)
        assert precision is not None
        with settings.min_fixed_noise(0.0, 0.0):
            values, likelihood = (
                scaled[:, 0],
                FixedNoiseGaussianLikelihood(hypothesis.noise**2 / precision[rows, 0]),
            )
    kernel = hypothesis.kernel(recording.device)
    return ExactWaveGP(inputs[rows], values[rows], likelihood, kernel, delay=hypothesis.delay).to(dtype).eval()
