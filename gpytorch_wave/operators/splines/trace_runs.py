"""Evenly sampled traces, condensed to a few rows that give the same sums for spline features.

Between two knots, every feature is a cubic in time. The products of two are then of degree six, which the four-point
Gauss rule for evenly spaced points sums exactly, and the values count only through the cubic that fits them best. So
each run of samples between knots becomes four weighted rows. Their derivatives in the geometry are exact too.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..remembered import remembered
from .basis import SplineBasis, locate

SHORTEST = 256  # samples in a trace
FEWEST_ROWS = 2**14
_BLOCK_BITS = 4
_BLOCK = 2**_BLOCK_BITS
_DIGEST = 1024  # numbers that one entry of a checksum stands for
_GAIN = 2.5  # rows for each that is left, below which it does not pay


class GaussRows(NamedTuple):
    """Rows (m, 4) and their targets (m, k), how many samples each stands for (m, 1), and the first of those (m,)."""

    x: Tensor
    targets: Tensor
    counts: Tensor
    first: Tensor


class Runs(NamedTuple):
    """The four nodes of each of m runs.

    Attributes:
        x: The run's place and its middle time, (m, 4).
        offsets: Each node's time after that, (4, m).
        counts: How many samples it stands for, (4, m).
        sums: That times its target, (4, m, k).
        first: The run's first sample, (m,).
    """

    x: Tensor
    offsets: Tensor
    counts: Tensor
    sums: Tensor
    first: Tensor

    def as_rows(self) -> GaussRows:
        x = self.x.repeat_interleave(4, dim=0)
        x[:, 3] += self.offsets.T.flatten()
        counts = self.counts.T.reshape(-1, 1)
        targets = self.sums.transpose(0, 1).flatten(0, 1) / counts.where(counts > 0, torch.inf)
        return GaussRows(x, targets, counts, self.first.repeat_interleave(4))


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
    sizes = edges.diff()
    nodes, counts = _gauss_rule(sizes.double())
    rows = x.index_select(0, first).double()
    span = x[:, 3].index_select(0, edges[1:] - 1) - rows[:, 3]
    rows[:, 3] += span / 2
    sums = _at_nodes(_moments(targets.double(), edges), nodes)
    return Runs(rows, nodes * (span / (sizes - 1).clamp_min(1)), counts, sums, first)


def _trace_starts(x: Tensor, precision: Tensor | None) -> Tensor | None:
    """Where each stretch of rows at one place, time step and precision begins, and then the number of rows."""
    if not starts_with_a_trace(x) or (breaks := _known_breaks(x)) is None:
        return None
    if precision is not None:
        breaks = torch.cat([breaks, (precision[1:, 0] != precision[:-1, 0]).nonzero()[:, 0] + 1]).unique()
    if len(breaks) * SHORTEST > len(x):
        return None
    return functional.pad(functional.pad(breaks, (1, 0)), (0, 1), value=len(x))


def _breaks(x: Tensor) -> Tensor | None:
    steps = x[:, 3].diff()
    step = steps[:SHORTEST].median()
    rounding = 4 * torch.finfo(x.dtype).eps * float(x[:: SHORTEST // 4, 3].abs().max() + SHORTEST * step.abs())
    if not step > 20 * rounding:
        return None
    # Any change of place counts, and a change of step beyond the rounding of the labels.
    changes = (x[1:] != x[:-1]).contiguous()
    changes[:, 3] = steps.sub_(step).abs_() > rounding
    breaks = changes.view(torch.int32)[:, 0].nonzero()[:, 0] + 1  # a row's four flags as one number beat `any`
    return breaks if len(breaks) * SHORTEST <= len(x) else None


_notes: Callable[[Tensor], dict[str, Any]] = remembered(lambda _: {})


def _known_breaks(x: Tensor) -> Tensor | None:
    """Training meets the same rows again and again. A checksum shows if they were edited without torch's knowledge."""
    if not x.is_contiguous():
        return _breaks(x)
    flat = x.view(-1)
    whole = len(flat) - len(flat) % _DIGEST
    weights = torch.linspace(1, 2, _DIGEST, dtype=x.dtype, device=x.device).sqrt()
    checksum = torch.cat([flat[:whole].view(-1, _DIGEST) @ weights, flat[whole:]])
    notes = _notes(x)
    if not (notes and torch.equal(notes["checksum"], checksum)):
        notes.update(checksum=checksum, breaks=_breaks(x))
    return notes["breaks"]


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
    """Σ y sᵏ over each run for k < 4, where s counts samples from the run's middle: (4, runs, columns).

    Whole blocks take one product. The blocks that hold an edge are then put right.
    """
    offsets = torch.arange(_BLOCK, dtype=targets.dtype, device=targets.device)
    powers = offsets ** torch.arange(4, device=targets.device)[:, None]
    padded = functional.pad(targets, (0, 0, 0, spare)) if (spare := -len(targets) % _BLOCK) else targets
    homes = edges >> _BLOCK_BITS
    middles = (edges[:-1] + edges[1:] - 1).double() / 2
    is_before = (offsets[:, None] > offsets).to(targets).index_select(0, edges & (_BLOCK - 1))
    runs = torch.repeat_interleave(homes.diff())
    to_middle = torch.arange(
        0, _BLOCK * len(runs), _BLOCK, dtype=middles.dtype, device=middles.device
    ) - middles.index_select(0, runs)
    columns = []
    for column in padded.unbind(1):
        blocks = column.reshape(-1, _BLOCK)
        before = powers @ (blocks.index_select(0, homes.clamp_max(len(blocks) - 1)) * is_before).T
        whole = _shifted((powers @ blocks[: len(runs)].T).unbind(), to_middle)
        ends = _shifted(before[:, 1:].unbind(), _BLOCK * homes[1:] - middles)
        ends = ends - _shifted(before[:, :-1].unbind(), _BLOCK * homes[:-1] - middles)
        columns.append(ends.scatter_add(1, runs.expand(4, -1), whole))
    return torch.stack(columns, dim=-1)


