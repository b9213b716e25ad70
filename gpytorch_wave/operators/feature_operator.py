"""The lazy covariance Φ(x1)Φ(x2)ᵀ, and its sum with diagonal noise."""

from dataclasses import replace
from typing import Any

import torch
from gpytorch import settings
from linear_operator.operators import (
    ConstantDiagLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    RootLinearOperator,
    ZeroLinearOperator,
)
from torch import Tensor

from .bases.derivative import PlaceBasis
from .chunking import broadcast, sum_chunks
from .features import (
    Basis,
    FeatureMap,
    Maps,
    bases_of,
    combine,
    dense_chunks,
    dense_features,
    feature_matrix,
    flatten,
    paired_products,
    unflatten,
)
from .lazy.choice import has_few_rows, has_many_weights
from .lazy.design import DesignCache, needs_gradients
from .lazy.evidence import ProductEvidence, RowEvidence, evidence_of
from .low_rank import NoisyLowRankOperator
from .notices import LARGE, REMEDY, SpeedTags, add_exactly, joined_speeds, warn_slow_path
from .row_operator import RowOperator, same_rows, without_repeats
from .statistics import Statistics, statistics

_FEW_PAIRS = 2**24  # of a row and a weight, whose products are exact


def noisy_statistics(maps: Maps, x: Tensor, targets: Tensor, noise: LinearOperator) -> Statistics:
    """`statistics` under a diagonal noise covariance."""
    x = without_repeats(x)
    targets = without_repeats(targets)
    if isinstance(noise, ConstantDiagLinearOperator):
        return statistics(maps, x, targets).with_noise(without_repeats(noise.diag_values[..., None])[..., 0, 0])
    variance = without_repeats(noise.diagonal(dim1=-2, dim2=-1).unsqueeze(-1))
    return statistics(maps, x, targets, variance.double().reciprocal())


