"""The blobs of an image, whose wave at many rows comes from the same fast products that formed it."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..._storable import storable
from ..blobs.basis import REACH, BlobBasis
from ..blobs.traces import BlobTraces
from ..chunking import slices

_FEW_PAIRS = {3: 2**25, 2: 2**20}  # of a row and a blob, by dimensions: about a second of exact sums
_TICKS = 2**14  # in a width


@storable("image")
@dataclass(frozen=True)
class ImageBasis(BlobBasis):
    """Causal blobs of one width on a lattice of this `shape`, with independent heights.

    Attributes:
        flat_axes: How many axes its initial conditions are integrated along.
    """

    shape: tuple[int, ...] = ()
    flat_axes: int = field(default=0, kw_only=True)

    def thickness(self, geometry: Tensor) -> Tensor | float:
        return (math.sqrt(2 * math.pi) * geometry[0, 3]) ** self.flat_axes if self.flat_axes else 1.0

    def combine(self, x: Tensor, geometry: Tensor, root: Tensor, weights: Tensor, rate: bool) -> Tensor:
        is_plain = all(one.dim() == 2 and not one.requires_grad for one in (x, geometry, root, weights))
        waves = None
        if is_plain and len(x):
            is_start = bool((x[:, 3] == geometry[0, 5]).all())
            if is_start and rate == (self.kind == "velocity"):
                waves = self._on_grid(x, geometry, root * weights)
            elif not is_start and not rate:
                waves = self._traces(x, geometry, root * weights)
        return super().combine(x, geometry, root, weights, rate) if waves is None else waves

    def _on_grid(self, x: Tensor, geometry: Tensor, heights: Tensor) -> Tensor | None:
        """The initial condition, one axis at a time, if the rows are most of a grid. This is exact."""
        lines = [column.unique(return_inverse=True) for column in x[:, :3].T]
        if math.prod(len(line) for line, _ in lines) > 4 * len(x):
            return None
        values = heights.view(*self.shape, -1)
        nodes = geometry.view(*self.shape, -1)
        for axis in sorted(range(3), key=lambda axis: len(lines[axis][0]) / self.shape[axis]):
            offsets = lines[axis][0][:, None] - nodes.movedim(axis, 0)[:, 0, 0, axis]
            offsets = offsets * (axis < self.dimensions) / geometry[0, 3]
            window = torch.exp(offsets.square() / -2) * (offsets.abs() < 2 * REACH)
            values = torch.tensordot(window, values, dims=([1], [axis])).movedim(0, axis)
        return values[tuple(index for _, index in lines)]

    def _traces(self, x: Tensor, geometry: Tensor, heights: Tensor) -> Tensor | None:
        """The field, to about 0.2%, if there are so many rows that exact sums would be slow."""
        if len(x) * len(geometry) <= _FEW_PAIRS[self.dimensions]:
            return None
        width, speed, start = geometry[0, 3:].tolist()
        places, place = x[:, :3].unique(dim=0, return_inverse=True)
        if self.dimensions == 3 and len(x) < 32 * len(places):
            return None
        places[:, self.dimensions :] = geometry[0, self.dimensions : 3]
        size = heights.abs().max().clamp_min(1e-300)
        waves = heights.new_zeros(len(x), heights.shape[1])
        heights = (heights / size).float()
        for group in slices(len(places), min(64, 1 + 2**23 // len(geometry))):
            rows = ((place >= group.start) & (place < group.stop)).nonzero()[:, 0]
            # Times that differ only by rounding share a row of the table.
            ticks, time = ((x[rows, 3] - start) * (speed / width * _TICKS)).round().unique(return_inverse=True)
            traces = BlobTraces(geometry[:, :3], width, places[group], self.dimensions)
            table = traces.forward(traces.table(ticks * (width / _TICKS), self.kind), heights)
            waves[rows] = table[time, place[rows] - group.start].double()
        return waves * size * (width / speed if self.kind == "velocity" else 1) * (x[:, 3:] >= start)
