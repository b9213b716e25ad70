"""The posterior of many weights. Its covariance C is too large to store, so it is known by products and by draws."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor

from ..chunking import join_chunks, slices
from ..features import Maps, combine, dense_chunks, dense_features
from ..low_rank import WaveRoot
from ..row_operator import RowOperator
from ..statistics import cholesky
from .choice import has_few_rows, require_no_batches
from .design import JointDesign, needs_gradients
from .evidence import ProductEvidence, log_likelihood
from .system import WeightSystem

_FEWEST_DRAWS = 64  # a standard deviation is then right to 9%
_MOST_DRAWS = 256
_NUMBERS_AT_ONCE = 2**23

Reading = Callable[[Tensor, Tensor | None], Tensor]
"""Takes points (p, d) and weights (rank, k) to something linear in the weights, (p, k). None is the identity."""


class Weights(ABC):
    """The weights given some rows.

    Attributes:
        maps: The features.
        mean: The posterior mean, (..., rank, 1).
    """

    maps: Maps
    mean: Tensor

    @abstractmethod
    def times(self, columns: Tensor) -> Tensor:
        """C `columns` (..., rank, k)."""

    @abstractmethod
    def errors(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Draws from N(0, C), (rank, count), by Matheron's rule (Wilson et al. 2020)."""

    @abstractmethod
    def log_likelihood(self) -> float:
        """The log marginal likelihood of the rows."""

    def variance(self, points: Tensor, read: Reading) -> Tensor:
        """That of the reading at each point, (p,)."""

        def exact(_: slice, points: Tensor) -> tuple[Tensor]:
            features = read(points, None).T
            return ((features * self.times(features)).sum(0).clamp_min(0)[:, None],)

        return join_chunks(exact, self._exact_chunks(points), [points], [])[0][:, 0]

    def _exact_chunks(self, points: Tensor) -> list[slice]:
        return dense_chunks(self.maps, points)

    def covariance(self, maps: Maps, x: Tensor) -> LinearOperator:
        """That of the waves of these features at the rows (..., p, 4)."""
        if x.dim() == self.mean.dim() == 2 and not needs_gradients(x):
            return PosteriorOperator(x, x, speeds=frozenset(), weights=self, maps=maps)
        return self._differentiable_covariance(maps, x)

    def _differentiable_covariance(self, maps: Maps, x: Tensor) -> LinearOperator:
        features = dense_features(maps, x)
        return DenseLinearOperator((features @ self.times(features.mT)).to(x.dtype))


class RowWeights(Weights):
    """Exact, for few rows: C = I − UUᵀ, where U = BᵀL⁻ᵀ, LLᵀ = I + BBᵀ and B is the features over the noise."""

    def __init__(self, maps: Maps, x: Tensor, values: Tensor, deviations: Tensor) -> None:
        self.maps = maps
        whitened = dense_features(maps, x) / deviations
        self.factor = cholesky(whitened @ whitened.mT + torch.eye(x.shape[-2], dtype=values.dtype, device=x.device))
        self.seen = torch.linalg.solve_triangular(self.factor, whitened, upper=False).mT
        self.innovations = torch.linalg.solve_triangular(self.factor, values / deviations, upper=False)
        self.deviations = deviations
        self.mean = self.seen @ self.innovations

    def log_likelihood(self) -> float:
        spreads = math.sqrt(2 * math.pi) * self.factor.diagonal() * self.deviations[:, 0]
        return -float(self.innovations.square().sum() / 2 + spreads.log().sum())

    def times(self, columns: Tensor) -> Tensor:
        return columns - self.seen @ (self.seen.mT @ columns)

    def errors(self, count: int, generator: torch.Generator | None) -> Tensor:
        prior, noise = (self.seen.new_empty(size, count).normal_(generator=generator) for size in self.seen.shape)
        return self.times(prior) + self.seen @ torch.linalg.solve_triangular(self.factor, noise, upper=False)


