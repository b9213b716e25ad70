"""The grid of a simulation, and interpolation on it in space and time."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .stencils import STENCILS, Stencil


@dataclass(frozen=True, eq=False)
class Grid:
    """Nodes that fill a box in two or three dimensions, its faces included.

    Fields are stored with `margin` more layers around the box. The walls set the outermost, the ghosts.
    """

    box: Tensor
    cells: tuple[int, ...]
    margin: int
    stencil: Stencil = STENCILS[2]

    @classmethod
    def covering(cls, box: Tensor, spacing: float, margin: int, stencil: Stencil = STENCILS[2]) -> "Grid":
        """Return the coarsest grid whose spacing along each axis is at most `spacing`."""
        if not 0 < spacing < math.inf:
            raise ValueError(f"spacing must be positive and finite; got {spacing}")
        sides = (box[1] - box[0]).tolist()
        # The slack keeps a side of 230 spacings, give or take rounding, at 230 cells.
        cells = tuple(math.ceil(min(side / spacing, 1e30) * (1 - 1e-7)) for side in sides)
        fewest = max(stencil.support, 2 * stencil.reach + 1)
        if min(cells) < fewest:
            raise ValueError(
                f"spacing {spacing:g} is too coarse: the box's shortest side, {min(sides):g}, "
                f"needs at least {fewest} cells"
            )
        return cls(box, cells, margin, stencil)

    @property
    def spacings(self) -> list[float]:
        return [side / n for side, n in zip((self.box[1] - self.box[0]).tolist(), self.cells, strict=True)]

    @property
    def shape(self) -> tuple[int, ...]:
        """Nodes along each axis, within the box."""
        return tuple(n + 1 for n in self.cells)

    @property
    def padded_shape(self) -> tuple[int, ...]:
        return tuple(n + 1 + 2 * self.margin for n in self.cells)

    def axes(self, like: Tensor) -> tuple[Tensor, ...]:
        """Return the nodes' x, y and z coordinates, with the dtype and device of `like`."""
        return tuple(
            torch.linspace(low, high, n, dtype=torch.float64, device="cpu").to(like)
            for (low, high), n in zip(self.box.T.tolist(), self.shape, strict=True)
        )

    def inside(self, block: Tensor) -> Tensor:
        """Return the view of padded fields, (..., *padded shape), that lies within the box."""
        for axis, count in enumerate(self.shape, start=-len(self.cells)):
            block = block.narrow(axis, self.margin, count)
        return block

    def require_inside(self, points: Tensor, name: str = "sensor") -> None:
        """Raise if a point is outside the box by more than rounding."""
        slack = 2 * torch.finfo(points.dtype).eps * self.box.abs().amax(dim=0)
        places = points.cpu().double()
        outside = ((places < self.box[0] - slack) | (places > self.box[1] + slack)).any(dim=1)
        if outside.any():
            first = int(outside.nonzero()[0])
            raise ValueError(
                f"{int(outside.sum())} {name}(s) lie outside the box from {self.box[0].tolist()} to "
                f"{self.box[1].tolist()}; the first is {name} {first}, at {places[first].tolist()}"
            )

    def interpolation(self, points: Tensor, halve_faces: bool = False) -> tuple[Tensor, Tensor]:
        """Return flat indices and weights, each (q, support ** dimensions), of Lagrange interpolation within the box.

        With `halve_faces`, each weight is divided by the share of its node's cell that lies in the box.
        """
        support = self.stencil.support
        offsets = torch.arange(support, device="cpu")
        index = torch.zeros(len(points), 1, dtype=torch.long, device="cpu")
        weights = torch.ones_like(index, dtype=torch.float64)
        for axis, offset in enumerate((points.cpu().double() - self.box[0]).T):
            place = offset / self.spacings[axis]
            first = (place.detach().floor().long() + 1 - support // 2).clamp(0, self.cells[axis] + 1 - support)
            nodes = first[:, None] + offsets
            lagrange = _lagrange_weights(place - first, support)
            if halve_faces:
                lagrange = lagrange * (1 + (nodes % self.cells[axis] == 0))
            index = (index[:, :, None] * self.padded_shape[axis] + nodes[:, None] + self.margin).flatten(1)
            weights = (weights[:, :, None] * lagrange[:, None]).flatten(1)
        return index, weights


def _lagrange_weights(places: Tensor, count: int) -> Tensor:
    """Those of the nodes 0, 1, ..., count − 1, shape (len(places), count)."""
    nodes = torch.arange(count, device=places.device)
    gaps = nodes[:, None] - nodes
    factors = (places[:, None, None] - nodes) / gaps.where(gaps != 0, 1)
    return factors.where(gaps != 0, 1).prod(dim=2)


def time_interpolation(steps: Tensor) -> tuple[Tensor, Tensor]:
    """Return time levels and weights, each (N, 4), that give a field after fractional numbers of steps.

    The Catmull–Rom spline has a continuous slope, so gradients in the speed and the times do not jump.
    """
    whole = steps.detach().floor()
    x = (steps - whole)[:, None]
    spline = steps.new_tensor([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2
    weights = spline[0] + x * (spline[1] + x * (spline[2] + x * spline[3]))
    # There is no level -1: take it from the parabola through levels 0, 1 and 2.
    folded = weights + weights[:, :1] * steps.new_tensor([-1, 3, -3, 1])
    levels = whole.long()[:, None] + torch.arange(-1, 3, device=steps.device)
    return levels.clamp(min=0), torch.where(whole[:, None] == 0, folded, weights)
