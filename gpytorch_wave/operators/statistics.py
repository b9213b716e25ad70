"""Sufficient statistics of y = Φβ + noise, and the small float64 algebra that follows from them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .chunking import chunk_rows, slices, sum_chunks
from .features import Maps, bases_of, dense_chunks, dense_features, flatten, unflatten
from .splines.basis import SplineBasis
from .splines.gram import spline_gram
from .splines.trace_runs import FEWEST_ROWS, condensed, starts_with_a_trace

_MOST_KEPT = 2**20  # runs
_LONG_STREAM = 2**24  # rows, of which so few could be kept that the memory is better saved

Rows = tuple[Tensor, Tensor, Tensor | None]
"""Inputs (..., n, 4), targets (..., n, k) and precisions (..., n, 1); None stands for precision one."""


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor. A failure raises on a CPU; elsewhere it gives NaN, which needs no host round trip."""
    factor, info = torch.linalg.cholesky_ex(matrix, check_errors=matrix.is_cpu)
    return factor if matrix.is_cpu else torch.where(info[..., None, None] == 0, factor, torch.nan)


@dataclass(frozen=True)
class Statistics:
    """All that the likelihood and posterior need of the data. They add across rows, files and machines.

    With P the diagonal noise precision and k columns of targets:

    Attributes:
        gram: ΦᵀPΦ, (..., rank, rank).
        projection: ΦᵀPy, (..., rank, k).
        energy: yᵀPy for each column, (..., k).
        log_precision: log det P, (...).
        count: The number of rows.
    """

    gram: Tensor
    projection: Tensor
    energy: Tensor
    log_precision: Tensor
    count: int

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(
            self.gram + other.gram,
            self.projection + other.projection,
            self.energy + other.energy,
            self.log_precision + other.log_precision,
            self.count + other.count,
        )

    def with_noise(self, variance: Tensor) -> "Statistics":
        """The statistics if every row's noise variance is multiplied by `variance`, of shape (...)."""
        precision = variance.double().reciprocal()
        factor = precision.view(*precision.shape, 1, 1)
        log_precision = torch.add(self.log_precision, precision.log(), alpha=self.count)
        energy = self.energy * precision.unsqueeze(-1)
        return Statistics(self.gram * factor, self.projection * factor, energy, log_precision, self.count)

    def detach(self) -> "Statistics":
        tensors = self.gram, self.projection, self.energy, self.log_precision
        gram, projection, energy, log_precision = (tensor.detach() for tensor in tensors)
        return Statistics(gram, projection, energy, log_precision, self.count)

    @cached_property
    def factor(self) -> Tensor:
        """The Cholesky factor L of the weights' posterior precision, I + ΦᵀPΦ."""
        identity = torch.eye(self.gram.shape[-1], dtype=self.gram.dtype, device=self.gram.device)
        return cholesky(self.gram + identity)

    @cached_property
    def mean(self) -> Tensor:
        """The weights' posterior mean, (..., rank, k)."""
        return torch.cholesky_solve(self.projection, self.factor)

    @cached_property
    def covariance_root(self) -> Tensor:
        """L⁻ᵀ, a square root of the weights' posterior covariance."""
        identity = torch.eye(self.gram.shape[-1], dtype=self.gram.dtype, device=self.gram.device)
        return torch.linalg.solve_triangular(self.factor.mT, identity, upper=True)

    @cached_property
    def _evidence(self) -> tuple[Tensor, Tensor]:
        return _Evidence.apply(self.gram, self.projection, self.factor)

    def inv_quad(self) -> Tensor:
        """yᵀ(ΦΦᵀ + P⁻¹)⁻¹y for each column."""
        return self.energy - self._evidence[0]

    def logdet(self) -> Tensor:
        """log det(ΦΦᵀ + P⁻¹)."""
        return self._evidence[1] - self.log_precision

    def log_occam(self) -> float:
        """The log marginal likelihood less the log likelihood of the weights' mean (MacKay 1992). For one column."""
        return -float(self.mean.square().sum() + self._evidence[1]) / 2

    def log_likelihood(self) -> Tensor:
        """The log marginal likelihood of the first column of targets."""
        return -(self.inv_quad()[..., 0] + self.logdet() + self.count * math.log(2 * math.pi)) / 2