class ProductWeights(Weights):
    """By conjugate gradients. A few variances take a solve each; more come from a fixed set of draws."""

    def __init__(self, maps: Maps, x: Tensor, values: Tensor, deviations: Tensor) -> None:
        require_no_batches(maps, x.shape, values.shape, deviations.shape)
        self.maps = maps
        self.system = WeightSystem(maps, x, deviations, values)
        self.targets = values / deviations
        self.deviations = deviations
        self.draw_count = min(max(_NUMBERS_AT_ONCE // max(len(x), self.system.rank), _FEWEST_DRAWS), _MOST_DRAWS)
        self._at_once = max(1, 8 * _NUMBERS_AT_ONCE // max(len(x), 4 * self.system.rank))

    @cached_property
    def mean(self) -> Tensor:  # type: ignore[override]
        offsets = self.targets.new_zeros(self.system.rank, 1)
        # One column is cheap, so it is solved ten times as closely as the draws are.
        return self.system.solve(
            self.targets, offsets, lambda errors, *rest: self.system.is_settled(100 * errors, *rest)
        ).weights

    def log_likelihood(self) -> float:
        rows = self.system.design.x, self.targets * self.deviations, self.deviations.square()
        return float(log_likelihood(ProductEvidence(self.maps, *rows, system=self.system)))

    def times(self, columns: Tensor) -> Tensor:
        def solved(right: Tensor) -> Tensor:
            targets = right.new_zeros(len(self.targets), right.shape[1])
            return self.system.solve(
                targets, right, lambda errors, own, _: errors < 1e-4 * (own * right).sum(0)
            ).weights

        sizes = columns.norm(dim=0).clamp_min(1e-300)
        return torch.cat([solved(part) for part in (columns / sizes).split(self._at_once, dim=1)], dim=1) * sizes

    def errors(self, count: int, generator: torch.Generator | None) -> Tensor:
        parts = []
        for columns in slices(count, self._at_once):
            shapes = [(size, columns.stop - columns.start) for size in (len(self.targets), self.system.rank)]
            noise, prior = (self.targets.new_empty(shape).normal_(generator=generator) for shape in shapes)
            parts.append(self.system.solve(noise, prior).weights)
        return torch.cat(parts, dim=1)

    @cached_property
    @torch.inference_mode(False)
    def root(self) -> Tensor:
        """The fixed draws, scaled to be a root of an estimate of C."""
        return self.errors(self.draw_count, self.system.generator(6)) / math.sqrt(self.draw_count)

    def variance(self, points: Tensor, read: Reading) -> Tensor:
        if len(points) <= self.draw_count and not needs_gradients(points):
            return super().variance(points, read)
        return read(points, self.root).square().sum(1)

    def _exact_chunks(self, points: Tensor) -> list[slice]:
        return slices(len(points), self._at_once)

    def _differentiable_covariance(self, maps: Maps, x: Tensor) -> LinearOperator:
        return WaveRoot(combine(maps, x, self.root).to(x.dtype))


@torch.no_grad()
def weights_given(maps: Maps, x: Tensor, values: Tensor, deviations: Tensor) -> Weights:
    """For rows (..., n, 4), and their values and the standard deviations of their noise, both (..., n, 1)."""
    kind = RowWeights if has_few_rows(maps, x.shape[-2]) else ProductWeights
    return kind([one.detach() for one in maps], x.detach(), values.detach().double(), deviations.detach().double())


class PosteriorOperator(RowOperator):
    """Φ(x1) C Φ(x2)ᵀ, without batches or gradients. Nothing is solved until it is asked for."""

    def __init__(self, x1: Tensor, x2: Tensor, *, weights: Weights, maps: Maps, **constants: Any) -> None:
        super().__init__(x1, x2, weights=weights, maps=maps, **constants)
        self.weights = weights
        self.maps = maps

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return LinearOperator._expand_batch(self, batch_shape) if batch_shape else self

    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.dim() == 1:
            return self._matmul(rhs.unsqueeze(-1)).squeeze(-1)
        columns = rhs.movedim(-2, 0)
        sums = JointDesign(self.maps, self.x2, is_precise=True).adjoint(self.maps, columns.flatten(1))
        waves = combine(self.maps, self.x1, self.weights.times(sums.double()))
        return waves.to(rhs).view(-1, *columns.shape[1:]).movedim(0, -2)

    def to_dense(self) -> Tensor:
        left, right = (dense_features(self.maps, x) for x in (self.x1, self.x2))
        matrix = left @ self.weights.times(right.T)
        return ((matrix + matrix.T) / 2 if self.is_symmetric else matrix).to(self.dtype)

    def _diagonal(self) -> Tensor:
        return self._variances if self.is_symmetric else self.to_dense().diagonal()

    @cached_property
    def _variances(self) -> Tensor:
        def read(x: Tensor, weights: Tensor | None) -> Tensor:
            return dense_features(self.maps, x) if weights is None else combine(self.maps, x, weights)

        return self.weights.variance(self.x1, read).to(self.dtype)

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        return combine(self.maps, self.x1, self.weights.errors(num_samples, None)).T.to(self.dtype)
