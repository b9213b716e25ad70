"""Blobs on a lattice, in a medium whose speed varies: through the simulator and its transpose.

After n steps of leapfrog, a mode of frequency ω that started at rest is cos nθ, where ω Δt = 2 sin(θ/2). So any even
function of ω, such as cos ωt or sin ωt / ω, is a weighted sum of the time levels of one run (Tal-Ezer 1986). Those
sums have no error in time, however long the step.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from ..._storable import storable
from ...simulation.grid import Grid
from ...simulation.memory import require_memory
from ...simulation.propagation import FEWEST_CHECKPOINTS, Propagator
from ...simulation.scheme import Scheme, speeds_on
from ...simulation.speed_map import SpeedMap
from ...simulation.stencils import STENCILS
from ...simulation.stepping import make_stepper
from ...simulation.walls import wall_margin
from ..chunking import slices
from ..differences import with_differences
from ..features import Basis, Design, FeatureMap
from ..lazy.design import DenseDesign, by_columns, needs_gradients
from .basis import WIDTH, blob_geometry
from .heights import Heights
from .lattice import LatticeBasis, distinct_places

_STENCIL = STENCILS[8]
_WALLS = "absorbing"
_SHARE_OF_THE_STABLE_STEP = 0.95
_SKIRT = 3  # spacings, beyond which a blob is below 1e-4
_ROOM = 0.25  # of the longest side, left free all round: absorbing walls return a little of what grazes them
_FEW_PAIRS = 2**25  # of a row and a blob, whose features are stored
_NODES_AT_ONCE = 2**21


@storable("simulated")
@dataclass(frozen=True)
class SimulatedBasis(Basis):
    """The geometry is one row: the map's speeds, flat, and the start. Only the rows may have batches.

    Attributes:
        kind: Whether a blob is an initial "position" or "velocity".
        dimensions: 3, or 2 for the wave equation in x and y.
        origin: The first blob's centre.
        spacing: The distance between centres.
        shape: That of the lattice.
        map_box: The map's first and last node.
        map_shape: That of its speeds.
        refinement: The simulator's cells in a spacing.
        torus: See `Heights`.
        band: Likewise.
        causal: Whether the field is zero before the start, instead of the wave run backwards.
        lags: With `taps`, the sensors' impulse response.
        flat_axes: How many axes its initial conditions are integrated along.
    """

    kind: str
    dimensions: int
    origin: tuple[float, ...]
    spacing: float
    shape: tuple[int, ...]
    map_box: tuple[tuple[float, ...], ...]
    map_shape: tuple[int, ...]
    refinement: int
    torus: tuple[int, ...] = ()
    band: tuple[int, ...] = ()
    causal: bool = False
    lags: tuple[float, ...] = (0.0,)
    taps: tuple[float, ...] = (1.0,)
    flat_axes: int = 0

    has_fast_products = True

    @property
    def heights(self) -> Heights:
        return Heights(self.shape, self.torus, self.band)

    def thickness(self, geometry: Tensor) -> float:
        return (math.sqrt(2 * math.pi) * WIDTH * self.spacing) ** self.flat_axes

    def rank(self, root: Tensor) -> int:
        return self.heights.rank

    def size(self, root: Tensor) -> int:
        return max(self.heights.rank, self.heights.blobs)

    def combine_width(self, root: Tensor) -> int:
        return 1  # each further chunk of rows costs a whole run

    def features(self, x: Tensor, geometry: Tensor, root: Tensor, rate: bool) -> Tensor:
        return self._waves(x, geometry, root, None, rate)

    def combine(self, x: Tensor, geometry: Tensor, root: Tensor, weights: Tensor, rate: bool) -> Tensor:
        if weights.dim() != 2:
            return super().combine(x, geometry, root, weights, rate)
        return self._waves(x, geometry, root, weights, rate)

    def slopes(self, x: Tensor, direction: Tensor, geometry: Tensor, root: Tensor) -> Tensor:
        step = 0.05 * self.spacing / direction.detach().norm(dim=-1, keepdim=True).clamp_min(1e-300)
        shift = functional.pad(step * direction, (0, 1))
        ahead, behind = self.features(torch.stack([x + shift, x - shift]), geometry, root, False)
        return (ahead - behind) / (2 * step).where(direction.any(dim=-1, keepdim=True), 1)

    def design(self, x: Tensor, geometry: Tensor, root: Tensor, is_precise: bool) -> Design:
        run = _Run(self, x, geometry, rate=False)
        is_small = len(x) * self.size(root) <= _FEW_PAIRS and len(run.places) <= 256
        return DenseDesign(FeatureMap(self, geometry, root), x) if is_small else run

    def with_response(self, lags: tuple[float, ...], taps: tuple[float, ...]) -> Basis | None:
        return None if self._is_filtered else replace(self, lags=lags, taps=taps)

    @property
    def _is_filtered(self) -> bool:
        return (self.lags, self.taps) != ((0.0,), (1.0,))

    def speed_map(self, geometry: Tensor) -> SpeedMap:
        return SpeedMap(geometry[0, :-1].view(self.map_shape), self.map_box)

    def axes(self, like: Tensor) -> list[Tensor]:
        """The coordinates of the blobs' centres."""
        steps = (torch.arange(count, dtype=like.dtype, device=like.device) for count in self.shape)
        return [first + self.spacing * own for first, own in zip(self.origin, steps, strict=True)]

    def _waves(self, x: Tensor, geometry: Tensor, root: Tensor, weights: Tensor | None, rate: bool) -> Tensor:
        """Those of the weights or, for None, the features."""
        if geometry.dim() != 2 or root.dim() != 2:
            raise ValueError("a kernel with a SpeedMap takes no batch dimensions in its parameters")
        if x.dim() != 2:
            return self._waves(x.flatten(0, -2), geometry, root, weights, rate).unflatten(0, x.shape[:-1])
        if needs_gradients(x):
            here = x.detach()
            steps = x.new_tensor([1, 1, 1, 1 / float(geometry.detach()[0, :-1].max())]) * (0.2 * self.spacing)
            fixed = geometry.detach(), root.detach(), None if weights is None else weights.detach()
            moved = with_differences(lambda rows: self._waves(rows, *fixed, rate), x, steps)
            if not needs_gradients(geometry, root, *([] if weights is None else [weights])):
                return moved
            return self._waves(here, geometry, root, weights, rate) + (moved - moved.detach())
        if not len(x) or (not self._is_filtered and bool((x[:, 3] == geometry[0, -1]).all())):
            return self._at_the_start(x, geometry, root, weights, rate)
        run = _Run(self, x, geometry, rate)
        if weights is not None and weights.shape[1] < len(run.places):
            return by_columns(run.forward, run.width, weights.float(), geometry, root).double()
        features = self.heights.adjoint(root, run.blob_features(geometry).T).T
        return features if weights is None else features @ weights

    def _at_the_start(self, x: Tensor, geometry: Tensor, root: Tensor, weights: Tensor | None, rate: bool) -> Tensor:
        """The initial conditions do not depend on the medium."""
        blobs = LatticeBasis(self.kind, False, self.dimensions, self.shape, self.torus, self.band)
        own = blob_geometry(torch.cartesian_prod(*self.axes(x)), x.new_tensor(WIDTH * self.spacing), x.new_ones(()))
        x = functional.pad(x[:, :3], (0, 1))
        return blobs.features(x, own, root, rate) if weights is None else blobs.combine(x, own, root, weights, rate)


