"""The modes of a box, each of which solves the wave equation exactly."""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from ..._storable import storable
from ..chunking import chunk_rows, slices
from ..features import Basis, Design
from ..lazy.choice import MOST_EXACT
from ..lazy.design import by_columns, needs_gradients
from ..lazy.synthesis import Modes, Synthesis

_FEW_PAIRS = 2**23  # of a row and a mode, which are summed exactly


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def mode_numbers(counts: tuple[int, ...], is_sine: bool, device: torch.device) -> Tensor:
    """The half wavelengths along each axis, (dimensions, m), of the modes inside an ellipsoid of these semi-axes."""
    squares = torch.zeros((), dtype=torch.float64, device="cpu")
    for count in counts:
        shares = torch.arange(count, dtype=torch.float64, device="cpu") / count
        squares = squares[..., None] + shares.square().where((shares > 0) | (not is_sine), 2)
    return (squares < 1).nonzero().T.contiguous().to(device)


@storable("modes")
@dataclass(frozen=True)
class ModalBasis(Basis):
    """Modes times cos ωt, for an initial position, or times sin ωt / ω, for an initial velocity.

    The geometry is one row: the sides of the box that vibrates, the speed and the start. That box shares its middle
    with the one in which rows may lie. The root is one column, with the modes' standard deviations for each kind.

    Attributes:
        kinds: "position", "velocity" or both.
        low: The low corner of the rows' box, with two or three coordinates.
        high: Its high corner.
        duration: The longest time of a row from the start.
        counts: See `mode_numbers`.
        cells: Of the grid for products: along each side of the rows' box, and then in the duration.
        is_sine: Whether the modes vanish on the walls, instead of their slopes.
    """

    kinds: tuple[str, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    duration: float
    counts: tuple[int, ...]
    cells: tuple[int, ...]
    is_sine: bool = False

    has_fast_products = True

    def rank(self, root: Tensor) -> int:
        return root.shape[-2]

    def combine_width(self, root: Tensor) -> int:
        return 8  # `combine` splits its rows further by itself

    def features(self, x: Tensor, geometry: Tensor, root: Tensor, rate: bool) -> Tensor:
        shapes = [factor for factor, _ in self._factors(x, geometry, has_slopes=False)]
        return self._in_time(math.prod(shapes[1:], start=shapes[0]), x, geometry, root, rate)

    def slopes(self, x: Tensor, direction: Tensor, geometry: Tensor, root: Tensor) -> Tensor:
        shape = x.new_ones(())
        slope = x.new_zeros(())
        for axis, (factor, own) in enumerate(self._factors(x, geometry, has_slopes=True)):
            slope = slope * factor + shape * own * direction[..., axis, None]
            shape = shape * factor
        return self._in_time(slope, x, geometry, root, False)

    def combine(self, x: Tensor, geometry: Tensor, root: Tensor, weights: Tensor, rate: bool) -> Tensor:
        if any(tensor.dim() != 2 for tensor in (x, geometry, root, weights)):
            return super().combine(x, geometry, root, weights, rate)
        if len(root) > MOST_EXACT and len(x) * len(root) > _FEW_PAIRS and not needs_gradients(x):
            design = _ModalDesign(self, x, geometry.detach(), is_precise=True, rate=rate)
            return by_columns(design.forward, design.width, weights.float(), geometry, root).double()
        chunks = slices(len(x), chunk_rows(2 * len(root), x.device))
        return torch.cat([self.features(x[rows], geometry, root, rate) @ weights for rows in chunks])

    def design(self, x: Tensor, geometry: Tensor, root: Tensor, is_precise: bool) -> Design:
        return _ModalDesign(self, x, geometry, is_precise)

    def require_inside(self, x: Tensor, geometry: Tensor) -> None:
        rows = self._since_the_start(x.detach(), geometry.detach())
        is_outside = self._is_outside(rows)
        if not is_outside.any():
            return
        *place, time = rows[is_outside.any(-1)][0].tolist()
        if is_outside[..., :-1].any():
            place = rows[is_outside[..., :-1].any(-1)][0, :-1].tolist()
            cause = f"outside the kernel's box, from {list(self.low)} to {list(self.high)}; the first is at {place}"
        else:
            cause = f"beyond the kernel's duration, {self.duration:g}; the first is {time:g} from the start"
        raise ValueError(f"{int(is_outside.any(-1).sum())} row(s) lie {cause}")

    def checked_rows(self, x: Tensor, geometry: Tensor) -> Tensor:
        """The places and the times since the start. A row outside raises on a CPU; elsewhere its time is NaN."""
        rows = self._since_the_start(x, geometry)
        if x.is_cpu:
            self.require_inside(x, geometry)
            return rows
        return rows.where(~self._is_outside(rows).any(-1, keepdim=True), torch.nan)

    def _since_the_start(self, x: Tensor, geometry: Tensor) -> Tensor:
        times = x[..., 3:4] - geometry[..., -1:]
        return torch.cat([x[..., : len(self.low)].expand(*times.shape[:-1], -1), times], dim=-1)

    def _is_outside(self, rows: Tensor) -> Tensor:
        low, high = rows.new_tensor([(*self.low, -self.duration), (*self.high, self.duration)])
        slack = 1e-5 * (high - low) + 2e-7 * high.abs().maximum(low.abs())  # for rows that were float32
        return (rows < low - slack) | (rows > high + slack)

    def _factors(self, x: Tensor, geometry: Tensor, has_slopes: bool) -> list[tuple[Tensor, Tensor]]:
        """For each axis, its factor of each mode, (..., n, m), and that factor's slope if it is asked for."""
        rows = self.checked_rows(x, geometry)
        found = []
        for axis, numbers in enumerate(mode_numbers(self.counts, self.is_sine, x.device)):
            side = geometry[..., axis, None]
            wavenumbers = math.pi * torch.arange(self.counts[axis], dtype=x.dtype, device=x.device) / side
            from_the_wall = rows[..., axis, None] - (self.low[axis] + self.high[axis]) / 2 + side / 2
            phases = from_the_wall * wavenumbers - self.is_sine * math.pi / 2
            # Products with a matrix of zeros and ones have a far quicker gradient than indexing has.
            choice = torch.eye(self.counts[axis], dtype=x.dtype, device=x.device)[:, numbers]
            factor = phases.cos() @ choice
            found.append((factor, -wavenumbers * phases.sin() @ choice if has_slopes else factor))
        return found

    def _in_time(self, shapes: Tensor, x: Tensor, geometry: Tensor, root: Tensor, rate: bool) -> Tensor:
        frequencies = geometry[..., -2:-1] * wavenumbers_of(self.counts, self.is_sine, geometry[..., :-2])
        phases = (x[..., 3:4] - geometry[..., -1:]) * frequencies
        blocks = []
        for kind, deviations in zip(self.kinds, root.mT.chunk(len(self.kinds), dim=-1), strict=True):
            if kind == "position":
                swing = phases.sin() * (-frequencies * deviations) if rate else phases.cos() * deviations
            else:
                swing = phases.cos() * deviations if rate else phases.sin() * (deviations / frequencies)
            blocks.append(shapes * swing)
        return torch.cat(blocks, dim=-1) if len(blocks) > 1 else blocks[0]


def wavenumbers_of(counts: tuple[int, ...], is_sine: bool, sides: Tensor) -> Tensor:
    """The size of each mode's wave vector, (..., m), for sides (..., dimensions). Zero is replaced by a tiny one."""
    numbers = mode_numbers(counts, is_sine, sides.device).to(sides)
    return math.pi * (sides.square().reciprocal() @ (numbers.square() + 1e-16)).sqrt()


class _ModalDesign(Design):
    def __init__(self, basis: ModalBasis, x: Tensor, geometry: Tensor, is_precise: bool, rate: bool = False) -> None:
        self.basis = basis
        self.rate = rate
        self.kinds = tuple({"position": "velocity", "velocity": "position"}[k] if rate else k for k in basis.kinds)
        rows = basis.checked_rows(x.detach(), geometry)
        self.poison = None if x.is_cpu else 0 * rows[:, -1:].float()
        bounds = [*zip(basis.low, basis.high, strict=True), (-basis.duration, basis.duration)]
        spans = [*(high - low for low, high in bounds[:-1]), basis.duration]
        steps = [span / cells if cells else math.inf for span, cells in zip(spans, basis.cells, strict=True)]
        if x.is_cpu:  # where it costs nothing to look at the rows
            own = torch.stack(rows.aminmax(dim=0), dim=1).tolist()
            bounds = [ends if cells else whole for ends, whole, cells in zip(own, bounds, basis.cells, strict=True)]
        self.synthesis = Synthesis(rows.nan_to_num(), bounds, steps, is_precise)
        self.places = x.new_zeros((), dtype=torch.long)
        for numbers, count in zip(mode_numbers(basis.counts, basis.is_sine, x.device), basis.counts, strict=True):
            self.places = self.places * count + numbers
        self.width = self.synthesis.size + 2 * math.prod(basis.counts)
        self.fixed_share = self.synthesis.fixed_share(math.prod(basis.counts))

    def forward(self, weights: Tensor, geometry: Tensor, root: Tensor) -> Tensor:
        own = (weights * self._deviations(geometry, root)).T.unflatten(1, (len(self.kinds), -1))
        amplitudes = own.new_zeros(*own.shape[:2], math.prod(self.basis.counts)).index_copy(2, self.places, own)
        waves = self.synthesis.forward(amplitudes, self.kinds, self._modes(geometry))
        return waves if self.poison is None else waves + self.poison

    def adjoint(self, values: Tensor, geometry: Tensor, root: Tensor) -> Tensor:
        values = values if self.poison is None else values + self.poison
        amplitudes = self.synthesis.adjoint(values, self.kinds, self._modes(geometry))
        return amplitudes.index_select(2, self.places).flatten(1).T * self._deviations(geometry, root)

    def _deviations(self, geometry: Tensor, root: Tensor) -> Tensor:
        """With a `rate`, each kind is read as the other: the slope of cos ωt is −ω² · sin ωt / ω."""
        basis = self.basis
        if self.rate:
            squares = (geometry[0, -2] * wavenumbers_of(basis.counts, basis.is_sine, geometry[0, :-2])).square()
            root = root * torch.cat([-squares if k == "position" else squares**0 for k in basis.kinds])[:, None]
        return root.float()

    def _modes(self, geometry: Tensor) -> Modes:
        basis = self.basis
        sides = geometry[0, :-2]
        wavenumbers = [
            math.pi * torch.arange(count, dtype=sides.dtype, device=sides.device) / side
            for count, side in zip(basis.counts, sides, strict=True)
        ]
        corner = (sides.new_tensor([basis.low, basis.high]).sum(0) - sides) / 2
        return Modes(wavenumbers, corner, geometry[0, -2], basis.is_sine)
