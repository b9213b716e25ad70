"""Evenly sampled traces, condensed to a few rows that give the same sums for spline features.

Between two knots, every feature is a cubic in time. The products of two are then of degree six, which the four-point
Gauss rule for evenly spaced points sums exactly, and the values count only through the cubic that fits them best. So
each run of samples between knots becomes four weighted rows. Their derivatives in the geometry are exact too.

Nothing is kept from one evaluation to the next, so nothing can be stale.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .basis import SplineBasis, locate

SHORTEST = 256  # samples in a trace
FEWEST_ROWS = 2**14
_BLOCK = 16
_GAIN = 2.5  # rows for each that is left, below which it does not pay


class Runs(NamedTuple):
    """Rows (m, 4) and their targets (m, k), how many samples each stands for (m, 1), and the first of those (m,)."""

    x: Tensor
    targets: Tensor
    counts: Tensor
    first: Tensor


def starts_with_a_trace(x: Tensor) -> bool:
    """A cheap guess. Finding runs needs values on the host, so an accelerator takes all rows as they are."""
    if not x.is_cpu or len(x) < FEWEST_ROWS:
        return False
    ends = x[: 3 * SHORTEST + 1 : SHORTEST // 2, :3]
    return bool((ends[1:] == ends[:-1]).all(1).sum() >= 3)


def condensed(
    x: Tensor, targets: Tensor, precision: Tensor | None, geometry: Iterable[Tensor], bases: Sequence[SplineBasis]
) -> Runs | None:
    """None unless the rows are long, even traces with one precision each. It is differentiable in the targets alone."""
    with torch.no_grad():
        starts = _trace_starts(x, precision)
        edges = None if starts is None else _run_edges(x, starts, geometry, bases)
    if edges is None:
        return None
    first = edges[:-1]
    sizes = edges.diff().double()
    nodes, counts, polynomials = _gauss_rule(sizes)
    values = (polynomials @ _moments(targets.double(), edges)).flatten(0, 1)
    rows = x[first].double()
    last = x[edges[1:] - 1, 3].double()
    times = torch.lerp(rows[:, 3:], last[:, None], 0.5 + nodes / (sizes[:, None] - 1).clamp_min(1))
    rows = torch.cat([rows[:, None, :3].expand(-1, 4, -1), times[..., None]], -1).flatten(0, 1)
    return Runs(rows, values, counts.view(-1, 1), first.repeat_interleave(4))


def _trace_starts(x: Tensor, precision: Tensor | None) -> Tensor | None:
    """Where each stretch of rows at one place and one time step begins, and then the number of rows."""
    if not starts_with_a_trace(x):
        return None
    steps = x[:, 3].diff()
    step = steps[:SHORTEST].median()
    rounding = 4 * torch.finfo(x.dtype).eps * float(x[:: SHORTEST // 4, 3].abs().max() + SHORTEST * step.abs())
    if not step > 20 * rounding:
        return None
    # Any change of place counts, and a change of step beyond the rounding of the labels.
    changes = (x[1:] != x[:-1]).contiguous()
    changes[:, 3] = steps.sub_(step).abs_() > rounding
    is_break = changes.view(torch.int32)[:, 0] != 0  # a row's four flags as one number: far quicker than `any`
    if precision is not None:
        is_break |= precision[1:, 0] != precision[:-1, 0]
    breaks = is_break.nonzero()[:, 0] + 1
    if len(breaks) * SHORTEST > len(x):
        return None
    return functional.pad(functional.pad(breaks, (1, 0)), (0, 1), value=len(x))


def _run_edges(x: Tensor, starts: Tensor, geometry: Iterable[Tensor], bases: Sequence[SplineBasis]) -> Tensor | None:
    """The rows at which a trace begins or a wave enters another cell, in order."""
    begin = x[starts[:-1]].double()
    end = x[starts[1:] - 1].double()
    spans = (starts.diff() - 1).double()
    edges = [starts]

    def crossings(shares: Tensor, traces: Tensor) -> Tensor:
        return starts[traces] + (shares * spans[traces] - 1e-7).ceil().long()

    for own, basis in zip(geometry, bases, strict=True):
        early, late = (locate(ends, own, basis.cells, False)[0].flatten() for ends in (begin, end))
        lowest = (early.floor() + 1).clamp_min(0)
        counts = (late.floor().clamp_max(2 * basis.cells) - lowest + 1).clamp_min(0).long()
        if _GAIN * 4 * counts.sum() > len(x):
            return None
        term = torch.repeat_interleave(counts)
        knots = torch.arange(len(term), device=x.device) + (lowest - counts.cumsum(0) + counts)[term]
        edges.append(crossings((knots - early[term]) / (late - early)[term], term % len(begin)))
        if basis.causal:
            traces = ((begin[:, 3] < own[0, 5]) & (own[0, 5] <= end[:, 3])).nonzero()[:, 0]
            edges.append(crossings(((own[0, 5] - begin[:, 3]) / (end - begin)[:, 3])[traces], traces))
    merged = torch.cat(edges).unique()
    return merged if _GAIN * 4 * len(merged) <= len(x) else None


def _moments(targets: Tensor, edges: Tensor) -> Tensor:
    """Σ y sᵏ over each run for k < 4, where s counts samples from the run's middle: (runs, 4, columns).

    Whole blocks take one product. The blocks that hold an edge are then put right.
    """
    offsets = torch.arange(_BLOCK, dtype=targets.dtype, device=targets.device)
    powers = offsets[:, None] ** torch.arange(4, device=targets.device)
    blocks = targets.T[:, : len(targets) // _BLOCK * _BLOCK].unflatten(1, (-1, _BLOCK))
    steps = offsets.long()
    homes = edges // _BLOCK
    middles = (edges[:-1] + edges[1:] - 1).double() / 2
    places = _BLOCK * homes[:, None] + steps
    before = ((targets.T[:, places.clamp_max(len(targets) - 1)] * (places < edges[:, None])) @ powers).unbind(-1)
    runs = torch.repeat_interleave(homes.diff())
    whole = _shifted((blocks @ powers).unbind(-1), _BLOCK * torch.arange(len(runs)).to(middles) - middles[runs])
    ends = _shifted([one[:, 1:] for one in before], _BLOCK * homes[1:] - middles)
    ends = ends - _shifted([one[:, :-1] for one in before], _BLOCK * homes[:-1] - middles)
    return ends.index_add(-1, runs, whole).permute(2, 0, 1)


def _shifted(moments: Sequence[Tensor], shift: Tensor) -> Tensor:
    """From Σ y sᵏ to Σ y (s + shift)ᵏ, by Pascal's rule."""
    moments = list(moments)
    for lowest in range(1, 4):
        for k in range(3, lowest - 1, -1):
            moments[k] = torch.addcmul(moments[k], moments[k - 1], shift)
    return torch.stack(moments)


