"""BᵀPB and Bᵀz for the sparse B-spline matrix B of several radial sources, without forming B.

A row is a sum of terms, two a source, each with four B-splines. A term's product with itself is a
polynomial of degree six in its offset, so seven moments a cell hold all of those products. Products
between terms are scattered one by one, but only few rows have two terms alive.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from .basis import SplineBasis, cubics, locate


def spline_gram(
    x: Tensor, precision: Tensor | None, weighted: Tensor, geometry: Tensor, bases: Sequence[SplineBasis]
) -> tuple[Tensor, Tensor]:
    """Return BᵀPB and Bᵀz.

    Args:
        x: Inputs, (n, 4).
        precision: The diagonal of P, (n,), or None for the identity.
        weighted: z, (n, k).
        geometry: The sources' geometries, stacked: (sources, 1, 6).
        bases: Each source's basis. They are all causal, or none is.
    """
    layout, count = _layout(tuple(basis.cells for basis in bases), x.device), len(x)
    position, weight = locate(x, geometry, layout.cells, bases[0].causal)
    alive = ((position > 0) & (position < 2 * layout.cells)).flatten(0, 1)
    if not _skips_dead_terms(x.device):
        weight = weight * alive.view_as(weight)
        position = torch.minimum(position.clamp_min(0), 2 * layout.cells - 0.5 * ~alive.view_as(weight))
    position, weight = position.flatten(), weight.flatten()

    def read(term: Tensor, row: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        entry = torch.add(row, term, alpha=count)
        place = position.index_select(0, entry)
        cell = place.detach().floor()
        return cell.long() + layout.starts.index_select(0, term), place - cell, weight.index_select(0, entry)

    def weigh(values: Tensor, row: Tensor) -> Tensor:
        return values if precision is None else values * precision.index_select(0, row)

    term, row = _entries(alive)
    cell, u, w = read(term, row)
    size = layout.size
    blocks = layout.products @ _Moments.apply(u, weigh(w * w, row), cell, 7, size - 3)
    # Half of the symmetric matrix is built, and its transpose added at the end.
    half = x.new_zeros(size * size).scatter_add(0, layout.band, blocks.flatten() / 2)

    projections = []
    for column in weighted.unbind(-1):
        parts = cubics(x.device) @ _Moments.apply(u, w * column.index_select(0, row), cell, 4, size - 3)
        projections.append(x.new_zeros(size).scatter_add(0, layout.strip, parts.flatten()))

    pair, row = _entries(alive[layout.pairs[0]] & alive[layout.pairs[1]])
    if len(row):
        (cell, u, w), (other_cell, other_u, other_w) = (read(terms[pair], row) for terms in layout.pairs)
        products = _splines(u, weigh(w, row)).unsqueeze(1) * _splines(other_u, other_w)
        index = torch.add(other_cell, cell, alpha=size) + layout.block
        half = half.scatter_add(0, index.flatten(), products.flatten())
    half = half.view(size, size)
    return half + half.T, torch.stack(projections, dim=-1)


def _skips_dead_terms(device: torch.device) -> bool:
    # Finding the live terms makes an accelerator wait for the host, so there they get weight zero.
    return device.type == "cpu"


def _entries(mask: Tensor) -> tuple[Tensor, ...]:
    if _skips_dead_terms(mask.device):
        return mask.nonzero(as_tuple=True)
    rows, columns = (torch.arange(size, device=mask.device) for size in mask.shape)
    return rows[:, None].expand_as(mask).flatten(), columns.repeat(len(rows))


def _splines(u: Tensor, weight: Tensor) -> Tensor:
    linear = weight * u
    square = linear * u
    return cubics(u.device) @ torch.stack([weight, linear, square, square * u])


class _Moments(torch.autograd.Function):
    """Σ weight·uᵏ over the entries of each cell, for k < count: shape (count, size)."""

    @staticmethod
    def forward(ctx: Any, u: Tensor, weight: Tensor, cell: Tensor, count: int, size: int) -> Tensor:
        ctx.save_for_backward(u, weight, cell)
        powers = u.new_empty(count, len(u))
        powers[0] = weight
        for k in range(1, count):
            torch.mul(powers[k - 1], u, out=powers[k])
        return u.new_zeros(count, size).scatter_add_(1, cell.expand(count, -1), powers)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        u, weight, cell = ctx.saved_tensors
        *lower, second, slope = upstream.gather(1, cell.expand(len(upstream), -1)).unbind()
        value = torch.addcmul(second, slope, u)
        for coefficient in reversed(lower):  # Horner's rule, for the polynomial and its derivative
            slope = torch.addcmul(value, slope, u)
            value = torch.addcmul(coefficient, value, u)
        return slope * weight, value, None, None, None


@dataclass(frozen=True)
class _Layout:
    size: int  # B-splines in all
    cells: Tensor  # (sources, 1, 1)
    starts: Tensor  # each term's first B-spline
    pairs: Tensor  # (2, pairs of terms)
    products: Tensor  # (16, 7): from moments to a cell's 4×4 block
    block: Tensor  # (16, 1): a block's places in the flat matrix, from its corner
    band: Tensor  # the same for all blocks on the diagonal
    strip: Tensor  # each cell's four B-splines


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _layout(cells: tuple[int, ...], device: torch.device) -> _Layout:
    *starts, size = accumulate((2 * count + 3 for count in cells), initial=0)
    four, corners, pieces = (
        torch.arange(4, device=device),
        torch.arange(size - 3, device=device),
        cubics(device),
    )
    degrees = (four[:, None] + four).flatten()
    block = (four[:, None] * size + four).view(16, 1)
    return _Layout(
        size=size,
        cells=torch.tensor(cells, dtype=torch.float64, device=device).view(-1, 1, 1),
        starts=torch.tensor(starts, device=device).repeat_interleave(2),
        pairs=torch.triu_indices(2 * len(cells), 2 * len(cells), 1, device=device),
        products=pieces.new_zeros(16, 7).index_add(1, degrees, torch.kron(pieces, pieces)),
        block=block,
        band=(block + corners * (size + 1)).flatten(),
        strip=(four[:, None] + corners).flatten(),
    )
