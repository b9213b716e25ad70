"""Different answers that fit equally well, and the layouts of sensors that always have them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._storable import storable
from ..scene.domain import Domain
from ..scene.sources import Source
from .doubts import Doubt

FLAT = 1e-3  # of the array's size


@storable("rival")
@dataclass(frozen=True)
class Rival:
    """Another answer that the data allow.

    Attributes:
        speed: Its wave speed.
        sources: Its sources, with the standard errors that they would have if this answer were the right one.
        log_likelihood: To compare with that of the result.
    """

    speed: float
    sources: list[Source]
    log_likelihood: float


class Mirror(NamedTuple):
    """What a flat array leaves open.

    Attributes:
        images: Each source's mirror image, or its own centre where the side is settled, (sources, 3).
        spread: What to add to the covariance of each centre, (sources, 3, 3).
        is_rival: Whether the images are another answer, inside the region.
    """

    doubt: Doubt
    images: np.ndarray
    spread: np.ndarray
    is_rival: bool


def describe(points: np.ndarray, domain: Domain) -> str:
    """Points to a thousandth of the array's size, which map coordinates need too."""
    decimals = max(0, 3 - math.floor(math.log10(domain.size)))
    return ", ".join("(" + ", ".join(f"{x:z.{decimals}f}" for x in point) + ")" for point in np.atleast_2d(points))


def flat_array(
    positions: np.ndarray, centers: np.ndarray, domain: Domain, is_tie: Callable[[int, np.ndarray], bool] | None = None
) -> Mirror | None:
    """The angle about a line of sensors, or the side of a plane of them, unless the region settles it.

    For an array that is only nearly flat, `is_tie` says whether a source fits about as well at its image.
    """
    middle = positions.mean(0)
    variances, axes = np.linalg.eigh((positions - middle).T @ (positions - middle) / len(positions))
    thickness = np.sqrt(variances.clip(0)) / domain.size
    for blind in (3, 2, 1):  # how many directions the array lacks
        projector = axes[:, :blind] @ axes[:, :blind].T
        offsets = (centers - middle) @ projector
        if thickness[blind - 1] < FLAT:
            is_open = [_leaves_room(*pair, axes[:, :blind], domain) for pair in zip(centers, offsets, strict=True)]
        elif thickness[blind - 1] < 0.05 and is_tie is not None:
            is_open = [domain.holds(image) and is_tie(k, image) for k, image in enumerate(centers - 2 * offsets)]
        else:
            continue
        if any(is_open):
            moves = offsets * np.array(is_open)[:, None]
            images = centers - 2 * moves
            is_apart = np.abs(moves).max() >= FLAT * domain.size
            doubt = Doubt("flat_array", _flat_sentence(blind, len(positions), offsets, images, domain))
            spread = np.square(moves).sum(1)[:, None, None] * projector
            return Mirror(doubt, images, spread, bool(is_apart) and all(map(domain.holds, images)))
    return None


def _flat_sentence(blind: int, count: int, offsets: np.ndarray, images: np.ndarray, domain: Domain) -> str:
    if blind == 3:
        return "There is only one sensor position, so neither a direction nor the speed can be determined."
    if blind == 2:
        distances = ", ".join(f"{distance:.4g}" for distance in np.linalg.norm(offsets, axis=1))
        return (
            "The sensors lie on a line, so the angle of a source around it cannot be determined; only its place "
            f"along the line and its distance from it ({distances}) can."
        )
    lead = "Three sensors always lie in a plane" if count == 3 else "The sensors lie in a plane"
    if np.abs(offsets).max() < FLAT * domain.size:
        return f"{lead}, and the sources fit in it: their side of it and distance from it are not determined."
    return (
        f"{lead}, so the side of it that a source is on cannot be determined: the mirror image "
        f"{describe(images, domain)} fits as well. Give a region on one side."
    )


def _leaves_room(center: np.ndarray, offset: np.ndarray, blind_axes: np.ndarray, domain: Domain) -> bool:
    """Whether the region holds other centres at the same distances from all sensors."""
    if blind_axes.shape[1] == 1:
        has_depth = np.abs(blind_axes[:, 0]) @ (domain.region[1] - domain.region[0]) >= FLAT * domain.size
        return bool(has_depth) and domain.holds(center - 2 * offset)
    sideways = np.cross(np.cross(blind_axes[:, 0], blind_axes[:, 1]), offset)
    angles = np.radians(np.arange(5, 360, 5))[:, None]
    return any(map(domain.holds, center - offset + np.cos(angles) * offset + np.sin(angles) * sideways))


def inverse_in_sphere(positions: np.ndarray, center: np.ndarray) -> tuple[np.ndarray, float] | None:
    """For sensors on a sphere or circle: the twin of `center` across it, and how many times farther it is from each.

    With a speed in the same proportion, the two give the same traces.
    """
    mean = positions.mean(0)
    size = float(np.linalg.norm(np.ptp(positions, axis=0)))
    if len(positions) < 4:
        return None
    squares = np.square(positions - mean).sum(1)
    middle = mean + np.linalg.lstsq(2 * (positions - mean), squares - squares.mean(), rcond=FLAT)[0]
    radii = np.linalg.norm(positions - middle, axis=1)
    offset = center - middle
    if radii.std() > FLAT * size or not offset.any():
        return None
    ratio = float(radii.mean() / np.linalg.norm(offset))
    return (middle + offset * ratio**2, ratio) if abs(math.log(ratio)) > 0.01 else None


def round_array(center: np.ndarray, speed: float, domain: Domain) -> Doubt:
    return Doubt(
        "round_array",
        "The sensors lie on a sphere or circle, so inside and outside cannot be told apart without the speed: a source "
        f"at {describe(center, domain)} with speed {speed:.4g} fits as well. Bound the speed or give a region.",
    )


def other_answer(centers: np.ndarray, speed: float, domain: Domain, more: int = 0) -> Doubt:
    rest = f" So do {more} more; see the rivals." if more else ""
    return Doubt(
        "rival", f"Another answer fits about as well: speed {speed:.4g}, at {describe(centers, domain)}.{rest}"
    )
