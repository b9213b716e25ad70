"""Covariances of q traces on one grid of T times: sums of block Toeplitz matrices, each under an envelope."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from linear_operator.operators import AddedDiagLinearOperator, DenseLinearOperator, DiagLinearOperator, LinearOperator
from torch import Tensor

from .feature_operator import FeatureOperator
from .features import feature_matrix
from .lazy.choice import has_many_weights
from .notices import LARGE, SMALL, SpeedTags, add_exactly, joined_speeds, warn_slow_path
from .statistics import cholesky

_FEWEST_TIMES = 8
_MOST_FEATURES = 2**26  # entries of the matrix of an O(n) kernel that joins the sum


@dataclass(frozen=True, eq=False)
class TraceGrid:
    """The `sensors` (q, 3) and evenly spaced `times` (T,), in float64, and each row's `index` in their q T pairs."""

    sensors: Tensor
    times: Tensor
    index: Tensor

    @classmethod
    def of(cls, x1: Tensor, x2: Tensor) -> "TraceGrid | None":
        """None unless these are many rows, paired with themselves, that fill at least half of such a grid."""
        if x1.dim() != 2 or len(x1) <= SMALL or x1.requires_grad or x2.requires_grad or not torch.equal(x1, x2):
            return None
        labels, label = x1[:, 3].double().unique(return_inverse=True)
        span = labels[-1] - labels[0]
        if len(labels) < _FEWEST_TIMES or not (steps := (span / labels.diff().median()).round()) < 2 * len(x1):
            return None
        # The gaps are counted one by one, since the rounding of a single one adds up over a long trace.
        ticks = torch.cat([steps.new_zeros(1), (labels.diff() * (steps / span)).round().cumsum(0)]).long()
        times = labels[0] + span / ticks[-1] * torch.arange(int(ticks[-1]) + 1, device=x1.device)
        if (times[ticks] - labels).abs().max() > 4 * torch.finfo(x1.dtype).eps * labels.abs().max():
            return None
        stretches, stretch = x1[:, :3].double().unique_consecutive(dim=0, return_inverse=True)
        sensors, sensor = stretches.unique(dim=0, return_inverse=True)
        if len(sensors) * len(times) > 2 * len(x1):
            return None
        return cls(sensors, times, sensor[stretch] * len(times) + ticks[label])

    @property
    def lags(self) -> Tensor:
        """All differences of two times, in rising order, (2 T − 1, 1, 1)."""
        ahead = self.times - self.times[0]
        return torch.cat([-ahead[1:].flip(0), ahead])[:, None, None]

    @property
    def is_full(self) -> bool:
        """Whether each pair is one row."""
        return len(self.index) == len(self.sensors) * len(self.times) == len(self.index.unique())

    def equals(self, other: "TraceGrid") -> bool:
        return all(map(torch.equal, vars(self).values(), vars(other).values()))

    def spread(self, rows: Tensor) -> Tensor:
        """From rows (..., n, k) to traces (..., q, T, k)."""
        flat = rows.new_zeros(*rows.shape[:-2], len(self.sensors) * len(self.times), rows.shape[-1])
        return flat.index_add(-2, self.index, rows).unflatten(-2, (len(self.sensors), -1))

    def gather(self, traces: Tensor) -> Tensor:
        return traces.flatten(-3, -2).index_select(-2, self.index)


def _filtered(traces: Tensor, spectra: Tensor, size: int) -> Tensor:
    """Traces (..., q, T, k) times a matrix (F, q, q), or a number (F, 1, 1), at each frequency of a period `size`."""
    given = torch.fft.rfft(traces, size, dim=-2).transpose(-3, -2)
    found = spectra * given if spectra.shape[-1] == 1 else spectra @ given.contiguous()
    return torch.fft.irfft(found.transpose(-3, -2), size, dim=-2)[..., : traces.shape[-2], :]


