"""The time step and the speeds on a grid: all that a run needs to know of its medium."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .grid import Grid
from .speed_map import SpeedMap, require_positive_speeds

COURANT = 0.575
_CHUNK_NODES = 1 << 20


class Scheme(NamedTuple):
    """A stable leapfrog scheme.

    Attributes:
        travel: The distance that the fastest wave may cover in a step.
        time_step: In float64 on the CPU.
        relative: On the nodes, the squared share of `travel` that the wave covers there. None if it is uniform.
    """

    travel: float
    time_step: Tensor
    relative: Tensor | None

    @classmethod
    def uniform(cls, grid: Grid, courant: float, speed: Tensor) -> "Scheme":
        """The step shrinks as the speed grows, so the speed enters only here and the time loop is free of it."""
        travel = _stable_travel(grid, courant, float(speed.detach()))
        return cls(travel, travel / speed, None)

    @classmethod
    def varying(cls, grid: Grid, courant: float, speeds: Tensor, duration: float) -> "Scheme":
        """A whole number of steps fills the duration, so the step stays put under a small change of the speeds."""
        fastest = float(speeds.detach().max())
        travel = _stable_travel(grid, courant, fastest)
        steps = duration * fastest / travel
        time_step = duration / math.ceil(steps) if 1 < steps < math.inf else travel / fastest
        relative = (speeds * (time_step / travel)).square()
        return cls(travel, torch.tensor(time_step, dtype=torch.float64, device="cpu"), relative)


def speeds_on(speed: SpeedMap, axes: tuple[Tensor, ...], like: Tensor) -> Tensor:
    """The map on the nodes of three axes, flat, with the dtype and device of `like`."""
    slabs = axes[0].split(max(1, _CHUNK_NODES // (len(axes[1]) * len(axes[2]))))
    speeds = torch.cat([speed(torch.cartesian_prod(slab, *axes[1:])).to(like) for slab in slabs])
    require_positive_speeds(speeds)
    return speeds


def _stable_travel(grid: Grid, courant: float, speed: float) -> float:
    """Return the distance that the wave covers in one step, or raise if that step is unstable."""
    if not courant > 0:
        raise ValueError(f"courant must be positive; got {courant}")
    finest = min(grid.spacings)
    unit = finest * grid.stencil.step_share
    limit = grid.stencil.stability / math.hypot(*(unit / spacing for spacing in grid.spacings))
    if courant >= limit:
        raise ValueError(
            f"the time step {courant * unit / speed:.4g} (courant {courant:g}) is unstable: at spacing "
            f"{finest:.4g} and speed {speed:g} it must be below {limit * unit / speed:.4g} "
            f"(courant {limit:.4f})"
        )
    return courant * unit