class FeatureOperator(RowOperator):
    """Φ(x1)Φ(x2)ᵀ for features that are computed when needed, chunk by chunk.

    Scaling it, adding another, or adding diagonal noise keeps the structure.
    """

    def __init__(
        self,
        x1: Tensor,
        x2: Tensor,
        *tensors: Tensor,
        bases: tuple[Basis, ...],
        speeds: SpeedTags,
        designs: DesignCache,
    ) -> None:
        super().__init__(x1, x2, *tensors, bases=bases, speeds=speeds, designs=designs)
        self.bases = bases
        self.designs = designs

    @classmethod
    def from_maps(cls, x1: Tensor, x2: Tensor, maps: Maps, speeds: SpeedTags) -> "FeatureOperator":
        return cls(x1, x2, *flatten(maps), bases=bases_of(maps), speeds=speeds, designs=DesignCache())

    @property
    def maps(self) -> list[FeatureMap]:
        return unflatten(self.bases, [without_repeats(tensor).double() for tensor in self._args[2:]])

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        row_index, col_index, *batch = torch.broadcast_tensors(row_index, col_index, *batch_indices)
        x1 = self.x1[*batch, row_index].unsqueeze(-2)
        x2 = self.x2[*batch, col_index].unsqueeze(-2)
        maps = unflatten(self.bases, [tensor[tuple(batch)].double() for tensor in self._args[2:]])
        return paired_products(maps, x1, x2).squeeze(-1).to(self.dtype)

    def _diagonal(self) -> Tensor:
        return paired_products(self.maps, self.x1, self.x2).to(self.dtype)

    def _matmul(self, rhs: Tensor) -> Tensor:
        # ExactGP switches this tolerance while it predicts, and only its default strategy multiplies.
        if settings.cg_tolerance.value() == settings.eval_cg_tolerance.value():
            warn_slow_path(self.shape[-1], f"GPyTorch's default solver approximates variances. {REMEDY}")
        elif settings.observation_nan_policy.value() == "mask":
            warn_slow_path(self.shape[-1], "masking makes GPyTorch iterate. Drop the missing rows instead.")
        if rhs.dim() == 1:
            return self._matmul(rhs.unsqueeze(-1)).squeeze(-1)

        def project(_: slice, x: Tensor, rhs: Tensor, *tensors: Tensor) -> tuple[Tensor]:
            return (dense_features(unflatten(self.bases, tensors), x).mT @ rhs.double(),)

        maps = self.maps
        if self._suits_products(maps):
            columns = rhs.movedim(-2, 0)
            weights = self.designs.get(maps, self.x2).adjoint(maps, columns.flatten(1))
            waves = self.designs.get(maps, self.x1).forward(maps, weights)
            return waves.to(rhs.dtype).unflatten(1, columns.shape[1:]).movedim(0, -2)
        (weights,) = sum_chunks(project, dense_chunks(maps, self.x2), [self.x2, rhs], flatten(maps))
        return combine(maps, self.x1, weights).to(rhs.dtype)

    def _suits_products(self, maps: Maps) -> bool:
        is_plain = not (self.batch_shape or needs_gradients(self.x1, self.x2)) and min(self.shape) > 0
        is_large = max(self.shape) * sum(one.basis.size(one.root) for one in maps) > _FEW_PAIRS
        return is_plain and is_large and any(one.basis.has_fast_products for one in maps)

    def to_dense(self) -> Tensor:
        if settings.lazily_evaluate_kernels.off():  # the caller is an enclosing kernel, not the user
            warn_slow_path(min(self.shape[-2:]), "a product with another kernel is a dense matrix.")
        elif min(self.shape[-2:]) > LARGE:
            warn_slow_path(min(self.shape[-2:]), "its dense matrix is being built, as MultitaskKernel does.")
        maps = self.maps
        return (feature_matrix(maps, self.x1) @ feature_matrix(maps, self.x2).mT).to(self.dtype)

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        if not self.is_symmetric:
            raise RuntimeError("only the covariance of a set of inputs with itself has a root")
        return RootLinearOperator(feature_matrix(self.maps, self.x1).to(self.dtype))

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        maps = self.maps
        if self.batch_shape or not has_many_weights(maps):
            return super().zero_mean_mvn_samples(num_samples)
        weights = maps[0].root.new_empty(sum(one.rank for one in maps), num_samples).normal_()
        if self._suits_products(maps):
            return self.designs.get(maps, self.x1).forward(maps, weights).T.to(self.dtype)
        return combine(maps, self.x1, weights).T.to(self.dtype)

    def pivoted_cholesky(self, rank: int, error_tol: float | None = None, return_pivots: bool = False) -> Any:
        """Asked for a preconditioner, give the exact root: conjugate gradients then end in one step."""
        if return_pivots or has_many_weights(self.maps):
            return super().pivoted_cholesky(rank, error_tol, return_pivots)
        return self.root_decomposition().root.to_dense()

    def _mul_constant(self, other: float | Tensor) -> LinearOperator:
        factor = torch.as_tensor(other, device=self.device).double()
        # Only a CPU can test the sign for free; a negative factor elsewhere gives NaN.
        if factor.is_cpu and not (factor > 0).all():
            return super()._mul_constant(factor.to(self.dtype))
        maps = [replace(one, root=one.root * factor.sqrt()[..., None, None]) for one in self.maps]
        return self.from_maps(self.x1, self.x2, maps, self.speeds)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return self + super().add_diagonal(diag)._diag_tensor

    def _beside(self, other: "FeatureOperator") -> "FeatureOperator":
        """This covariance on the other's rows, if those are its own with the columns of a derivative added."""
        pairs = (self.x1, other.x1), (self.x2, other.x2)
        if not all(own.shape[-1] == 4 < wide.shape[-1] and same_rows(own, wide[..., :4]) for own, wide in pairs):
            return self
        maps = [replace(one, basis=PlaceBasis(one.basis)) for one in self.maps]
        return self.from_maps(other.x1, other.x2, maps, self.speeds)

    def __add__(self, other: Tensor | LinearOperator) -> LinearOperator:
        speeds = joined_speeds(self, other)
        if isinstance(other, ZeroLinearOperator):
            return self
        if isinstance(other, DiagLinearOperator) and self.is_symmetric:
            return NoisyFeatureOperator(self, other)
        if getattr(other, "absorbs_features", False):
            return other + self
        if isinstance(other, FeatureOperator):
            first, second = self._beside(other), other._beside(self)
            if same_rows(first.x1, second.x1) and same_rows(first.x2, second.x2):
                x1 = first.x1.expand(*broadcast(self.batch_shape, other.batch_shape), -1, -1)
                return self.from_maps(x1, first.x2, first.maps + second.maps, speeds)
        warn_slow_path(min(self.shape[-2:]), "a sum with a kernel of full rank needs GPyTorch's own solvers.")
        return add_exactly(self, other)


class NoisyFeatureOperator(NoisyLowRankOperator):
    """ΦΦᵀ + D, without a matrix of all features."""

    def _statistics(self, rhs: Tensor) -> Statistics:
        return noisy_statistics(self._linear_op.maps, self._linear_op.x1, rhs, self._diag_tensor)

    def _combine(self, weights: Tensor) -> Tensor:
        return combine(self._linear_op.maps, self._linear_op.x1, weights)

    def _evidence(self, rhs: Tensor) -> Statistics | RowEvidence | ProductEvidence:
        if self._suits_sums():
            return self._statistics(rhs)
        tensors = map(without_repeats, (self._linear_op.x1, rhs, self._variances))
        return evidence_of(self._linear_op.maps, *tensors)

    def _solve(self, rhs: Tensor, preconditioner: Any = None, num_tridiag: int | None = 0) -> Tensor:
        if self._suits_sums():
            return super()._solve(rhs)
        evidence = self._evidence(rhs)
        assert not isinstance(evidence, Statistics)
        return evidence.solution().to(rhs.dtype).expand(*broadcast(self.batch_shape, rhs.shape[:-2]), -1, -1)

    def _suits_sums(self) -> bool:
        maps = self._linear_op.maps
        return not (has_many_weights(maps, self.shape[-1]) or has_few_rows(maps, self.shape[-1]))
