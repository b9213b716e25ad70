"""The covariance of a radial fit's geometry, its rivals, and the doubts that follow from them."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..models.posterior import WaveSamples
from ..results import ambiguity, diagnostics, uncertainty
from ..results.doubts import CORRELATED, Doubt, speed_on_bound
from ..scene.domain import Domain
from ..scene.hypothesis import DELAY, SPEED, Hypothesis, center_places
from ..scene.information import Information, information
from ..scene.kinds import Source
from ..scene.recording import Fitted
from ..scene.residuals import is_background, redundancy
from ..search import twins
from ..search.search import evidence_for_sources, price_of_source
from ..search.sensor_errors import SensorErrors
from ..search.start import Start

_REFIT_ROWS = 300_000  # beyond this many rows, the priors' own uncertainty no longer shows in the bands
_COLOURED = "The noise is coloured. The standard errors allow for that; the bands do not."


@dataclass
class Errors:
    """The uncertainty of a hypothesis.

    Attributes:
        covariance: That of `Hypothesis.geometric`, wide enough to reach the rivals.
        alternatives: As in `WavePosterior`.
        rivals: Each with its own covariance, and its log likelihood above the best one's.
    """

    covariance: np.ndarray
    alternatives: list[WaveSamples]
    doubts: list[Doubt]
    notes: list[str]
    rivals: list[tuple[Hypothesis, np.ndarray, float]]


def sources_of(hypothesis: Hypothesis, covariance: np.ndarray, middle: Tensor) -> list[Source]:
    sources = []
    for index, part in enumerate(hypothesis.components):
        block = middle.new_tensor(covariance[center_places(index), center_places(index)])
        source = Source(part.kind, middle.new_tensor(part.center), part.radius, block.diagonal().clamp_min(0).sqrt())
        sources.append(source._seen_from(middle, block))
    return sources


def standard_errors(
    whole: Fitted, ordered: Fitted, start: Start, sensors: SensorErrors | None, info: Information
) -> Errors:
    recording, hypothesis, domain = whole.recording, whole.hypothesis, start.domain
    free = uncertainty.Parameters(hypothesis, domain, info.matrix)
    ordered_info = info if ordered is whole else information(ordered.recording, ordered.hypothesis)
    local = uncertainty.geometric_covariance(
        info, free, uncertainty.inflation(ordered.recording, ordered.hypothesis, ordered_info, free)
    )
    local = local if sensors is None else local + local.new_tensor(sensors.covariance)
    errors = Errors(local.cpu().numpy().copy(), uncertainty.geometric_alternatives(hypothesis, info, local), [], [], [])
    if recording.count <= _REFIT_ROWS:
        errors.alternatives += uncertainty.prior_alternatives(recording, hypothesis)
        errors.alternatives += uncertainty.variant_alternatives(recording, hypothesis, start.variants)

    own = errors.covariance.copy()
    is_flat = _add_rivals(errors, ordered, start, info)
    errors.doubts += _on_bounds(hypothesis, domain)
    if domain.delay is None and not any(part.marks_start for part in hypothesis.components):
        errors.covariance[DELAY, DELAY] += (hypothesis.components[0].radius / hypothesis.speed / 2) ** 2
        errors.notes.append(diagnostics.LOOSE_DELAY)

    factor = redundancy(ordered.recording, ordered.hypothesis)
    is_real = [gain > price_of_source(recording.count) for gain in evidence_for_sources(recording, hypothesis, factor)]
    for index in (index for index, real in enumerate(is_real) if not real):
        errors.doubts.append(diagnostics.faint_source(_label(hypothesis, index)))
        np.fill_diagonal(errors.covariance[center_places(index), center_places(index)], np.inf)
    if not any(is_real):
        errors.covariance[[SPEED, DELAY], [SPEED, DELAY]] = np.inf
        return errors
    errors.doubts += diagnostics.loose_speed(np.sqrt(own[SPEED, SPEED]))
    for index, part in enumerate(hypothesis.components):
        places = np.r_[SPEED, DELAY, center_places(index)]
        block, center = own[np.ix_(places, places)], np.array(part.center)
        errors.doubts += diagnostics.loose_place(_label(hypothesis, index), center, block, domain, part.radius, is_flat)
    if factor > 1.5 and is_background(ordered.recording, ordered.hypothesis):
        errors.notes.append(_COLOURED)
    elif factor > 1.5:
        errors.doubts.append(CORRELATED)
    return errors


def _add_rivals(errors: Errors, ordered: Fitted, start: Start, info: Information) -> bool:
    """Returns whether the array is flat."""
    recording, hypothesis, domain, own = ordered.recording, ordered.hypothesis, start.domain, errors.covariance.copy()
    if (flat := twins.mirrored(recording, hypothesis, domain)) is not None:
        mirror, twin = flat
        for index, spread in enumerate(mirror.spread):
            errors.covariance[center_places(index), center_places(index)] += spread
        errors.alternatives.append(WaveSamples(twin.maps(recording.device), info.statistics.mean, hypothesis.delay))
        errors.doubts.append(mirror.doubt)
        errors.rivals += [(twin, own, recording.score(twin) - recording.score(hypothesis))] * mirror.is_rival
    if (inverse := twins.inverted(recording, hypothesis, domain)) is not None:
        errors.doubts.append(ambiguity.round_array(inverse.centers, inverse.speed, domain))
        errors.rivals.append((inverse, own * (inverse.speed / hypothesis.speed) ** 4, 0.0))
    if start.rivals:
        gaps = np.abs([twins.distances(hypothesis, rival) for rival in start.rivals]).max(0)
        errors.covariance += np.diag(gaps**2 / 4)
        errors.doubts.append(
            ambiguity.other_answer(start.rivals[0].centers, start.rivals[0].speed, domain, len(start.rivals) - 1)
        )
        errors.rivals += [(rival, own, rival.score) for rival in start.rivals]
    return flat is not None


def _label(hypothesis: Hypothesis, index: int) -> str:
    return diagnostics.source_label(index, hypothesis.components[index].kind)


def _on_bounds(hypothesis: Hypothesis, domain: Domain) -> list[Doubt]:
    doubts = speed_on_bound(hypothesis.speed, domain.speeds)
    for index, part in enumerate(hypothesis.components):
        label = _label(hypothesis, index)
        doubts += diagnostics.center_on_bound(label, np.array(part.center), domain)
        if part.radius < hypothesis.speed * domain.step:
            doubts.append(Doubt("unresolved", f"The pulse of {label} lasts under two samples: it is unresolved."))
    return doubts
