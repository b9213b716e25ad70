"""How far a located source may be from where it is reported."""

from dataclasses import dataclass

import numpy as np

from ..scene.directions import angle_errors, angles_between
from ..scene.sensors import typical_timing_error
from .location import Location
from .paths import LEVEL, SLOWNESS, Paths
from .regression import InlierFit

_FARTHEST = 4.0  # standard errors


@dataclass(frozen=True)
class Spread:
    """Errors of a trial, as the columns of a root of its covariance, in the units of `Paths`.

    Attributes:
        root: (6, k).
        turn: The root mean square error of the direction from the middle of the sensors, in radians.
        angles: The standard errors of that direction's azimuth and elevation, (2,).
        others: The trials one standard error away, on both sides in each direction.
    """

    root: np.ndarray
    turn: float
    angles: np.ndarray
    others: list[np.ndarray]


def spread(found: Location, one: InlierFit, influences: np.ndarray | None = None) -> Spread:
    """The errors of `one`, which is the best fit or a rival.

    Args:
        influences: Parts (q, k) of the picks' errors that are independent of each other, such as those of separate
            bands. They reveal errors that sensors share, which no residual can.
    """
    paths = found.paths
    whiten = one.whiten(one.sizes.cautious)
    scales = paths.scales(one.trial)
    scales[SLOWNESS] = scales[SLOWNESS] or paths.slowness_error
    slopes = paths.whitened(one.trial, one.targets, whiten)[1]
    root = _root(slopes, scales)
    unseen = [] if found.shared_errors is None else [found.shared_errors]
    if found.spare > 0 and not found.is_checked:
        unseen.append(typical_timing_error(found.crossing) * np.eye(len(one.used)))
    if influences is not None or unseen:
        to_moves = root.T @ slopes[: len(whiten)].T @ whiten[:, : len(one.used)]
        wider = root if influences is None else _widened(root, to_moves @ influences)
        if unseen:
            wider = np.linalg.qr(np.hstack([wider, root @ to_moves @ np.hstack(unseen)]).T)[1].T
        narrow, wide = (np.linalg.norm(own[:3], 2) + 1e-300 for own in (root, wider))
        root = wider
        whiten = whiten * (narrow / wide)
    root, valley, others = _along_the_valley(paths, one, whiten, root)
    others += [one.trial + sign * column for column in root.T if column[:LEVEL].any() for sign in (1, -1)]
    middle = paths.sensors.mean(0)
    ray = one.trial[:3] - middle
    turn = np.square(np.cross(root[:3].T, ray)).sum() / max(ray @ ray, 1e-300) ** 2
    turn += max((angle(ray, point[:3] - middle) / height for point, height in valley), default=0.0) ** 2
    angles = np.square(angle_errors(ray, root[:3] @ root[:3].T))
    angles += np.max(
        [0 * angles, *(np.square(angles_between(ray, at[:3] - middle) / height) for at, height in valley)], 0
    )
    moves = [(point - one.trial) / height for point, height in valley]
    if moves:
        longest = max(moves, key=lambda move: move[:3] @ move[:3])
        root = np.column_stack([root, np.abs(moves).max(0) * np.where(longest < 0, -1, 1)])
    if one is found.best:  # whether a sensor is an outlier is uncertain too
        weighed = [(other, np.exp(other.log_evidence - one.log_evidence)) for other in found.fits[1:]]
        for other, weight in (pair for pair in weighed if pair[1] > 0.01):
            move = np.sqrt(min(3 * weight, 1)) * (other.trial - one.trial)
            own = _root(paths.whitened(other.trial, other.targets, other.whiten(other.sizes.cautious))[1], scales)
            own = own * np.sqrt(weight / (1 + weight)) * (other.used.sum() > one.used.sum() and not moves)
            root = np.column_stack([root, move, own])
            turn = turn + angle(ray, ray + move[:3]) ** 2
            angles += np.square(angles_between(ray, ray + move[:3]))
    return Spread(root, float(min(np.sqrt(turn), np.pi)), np.sqrt(angles).clip(max=np.pi), others)


def angle(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.arctan2(np.linalg.norm(np.cross(first, second)), first @ second))


def _root(slopes: np.ndarray, scales: np.ndarray) -> np.ndarray:
    # The prior is only there to keep blind directions finite; the valley says how far they really go.
    _, values, directions = np.linalg.svd(np.vstack([slopes * scales, 0.3 * np.eye(6)]), full_matrices=False)
    return scales[:, None] * directions.T / values


def _widened(root: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """`root`, stretched in the directions in which `moves` (6, k), in its standard errors, add up to more than one."""
    turns, excess, _ = np.linalg.svd(moves)
    return root @ (turns * np.maximum(np.pad(excess, (0, len(turns) - len(excess))), 1))


def _along_the_valley(
    paths: Paths, one: InlierFit, whiten: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, list[tuple[np.ndarray, float]], list[np.ndarray]]:
    """Replace the centre's weakest direction by a walk along it, if the misfit is not quadratic there.

    Range from a compact array, and height over a flat one, are like that. Returns the root without that
    direction; the points that the picks allow, each with its distance in standard errors (two or more); and the
    point on each side that is one standard error away.
    """
    directions, sizes, turns = np.linalg.svd(root[:3])
    reach = float(paths.scales(one.trial)[:3].max())
    if sizes[0] < 0.003 * reach:
        return root, [], []
    column = root @ turns[0]
    held = np.append(directions[:, 0], np.zeros(3))
    farthest = max(np.abs(paths.bounds[:, :3] - one.trial[:3]).max() * np.sqrt(3) / sizes[0], 1)
    steps = np.geomspace(min(0.5, 0.01 * reach / sizes[0]), min(farthest, 1e4), 28)
    starts = (one.trial + np.concatenate([steps, -steps])[:, None] * column).clip(*paths.bounds)
    starts[:, SLOWNESS] = starts[:, SLOWNESS].clip(one.trial[SLOWNESS] - 1, one.trial[SLOWNESS] + 1)
    points, costs = paths.descend(np.vstack([one.trial, starts]), one.targets, whiten, held)
    heights = np.sqrt((costs[1:] - costs[0]).clip(0)).reshape(2, -1)
    valley = []
    ends = []
    for side, own in zip(points[1:].reshape(2, -1, 6), heights, strict=True):
        count = int(np.argmax(np.append(own, np.inf) > _FARTHEST))
        valley += [(point, max(height, 2.0)) for point, height in zip(side[: count + 1], own, strict=False)]
        ends.append(side[np.abs(own[: count + 1] - 1).argmin()])
    return root @ turns[1:].T, valley, ends
