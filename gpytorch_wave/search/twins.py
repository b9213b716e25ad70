"""Other hypotheses that fit as well as the best one."""

import math
from dataclasses import replace

import numpy as np

from ..results.ambiguity import Mirror, flat_array, inverse_in_sphere
from ..scene.domain import Domain
from ..scene.hypothesis import Hypothesis
from ..scene.recording import Recording

_TIE = 4.0  # log likelihoods closer than this do not decide


def mirrored(recording: Recording, hypothesis: Hypothesis, domain: Domain) -> tuple[Mirror, Hypothesis] | None:
    """The sources across a flat array. They keep their order and their waveforms."""
    score = recording.score(hypothesis)

    def is_tie(index: int, image: np.ndarray) -> bool:
        part, moved = hypothesis.components[index], hypothesis.with_component(index, center=tuple(image.tolist()))
        return math.dist(part.center, image) > part.radius / 2 and recording.score(moved) > score - _TIE

    mirror = flat_array(recording.table.positions.cpu().numpy(), hypothesis.centers, domain, is_tie)
    if mirror is None:
        return None
    for index, image in enumerate(mirror.images):
        hypothesis = hypothesis.with_component(index, center=tuple(image.tolist()))
    return mirror, hypothesis


def inverted(recording: Recording, hypothesis: Hypothesis, domain: Domain) -> Hypothesis | None:
    """One source's twin across a sphere or circle of sensors. The outer of the two has the higher speed."""
    if len(hypothesis.components) != 1 or domain.speed_known:
        return None
    (part,) = hypothesis.components
    if (found := inverse_in_sphere(recording.table.positions.cpu().numpy(), np.array(part.center))) is None:
        return None
    center, ratio = found
    if not domain.allows(center, hypothesis.speed * ratio):
        return None
    sizes = {name: getattr(part, name) * ratio for name in ("radius", "length", "amplitude")}
    return replace(hypothesis.with_component(0, center=tuple(center.tolist()), **sizes), speed=hypothesis.speed * ratio)


def other_optima(recording: Recording, best: Hypothesis, others: list[Hypothesis]) -> list[Hypothesis]:
    """The routes of the search that ended about as high, each with its own distances to the sensors.

    Their scores count from that of `best`.
    """
    positions, kept = recording.table.positions.cpu().numpy(), [best]

    def differ(first: Hypothesis, second: Hypothesis) -> bool:
        own, other = (np.linalg.norm(positions - one.centers[:, None], axis=-1) for one in (first, second))
        gaps = np.abs(own[:, None] - other).max(-1).min(1)
        return any(gap > part.radius / 2 for gap, part in zip(gaps, first.components, strict=True))

    for other in sorted(others, key=lambda one: -one.score):
        is_close = len(other.components) == len(best.components) and other.score > best.score - _TIE
        if is_close and all(differ(one, other) for one in kept):
            kept.append(other)
    return [replace(one, score=one.score - best.score) for one in kept[1:]]


def distances(hypothesis: Hypothesis, other: Hypothesis) -> np.ndarray:
    """The gaps in `Hypothesis.geometric`, with each source matched to the other's nearest."""
    gaps = other.centers - hypothesis.centers[:, None]
    nearest = gaps[np.arange(len(gaps)), np.linalg.norm(gaps, axis=-1).argmin(1)]
    return np.concatenate([[math.log(other.speed / hypothesis.speed), other.delay - hypothesis.delay], nearest.ravel()])