class _Evidence(torch.autograd.Function):
    """bᵀA⁻¹b for each column b, and log det A, for A = I + gram = LLᵀ.

    The gradient goes straight to the Gram matrix, at a third of the cost of going through L.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(gram: Tensor, projection: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        whitened = torch.linalg.solve_triangular(factor, projection, upper=False)
        return whitened.square().sum(-2), 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Any) -> None:
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, to_explained: Tensor, to_logdet: Tensor) -> tuple[Tensor | None, ...]:
        projection, factor = ctx.saved_tensors
        identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
        inverse_root = torch.linalg.solve_triangular(factor, identity, upper=False)
        mean = inverse_root.mT @ (inverse_root @ projection)
        pull = mean * to_explained.unsqueeze(-2)
        by_gram = inverse_root.mT @ inverse_root * to_logdet[..., None, None]
        by_gram = by_gram - (pull @ mean.mT).sum_to_size(factor.shape)
        return by_gram, 2 * pull.sum_to_size(projection.shape), None


def statistics(maps: Maps, x: Tensor, targets: Tensor, precision: Tensor | None = None) -> Statistics:
    """The statistics of rows in memory, shaped as in `Rows`. Differentiable in all arguments."""
    rowwise = [x, targets] if precision is None else [x, targets, precision]
    unbatched = all(tensor.dim() == 2 for tensor in rowwise)
    sparse = unbatched and targets.shape[-1] <= 32 and _all_splines(maps)
    # Runs stand in for rows at fixed places and precisions.
    is_learned = x.requires_grad or (precision is not None and precision.requires_grad)
    traces = sparse and not (is_learned and torch.is_grad_enabled()) and starts_with_a_trace(x)
    chunks = _sparse_chunks(maps, x.shape[-2], traces) if sparse else dense_chunks(maps, x, targets.shape[-1])
    # The splines' curvature at a centre, which second derivatives in the rows need, is only in their features.
    rootless = unbatched and not x.requires_grad and _all_have_functions(maps)

    def load(_: slice, x: Tensor, targets: Tensor, precision: Tensor | None = None) -> Rows:
        return x, targets, precision

    return _accumulate(maps, load, chunks, rowwise, sparse, traces, rootless)


def streamed_statistics(maps: Maps, load: Callable[[slice], Rows], count: int) -> Statistics:
    """The statistics of `count` unbatched rows that `load` fetches slice by slice.

    They are differentiable in the maps. The backward pass loads each slice again.
    """
    if _all_splines(maps):
        traces = count >= FEWEST_ROWS and starts_with_a_trace(load(slice(0, FEWEST_ROWS))[0])
        return _accumulate(
            maps, load, _sparse_chunks(maps, count, traces), [], sparse=True, traces=traces, rootless=True
        )
    rootless = _all_have_functions(maps)
    width = sum(one.root.shape[-2] if rootless else one.basis.feature_width(one.root) for one in maps)
    size = chunk_rows(width, maps[0].root.device)
    return _accumulate(maps, load, slices(count, size), [], sparse=False, traces=False, rootless=rootless)


def _all_have_functions(maps: Maps) -> bool:
    return all(one.basis.has_functions and not one.batch_shape for one in maps)


def _all_splines(maps: Maps) -> bool:
    return all(isinstance(one.basis, SplineBasis) and not one.batch_shape for one in maps)


def _sparse_chunks(maps: Maps, count: int, traces: bool) -> list[slice]:
    return slices(count, chunk_rows(4 if traces else 12 * len(maps), maps[0].root.device))


def _accumulate(
    maps: Maps,
    load: Callable[..., Rows],
    chunks: list[slice],
    rowwise: Sequence[Tensor],
    sparse: bool,
    traces: bool,
    rootless: bool,
) -> Statistics:
    """Sum over the chunks: by the splines' moments if `sparse`, and with the roots left to the end if `rootless`."""
    bases = bases_of(maps)
    cut = len(rowwise)
    splines = [basis for basis in bases if isinstance(basis, SplineBasis)]

    kept: dict[int, tuple[Tensor, ...]] = {}  # condensed chunks, which spare the backward pass the rows
    room = 0 if chunks[-1].stop > _LONG_STREAM or any(tensor.requires_grad for tensor in rowwise) else _MOST_KEPT

    def summands(rows: slice, *tensors: Tensor) -> tuple[Any, ...]:
        """Inputs, precisions, weighted targets and any nodes that give the sums; then the energy and log precision."""
        nonlocal room
        x, targets, precision = load(rows, *tensors[:cut])
        targets = targets.double()
        precision = None if precision is None else precision.double()
        weighted = targets if precision is None else targets * precision
        # A row of precision zero is a missing row: it adds nothing to the determinant either.
        logs = targets.new_zeros(()) if precision is None else precision.where(precision > 0, 1).log().sum((-2, -1))
        totals = torch.linalg.vecdot(weighted, targets, dim=-2), logs
        if not traces or (runs := condensed(x, targets, precision, tensors[cut], splines)) is None:
            return x.double(), None if precision is None else precision[..., 0], weighted, None, *totals
        if precision is not None:
            runs = runs._replace(counts=runs.counts * precision[runs.first, 0], sums=runs.sums * precision[runs.first])
        parts = runs.x, runs.counts, runs.sums, runs.offsets, *totals
        if (room := room - len(runs.x)) > 0:
            kept[rows.start] = parts
        return parts

    def chunk_sums(rows: slice, *tensors: Tensor) -> tuple[Tensor, ...]:
        x, precision, weighted, offsets, *totals = kept.get(rows.start) or summands(rows, *tensors)
        if sparse:
            # Of several chunks, each is evaluated in grad mode only by the backward pass, which ignores the values.
            blank = len(chunks) > 1 and torch.is_grad_enabled()
            return *spline_gram(x, precision, weighted, tensors[cut], splines, blank, offsets), *totals
        if rootless:
            blocks = [basis.functions(x, geometry) for basis, geometry in zip(bases, tensors[cut:], strict=True)]
            features = torch.cat(blocks, dim=1) if len(blocks) > 1 else blocks[0]
        else:
            features = dense_features(unflatten(bases, tensors[cut:]), x)
        heavy = features if precision is None else features * precision.unsqueeze(-1)
        return features.mT @ heavy, features.mT @ weighted, *totals

    geometries = [one.geometry for one in maps]
    shared = [torch.stack(geometries)] if sparse else geometries if rootless else flatten(maps)
    gram, projection, energy, log_precision = sum_chunks(chunk_sums, chunks, rowwise, shared)
    if sparse or rootless:
        roots = [one.root[splines[k].unread if sparse else 0 :] for k, one in enumerate(maps)]
        root = torch.block_diag(*roots) if len(roots) > 1 else roots[0]
        gram = root.T @ gram @ root
        projection = root.T @ projection
    return Statistics(gram, projection, energy, log_precision, chunks[-1].stop)
