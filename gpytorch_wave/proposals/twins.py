"""Other scenes that fit as well as the best one."""

import math
from dataclasses import replace

import numpy as np

from ..results.ambiguity import Mirror, flat_array, inverse_in_sphere
from ..scene.domain import Domain
from ..scene.recording import Recording
from ..scene.scene import Scene

_TIE = 4.0  # log likelihoods closer than this do not decide


def mirrored(recording: Recording, scene: Scene, domain: Domain) -> tuple[Mirror, Scene] | None:
    """The sources across a flat array. They keep their order and their waveforms."""
    if not scene.medium.is_uniform:
        return None
    score = recording.score(scene)

    def is_tie(index: int, image: np.ndarray) -> bool:
        part = scene.sources[index]
        moved = scene.with_source(index, center=tuple(image.tolist()))
        return math.dist(part.center, image) > part.radius / 2 and recording.score(moved) > score - _TIE

    mirror = flat_array(recording.table.positions.cpu().numpy(), scene.centers, domain, is_tie)
    if mirror is None:
        return None
    for index, image in enumerate(mirror.images):
        scene = scene.with_source(index, center=tuple(image.tolist()))
    return mirror, scene


def inverted(recording: Recording, scene: Scene, domain: Domain) -> Scene | None:
    """One source's twin across a sphere or circle of sensors. The outer of the two has the higher speed."""
    if len(scene.sources) != 1 or domain.speed_known or not scene.medium.is_uniform:
        return None
    (part,) = scene.sources
    if (found := inverse_in_sphere(recording.table.positions.cpu().numpy(), np.array(part.center))) is None:
        return None
    center, ratio = found
    if not domain.allows(center, scene.speed * ratio):
        return None
    sizes = {name: getattr(part, name) * ratio for name in ("radius", "length", "amplitude")}
    return scene.with_source(0, center=tuple(center.tolist()), **sizes).with_medium(speed=scene.speed * ratio)


def other_optima(recording: Recording, best: Scene, others: list[Scene]) -> list[Scene]:
    """The routes of the search that ended about as high, each with its own distances to the sensors.

    Their scores count from that of `best`.
    """
    positions = recording.table.positions.cpu().numpy()
    kept = [best]

    def differ(first: Scene, second: Scene) -> bool:
        own, other = (np.linalg.norm(positions - one.centers[:, None], axis=-1) for one in (first, second))
        gaps = np.abs(own[:, None] - other).max(-1).min(1)
        if not best.medium.is_uniform:  # `mirrored` does not report the twins that have the same distances
            gaps = np.linalg.norm(first.centers[:, None] - second.centers, axis=-1).min(1)
        return any(gap > part.radius / 2 for gap, part in zip(gaps, first.sources, strict=True))

    for other in sorted(others, key=lambda one: -one.score):
        is_close = len(other.sources) == len(best.sources) and other.score > best.score - _TIE
        if is_close and all(differ(one, other) for one in kept):
            kept.append(other)
    return [replace(one, score=one.score - best.score) for one in kept[1:]]


def distances(scene: Scene, other: Scene) -> np.ndarray:
    """The gaps in `Scene.geometric`, with each source matched to the other's nearest."""
    gaps = other.centers - scene.centers[:, None]
    nearest = gaps[np.arange(len(gaps)), np.linalg.norm(gaps, axis=-1).argmin(1)]
    shared = [math.log(other.speed / scene.speed), other.delay - scene.delay]
    return np.concatenate([shared, nearest.ravel(), other.medium.unknowns().values - scene.medium.unknowns().values])
