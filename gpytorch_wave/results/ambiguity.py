"""Other answers that fit just as well, because of where the sensors are."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from ..scene.domain import Domain
from ..scene.hypothesis import Hypothesis
from ..scene.recording import Recording
from .doubts import Doubt

_TIE = 4.0  # log likelihoods closer than this do not decide
_FLAT = 1e-3  # of the array's size


@dataclass(frozen=True)
class Ambiguity:
    """A warning, and the other answer.

    Attributes:
        twin: The other answer. For a flat array it has the same sources, in order, and the same waveforms.
        spread: For each source, what to add to the covariance of its centre, (sources, 3, 3).
    """

    doubt: Doubt
    twin: Hypothesis | None = None
    spread: np.ndarray | None = None


def describe(point: np.ndarray | tuple[float, ...]) -> str:
    return "(" + ", ".join(f"{value:.4g}" for value in point) + ")"


def _array_shape(recording: Recording, domain: Domain) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sensors' mean, their principal axes from the thinnest, and their relative spread along each."""
    positions = recording.table.positions.cpu().numpy()
    middle = positions.mean(0)
    variances, axes = np.linalg.eigh((positions - middle).T @ (positions - middle) / len(positions))
    return middle, axes, np.sqrt(variances.clip(0)) / domain.size


def onto_plane(recording: Recording, hypothesis: Hypothesis, domain: Domain) -> tuple[Hypothesis, Domain] | None:
    """For a planar array, the sources moved into its plane, and a domain that holds them there."""
    middle, axes, thickness = _array_shape(recording, domain)
    if thickness[0] >= _FLAT or thickness[1] < _FLAT:
        return None
    sensors, along = (recording.table.positions.cpu().numpy() - middle) / domain.size, axes[:, 1:]

    def moveout_gap(place: np.ndarray, distances: np.ndarray) -> np.ndarray:
        gap = np.linalg.norm(sensors - along @ place, axis=1) - distances
        return gap - gap.mean()

    for index, part in enumerate(hypothesis.components):
        # The point straight below would shift the arrivals against each other, by more than a sharp pulse allows.
        old = (part.center - middle) / domain.size
        place = least_squares(moveout_gap, old @ along, args=(np.linalg.norm(sensors - old, axis=1),)).x
        center = middle + domain.size * along @ place
        if not domain.allows(center, hypothesis.speed):
            return None
        hypothesis = hypothesis.with_component(index, center=tuple(center.tolist()))
    return hypothesis, replace(domain, pinned=axes[:, 0])


def flat_array(recording: Recording, hypothesis: Hypothesis, domain: Domain) -> Ambiguity | None:
    """The angle about a line of sensors, or the side of a plane of them, unless the region settles it."""
    middle, axes, thickness = _array_shape(recording, domain)
    score = recording.score(hypothesis)
    for blind in (3, 2, 1):  # how many directions the array lacks
        projector = axes[:, :blind] @ axes[:, :blind].T
        offsets = np.array([projector @ (part.center - middle) for part in hypothesis.components])
        twin, spread, is_flat = hypothesis, np.zeros((len(offsets), 3, 3)), thickness[blind - 1] < _FLAT
        for index, (part, offset) in enumerate(zip(hypothesis.components, offsets, strict=True)):
            image = tuple((part.center - 2 * offset).tolist())
            if is_flat:
                is_open = _leaves_room(np.array(part.center), offset, axes[:, :blind], domain)
            else:  # nearly flat: the data decide
                is_open = thickness[blind - 1] < 0.05 and math.hypot(*offset) > part.radius / 4
                is_open = is_open and domain.allows(np.array(image), hypothesis.speed)
                is_open = is_open and recording.score(hypothesis.with_component(index, center=image)) > score - _TIE
            if is_open:
                twin, spread[index] = twin.with_component(index, center=image), (offset @ offset) * projector
        if twin is not hypothesis:
            distances = ", ".join(f"{distance:.4g}" for distance in np.linalg.norm(offsets, axis=1))
            mirrors = ", ".join(describe(part.center) for part in twin.components)
            lead = (
                "Three sensors always lie in a plane"
                if len(recording.table.positions) == 3
                else "The sensors lie in a plane"
            )
            message = {
                3: "There is only one sensor position, so neither a direction nor the speed can be determined.",
                2: f"The sensors lie on a line, so the angle of a source around it cannot be determined; only "
                f"its place along the line and its distance from it ({distances}) can.",
                1: f"{lead}, so the side of it that a source is on cannot be determined: the mirror image "
                f"{mirrors} fits as well. Give a region on one side.",
            }[blind]
            if blind == 1 and np.abs(offsets).max() < _FLAT * domain.size:
                message = (
                    f"{lead}, and the sources fit in it: their side of it and distance from it are not determined."
                )
            return Ambiguity(Doubt("flat_array", message), twin, spread)
    return None


