"""What a final hypothesis tells: the posterior, standard errors, doubts and the GPyTorch model."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from gpytorch import settings
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.models import GP
from torch import Tensor

from ..models.exact import ExactWaveGP, gaussian_likelihood
from ..models.posterior import WavePosterior, WaveSamples
from ..models.variational import ProfileSVGP
from ..results import ambiguity, diagnostics, uncertainty
from ..results.doubts import CORRELATED, NO_SOURCE, SUSPECTS, Doubt
from ..results.findings import Findings
from ..results.sensor_report import compare
from ..scene.hypothesis import DELAY, SPEED, Hypothesis, center_places
from ..scene.information import Information, information
from ..scene.kinds import Source
from ..scene.recording import Recording
from ..scene.residuals import redundancy
from ..search.search import evidence_for_sources, price_of_source
from ..search.start import Start

_REFIT_ROWS = 300_000  # beyond this many rows, the priors' own uncertainty no longer shows in the bands


@dataclass(frozen=True)
class Fitted:
    """A hypothesis with the recording that it is calibrated on."""

    recording: Recording
    hypothesis: Hypothesis


@torch.no_grad()
def assess(
    whole: Fitted, ordered: Fitted, start: Start, earlier: list[Doubt], trained: ProfileSVGP | None, dtype: torch.dtype
) -> Findings:
    """`ordered` is rows in memory and in canonical order, for the study of residuals. It is often `whole`."""
    recording, hypothesis, domain = whole.recording, whole.hypothesis, start.domain
    if hypothesis.components:
        info = information(recording, hypothesis)
        maps, sums = info.maps, info.statistics
        covariance, alternatives, doubts = _uncertainty(whole, ordered, start, info)
    else:
        maps = hypothesis.maps(recording.device)
        sums, covariance, alternatives = recording.statistics(hypothesis, maps), np.diag([np.inf] * 2), []
        doubts = [NO_SOURCE]
    agreement = compare(recording, hypothesis, WaveSamples(maps, sums.mean, hypothesis.delay))
    if math.isfinite(covariance[SPEED, SPEED]) and agreement.misfits >= 1 / 3:
        covariance = np.diag(np.full(len(covariance), np.inf))
        sentence = (
            f"The model does not fit {agreement.misfits:.0%} of the sensors, so the estimates have no standard errors."
        )
        doubts.append(Doubt("misfit", f"{sentence} {SUSPECTS}"))
    elif math.isfinite(covariance[SPEED, SPEED]):
        doubts += agreement.doubts
    doubts += diagnostics.signs_of_misuse(ordered.recording, ordered.hypothesis, domain)

    posterior = WavePosterior(maps, sums.mean, sums.covariance_root, hypothesis.delay, alternatives)
    if trained is not None:
        variational = trained.wave_posterior()
        posterior = posterior._moved(variational.mean - posterior.mean, variational.covariance_root)
    errors, like = np.sqrt(covariance.diagonal().clip(0)), sums.gram
    return Findings(
        hypothesis,
        [
            Source(part.kind, like.new_tensor(part.center), part.radius, like.new_tensor(error))
            for part, error in zip(hypothesis.components, errors[2:].reshape(-1, 3), strict=True)
        ],
        speed_stderr=0.0 if domain.speed_known else hypothesis.speed * float(errors[SPEED]),
        delay_stderr=float(errors[DELAY]) if domain.delay is None else 0.0,
        log_likelihood=float(recording.log_likelihood(hypothesis, sums)),
        posterior=posterior,
        agreement=agreement,
        doubts=earlier + doubts,
        model=trained or _exact_model(whole, dtype),
    )


def _uncertainty(
    whole: Fitted, ordered: Fitted, start: Start, info: Information
) -> tuple[np.ndarray, list[WaveSamples], list[Doubt]]:
    recording, hypothesis, domain, rival = whole.recording, whole.hypothesis, start.domain, start.rival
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
    warnings = [one.doubt for one in found if one is not None]
    warnings += diagnostics.on_bounds(hypothesis, domain)
    doubts = diagnostics.loosely_fixed(hypothesis, domain, covariance, is_flat=flat is not None)
    if flat is not None and flat.twin is not None and flat.spread is not None:
        for index, spread in enumerate(flat.spread):
            covariance[center_places(index), center_places(index)] += spread
        alternatives.append(WaveSamples(flat.twin.maps(recording.device), info.statistics.mean, hypothesis.delay))
    if rival is not None and rival.twin is not None:
        covariance += np.diag(ambiguity.distances(hypothesis, rival.twin) ** 2 / 4)
    if domain.delay is None and not any(part.marks_start for part in hypothesis.components):
        covariance[DELAY, DELAY] += (hypothesis.components[0].radius / hypothesis.speed / 2) ** 2

    factor = redundancy(ordered.recording, ordered.hypothesis)
    is_real = [gain > price_of_source(recording.count) for gain in evidence_for_sources(recording, hypothesis, factor)]
    for index in (index for index, real in enumerate(is_real) if not real):
        label = diagnostics.source_label(hypothesis, index)
        sentence = f"The signal of {label} does not stand out from the noise: its centre means nothing."
        warnings.append(Doubt("faint_source", sentence))
        np.fill_diagonal(covariance[center_places(index), center_places(index)], np.inf)
    if not any(is_real):
        covariance[[SPEED, DELAY], [SPEED, DELAY]] = np.inf
        return covariance, alternatives, warnings
    return covariance, alternatives, warnings + doubts + [CORRELATED] * (factor > 1.5)


def _exact_model(whole: Fitted, dtype: torch.dtype) -> GP | None:
    """An `ExactWaveGP` on the rows, divided by their gains, if they are at hand."""
    recording, hypothesis = whole.recording, whole.hypothesis
    if not (hypothesis.components and recording.is_at_hand):
        return None
    inputs, values = recording.table.inputs, recording.table.values
    # Rows before the start of a causal wave are pure noise, and tell nothing about it.
    rows: Tensor | slice = inputs[:, 3] >= hypothesis.delay if hypothesis.causal else slice(None)
    likelihood = gaussian_likelihood(values.new_tensor(hypothesis.noise))
    if any(part is not None for part in vars(hypothesis.calibration).values()):
        _, scaled, precision = recording.load(slice(None), hypothesis.calibration)
        assert precision is not None
        with settings.min_fixed_noise(0.0, 0.0):
            values, likelihood = (scaled[:, 0], FixedNoiseGaussianLikelihood(hypothesis.noise**2 / precision[rows, 0]))
    kernel = hypothesis.kernel(recording.device)
    return ExactWaveGP(inputs[rows], values[rows], likelihood, kernel, delay=hypothesis.delay).to(dtype).eval()