def _gauss_rule(sizes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For n evenly spaced points: the nodes and weights (runs, 4), and the map from moments to the cubic at the nodes.

    The monic orthogonal polynomials obey P_{k+1} = s P_k − β_k P_{k−1}, with β_k = k²(n² − k²) / 4(4k² − 1).
    """
    sizes, which = sizes.unique(return_inverse=True)

    def betas(n: Tensor) -> list[Tensor]:
        return [k * k * (n * n - k * k) / (4 * (4 * k * k - 1)) for k in (1, 2, 3)]

    # One or two points are the inner nodes of the rule for three or four.
    first, second, third = betas(sizes + 2 * (sizes < 3))
    total = first + second + third
    outer = (total + (total.square() - 4 * first * third).sqrt()) / 2
    inner = first * third / outer
    first, second, third = betas(sizes)
    far = sizes / 2 * (first - inner) / (outer - inner)
    s = torch.stack([-outer.sqrt(), -inner.sqrt(), inner.sqrt(), outer.sqrt()], 1)
    counts = torch.stack([far, sizes / 2 - far, sizes / 2 - far, far], 1).clamp_min(0)

    coefficients = torch.eye(4, dtype=s.dtype, device=s.device).repeat(len(sizes), 1, 1)  # of each P_k
    coefficients[:, 2, 0] = -first
    coefficients[:, 3, 1] = -first - second
    norms = torch.stack([sizes, first, second, third], 1).cumprod(1)
    at_nodes = (s[..., None] ** torch.arange(4, device=s.device)) @ coefficients.mT
    cubic = (at_nodes * norms.reciprocal().where(norms > 0, 0)[:, None]) @ coefficients
    return s[which], counts[which], cubic[which]
