"""Waves from a centre, delayed as the first arrivals through a map of speeds or a wind are."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from ..._storable import storable
from ...simulation.first_arrivals import Rays
from ..features import Basis


@storable("flow")
@dataclass(frozen=True, eq=False)
class Flow:
    """A uniform wind, whose velocity over the wave's speed is `mach`, (3,)."""

    mach: Tensor
    dimensions: int = 3

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Flow) and (self.mach is other.mach or self.mach.equal(other.mach))

    def __hash__(self) -> int:
        return self.dimensions

    def stretch(self, sources: Tensor, places: Tensor) -> Tensor:
        """The time between the two, (..., 3), over that in still air. The front is a sphere that drifts downwind."""
        rays = places - sources
        mach = self.mach.to(rays)
        downwind = rays @ mach / rays.square().sum(-1).clamp_min(1e-300).sqrt()
        return 1 / (downwind + (1 - mach @ mach + downwind.square()).sqrt())


Stretching = Rays | Flow


def refracted_rows(rays: Stretching, x: Tensor, center: Tensor) -> tuple[Tensor, Tensor]:
    """The rows (..., n, 4) moved to where one speed would bring the wave at that time, and factors (..., n, 1).

    Those undo the change in the wave's spreading. `center` is (..., 1, 3).
    """
    if x.dim() == center.dim() == 2 and not x.requires_grad and len(x):  # the rows of a trace share their place
        is_new = functional.pad((x[1:, :3] != x[:-1, :3]).any(dim=1), (1, 0), value=True)
        stretch = rays.stretch(center, x[is_new, :3])[is_new.cumsum(0) - 1, None]
    else:
        stretch = rays.stretch(center, x[..., :3]).unsqueeze(-1)
    places = center + stretch * (x[..., :3] - center)
    return torch.cat([places, x[..., 3:].expand(*places.shape[:-1], -1)], dim=-1), stretch ** (
        (rays.dimensions - 1) / 2
    )


@storable("refracted")
@dataclass(frozen=True)
class RefractedBasis(Basis):
    """The waves of `inner`, whose centre is in the last row of the geometry, along these `rays`."""

    inner: Basis
    rays: Stretching

    def inside_mirrors(self, change: Callable[[Basis], Basis]) -> Basis:
        return replace(self, inner=self.inner.inside_mirrors(change))

    def rank(self, root: Tensor) -> int:
        return self.inner.rank(root)

    def combine_width(self, root: Tensor) -> int:
        return self.inner.combine_width(root) + 32

    def features(self, x: Tensor, geometry: Tensor, root: Tensor, rate: bool) -> Tensor:
        rows, factors = refracted_rows(self.rays, x, geometry[..., -1:, :3])
        return factors * self.inner.features(rows, geometry, root, rate)

    def combine(self, x: Tensor, geometry: Tensor, root: Tensor, weights: Tensor, rate: bool) -> Tensor:
        rows, factors = refracted_rows(self.rays, x, geometry[..., -1:, :3])
        return factors * self.inner.combine(rows, geometry, root, weights, rate)

    def emitted(self, times: Tensor, geometry: Tensor, root: Tensor, weights: Tensor) -> Tensor:
        return self.inner.emitted(times, geometry, root, weights)