def _leaves_room(center: np.ndarray, offset: np.ndarray, blind_axes: np.ndarray, domain: Domain) -> bool:
    """Whether the region holds other centres at the same distances from all sensors."""
    low, high = domain.region + np.array([[-1], [1]]) * 1e-9 * domain.size
    if blind_axes.shape[1] == 1:
        is_pinned = np.abs(blind_axes[:, 0]) @ (domain.region[1] - domain.region[0]) < _FLAT * domain.size
        images = np.zeros((0, 3)) if is_pinned else center - 2 * offset[None]
    else:
        sideways = np.cross(np.cross(blind_axes[:, 0], blind_axes[:, 1]), offset)
        angles = np.radians(np.arange(5, 360, 5))[:, None]
        images = center - offset + np.cos(angles) * offset + np.sin(angles) * sideways
    return bool(((images >= low) & (images <= high)).all(1).any())


def inverted(recording: Recording, hypothesis: Hypothesis, domain: Domain) -> tuple[Hypothesis, bool] | None:
    """For one source and sensors on a sphere or circle: the twin across it, and whether that lies outside.

    A point and its inverse in a sphere have proportional distances to all of the sphere's points, so with
    a speed in the same proportion they give the same traces.
    """
    positions = (recording.table.positions.cpu().numpy() - domain.middle) / domain.size
    if len(hypothesis.components) != 1 or len(positions) < 4 or domain.speed_known:
        return None
    mean = positions.mean(0)
    squares = ((positions - mean) ** 2).sum(1)
    middle = mean + np.linalg.lstsq(2 * (positions - mean), squares - squares.mean(), rcond=_FLAT)[0]
    radii = np.linalg.norm(positions - middle, axis=1)
    (part,) = hypothesis.components
    offset = (part.center - domain.middle) / domain.size - middle
    if radii.std() > _FLAT or not offset.any():
        return None
    ratio = float(radii.mean() / np.linalg.norm(offset))
    center = domain.middle + domain.size * (middle + offset * ratio**2)
    if not domain.allows(center, hypothesis.speed * ratio) or abs(math.log(ratio)) < 0.01:
        return None
    sizes = {name: getattr(part, name) * ratio for name in ("radius", "length", "amplitude")}
    twin = replace(hypothesis.with_component(0, center=tuple(center.tolist()), **sizes), speed=hypothesis.speed * ratio)
    return twin, ratio > 1


def round_array(recording: Recording, hypothesis: Hypothesis, domain: Domain) -> Ambiguity | None:
    found = inverted(recording, hypothesis, domain)
    if found is None:
        return None
    return Ambiguity(
        Doubt(
            "round_array",
            "The sensors lie on a sphere or circle, so inside and outside cannot be told apart without the speed: "
            f"a source at {describe(found[0].components[0].center)} with speed {found[0].speed:.4g} fits as well. "
            "Bound the speed or give a region.",
        )
    )


def rival(recording: Recording, best: Hypothesis, others: list[Hypothesis]) -> Ambiguity | None:
    """Another route of the search that ended about as high, with different distances to the sensors."""
    positions = recording.table.positions.cpu().numpy()

    def differs(other: Hypothesis) -> bool:
        for part in best.components:
            own = np.linalg.norm(positions - part.center, axis=1)
            gaps = [np.abs(np.linalg.norm(positions - p.center, axis=1) - own).max() for p in other.components]
            if min(gaps) > part.radius / 2:
                return True
        return False

    for other in others:
        if len(other.components) == len(best.components) and other.score > best.score - _TIE and differs(other):
            centers = ", ".join(describe(part.center) for part in other.components)
            sentence = f"Another answer fits about as well: speed {other.speed:.4g}, centres {centers}."
            return Ambiguity(Doubt("rival", sentence), other)
    return None


def distances(hypothesis: Hypothesis, other: Hypothesis) -> np.ndarray:
    """The gaps in `Hypothesis.geometric`, with each source matched to the other's nearest."""
    gaps = [math.log(other.speed / hypothesis.speed), other.delay - hypothesis.delay]
    for part in hypothesis.components:
        gaps += min(
            (np.subtract(p.center, part.center).tolist() for p in other.components), key=lambda g: math.hypot(*g)
        )
    return np.array(gaps)
