"""BᵀPB and Bᵀz for the sparse B-spline matrix B of several radial sources, without forming B.

A row is a sum of terms, two a source, each with four B-splines. A term's product with itself is a
polynomial of degree six in its offset, so seven moments a cell hold all of those products. Products
between terms are scattered one by one, but only few rows have two terms alive.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .basis import SplineBasis, cubics, locate


def spline_gram(
    x: Tensor,
    precision: Tensor | None,
    weighted: Tensor,
    geometry: Tensor,
    bases: Sequence[SplineBasis],
    blank: bool = False,
    offsets: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Return BᵀPB and Bᵀz. An odd or even F is read at abs(s), so B lacks each basis's `unread` columns.

    Args:
        x: Inputs, (n, 4).
        precision: The diagonal of P, (n,), or None for the identity.
        weighted: z, (n, k).
        geometry: The sources' geometries, stacked: (sources, 1, 6).
        bases: Each source's basis. They are all causal, or none is.
        blank: Whether to return zeros that have the sums' derivatives, for a pass that needs only those.
        offsets: If each row stands for J nodes that read F in the same cells, their times after the row's, (J, n).
            `precision` and `weighted` then have J in front too. The nodes share all the looking up and scattering.
    """
    layout = _layout(tuple((basis.cells, basis.parity) for basis in bases), x.device)
    position, weight = locate(x, geometry, layout.cells, bases[0].causal)
    rates = None if offsets is None else (geometry[..., 3] / geometry[..., 4] * layout.cells[..., 0]).expand(-1, 2)
    return _Sums.apply(position, weight, rates, precision, weighted, offsets, layout, blank)


@dataclass(frozen=True)
class _Layout:
    size: int  # B-splines in all
    cells: Tensor  # (sources, 1, 1)
    mirrors: Tensor  # (4, terms): the place of the mirror, the parity, and the term's first and last cell
    pairs: Tensor  # (2, pairs of terms)
    products: Tensor  # (16, 7): from moments to half of a cell's 4×4 block
    block: Tensor  # (16, 1): a block's places in the flat matrix, from its corner
    band: Tensor  # (16, cells): the same for all blocks on the diagonal
    strip: Tensor  # (4, cells): each cell's B-splines


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _layout(shapes: tuple[tuple[int, int], ...], device: torch.device) -> _Layout:
    *starts, size = accumulate(((cells if parity else 2 * cells) + 3 for cells, parity in shapes), initial=0)
    mirrors = [
        [cells if parity else 0, parity or 1, start, end - 4]
        for (cells, parity), start, end in zip(shapes, starts, [*starts[1:], size], strict=True)
    ]
    four = torch.arange(4, device=device)
    corners = torch.arange(size - 3, device=device)
    pieces = cubics(device)
    degrees = (four[:, None] + four).flatten()
    block = (four[:, None] * size + four).view(16, 1)
    return _Layout(
        size=size,
        cells=pieces.new_tensor([cells for cells, _ in shapes]).view(-1, 1, 1),
        mirrors=pieces.new_tensor(mirrors).repeat_interleave(2, dim=0).T.contiguous(),
        pairs=torch.triu_indices(2 * len(shapes), 2 * len(shapes), 1, device=device),
        products=pieces.new_zeros(16, 7).index_add(1, degrees, torch.kron(pieces, pieces)) / 2,
        block=block,
        band=block + corners * (size + 1),
        strip=four[:, None] + corners,
    )


