"""First values for the walls' shifts and factors, by matching pursuit (Mallat and Zhang 1993) of their first echoes."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...scene.media import Walls

_MOST_SHIFTS = 30  # of a wall, on each side


def scanned_walls(walls: Walls, residual: Tensor, echoes: Callable[[int, Tensor], Tensor], spacing: float) -> Walls:
    """The walls with the shift and the factor, for each in turn, whose first echo matches the residual best.

    Args:
        residual: What the direct sound leaves, over its noise, (n,).
        echoes: From a wall's index and some shifts (k,) to the echoes (k, n) of a rigid wall there, in those units.
        spacing: The distance between the shifts that are tried.
    """
    _, _, deviations, low, high = (column.reshape(2, -1) for column in walls.unknowns())
    found = np.zeros_like(deviations)
    for index in range(len(walls.stated)):
        count = min(math.ceil(high[0, index] / spacing), _MOST_SHIFTS)
        shifts = torch.linspace(-1, 1, 2 * count + 1).to(residual) * high[0, index]
        trials = echoes(index, shifts)
        overlap = trials @ residual
        power = trials.square().sum(1)
        factors = (overlap / (power + deviations[1, index] ** -2)).clamp(low[1, index], high[1, index])
        best = (factors * (2 * overlap - factors * power) - (shifts / deviations[0, index]).square()).argmax()
        residual = residual - factors[best] * trials[best]
        found[:, index] = float(shifts[best]), float(factors[best])
    return walls.with_unknowns(found.flatten())
