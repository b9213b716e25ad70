"""Radial waves whose waveform is a cubic spline.

Every radial solution is w = [F(ct + r) - F(ct - r)] / 2r for a function F of one variable. Here F is
a sum of B-splines on equal cells over [-R, R] and zero beyond, so a row touches at most eight of them.
"""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ..._storable import storable
from ..chunking import broadcast
from ..features import Basis

# Row k holds the coefficients of 1, u, u², u³ in the k-th B-spline that is alive in a cell.
_CUBICS = [[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]
# Below this fraction of a cell, r is held constant. w is even in r, so that errs by under 1e-7,
# while the difference of the two terms keeps its digits.
_SMALLEST_RADIUS = 1e-3
AT_THE_START = 1e-8
"""The cells before the start within which a causal wave has begun: t − lag − delay is zero only to rounding."""
_NOWHERE = -1e15  # a place, in cells, far outside any spline
_cubics_by_device: dict[torch.device, Tensor] = {}


def cubics(device: torch.device) -> Tensor:
    """The (4, 4) matrix that takes powers of the offset in a cell to B-spline values."""
    if device not in _cubics_by_device:
        with torch.inference_mode(False):
            _cubics_by_device[device] = torch.tensor(_CUBICS, dtype=torch.float64, device=device) / 6
    return _cubics_by_device[device]


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def coefficients_through(cells: int, device: torch.device) -> Tensor:
    """The matrix from values at the 2 `cells` + 1 knots to the B-spline coefficients of their natural spline."""
    size = 2 * cells + 3
    conditions = (np.eye(size, k=-1) + 4 * np.eye(size) + np.eye(size, k=1)) / 6
    conditions[0, :3] = conditions[-1, -3:] = 1, -2, 1
    return torch.tensor(np.linalg.inv(conditions)[:, 1:-1], device=device)


def spline_geometry(center: Tensor, speed: Tensor, extent: Tensor, delay: Tensor) -> Tensor:
    """Pack a centre (..., 3) and c, R and the start time (each (...)) into shape (..., 1, 6)."""
    batch = broadcast(center.shape[:-1], speed.shape, extent.shape, delay.shape)
    sizes = torch.stack(torch.broadcast_tensors(speed.double(), extent.double(), delay.double()), dim=-1)
    parts = [one if one.shape[:-1] == batch else one.expand(*batch, -1) for one in (center.double(), sizes)]
    return torch.cat(parts, dim=-1).unsqueeze(-2)


def locate(x: Tensor, geometry: Tensor, cells: int | Tensor, causal: bool) -> tuple[Tensor, Tensor]:
    """Where each row reads F, in cells from -R, and with what weight. Both have shape (..., 2, n)."""
    columns = x.mT.contiguous()
    center, speed, extent, delay = geometry.mT.split([3, 1, 1, 1], dim=-2)
    places, times = columns.split([3, 1], dim=-2)
    density = cells / extent
    offsets = places - center
    squared = (offsets * offsets).sum(-2, keepdim=True)
    r = squared.clamp_min((_SMALLEST_RADIUS / density.detach()).square()).sqrt()
    sign = 1 - 2 * torch.arange(2, dtype=x.dtype, device=x.device).unsqueeze(-1)
    front = (times - delay) * (speed * density) + cells
    if causal:
        front = front.masked_fill(front < cells - AT_THE_START, _NOWHERE)
    return torch.addcmul(front, r, sign * density), (sign / 2) / r


@storable("spline")
@dataclass(frozen=True)
class SplineBasis(Basis):
    """B-splines for F. The geometry comes from `spline_geometry`; the root has 2 `cells` + 3 rows.

    Attributes:
        cells: The number of cells in [0, R].
        reach: R, if it was chosen to cover the inputs and is not a parameter of the kernel.
        causal: Whether the field is zero before the start, instead of running backwards in time.
        parity: −1 if F is known to be odd and 1 if even. Sums over rows then need only half of the root.
    """

    cells: int
    reach: float | None = None
    causal: bool = False
    parity: int = field(default=0, compare=False)

    @property
    def unread(self) -> int:
        """How many of the root's first rows mirror later ones."""
        return self.cells if self.parity else 0

    def features(self, x: Tensor, geometry: Tensor, root: Tensor, rate: bool) -> Tensor:
        cell, u, weight = self._read(x, geometry)
        if rate:
            return _weighted_splines(cell, _slope_powers(u, weight * (geometry[..., 3:4] / self._step(geometry))), root)
        powers = _powers(u, weight)
        if x.requires_grad:
            # Where r is held constant, w = F′(ct) + r²F‴(ct) / 6 must still get its curvature in space.
            step = self._step(geometry)
            squared = (x[..., :3] - geometry[..., :3]).square().sum(-1).unsqueeze(-2) / step.square()
            is_held = (squared < _SMALLEST_RADIUS**2) & (weight != 0)
            powers[3] = powers[3] + (squared - squared.detach()) * is_held / (2 * step)
        return _weighted_splines(cell, powers, root)

    @property
    def has_functions(self) -> bool:
        return True

    def summed_functions(self, x: Tensor, geometry: Tensor, factors: Tensor, row: Tensor, count: int) -> Tensor:
        cell, u, weight = self._read(x, geometry)
        live = weight != 0
        weight = weight * factors
        row = row.expand(2, -1)
        if x.is_cpu:  # elsewhere, finding the live terms would make the device wait for the host
            live = live.flatten().nonzero()[:, 0]
            cell, u, weight, row = (one.take(live) for one in (cell, u, weight, row))
        width = 2 * self.cells + 3
        values = torch.stack(_powers(u, weight), dim=-1) @ cubics(x.device).T
        index = (row * width + cell).unsqueeze(-1) + torch.arange(4, device=x.device)
        return values.new_zeros(count * width).index_add(0, index.flatten(), values.flatten()).view(count, width)

    def slopes(self, x: Tensor, direction: Tensor, geometry: Tensor, root: Tensor) -> Tensor:
        cell, u, weight = self._read(x, geometry)
        # The weight is ±1 / 2r, and each term of ∂w/∂r is F′ / 2r - weight · F / r.
        half = weight.abs()
        cosine = 2 * half * ((x[..., :3] - geometry[..., :3]) * direction).sum(-1).unsqueeze(-2)
        outward = _slope_powers(u, cosine * half / self._step(geometry))
        spreading = _powers(u, 2 * cosine * half * weight)
        return _weighted_splines(cell, [a - b for a, b in zip(outward, spreading, strict=True)], root)

    def combine(self, x: Tensor, geometry: Tensor, root: Tensor, weights: Tensor, rate: bool) -> Tensor:
        return self.features(x, geometry, root @ weights, rate)

    def emitted(self, times: Tensor, geometry: Tensor, root: Tensor, weights: Tensor) -> Tensor:
        speed, extent, delay = geometry[0, 3:]
        since = (times - delay).clamp_min(-1.5 * extent / speed)
        # So far out, only the outgoing part is left. Counting from the source keeps the digits of map coordinates.
        r = 3 * extent
        x = torch.stack([r.expand_as(since), 0 * since, 0 * since, since + r / speed], -1)
        return r * self.combine(x, geometry * geometry.new_tensor([0, 0, 0, 1, 1, 0]), root, weights, False)

    def _step(self, geometry: Tensor) -> Tensor:
        return geometry[..., 4:5] / self.cells

    def _read(self, x: Tensor, geometry: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The cell in which each row reads F, the offset in it and the weight, all (..., 2, n)."""
        position, weight = locate(x, geometry, self.cells, self.causal)
        weight = weight * ((position > 0) & (position < 2 * self.cells))
        position = position.clamp(0, 2 * self.cells)
        cell = position.detach().long().clamp(0, 2 * self.cells - 1)
        return cell, position - cell, weight


def _powers(u: Tensor, weight: Tensor) -> list[Tensor]:
    return [weight, weight * u, weight * u * u, weight * u * u * u]


def _slope_powers(u: Tensor, weight: Tensor) -> list[Tensor]:
    return [torch.zeros_like(u), weight, 2 * weight * u, 3 * weight * u * u]


def _weighted_splines(cell: Tensor, powers: list[Tensor], root: Tensor) -> Tensor:
    """The eight B-splines of each row, with `powers` in the place of 1, u, u², u³, times their rows of `root`."""
    values = (torch.stack([power.mT for power in powers], dim=-1) @ cubics(cell.device).T).flatten(-2)
    index = (cell.mT.unsqueeze(-1) + torch.arange(4, device=cell.device)).flatten(-2)
    if root.shape[-1] <= 4 and root.dim() == 2:
        return (values.unsqueeze(-1) * root[index]).sum(-2)
    return values.new_zeros(*values.shape[:-1], root.shape[-2]).scatter_add(-1, index, values) @ root
