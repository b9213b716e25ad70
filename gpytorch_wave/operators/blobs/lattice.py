"""Any number of blobs on a lattice, in a uniform medium, by products."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..._storable import storable
from ...simulation.grid import time_interpolation
from ...simulation.memory import require_memory
from ..bases.image import ImageBasis
from ..features import Design, FeatureMap
from ..lazy.design import DenseDesign, by_columns
from ..lazy.sparse import linear
from ..lazy.synthesis import Modes, Synthesis
from .basis import BlobBasis
from .heights import Heights
from .traces import BYTES_PER_PAIR, MOST_PAIRS, BlobTraces

_FEW_PAIRS = {3: 2**24, 2: 2**20}  # of a row and a blob, by dimensions, which are summed exactly
_SHORTEST_TRACE = 8  # rows, on average
_LEVELS_PER_WIDTH = 6
# In a blob's widths: the wavenumber at which its spectrum is 0.15% of the peak, and the distance at which it is 0.03%.
_CUTOFF = 3.6
_REACH = 4.0
_STEP = 0.55  # likewise, that of the grid for scattered rows


@storable("lattice")
@dataclass(frozen=True)
class LatticeBasis(ImageBasis):
    """Blobs of one width on a lattice of this `shape`, with the prior of `Heights`. Only the rows may have batches."""

    torus: tuple[int, ...] = ()
    band: tuple[int, ...] = ()

    has_fast_products = True

    @property
    def heights(self) -> Heights:
        return Heights(self.shape, self.torus, self.band)

    @property
    def _blobs(self) -> BlobBasis:
        return BlobBasis(self.kind, dimensions=self.dimensions)

    def rank(self, root: Tensor) -> int:
        return self.heights.rank

    def size(self, root: Tensor) -> int:
        return max(self.heights.rank, self.heights.blobs)

    def features(self, x: Tensor, geometry: Tensor, root: Tensor, rate: bool) -> Tensor:
        return self.heights.adjoint(root, self._blobs.features(x, geometry, x.new_ones(1, 1), rate).mT).mT

    def slopes(self, x: Tensor, direction: Tensor, geometry: Tensor, root: Tensor) -> Tensor:
        return self.heights.adjoint(root, self._blobs.slopes(x, direction, geometry, x.new_ones(1, 1)).mT).mT

    def combine(self, x: Tensor, geometry: Tensor, root: Tensor, weights: Tensor, rate: bool) -> Tensor:
        heights = self.heights.forward(root, weights)
        ones = x.new_ones(1, 1)
        if x.requires_grad or not len(x) or any(one.dim() != 2 for one in (x, geometry, heights)):
            return self._blobs.combine(x, geometry, ones, heights, rate)
        is_start = not geometry.requires_grad and bool((x[:, 3] == geometry[0, 5]).all())
        if (
            is_start
            and rate == (self.kind == "velocity")
            and (field := self._on_grid(x, geometry, heights)) is not None
        ):
            return field
        if is_start or rate or len(x) * len(geometry) <= 8 * _FEW_PAIRS[self.dimensions]:
            return self._blobs.combine(x, geometry, ones, heights, rate)
        design = LatticeBasis(self.kind, False, self.dimensions, self.shape).design(x, geometry.detach(), ones, True)
        size = heights.detach().abs().max().clamp_min(1e-300)
        return size * by_columns(design.forward, design.width, (heights / size).float(), geometry, ones).double()

    def design(self, x: Tensor, geometry: Tensor, root: Tensor, is_precise: bool) -> Design:
        if len(x) * len(geometry) <= _FEW_PAIRS[self.dimensions]:
            return DenseDesign(FeatureMap(self, geometry, root), x)
        places, place = distinct_places(x[:, : self.dimensions])
        if len(x) >= _SHORTEST_TRACE * len(places) and len(places) * len(geometry) <= MOST_PAIRS:
            return _TraceDesign(self, x, geometry, places, place)
        return _ScatteredDesign(self, x, geometry, is_precise)


def distinct_places(points: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows of `points`, and each one's index among them. Runs go first, since sorting rows is slow."""
    is_new = torch.cat([points.new_ones(1, dtype=torch.bool), (points[1:] != points[:-1]).any(dim=1)])[: len(points)]
    starts = points[is_new]
    index = torch.zeros_like(starts[:, 0], dtype=torch.long)
    for column in starts.T:
        values, own = column.unique(return_inverse=True)
        index = (index * len(values) + own).unique(return_inverse=True)[1]
    places = starts.new_empty(int(index.max()) + 1 if len(index) else 0, points.shape[1]).index_copy_(0, index, starts)
    return places, index[is_new.cumsum(0) - 1]