class _Terms(NamedTuple):
    """The live terms, one entry each.

    Attributes:
        place: Its index in the flat result of `locate`.
        term: Which of the terms it is.
        u: Its offset in its cell, or those of its nodes, (J, entries).
        offsets: The times of its nodes, or None.
        direction: −1 where it is read in the mirror, else 1.
        factor: What the mirror does to its weight.
        pairs: The entries that share a row, (2, pairs).
    """

    place: Tensor
    row: Tensor
    cell: Tensor
    term: Tensor
    u: Tensor
    offsets: Tensor | None
    weight: Tensor
    direction: Tensor
    factor: Tensor
    pairs: Tensor

    @classmethod
    def of(
        cls, position: Tensor, weight: Tensor, rates: Tensor | None, offsets: Tensor | None, layout: _Layout
    ) -> "_Terms":
        count = position.shape[-1]
        alive = ((position > 0) & (position < 2 * layout.cells)).flatten(0, 1)
        term, row = _entries(alive)
        place = torch.add(row, term, alpha=count)
        mirror, parity, first, last = layout.mirrors.gather(1, term.expand(4, -1))
        s = position.take(place) - mirror
        direction = torch.copysign(s.new_ones(()), s.detach())
        factor = torch.maximum(direction, parity)
        if not _skips_dead_terms(s.device):
            s = s.where(alive.flatten(), 0)
            factor = factor.where(alive.flatten(), 0)
        folded = torch.addcmul(first, s, direction)
        cell = torch.minimum(folded.detach().floor(), last)

        pair, shared = _entries(alive.index_select(0, layout.pairs[0]) & alive.index_select(0, layout.pairs[1]))
        number = place.new_empty(alive.numel()).scatter_(0, place, torch.arange(len(place), device=s.device))
        pairs = number.take(torch.add(shared, layout.pairs.gather(1, pair.expand(2, -1)), alpha=count))
        u = folded - cell
        if rates is not None and offsets is not None:
            offsets = _pick(offsets, row)
            u = torch.addcmul(u, offsets, rates.take(term) * direction)
        return cls(place, row, cell.long(), term, u, offsets, weight.take(place) * factor, direction, factor, pairs)

    def over_nodes(self, values: Tensor) -> Tensor:
        return values if self.offsets is None else values.sum(-2)

    def for_nodes(self, values: Tensor) -> Tensor:
        return values if self.offsets is None else values.unsqueeze(-2)

    def blocks(self, layout: _Layout) -> Tensor:
        """Where the 16 products of each pair go in the flat matrix."""
        cell, other = self.cell.take(self.pairs)
        return torch.add(other, cell, alpha=layout.size) + layout.block


def _pick(values: Tensor, index: Tensor) -> Tensor:
    """`values[..., index]`, by the quickest way."""
    return values.take(index) if values.dim() == 1 else values.gather(1, index.expand(len(values), -1))


def _skips_dead_terms(device: torch.device) -> bool:
    # Finding the live terms makes an accelerator wait for the host, so there they get weight zero.
    return device.type == "cpu"


def _entries(mask: Tensor) -> tuple[Tensor, ...]:
    if _skips_dead_terms(mask.device):
        return mask.nonzero(as_tuple=True)
    rows, columns = (torch.arange(size, device=mask.device) for size in mask.shape)
    return rows[:, None].expand_as(mask).flatten(), columns.repeat(len(rows))