class _Run(Design):
    """A grid that shares its nodes with the lattice and holds the rows, and the sums of its levels that they read."""

    fixed_share = 1.0

    def __init__(self, basis: SimulatedBasis, x: Tensor, geometry: Tensor, rate: bool) -> None:
        self.basis = basis
        self.places, self.place = distinct_places(x[:, : basis.dimensions])
        self.like = x.new_empty(0, dtype=torch.float32)
        since, self.time = (x[:, 3] - geometry.detach()[0, -1]).unique(return_inverse=True)
        self.duration = float((since[[0, -1], None] - since.new_tensor(basis.lags)).abs().max())
        self.grid = self._covering(float(geometry.detach()[0, :-1].max()) * self.duration)
        nodes = math.prod(self.grid.padded_shape)
        size = " × ".join(map(str, self.grid.shape))
        advice = "use a larger spacing, a smaller region, or fewer and nearer places"
        require_memory(4 * nodes * (20 + 2 * FEWEST_CHECKPOINTS), x.device, f"a run on {size} nodes", advice)

        self.axes = self.grid.axes(x)
        scheme = self._scheme(geometry.detach())
        steps = self.duration / float(scheme.time_step)
        self.levels = math.ceil(steps + 4 * steps ** (1 / 3)) + 4  # Bessel's functions are below 1e-7 from there on
        support = _STENCIL.support**basis.dimensions
        needed = len(self.places) * (24 * support + 12 * self.levels) + (48 * len(since) + 4 * len(x)) * self.levels
        require_memory(needed, x.device, f"a run of {self.levels:,} steps with {len(self.places):,} places", advice)
        self.sums = self.like.new_zeros(len(since), self.levels)
        for lag, tap in zip(basis.lags, basis.taps, strict=True):
            weights = _level_weights(since - lag, float(scheme.time_step), self.levels, basis.kind, rate)
            self.sums += tap * (weights * (since >= lag)[:, None] if basis.causal else weights)
        nodes_read, weights = self.grid.interpolation(self.places)
        self.sensors = nodes_read.to(x.device), weights.to(self.like)
        self.tables = [
            torch.exp(((own[:, None] - centers) / (WIDTH * basis.spacing)).square().clamp_max(60) / -2).float()
            for own, centers in zip(self.axes, basis.axes(x), strict=False)
        ]
        self.width = 4 * nodes + len(self.places) * (support + self.levels) + min(len(x), 2**12) * self.levels
        self.fixed = self._propagator(scheme, *self.sensors, runs=1)

    def forward(self, weights: Tensor, geometry: Tensor, root: Tensor) -> Tensor:
        field = self.basis.heights.forward(root, weights)
        for table in self.tables:
            field = field.reshape(table.shape[1], -1).T @ table.T
        traces = self._from_rest(self._for(geometry), field.view(-1, *self.grid.shape))
        if len(self.sums) * len(self.places) <= 4 * len(self.place):
            return (self.sums @ traces).flatten(1)[:, self.time * len(self.places) + self.place].T
        parts = [
            (traces[:, :, self.place[rows]] * self.sums[self.time[rows]].T).sum(dim=1)
            for rows in slices(len(self.place), 2**12)
        ]
        return torch.cat(parts, dim=1).T

    def adjoint(self, values: Tensor, geometry: Tensor, root: Tensor) -> Tensor:
        count = values.shape[1]
        if len(self.sums) * len(self.places) <= 4 * len(self.place):
            table = values.new_zeros(count, len(self.sums) * len(self.places))
            table = table.index_add(1, self.time * len(self.places) + self.place, values.T)
            traces = self.sums.T @ table.view(count, len(self.sums), -1)
        else:
            traces = values.new_zeros(count, self.levels, len(self.places))
            for rows in slices(len(self.place), 2**12):
                traces.index_add_(2, self.place[rows], values[rows].T[:, None] * self.sums[self.time[rows]].T)
        field = self._for(geometry).adjoint(traces, values.new_zeros(count, 0, *self.grid.shape))[0]
        for table in reversed(self.tables):
            field = table.T @ field.reshape(-1, len(table)).T
        return self.basis.heights.adjoint(root, field.view(-1, count))

    def blob_features(self, geometry: Tensor) -> Tensor:
        """Each blob's wave at each row, (n, m), in float64. By reciprocity that takes one run from each place."""
        scheme = self._scheme(geometry)
        assert scheme.relative is not None
        near = [(table.amax(dim=1) > 1e-4).nonzero()[:, 0] for table in self.tables]
        index = self.place.new_zeros(1)
        squares = scheme.relative
        for axis, (own, count) in enumerate(zip(near, self.grid.padded_shape, strict=True)):
            index = (index[:, None] * count + own + self.grid.margin).flatten()
            squares = squares.index_select(axis, own)
        propagator = self._propagator(scheme, index[:, None], self.like.new_ones(len(index), 1), len(self.places))
        padded = math.prod(self.grid.padded_shape)
        blocks = []
        order = []
        for group in slices(len(self.places), max(1, _NODES_AT_ONCE // max(padded, len(index) * self.levels // 16))):
            nodes, weights = (part[group] for part in self.sensors)
            impulses = weights.new_zeros(len(nodes), padded).scatter_add(1, nodes, weights)
            impulses = self.grid.inside(impulses.view(-1, *self.grid.padded_shape)) * scheme.relative
            heard = self._from_rest(propagator, impulses) / squares.flatten()
            for own, table in zip(reversed(near), reversed(self.tables), strict=True):
                heard = table[own].T @ heard.reshape(-1, len(own)).T
            for place, levels in enumerate(heard.view(-1, len(nodes), self.levels).unbind(1), group.start):
                order.append((self.place == place).nonzero()[:, 0])
                blocks.append(self.sums[self.time[order[-1]]] @ levels.T)
        return torch.cat(blocks)[torch.cat(order).argsort()].double()

    def _covering(self, travel: float) -> Grid:
        """The lattice and the rows, the part of the map that can send an echo back in time, and some room."""
        basis = self.basis
        dimensions = basis.dimensions
        origin, shape = (
            torch.tensor(one[:dimensions], dtype=torch.float64, device="cpu") for one in (basis.origin, basis.shape)
        )
        low, high = (corner.cpu() for corner in self.places.aminmax(dim=0))
        low = low.minimum(origin - _SKIRT * basis.spacing)
        high = high.maximum(origin + (shape - 1 + _SKIRT) * basis.spacing)
        step = basis.spacing / basis.refinement
        room = max(min(_ROOM * float((high - low).max()), travel / 2), _STENCIL.reach * step)
        box = torch.stack([low - room, high + room])
        for axis, (first, last) in enumerate(zip(*basis.map_box, strict=True)):
            if axis < dimensions and basis.map_shape[axis] > 1:
                box[0, axis] = min(box[0, axis], max(first, low[axis] - travel / 2))
                box[1, axis] = max(box[1, axis], min(last, high[axis] + travel / 2))
        ends = torch.stack([((box[0] - origin) / step).floor(), ((box[1] - origin) / step).ceil()])
        cells = tuple(int(count) for count in ends[1] - ends[0])
        return Grid(origin + step * ends, cells, wall_margin(_WALLS, _STENCIL.reach), _STENCIL)

    def _scheme(self, geometry: Tensor) -> Scheme:
        axes = (*self.axes, self.axes[0].new_tensor(self.basis.origin[2:]))[:3]
        speeds = speeds_on(self.basis.speed_map(geometry), axes, self.like).view(self.grid.shape)
        stable = _STENCIL.stability / _STENCIL.step_share / math.sqrt(self.basis.dimensions)
        return Scheme.varying(self.grid, _SHARE_OF_THE_STABLE_STEP * stable, speeds, self.duration)

    def _propagator(self, scheme: Scheme, nodes: Tensor, weights: Tensor, runs: int) -> Propagator:
        stepper = make_stepper(self.grid, scheme.travel, _WALLS, self.like, scheme.relative, None, runs * self.levels)
        no_frames = torch.empty(0, 1, device="cpu")
        return Propagator(stepper, self.levels, nodes, weights, nodes[:0, 0], no_frames, no_frames)

    def _for(self, geometry: Tensor) -> Propagator:
        return self._propagator(self._scheme(geometry), *self.sensors, 1) if needs_gradients(geometry) else self.fixed

    def _from_rest(self, propagator: Propagator, positions: Tensor) -> Tensor:
        rest = positions.new_zeros(()).expand_as(positions)
        return propagator(positions, rest, positions.new_zeros(len(positions), self.levels, 0))[0]


def _level_weights(times: Tensor, step: float, levels: int, kind: str, rate: bool) -> Tensor:
    """The cosine series in θ of the mode's swing at each time, (times, levels)."""
    count = 2 * levels
    angles = torch.arange(count, dtype=times.dtype, device=times.device) * (2 * math.pi / count)
    frequencies = 2 * torch.sin(angles / 2) / step
    phases = times[:, None] * frequencies
    if kind == "position":
        swings = -frequencies * phases.sin() if rate else phases.cos()
    else:
        swings = phases.cos() if rate else times[:, None] * torch.sinc(phases / math.pi)
    weights = torch.fft.rfft(swings).real[:, :levels] / levels
    return torch.cat([weights[:, :1] / 2, weights[:, 1:]], dim=1)
