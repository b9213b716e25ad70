"""The covariance of a radial fit's geometry, its rivals, and the doubts that follow from them."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..models.posterior import WaveSamples
from ..proposals import twins
from ..proposals.start import Start
from ..refinement.judge import evidence_for_sources, price_of_source
from ..refinement.polish import polish
from ..refinement.sensor_errors import SensorErrors
from ..results import ambiguity, diagnostics, uncertainty
from ..results.doubts import CORRELATED, Doubt, speed_on_bound
from ..scene.domain import Domain
from ..scene.information import Information, information
from ..scene.media import Walls
from ..scene.recording import Fitted
from ..scene.residuals import is_background, is_white, redundancy, wave_energy
from ..scene.scene import DELAY, SPEED, Scene, center_places
from ..scene.sources import Source

_REFIT_ROWS = 300_000  # beyond this many rows, the priors' own uncertainty no longer shows in the bands
_SURE_MATCH = 0.1  # the share of the echoes' power that mirror images may leave and still be trusted
_COLOURED = "The noise is coloured. The standard errors allow for that; the bands do not."


@dataclass
class Errors:
    """The uncertainty of a scene.

    Attributes:
        covariance: That of `Scene.geometric`, wide enough to reach the rivals.
        alternatives: As in `WavePosterior`.
        rivals: Each with its own covariance, and its log likelihood above the best one's.
    """

    covariance: np.ndarray
    alternatives: list[WaveSamples]
    doubts: list[Doubt]
    notes: list[str]
    rivals: list[tuple[Scene, np.ndarray, float]]


def sources_of(scene: Scene, covariance: np.ndarray, middle: Tensor) -> list[Source]:
    sources = []
    for index, part in enumerate(scene.sources):
        block = middle.new_tensor(covariance[center_places(index), center_places(index)])
        source = Source(part.kind, middle.new_tensor(part.center), part.radius, block.diagonal().clamp_min(0).sqrt())
        sources.append(source._seen_from(middle, block))
    return sources


def standard_errors(
    whole: Fitted, ordered: Fitted, start: Start, sensors: SensorErrors | None, info: Information
) -> Errors:
    recording = whole.recording
    scene = whole.scene
    domain = start.domain
    free = uncertainty.Parameters(scene, domain, info.matrix)
    ordered_info = info if ordered is whole else information(ordered.recording, ordered.scene)
    widening = uncertainty.inflation(ordered.recording, ordered.scene, ordered_info, free)
    local = uncertainty.geometric_covariance(info, free, widening, domain.speed_error)
    local = local if sensors is None else local + local.new_tensor(sensors.covariance)
    errors = Errors(local.cpu().numpy().copy(), uncertainty.geometric_alternatives(scene, info, local), [], [], [])
    if recording.count <= _REFIT_ROWS:
        errors.alternatives += uncertainty.prior_alternatives(recording, scene)
        errors.alternatives += uncertainty.variant_alternatives(recording, scene, start.variants)

    if isinstance(scene.medium, Walls) and _unexplained_echoes(ordered) > _SURE_MATCH:
        places = slice(2 + 3 * len(scene.sources))
        errors.covariance[places, places] += _from_direct_waves(ordered, domain)[places, places]

    own = errors.covariance.copy()
    is_flat = _add_rivals(errors, ordered, start, info)
    errors.doubts += _on_bounds(scene, domain)
    if domain.delay is None and not any(part.marks_start for part in scene.sources):
        errors.covariance[DELAY, DELAY] += (scene.sources[0].radius / scene.speed / 2) ** 2
        errors.notes.append(diagnostics.LOOSE_DELAY)

    factor = redundancy(ordered.recording, ordered.scene)
    is_real = [gain > price_of_source(recording.count) for gain in evidence_for_sources(recording, scene, factor)]
    for index in (index for index, real in enumerate(is_real) if not real):
        errors.doubts.append(diagnostics.faint_source(_label(scene, index)))
        np.fill_diagonal(errors.covariance[center_places(index), center_places(index)], np.inf)
    if not any(is_real):
        errors.covariance[[SPEED, DELAY], [SPEED, DELAY]] = np.inf
        return errors
    errors.doubts += diagnostics.loose_speed(np.sqrt(own[SPEED, SPEED]))
    for index, part in enumerate(scene.sources):
        places = np.r_[SPEED, DELAY, center_places(index)]
        block = own[np.ix_(places, places)]
        center = np.array(part.center)
        errors.doubts += diagnostics.loose_place(_label(scene, index), center, block, domain, part.radius, is_flat)
    if factor > 1.5 and is_background(ordered.recording, ordered.scene):
        errors.notes.append(_COLOURED)
    elif factor > 1.5:
        errors.doubts.append(CORRELATED)
    return errors


def _unexplained_echoes(fitted: Fitted) -> float:
    """The share that the scene leaves of what its direct waves leave. White noise counts for nothing."""
    left, echoes = (fitted.recording.residual(one) for one in (fitted.scene, fitted.scene.with_medium(order=0)))
    return 0.0 if is_white(left) else wave_energy(left) / wave_energy(echoes)


def _from_direct_waves(fitted: Fitted, domain: Domain) -> np.ndarray:
    """The mean square error of `Scene.geometric` if the echoes were matched wrongly, and only direct waves count."""
    recording = fitted.recording
    scene = fitted.scene
    walls = range(scene.offsets().stop, len(scene.vector()))
    direct = polish(recording, scene.with_medium(order=0), domain, iterations=10, tolerance=1.0, held=walls)
    info = information(recording, direct)
    free = uncertainty.Parameters(direct, domain, info.matrix)
    widening = uncertainty.inflation(recording, direct, info, free, is_coarse=True)
    shift = twins.distances(scene, direct)
    return uncertainty.geometric_covariance(info, free, widening, 0.0).cpu().numpy() + np.outer(shift, shift)


def _add_rivals(errors: Errors, ordered: Fitted, start: Start, info: Information) -> bool:
    """Returns whether the array is flat."""
    recording = ordered.recording
    scene = ordered.scene
    domain = start.domain
    own = errors.covariance.copy()
    if (flat := twins.mirrored(recording, scene, domain)) is not None:
        mirror, twin = flat
        for index, spread in enumerate(mirror.spread):
            errors.covariance[center_places(index), center_places(index)] += spread
        errors.alternatives.append(WaveSamples(twin.maps(recording.device), info.statistics.mean, scene.delay))
        errors.doubts.append(mirror.doubt)
        if mirror.is_rival:
            errors.rivals.append((twin, own, recording.score(twin) - recording.score(scene)))
    if (inverse := twins.inverted(recording, scene, domain)) is not None:
        errors.doubts.append(ambiguity.round_array(inverse.centers, inverse.speed, domain))
        errors.rivals.append((inverse, own * (inverse.speed / scene.speed) ** 4, 0.0))
    if start.rivals:
        gaps = np.abs([twins.distances(scene, rival) for rival in start.rivals]).max(0)
        errors.covariance += np.diag(gaps**2 / 4)
        errors.doubts.append(
            ambiguity.other_answer(start.rivals[0].centers, start.rivals[0].speed, domain, len(start.rivals) - 1)
        )
        errors.rivals += [(rival, own, rival.score) for rival in start.rivals]
    return flat is not None


def _label(scene: Scene, index: int) -> str:
    return diagnostics.source_label(index, scene.sources[index].kind)


def _on_bounds(scene: Scene, domain: Domain) -> list[Doubt]:
    doubts = speed_on_bound(scene.speed, domain.speeds)
    for index, part in enumerate(scene.sources):
        label = _label(scene, index)
        doubts += diagnostics.center_on_bound(label, np.array(part.center), domain)
        if part.radius < scene.speed * domain.step:
            doubts.append(Doubt("unresolved", f"The pulse of {label} lasts under two samples: it is unresolved."))
    return doubts