class _Sums(torch.autograd.Function):
    """The sums from where and how strongly the rows read F. Autograd's own gradient takes twice the operations."""

    @staticmethod
    def forward(
        ctx: Any,
        position: Tensor,
        weight: Tensor,
        rates: Tensor | None,
        precision: Tensor | None,
        weighted: Tensor,
        offsets: Tensor | None,
        layout: _Layout,
        blank: bool,
    ) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(position, weight, rates, precision, weighted, offsets)
        ctx.layout = layout
        ctx.terms = (terms := _Terms.of(position, weight, rates, offsets, layout))
        size = layout.size
        u = terms.u
        w = terms.weight
        pieces = cubics(position.device)
        if blank:
            return u.new_zeros(size, size), u.new_zeros(size, weighted.shape[-1])
        heavy = w if precision is None else w * _pick(precision, terms.row)

        def moments(weight: Tensor, count: int) -> Tensor:
            """Σ weight·uᵏ over each cell, for k < count."""
            powers = u.new_empty(count, *u.shape)
            rows = powers.unbind()
            rows[0].copy_(weight)
            for lower, higher in pairwise(rows):
                torch.mul(lower, u, out=higher)
            return u.new_zeros(count, size - 3).scatter_add_(1, terms.cell.expand(count, -1), terms.over_nodes(powers))

        # Half of the symmetric matrix is built, and its transpose added at the end.
        half = u.new_zeros(size * size)
        half.scatter_add_(0, layout.band.flatten(), (layout.products @ moments(w * heavy, 7)).flatten())
        if terms.pairs.shape[1]:
            one, other = terms.pairs
            products = _splines(_pick(u, one), _pick(heavy, one))[:, None] * _splines(_pick(u, other), w.take(other))
            half.scatter_add_(0, terms.blocks(layout).flatten(), terms.over_nodes(products).flatten())
        parts = torch.stack([pieces @ moments(w * _pick(column, terms.row), 4) for column in weighted.unbind(-1)], -1)
        projection = u.new_zeros(size, weighted.shape[-1]).index_add_(0, layout.strip.flatten(), parts.flatten(0, 1))
        half = half.view(size, size)
        return half + half.T, projection

    @staticmethod
    def backward(ctx: Any, to_gram: Tensor, to_projection: Tensor) -> tuple[Tensor | None, ...]:
        position, weight, rates, precision, weighted, offsets = ctx.saved_tensors
        layout = ctx.layout
        needs_precision, needs_weighted = ctx.needs_input_grad[3:5]
        # For higher derivatives, the terms must be functions of the inputs again.
        terms = _Terms.of(position, weight, rates, offsets, layout) if torch.is_grad_enabled() else ctx.terms
        u = terms.u
        w = terms.weight
        row = terms.row
        pieces = cubics(position.device)
        own = None if precision is None else _pick(precision, row)
        heavy = w if own is None else w * own
        symmetric = to_gram + to_gram.T

        def in_cells(coefficients: Tensor) -> Tensor:
            return terms.for_nodes(_pick(coefficients, terms.cell))

        # An entry's share of the result is w·cubic(u) + p w²·sextic(u).
        columns = [in_cells(pieces.T @ column.take(layout.strip)) for column in to_projection.unbind(1)]
        cubic = reduce(torch.add, (one * _pick(z, row) for one, z in zip(columns, weighted.unbind(-1), strict=True)))
        sextic, sextic_slope = _horner(in_cells(layout.products.T @ symmetric.take(layout.band)), u)
        by_precision = w * w * sextic if needs_precision else None
        if terms.pairs.shape[1]:
            both = terms.pairs.flatten()
            one, other = _splines(_pick(u, both), w.take(both)).chunk(2, dim=-1)
            blocks = terms.for_nodes(symmetric.take(terms.blocks(layout)).view(4, 4, -1))
            to_one = (blocks * other).sum(1)
            to_other = (blocks * one[:, None]).sum(0)
            gradients = _mixed(pieces.T, torch.cat([to_one, to_other], dim=-1))
            gradients = gradients if own is None else gradients * _pick(own, both)
            cubic = cubic.scatter_add(-1, both.expand_as(gradients), gradients)
            if by_precision is not None:
                by_precision = by_precision.index_add(-1, terms.pairs[0], (to_one * one).sum(0))
        value, slope = _horner(cubic, u)
        by_position = torch.addcmul(slope, heavy, sextic_slope) * (w * terms.direction)
        by_weight = terms.over_nodes(torch.addcmul(value, heavy, sextic, value=2)) * terms.factor
        by_rates = by_weighted = None
        if terms.offsets is not None:
            by_entry = (by_position * terms.offsets).sum(0)
            by_rates = u.new_zeros(rates.numel()).scatter_add(0, terms.term, by_entry).view_as(rates)
        if needs_weighted:
            shares = torch.stack([w * _horner(one, u)[0] for one in columns], dim=-1)
            by_weighted = torch.zeros_like(weighted).index_add(-2, row, shares)
        if by_precision is not None:
            by_precision = torch.zeros_like(precision).index_add(-1, row, by_precision)
        by_entries = terms.over_nodes(by_position), by_weight
        spread = (u.new_zeros(position.numel()).scatter(0, terms.place, one).view_as(position) for one in by_entries)
        return *spread, by_rates, by_precision, by_weighted, None, None, None


def _splines(u: Tensor, weight: Tensor) -> Tensor:
    linear = weight * u
    square = linear * u
    return _mixed(cubics(u.device), torch.stack([weight.expand_as(u), linear, square, square * u]))


def _mixed(matrix: Tensor, values: Tensor) -> Tensor:
    """`matrix` (4, 4) times the first dimension of `values`."""
    return matrix @ values if values.dim() == 2 else (matrix @ values.flatten(1)).view_as(values)


def _horner(coefficients: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """A polynomial and its derivative, from its coefficients in rising order."""
    *lower, second, slope = coefficients.unbind()
    value = torch.addcmul(second, slope, u)
    for coefficient in reversed(lower):
        slope = torch.addcmul(value, slope, u)
        value = torch.addcmul(coefficient, value, u)
    return value, slope
