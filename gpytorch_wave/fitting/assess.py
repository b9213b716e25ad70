"""What a final hypothesis tells: the posterior, standard errors, doubts and the GPyTorch model."""

import math

import numpy as np
import torch
from gpytorch import settings
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.models import GP
from torch import Tensor

from ..models.exact import ExactWaveGP, gaussian_likelihood
from ..models.posterior import WavePosterior, WaveSamples
from ..models.variational import ProfileSVGP
from ..results import diagnostics
from ..results.ambiguity import Rival
from ..results.doubts import NO_SOURCE, Doubt, misfit
from ..results.findings import Findings
from ..results.sensor_report import compare, timing_note
from ..scene.hypothesis import DELAY, SPEED
from ..scene.information import information
from ..scene.recording import Fitted
from ..search.sensor_errors import SensorErrors
from ..search.start import Start
from .standard_errors import Errors, sources_of, standard_errors


@torch.no_grad()
def assess(
    whole: Fitted,
    ordered: Fitted,
    start: Start,
    sensors: SensorErrors | None,
    trained: ProfileSVGP | None,
    dtype: torch.dtype,
) -> Findings:
    """`ordered` is rows in memory and in canonical order, for the study of residuals. It is often `whole`."""
    recording, hypothesis, domain = whole.recording, whole.hypothesis, start.domain
    if hypothesis.components:
        info = information(recording, hypothesis)
        maps, sums = info.maps, info.statistics
        errors = standard_errors(whole, ordered, start, sensors, info)
    else:
        maps = hypothesis.maps(recording.device)
        sums, errors = recording.statistics(hypothesis, maps), Errors(np.diag([np.inf] * 2), [], [NO_SOURCE], [], [])
    covariance, doubts = errors.covariance, _spikes(whole) + errors.doubts
    agreement = compare(recording, hypothesis, WaveSamples(maps, sums.mean, hypothesis.delay))
    if math.isfinite(covariance[SPEED, SPEED]) and agreement.misfits >= 1 / 3:
        covariance = np.diag(np.full(len(covariance), np.inf))
        doubts.append(misfit(f"{agreement.misfits:.0%} of the sensors disagree"))
    elif math.isfinite(covariance[SPEED, SPEED]):
        doubts += agreement.doubts
    doubts += diagnostics.late_recording(domain)

    posterior = WavePosterior(maps, sums.mean, sums.covariance_root, hypothesis.delay, errors.alternatives)
    if trained is not None:
        variational = trained.wave_posterior()
        posterior = posterior._moved(variational.mean - posterior.mean, variational.covariance_root)
    deviations, calibration = np.sqrt(covariance.diagonal().clip(0)), hypothesis.calibration
    log_likelihood, middle = float(recording.log_likelihood(hypothesis, sums)), _middle(whole, ordered)
    notes = errors.notes + ([] if calibration.background is None else [calibration.background.describe()])
    return Findings(
        hypothesis,
        sources_of(hypothesis, covariance, middle),
        speed_stderr=0.0 if domain.speed_known else hypothesis.speed * float(deviations[SPEED]),
        delay_stderr=float(deviations[DELAY]) if domain.delay is None else 0.0,
        log_likelihood=log_likelihood,
        posterior=posterior,
        agreement=agreement,
        doubts=doubts,
        model=trained or exact_model(whole, dtype),
        notes=notes + ([] if sensors is None else [timing_note(sensors.size, hypothesis.speed)]),
        rivals=[
            Rival(one.speed, sources_of(one, own, middle), log_likelihood + gain) for one, own, gain in errors.rivals
        ],
        sensor_delays=None if calibration.shifts is None else -calibration.shifts[:, 3],
    )


def _middle(whole: Fitted, ordered: Fitted) -> Tensor:
    at_hand = whole if whole.recording.is_at_hand else ordered
    return (whole.recording.sensors or at_hand.recording.table).positions.double().mean(0)


def _spikes(whole: Fitted) -> list[Doubt]:
    if (spikes := whole.hypothesis.calibration.spikes) is None:
        return []
    finding = f"{int(spikes.sum())} lone spike(s), which the wave does not explain, were left out."
    return [Doubt("spikes", f"{finding} If there are more, or they come in runs, use likelihood='student_t'.")]


def exact_model(whole: Fitted, dtype: torch.dtype) -> GP | None:
    """An `ExactWaveGP` on the rows, as the calibration puts them right, if they are at hand."""
    recording, hypothesis = whole.recording, whole.hypothesis
    if not (hypothesis.components and recording.is_at_hand):
        return None
    inputs, values, precision = recording.load(slice(None), hypothesis.calibration)
    # Rows before the start of a causal wave are pure noise, and tell nothing about it.
    rows: Tensor | slice = inputs[:, 3] >= hypothesis.delay if hypothesis.causal else slice(None)
    likelihood = gaussian_likelihood(values.new_tensor(hypothesis.noise))
    if precision is not None:
        with settings.min_fixed_noise(0.0, 0.0):
            likelihood = FixedNoiseGaussianLikelihood(hypothesis.noise**2 / precision[rows, 0])
    kernel = hypothesis.kernel(recording.device)
    return ExactWaveGP(inputs[rows], values[rows, 0], likelihood, kernel, delay=hypothesis.delay).to(dtype).eval()
