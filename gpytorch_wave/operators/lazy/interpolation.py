"""B-spline interpolation from a regular grid to scattered rows, as in a non-uniform FFT (Beylkin 1995)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..chunking import slices
from .sparse import Gather, linear

_ENTRIES_AT_ONCE = 2**23
_MOST_KEPT = 2**27  # entries, of 16 bytes each. Beyond them, each product builds its matrices again.


class Axis(NamedTuple):
    """Equally spaced nodes, and the number of them that each row reads.

    The nodes must hold the function with each wavenumber divided by the `gain` that interpolation has there.
    """

    first: float
    step: float
    size: int
    taps: int

    @classmethod
    def covering(cls, low: float, high: float, step: float, taps: int) -> "Axis":
        if high <= low:
            return cls(low, 1.0, 1, 1)
        return cls(low - step * (taps - 2) / 2, step, int((high - low) / step) + taps, taps)

    def nodes(self, like: Tensor) -> Tensor:
        return self.first + self.step * torch.arange(self.size, dtype=like.dtype, device=like.device)

    def gain(self, wavenumbers: Tensor) -> Tensor:
        """The Fourier transform of the B-spline."""
        return torch.sinc(wavenumbers * (self.step / 2 / math.pi)) ** (self.taps * (self.size > 1))

    def stencil(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """The first node that each place reads, (n,), and the weights, (n, taps), by de Boor's recursion."""
        cells = (places - self.first) / self.step - (self.taps - 2) / 2
        first = cells.floor().clamp(0, self.size - self.taps)
        within = (cells - first).float()
        weights = [torch.ones_like(within)]
        for degree in range(1, self.taps):
            padded = [torch.zeros_like(within), *weights, torch.zeros_like(within)]
            weights = [
                ((within + degree - j) * padded[j] + (j + 1 - within) * padded[j + 1]) / degree
                for j in range(degree + 1)
            ]
        return first.int(), torch.stack(weights, dim=1)


class Interpolation:
    """The sparse matrix from the nodes of a grid, flat, to the rows `x` (n, len(axes))."""

    def __init__(self, x: Tensor, axes: Sequence[Axis]) -> None:
        self.axes = axes
        self.size = math.prod(axis.size for axis in axes)
        cells = x.new_zeros(len(x), dtype=torch.int32)
        for axis, places in zip(axes, x.T, strict=True):
            cells = cells * axis.size + axis.stencil(places)[0]
        # Neighbours in this order read the same nodes, which are then in the cache.
        self.order = cells.argsort()
        self.x = x[self.order]
        entries = math.prod(axis.taps for axis in axes)
        self.chunks = slices(len(x), _ENTRIES_AT_ONCE // entries)
        self._most_kept = _MOST_KEPT // entries
        self._kept: dict[tuple[int, bool], Gather] = {}

    def forward(self, nodes: Tensor) -> Tensor:
        """(nodes, k) to (n, k)."""
        return linear(self._read, self._spread, nodes)

    def adjoint(self, values: Tensor) -> Tensor:
        return linear(self._spread, self._read, values)

    def _read(self, nodes: Tensor) -> Tensor:
        nodes = nodes.contiguous()
        values = nodes.new_empty(len(self.x), nodes.shape[1])
        for rows in self.chunks:
            values.index_copy_(0, self.order[rows], self._matrix(rows, False)(nodes))
        return values

    def _spread(self, values: Tensor) -> Tensor:
        parts = (self._matrix(rows, True)(values[self.order[rows]]) for rows in self.chunks)
        total = next(parts)
        for part in parts:
            total += part
        return total

    def _matrix(self, rows: slice, is_transposed: bool) -> Gather:
        if (known := self._kept.get((rows.start, is_transposed))) is not None:
            return known
        matrix = self._matrix(rows, False).transposed() if is_transposed else self._built(self.x[rows])
        if rows.stop <= self._most_kept:
            self._kept[rows.start, is_transposed] = matrix
        return matrix

    def _built(self, x: Tensor) -> Gather:
        corners = x.new_zeros(len(x), dtype=torch.int32)
        offsets = corners.new_zeros(1)
        weights = x.new_ones(len(x), 1, dtype=torch.float32)
        for axis, places in zip(self.axes, x.T, strict=True):
            first, own = axis.stencil(places)
            corners = corners * axis.size + first
            offsets = (offsets[:, None] * axis.size + torch.arange(axis.taps, device=x.device).int()).flatten()
            weights = (weights[:, :, None] * own[:, None]).flatten(1)
        starts = torch.arange(len(x) + 1, dtype=torch.int32, device=x.device) * len(offsets)
        return Gather(corners[:, None] + offsets, weights, starts, self.size)