class _TraceDesign(Design):
    """For few places. The traces are tabulated against the distance travelled, so the speed only interpolates them."""

    fixed_share = 1.0

    def __init__(self, basis: LatticeBasis, x: Tensor, geometry: Tensor, places: Tensor, place: Tensor) -> None:
        self.basis = basis
        self.times = x[:, 3]
        self.place = place
        self.blob_width, speed, start = geometry[0, 3:].tolist()
        self.step = self.blob_width / _LEVELS_PER_WIDTH
        self.levels = int(float((self.times - start).abs().max()) * speed / self.step) + 4
        needed = BYTES_PER_PAIR * len(places) * len(geometry) + 16 * self.levels * len(places)
        job = f"a product of {len(geometry):,} blobs with {len(places):,} sensors"
        require_memory(needed, x.device, job, "use a larger spacing or a smaller region")
        sensors = torch.cat([places, geometry[:1, basis.dimensions : 3].expand(len(places), -1)], dim=1)
        self.traces = BlobTraces(geometry[:, :3], self.blob_width, sensors, basis.dimensions)
        table = self.traces.table(self.step * torch.arange(self.levels, dtype=x.dtype, device=x.device), basis.kind)
        self.to_traces = partial(self.traces.forward, table)
        self.to_heights = partial(self.traces.adjoint, table)
        self.width = 4 * (len(x) + basis.size(geometry)) + len(places) * (self.levels + self.traces.bins)
        self.fixed = self._reading(geometry)

    def forward(self, weights: Tensor, geometry: Tensor, root: Tensor) -> Tensor:
        cells, shares = self._reading(geometry) if geometry.requires_grad else self.fixed
        traces = linear(self.to_traces, self.to_heights, self.basis.heights.forward(root, weights)).flatten(0, 1)
        return (traces[cells] * shares[..., None]).sum(dim=1)

    def adjoint(self, values: Tensor, geometry: Tensor, root: Tensor) -> Tensor:
        cells, shares = self._reading(geometry) if geometry.requires_grad else self.fixed
        traces = values.new_zeros(self.levels * self.traces.sensors, values.shape[1])
        traces = traces.index_add(0, cells.flatten(), (shares[..., None] * values[:, None]).flatten(0, 1))
        heights = linear(self.to_heights, self.to_traces, traces.view(self.levels, self.traces.sensors, -1))
        return self.basis.heights.adjoint(root, heights)

    def _reading(self, geometry: Tensor) -> tuple[Tensor, Tensor]:
        """The four entries of the tabulated traces that each row reads, and their weights."""
        speed, start = geometry[0, 4:]
        since = self.times - start
        levels, shares = time_interpolation(since.abs() * (speed / self.step))
        if self.basis.kind == "velocity":
            shares = shares * (since.sign() * (self.blob_width / speed))[:, None]
        return levels * self.traces.sensors + self.place[:, None], shares.float()


class _ScatteredDesign(Design):
    """For many places: the blobs as modes of a box that is so large that no echo reaches the rows."""

    def __init__(self, basis: LatticeBasis, x: Tensor, geometry: Tensor, is_precise: bool) -> None:
        self.basis = basis
        dimensions = basis.dimensions
        width, speed, start = geometry[0, 3:].tolist()
        rows = torch.cat([x[:, :dimensions], x[:, 3:] - start], dim=1)
        low, high = rows.aminmax(dim=0)
        path = speed * rows[:, -1].abs().max() + _REACH * width
        first = geometry[0, :dimensions]
        last = geometry[-1, :dimensions]
        self.corner = ((first + low[:-1] - path) / 2).minimum(first.minimum(low[:-1]) - _REACH * width)
        sides = ((last + high[:-1] + path) / 2).maximum(last.maximum(high[:-1]) + _REACH * width) - self.corner
        counts = [math.ceil(side * _CUTOFF / width / math.pi) for side in sides.tolist()]
        advice = "use a larger spacing, or rows that are nearer to the region in space and time"
        require_memory(100 * math.prod(counts), x.device, f"a product through {math.prod(counts):,} modes", advice)
        self.wavenumbers = [
            math.pi * torch.arange(count, dtype=x.dtype, device=x.device) / side
            for count, side in zip(counts, sides, strict=True)
        ]
        nodes = geometry.view(*basis.shape, -1)
        self.tables = []
        for axis, own in enumerate(self.wavenumbers):
            spectrum = math.sqrt(2 * math.pi) * width * torch.exp((own * width).square() / -2)
            shapes = self._modes(geometry).shapes(axis, nodes.movedim(axis, 0)[:, 0, 0, axis])
            self.tables.append((shapes * spectrum * (1 + (own > 0)) / sides[axis]).float())
        steps = [_STEP * width] * dimensions + [_STEP * width / speed]
        self.synthesis = Synthesis(rows, torch.stack([low, high], dim=1).tolist(), steps, is_precise)
        self.width = self.synthesis.size + 2 * math.prod(counts)
        self.fixed_share = self.synthesis.fixed_share(math.prod(counts))

    def forward(self, weights: Tensor, geometry: Tensor, root: Tensor) -> Tensor:
        amplitudes = self.basis.heights.forward(root, weights)
        for table in self.tables:
            amplitudes = amplitudes.reshape(len(table), -1).T @ table
        return self.synthesis.forward(
            amplitudes.view(weights.shape[1], 1, -1), [self.basis.kind], self._modes(geometry)
        )

    def adjoint(self, values: Tensor, geometry: Tensor, root: Tensor) -> Tensor:
        heights = self.synthesis.adjoint(values, [self.basis.kind], self._modes(geometry))
        for table in reversed(self.tables):
            heights = table @ heights.reshape(-1, table.shape[1]).T
        return self.basis.heights.adjoint(root, heights.view(-1, values.shape[1]))

    def _modes(self, geometry: Tensor) -> Modes:
        return Modes(self.wavenumbers, self.corner, geometry[0, 4])