def _shifted(moments: Sequence[Tensor], shift: Tensor) -> Tensor:
    """From Σ y sᵏ to Σ y (s + shift)ᵏ, by Pascal's rule."""
    moments = list(moments)
    for lowest in range(1, 4):
        for k in range(3, lowest - 1, -1):
            moments[k] = torch.addcmul(moments[k], moments[k - 1], shift)
    return torch.stack(moments)


def _gauss_rule(sizes: Tensor) -> tuple[Tensor, Tensor]:
    """For n evenly spaced points: the nodes and weights, (4, runs).

    The monic orthogonal polynomials obey P_{k+1} = s P_k − β_k P_{k−1}, with β_k = k²(n² − k²) / 4(4k² − 1).
    """

    # One or two points are the inner nodes of the rule for three or four.
    squares = (sizes + 2 * (sizes < 3)).square()
    first, second, third = ((squares - k * k) * (k * k / (4 * (4 * k * k - 1))) for k in (1, 2, 3))
    total = first + second + third
    outer = (total + (total.square() - 4 * first * third).sqrt()) / 2
    inner = first * third / outer
    far = sizes / 2 * ((sizes.square() - 1) / 12 - inner) / (outer - inner)
    nodes = torch.stack([-outer.sqrt(), -inner.sqrt(), inner.sqrt(), outer.sqrt()])
    return nodes, torch.stack([far, sizes / 2 - far, sizes / 2 - far, far]).clamp_min(0)


def _at_nodes(moments: Tensor, nodes: Tensor) -> Tensor:
    """The four numbers at the nodes that have these moments, (4, runs, columns). Even and odd parts go apart."""
    inner, outer = nodes[2:, :, None]
    near, far = inner.square(), outer.square()
    gap = 2 * (far - near)
    zeroth, first, second, third = moments
    even = (second - near * zeroth) / gap
    rest = zeroth / 2 - even
    odd = (third - near * first) / (outer * gap)
    other = (far * first - third) / (inner * gap).where(inner > 0, torch.inf)
    return torch.stack([even - odd, rest - other, rest + other, even + odd])