class TraceOperator(LinearOperator):
    """RRᵀ + Σ envelope[i, s] envelope[j, t] blocks[s − t, i, j], over the terms, for sensors i, j and times s, t.

    The arguments are R (n, rank), and then each term's blocks and envelope (q, T). The blocks are (2 T − 1, q, q) at
    the grid's `lags`, or (2 T − 1, 1, 1) for sensors that are independent and alike. A product costs
    O(q² T + q T log T), and with noise it is preconditioned one frequency at a time.
    """

    absorbs_features = True

    def __init__(self, root: Tensor, *tensors: Tensor, grid: TraceGrid, speeds: SpeedTags) -> None:
        super().__init__(root, *tensors, grid=grid, speeds=speeds)
        self.root = root
        self.grid = grid
        self.speeds = speeds

    @classmethod
    def of_term(
        cls, grid: TraceGrid, blocks: Tensor, envelope: Tensor | float, like: Tensor, speeds: SpeedTags
    ) -> "TraceOperator":
        envelope = like.new_ones(len(grid.sensors), len(grid.times)) * envelope
        return cls(like.new_zeros(len(grid.index), 1), blocks.to(like), envelope.to(like), grid=grid, speeds=speeds)

    def terms(self) -> Iterator[tuple[Tensor, Tensor]]:
        return zip(self._args[1::2], self._args[2::2], strict=True)

    def _size(self) -> torch.Size:
        return torch.Size([len(self.root)] * 2)

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.dim() == 1:
            return self._matmul(rhs.unsqueeze(-1)).squeeze(-1)
        traces = self.grid.spread(rhs)
        total = torch.zeros_like(traces)
        # Conjugate gradients multiply many times, without a graph.
        for scale, spectra in self._spectra() if torch.is_grad_enabled() else self._kept_spectra:
            total = total + scale * _filtered(scale * traces, spectra, 2 * len(self.grid.times))
        return self.grid.gather(total) + self.root @ (self.root.T @ rhs)

    @cached_property
    def _kept_spectra(self) -> list[tuple[Tensor, Tensor]]:
        return self._spectra()

    def _spectra(self) -> list[tuple[Tensor, Tensor]]:
        count = len(self.grid.times)

        def wrapped(blocks: Tensor) -> Tensor:
            return torch.cat([blocks[count - 1 :], torch.zeros_like(blocks[:1]), blocks[: count - 1]])

        return [(scale[..., None], torch.fft.rfft(wrapped(one), dim=0).contiguous()) for one, scale in self.terms()]

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        count = len(self.grid.times)
        first, second = self.grid.index[row_index], self.grid.index[col_index]
        lag = first % count - second % count + count - 1
        i, j = first // count, second // count
        total = torch.einsum("...r,...r->...", self.root[row_index], self.root[col_index])
        for blocks, envelope in self.terms():
            values = blocks[lag, 0, 0] * (i == j) if blocks.shape[-1] == 1 else blocks[lag, i, j]
            total = total + values * envelope.take(first) * envelope.take(second)
        return total

    def variances(self) -> list[Tensor]:
        """Each term's, (q, T)."""
        return [blocks[len(blocks) // 2].diagonal()[:, None] * envelope.square() for blocks, envelope in self.terms()]

    def _diagonal(self) -> Tensor:
        return torch.stack(self.variances()).sum(0).take(self.grid.index) + self.root.square().sum(-1)

    def to_dense(self) -> Tensor:
        if len(self.root) > LARGE:
            warn_slow_path(
                len(self.root), "its dense matrix is being built, for a wrapper, a batch or Cholesky's method."
            )
        index = torch.arange(self.shape[-1], device=self.device)
        return self._get_indices(index[:, None], index[None])

    def _expand_batch(self, batch_shape: torch.Size | list[int]) -> LinearOperator:
        return DenseLinearOperator(self.to_dense().expand(*batch_shape, -1, -1)) if len(batch_shape) else self

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return DenseLinearOperator(self.to_dense().unsqueeze(dim))

    def _mul_constant(self, other: float | Tensor) -> LinearOperator:
        factor = torch.as_tensor(other, device=self.device)
        if factor.dim() or not factor > 0:
            return super()._mul_constant(other)
        scaled = [tensor for blocks, envelope in self.terms() for tensor in (blocks * factor, envelope)]
        return TraceOperator(self.root * factor.sqrt(), *scaled, **self._kwargs)

    def _mul_matrix(self, other: Tensor | LinearOperator) -> LinearOperator:
        # The default multiplies approximate roots of the two factors.
        warn_slow_path(len(self.root), "a product with another kernel is a dense matrix.")
        return DenseLinearOperator(self.to_dense() * other.to_dense())

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return self + super().add_diagonal(diag)._diag_tensor

    def __add__(self, other: Tensor | LinearOperator) -> LinearOperator:
        speeds = joined_speeds(self, other)
        if isinstance(other, DiagLinearOperator) and not other.batch_shape and self.grid.is_full:
            return NoisyTraceOperator(self, other)
        if isinstance(other, TraceOperator) and self.grid.equals(other.grid):
            root = other.root
            tensors = other._args[1:]
        elif isinstance(other, FeatureOperator) and _has_a_small_root(other):
            root, tensors = feature_matrix(other.maps, other.x1).to(self.dtype), ()
        else:
            return add_exactly(self, other)
        return TraceOperator(torch.cat([self.root, root], 1), *self._args[1:], *tensors, grid=self.grid, speeds=speeds)


def _has_a_small_root(covariance: FeatureOperator) -> bool:
    is_small = covariance.shape[-1] * sum(one.rank for one in covariance.maps) <= _MOST_FEATURES
    return is_small and covariance.is_symmetric and not (covariance.batch_shape or has_many_weights(covariance.maps))


class NoisyTraceOperator(AddedDiagLinearOperator):
    """With diagonal noise. The preconditioner is RRᵀ plus the nearest block circulant (T. Chan 1988) to the rest."""

    @torch.no_grad()
    def _preconditioner(self) -> tuple[Any, ...]:
        signal = self._linear_op
        if not isinstance(signal, TraceOperator):  # a batch, a slice or a further sum keeps this class
            return super()._preconditioner()
        grid = signal.grid
        count = len(grid.times)
        noise = grid.spread(self._diag_tensor._diagonal().double()[:, None])[..., 0]
        scale, values, vectors = _circulant_like(signal, noise)
        inverse, half = ((vectors * values[:, None] ** power) @ vectors.mH for power in (-1, 0.5))
        logs = values.log().sum(1)

        def without_root(rhs: Tensor) -> Tensor:
            return grid.gather(_filtered(grid.spread(rhs) / scale, inverse, count) / scale)

        root = signal.root.double()
        solved = without_root(root)
        factor = cholesky(root.T @ solved + torch.eye(root.shape[1]).to(root))
        logdet = 2 * (scale.log().sum() + factor.diagonal().log().sum()) + logs.sum() + logs[1 : (count + 1) // 2].sum()

        def solve(rhs: Tensor) -> Tensor:
            rows = rhs.double()
            return (without_root(rows) - solved @ torch.cholesky_solve(solved.T @ rows, factor)).to(rhs.dtype)

        return solve, _Preconditioner(signal.root, scale, half, grid=grid), logdet.to(self.dtype)


def _circulant_like(signal: TraceOperator, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Standard deviations (q, T, 1), and the eigenvalues and eigenvectors of the correlations at each frequency."""
    count = len(signal.grid.times)
    variances = torch.stack(signal.variances()).double()
    total = variances.sum(0) + noise
    floor = (noise / total).log().mean(1).exp()
    # Each term gets its mean share of what a sensor's noise leaves.
    shares = (variances / total).mean(2)
    shares = shares * (1 - floor) / shares.sum(0).clamp_min(1e-300)
    late = (torch.arange(count).to(total) / count)[:, None, None]
    identity = torch.eye(len(total)).to(total)
    matrices = torch.diag(floor)
    for (blocks, _), share in zip(signal.terms(), shares, strict=True):
        blocks = blocks.double()
        circulant = (1 - late) * blocks[count - 1 :] + late * blocks.roll(1, 0)[:count]
        weights = (share / blocks[count - 1].diagonal().clamp_min(1e-300)).sqrt()
        pairs = identity * weights.square() if blocks.shape[-1] == 1 else weights[:, None] * weights
        matrices = matrices + torch.fft.rfft(circulant, dim=0) * pairs
    values, vectors = torch.linalg.eigh(matrices)
    return total.sqrt()[..., None], values.clamp_min(floor.min()), vectors


class _Preconditioner(LinearOperator):
    """The probes of the determinant are drawn from it. `spectra` are the roots of the correlations."""

    def __init__(self, root: Tensor, scale: Tensor, spectra: Tensor, *, grid: TraceGrid) -> None:
        super().__init__(root, scale, spectra, grid=grid)
        self.root = root
        self.scale = scale
        self.spectra = spectra
        self.grid = grid

    def _size(self) -> torch.Size:
        return torch.Size([len(self.root)] * 2)

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _matmul(self, rhs: Tensor) -> Tensor:
        traces = self.scale * _filtered(
            self.scale * self.grid.spread(rhs), self.spectra @ self.spectra, len(self.grid.times)
        )
        return self.grid.gather(traces).to(rhs.dtype) + self.root @ (self.root.T @ rhs)

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        draws = torch.randn_like(self.scale.expand(-1, -1, num_samples))
        traces = self.scale * _filtered(draws, self.spectra, len(self.grid.times))
        weights = self.root.new_empty(self.root.shape[1], num_samples).normal_()
        return (self.grid.gather(traces).to(weights) + self.root @ weights).T
