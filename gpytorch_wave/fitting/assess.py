"""What a final scene tells: the posterior, standard errors, doubts and the GPyTorch model."""

import math

import numpy as np
import torch
from torch import Tensor

from ..models.posterior import WavePosterior, WaveSamples
from ..models.variational import ProfileSVGP
from ..proposals.start import Start
from ..refinement.judge import price
from ..refinement.sensor_errors import SensorErrors
from ..results import diagnostics, walls
from ..results.ambiguity import Rival
from ..results.doubts import CORRELATED, NO_SOURCE, Doubt, misfit
from ..results.findings import Findings
from ..results.model import model_with_rows
from ..results.sensor_report import Agreement, compare, timing_note
from ..scene.information import information
from ..scene.line_sums import LineSums
from ..scene.media import Walls
from ..scene.recording import Fitted, Recording
from ..scene.request import Request
from ..scene.residuals import white_log_density
from ..scene.scene import DELAY, SPEED, Scene
from .standard_errors import Errors, sources_of, standard_errors

_MOST_MISFITS = 1 / 3  # of the sensors. Beyond that, which of them are right is itself in doubt.


@torch.no_grad()
def assess(
    everything: Recording,
    whole: Fitted,
    ordered: Fitted,
    start: Start,
    sensors: SensorErrors | None,
    trained: ProfileSVGP | None,
    request: Request,
) -> Findings:
    """The findings of a fit by sums.

    Args:
        everything: All the rows.
        whole: Those that were fitted. They are fewer only between walls.
        ordered: Rows in memory and in canonical order, for the study of residuals. It is often `whole`.
        sensors: The errors of the sensors' clocks and positions, if the data show any.
        trained: The variational model, if one was trained.
    """
    recording = whole.recording
    scene = whole.scene
    domain = start.domain
    if scene.sources:
        info = information(recording, scene)
        maps = info.maps
        sums = info.statistics
        errors = standard_errors(whole, ordered, start, sensors, info)
    else:
        maps = scene.maps(recording.device)
        sums = recording.statistics(scene, maps)
        errors = Errors(np.diag(np.full(len(scene.geometric()), np.inf)), [], [NO_SOURCE], [], [])
    marginal = sums if scene.background.lines is None else LineSums.of(recording, scene, maps).statistics
    mean = WaveSamples(maps, sums.mean, scene.delay)
    agreement = compare(recording, scene, mean)
    covariance, doubts = _verdict(scene, errors, agreement, recording.device)
    doubts = doubts + ([] if request.kinds else diagnostics.most_sources(len(scene.sources)))
    deviations = np.sqrt(covariance.diagonal().clip(0))

    posterior = WavePosterior(maps, sums.mean, marginal.covariance_root, scene.delay, errors.alternatives)
    if trained is not None:
        variational = trained.wave_posterior()
        posterior = posterior._moved(variational.mean - posterior.mean, variational.covariance_root)
    log_likelihood = float(recording.log_likelihood(scene, marginal))
    if recording is not everything:
        log_likelihood += _log_density_of_the_rest(everything, recording, scene, mean)
    middle = _middle(whole, ordered)
    unknowns = deviations[2 + 3 * len(scene.sources) :]
    return Findings(
        scene,
        sources_of(scene, covariance, middle),
        speed_stderr=0.0 if domain.speed_known else scene.speed * float(deviations[SPEED]),
        delay_stderr=float(deviations[DELAY]) if domain.delay is None else 0.0,
        log_likelihood=log_likelihood,
        log_occam=sums.log_occam(),
        price=price(recording, scene, domain),
        posterior=posterior._through(None),
        agreement=agreement,
        doubts=_spikes(scene) + doubts + diagnostics.late_recording(domain),
        model=trained or (model_with_rows(whole, request.dtype) if recording is everything else None),
        notes=errors.notes + _notes(scene, start, sensors, unknowns, request),
        rivals=[
            Rival(one.speed, sources_of(one, own, middle), log_likelihood + gain) for one, own, gain in errors.rivals
        ],
        walls=scene.medium.walls(unknowns) if isinstance(scene.medium, Walls) else [],
    )


def _verdict(
    scene: Scene, errors: Errors, agreement: Agreement, device: torch.device
) -> tuple[np.ndarray, list[Doubt]]:
    """The covariance and the doubts, once the agreement with the sensors has had its say."""
    if not math.isfinite(errors.covariance[SPEED, SPEED]):
        # Between walls a fit has one word for that, whatever it was asked to find.
        return errors.covariance, [NO_SOURCE] if isinstance(scene.medium, Walls) else errors.doubts
    failures = []
    doubts = agreement.doubts
    if agreement.misfits >= _MOST_MISFITS:
        failures = [misfit(f"{agreement.misfits:.0%} of the sensors disagree")]
    if isinstance(scene.medium, Walls):
        failures = walls.outside(scene.medium, torch.tensor(scene.centers, device=device)) or failures
        doubts = walls.moved(scene.medium) + doubts
        if CORRELATED in errors.doubts:
            doubts = walls.weak_echoes(agreement.explained_variance) + doubts
    if failures:
        return np.diag(np.full(len(errors.covariance), np.inf)), errors.doubts + failures
    return errors.covariance, errors.doubts + doubts


def _notes(
    scene: Scene, start: Start, sensors: SensorErrors | None, unknowns: np.ndarray, request: Request
) -> list[str]:
    notes = []
    if scene.sources and request.delay is not None and start.domain.delay is None:
        notes.append(
            f"The traces do not fit a start at {request.delay:g}, so it was estimated: about {scene.delay:.4g}."
        )
    if start.domain.gains and not request.gains:
        notes.append("The sensors' gains differ, so they were estimated.")
    if scene.background.lines is not None:
        notes.append(scene.background.lines.describe())
    if sensors is not None:
        notes.append(timing_note(sensors.size, scene.speed, request.units))
    if isinstance(scene.medium, Walls) and scene.sources:
        notes += walls.notes(scene.medium, unknowns)
    return notes


def _log_density_of_the_rest(everything: Recording, fitted: Recording, scene: Scene, mean: WaveSamples) -> float:
    """That of the rows outside the span that was fitted, with a noise level of their own at each sensor."""
    first, last = fitted.table.inputs[:, 3].aminmax()
    times = everything.table.inputs[:, 3]
    index = everything.table.sensor_index
    is_rest = (times < first) | (times > last)
    inputs, values = everything.corrected(scene)
    left = values[is_rest] - mean(inputs[is_rest])[0] * scene.sensor_gains(everything.counts)[index[is_rest]]
    squares = torch.zeros_like(everything.counts).index_add_(0, index[is_rest], left.square())
    return white_log_density(squares, everything.counts - fitted.counts)


def _middle(whole: Fitted, ordered: Fitted) -> Tensor:
    at_hand = whole if whole.recording.is_at_hand else ordered
    return (whole.recording.sensors or at_hand.recording.table).positions.double().mean(0)


def _spikes(scene: Scene) -> list[Doubt]:
    if (spikes := scene.background.spikes) is None:
        return []
    finding = f"{int(spikes.sum())} lone spike(s), which the wave does not explain, were left out."
    return [Doubt("spikes", f"{finding} If there are more, or they come in runs, use likelihood='student_t'.")]
