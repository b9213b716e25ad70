"""What there is to say about the walls of a fit."""

import numpy as np
from torch import Tensor

from ..scene.media.walls import FARTHEST_SHIFT, SLACK, Walls
from .doubts import SUSPECTS, Doubt

_UNHEARD = 0.7  # of the prior's width: a standard error beyond this has gained under half of its precision from data
_WEAK = 0.5  # of the variance


def outside(walls: Walls, centers: Tensor) -> list[Doubt]:
    """A misfit, if any of the `centers` (sources, 3) has left the room."""
    if walls.holds(centers).all():
        return []
    sentence = "A source lies outside the walls: the model does not fit, so no standard errors are given."
    return [Doubt("misfit", f"{sentence} Check the walls. {SUSPECTS}")]


def moved(walls: Walls) -> list[Doubt]:
    """A doubt about the walls that have gone as far as they may."""
    far = np.flatnonzero(np.abs(walls.shifts) > 0.96 * FARTHEST_SHIFT * SLACK * walls.size)
    if not len(far):
        return []
    sentence = f"Wall(s) {_listed(far)} moved by over 1% of the room's size, which is as far as they are searched for."
    return [Doubt("wall_moved", f"{sentence} Check their places and the speed.")]


def weak_echoes(explained: float) -> list[Doubt]:
    """A doubt if the sources and their images leave most of the sound, and what they leave is waves."""
    if explained >= _WEAK:
        return []
    sentence = f"The sources and their mirror images explain only {explained:.0%} of the early sound."
    return [Doubt("weak_echoes", f"{sentence} The walls may be misplaced, or the room far from ideal.")]


def notes(walls: Walls, errors: np.ndarray) -> list[str]:
    """`errors` are the standard errors of the walls' unknowns."""
    found = []
    if len(unheard := np.flatnonzero(errors[: len(walls.stated)] > _UNHEARD * SLACK * walls.size)):
        found.append(f"No clear echo came from wall(s) {_listed(unheard)}, so little was learned of them.")
    if walls.order is not None:
        found.append(f"Mirror images carry the first {walls.order} reflections, and no more.")
    return found


def _listed(indices: np.ndarray) -> str:
    return ", ".join(map(str, indices))
