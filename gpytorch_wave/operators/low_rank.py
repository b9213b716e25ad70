"""Covariances RRᵀ + D of low rank plus diagonal noise, and the root in which a posterior holds its R."""

from typing import Any

import torch
from gpytorch import settings
from linear_operator.operators import (
    AddedDiagLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    MatmulLinearOperator,
    RootLinearOperator,
    SumLinearOperator,
)
from torch import Tensor

from .chunking import broadcast
from .hooks.compilation import uncompiled
from .notices import REMEDY, SMALL, warn_slow_path
from .row_operator import without_repeats
from .statistics import Statistics


def _suits_cholesky(covariance: LinearOperator) -> bool:
    """Whether GPyTorch's own solver is exact and quick. It also bears a noise of zero."""
    return covariance.shape[-1] <= min(SMALL, settings.max_cholesky_size.value())


class NoisyLowRankOperator(AddedDiagLinearOperator):
    """RRᵀ + D. Solves, determinants and samples are exact and O(n), whatever GPyTorch's solver settings."""

    def _statistics(self, rhs: Tensor) -> Statistics:
        """The statistics of the targets `rhs`, with the columns of R as features."""
        raise NotImplementedError

    def _evidence(self, rhs: Tensor) -> Any:
        """Something with the `inv_quad` and the `logdet` of `Statistics`."""
        return self._statistics(rhs)

    def _combine(self, weights: Tensor) -> Tensor:
        """R times `weights`, in float64."""
        raise NotImplementedError

    def _size(self) -> torch.Size:
        return self._linear_op.shape  # the terms were expanded to one shape, and broadcasting again is slow

    @property
    def _variances(self) -> Tensor:
        return self._diag_tensor.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)

    def _solve(self, rhs: Tensor, preconditioner: Any = None, num_tridiag: int | None = 0) -> Tensor:
        return ((rhs - self._combine(self._statistics(rhs).mean)) / self._variances).to(rhs.dtype)

    def _preconditioner(self) -> tuple[None, None, None]:
        return None, None, None

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        is_vector = right_tensor.dim() == 1
        solution = self._solve(right_tensor[:, None])[..., 0] if is_vector else self._solve(right_tensor)
        return solution if left_tensor is None else left_tensor @ solution

    @uncompiled
    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        rhs = torch.zeros_like(self._variances[(0,) * len(self.batch_shape)]) if inv_quad_rhs is None else inv_quad_rhs
        rhs = rhs.unsqueeze(-1) if rhs.dim() == 1 else rhs
        if rhs.shape[-2] != self.shape[-1]:
            raise ValueError(f"got {rhs.shape[-2]} targets for a covariance of {self.shape[-1]} rows")
        sums = self._evidence(rhs)
        batch = broadcast(self.batch_shape, rhs.shape[:-2])
        inv_quad = sums.inv_quad().expand(*batch, -1)
        inv_quad = (inv_quad.sum(-1) if reduce_inv_quad else inv_quad).to(self.dtype)
        log_determinant = sums.logdet().expand(self.batch_shape).to(self.dtype) if logdet else None
        return None if inv_quad_rhs is None else inv_quad, log_determinant

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor | None:
        return self.inv_quad_logdet(inv_quad_rhs, reduce_inv_quad=reduce_inv_quad)[0]

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        return sum(part.zero_mean_mvn_samples(num_samples) for part in (self._linear_op, self._diag_tensor))

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        """For many rows, the square root D^½ + R(I + L)⁻¹Wᵀ, where W = D^-½ R and LLᵀ = I + WᵀW."""
        if _suits_cholesky(self):
            return super().root_decomposition(method)
        root = self._linear_op.root_decomposition().root.to_dense().double()
        deviation = self._variances.double().sqrt()
        whitened = root / deviation
        identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
        # Unlike a Cholesky factorisation of I + WᵀW, QR bears a noise that is next to nothing.
        upper = torch.linalg.qr(torch.cat([whitened, identity.expand(*self.batch_shape, -1, -1)], -2)).R
        factor = upper.mT * upper.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2)
        left = torch.linalg.solve_triangular(identity + factor, root, upper=False, left=False)
        update = MatmulLinearOperator(left.to(self.dtype), whitened.mT.to(self.dtype))
        return RootLinearOperator(SumLinearOperator(DiagLinearOperator(deviation[..., 0].to(self.dtype)), update))

    def to_dense(self) -> Tensor:
        warn_slow_path(
            self.shape[-1],
            "an n×n matrix is being built, as GPyTorch does once fast_computations are off "
            f"(importing botorch turns them off). {REMEDY}",
        )
        return super().to_dense()

    def _mul_constant(self, other: float | Tensor) -> LinearOperator:
        return self._linear_op._mul_constant(other) + self._diag_tensor._mul_constant(other)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return self._linear_op + self._diag_tensor.add_diagonal(diag)

    def __add__(self, other: Tensor | LinearOperator) -> LinearOperator:
        if isinstance(other, DiagLinearOperator):
            return self._linear_op + (self._diag_tensor + other)
        return (self._linear_op + other) + self._diag_tensor


class WaveRoot(RootLinearOperator):
    """RRᵀ for a tall matrix R. Adding diagonal noise keeps the structure."""

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return self + super().add_diagonal(diag)._diag_tensor

    def __add__(self, other: Tensor | LinearOperator) -> LinearOperator:
        if isinstance(other, DiagLinearOperator) and not _suits_cholesky(self):
            return NoisyWaveRoot(self, other)
        return super().__add__(other)


class NoisyWaveRoot(NoisyLowRankOperator):
    """A `WaveRoot` plus diagonal noise: the covariance of new observations."""

    def _root(self) -> Tensor:
        return without_repeats(self._linear_op.root.to_dense()).double()

    def _statistics(self, rhs: Tensor) -> Statistics:
        root = self._root()
        noise = without_repeats(self._variances).double()
        rhs = rhs.double()
        weighted = (root / noise).mT
        energy = (rhs.square() / noise).sum(-2)
        log_precision = -noise.log().sum((-2, -1))
        return Statistics(weighted @ root, weighted @ rhs, energy, log_precision, self.shape[-1])

    def _combine(self, weights: Tensor) -> Tensor:
        return self._root() @ weights
