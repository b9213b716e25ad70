"""Waves as finite sums: w(z) = φ(z)ᵀβ, with standard normal weights β."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._storable import storable
from .chunking import broadcast, chunk_rows, join_chunks, slices
from .hooks.compilation import uncompiled


class Design(ABC):
    """The features Φ of one basis at fixed rows, as products in float32 with gradients in all their arguments.

    Attributes:
        width: How many numbers of working memory each column of a product needs.
        fixed_share: Roughly, the share of a product's time that fewer rows would not save.
    """

    width = 1
    fixed_share = 0.0

    @abstractmethod
    def forward(self, weights: Tensor, geometry: Tensor, root: Tensor) -> Tensor:
        """Φ `weights`: (rank, k) to (n, k)."""

    @abstractmethod
    def adjoint(self, values: Tensor, geometry: Tensor, root: Tensor) -> Tensor:
        """Φᵀ `values`: (n, k) to (rank, k)."""


class Basis(ABC):
    """A family of solutions of the wave equation.

    A basis holds no tensors, and compares by value: two maps with equal bases, from the same kernel,
    give their weights the same meaning. Everything differentiable is in the `FeatureMap`.
    """

    @abstractmethod
    def features(self, x: Tensor, geometry: Tensor, root: Tensor, rate: bool) -> Tensor:
        """φ(x), or ∂φ/∂t if `rate`: (..., n, 4) to (..., n, rank), in float64, linear in `root`."""

    def slopes(self, x: Tensor, direction: Tensor, geometry: Tensor, root: Tensor) -> Tensor:
        """The derivative of φ along each row's own `direction` (..., n, 3) in space, shaped like `features`."""
        raise NotImplementedError(f"{type(self).__name__} has no derivatives in space")

    @property
    def has_fast_products(self) -> bool:
        """Whether it gives a `design`, so that its weights may be too many for a matrix."""
        return False

    def design(self, x: Tensor, geometry: Tensor, root: Tensor, is_precise: bool) -> Design:
        """Products for the rows (n, 4), at these parameters. They err by about 0.2%, or less if `is_precise`."""
        raise NotImplementedError(f"{type(self).__name__} has no fast products")

    def with_response(self, lags: tuple[float, ...], taps: tuple[float, ...]) -> "Basis | None":
        """The basis of Σ taps[k] × these waves at t − lags[k], if that costs no more than the waves themselves."""
        return None

    def require_inside(self, x: Tensor, geometry: Tensor) -> None:  # noqa: B027  (most hold everywhere)
        """Raise if the features do not hold at some of the rows."""

    def thickness(self, geometry: Tensor) -> Tensor | float:
        """The factor on its initial conditions. For a flat image it makes them integrals across the plane."""
        return self.inner.thickness(geometry) if hasattr(self, "inner") else 1.0

    def emitted(self, times: Tensor, geometry: Tensor, root: Tensor, weights: Tensor) -> Tensor:
        """s at `times` (n,), if the waves with these weights (rank, k) go out from a centre as s(t − r/c) / r."""
        raise ValueError("this source does not send one signal out from a centre")

    @property
    def innermost(self) -> "Basis":
        """The waves of the source itself, inside any medium and sensors that wrap them as `inner`."""
        return self.inner.innermost if hasattr(self, "inner") else self

    @property
    def ends_near_the_rows(self) -> bool:
        """Whether it holds only at the rows that its kernel was shown, as a spline without a radius does."""
        return getattr(self.innermost, "reach", None) is not None

    def inside_mirrors(self, change: Callable[["Basis"], "Basis"]) -> "Basis":
        """With `change` made to the waves that this basis mirrors, or else to itself."""
        return change(self)

    @property
    def has_functions(self) -> bool:
        """Whether it gives `functions`, so that sums over rows can leave the product with the root to the end."""
        return False

    def functions(self, x: Tensor, geometry: Tensor) -> Tensor:
        """The features for the identity as the root, at unbatched rows: (n, 4) to (n, the root's rows)."""
        return self.summed_functions(
            x, geometry, torch.ones_like(x[:, 0]), torch.arange(len(x), device=x.device), len(x)
        )

    def summed_functions(self, x: Tensor, geometry: Tensor, factors: Tensor, row: Tensor, count: int) -> Tensor:
        """The `functions` at `x` (m, 4) times `factors` (m,), each added to its `row` (m,) among `count`."""
        raise NotImplementedError(f"{type(self).__name__} has no functions apart from its root")

    def rank(self, root: Tensor) -> int:
        """The number of weights."""
        return root.shape[-1]

    def size(self, root: Tensor) -> int:
        """The number of functions or of weights, whichever is larger."""
        return max(self.rank(root), root.shape[-2])

    def feature_width(self, root: Tensor) -> int:
        """How many numbers of working memory `features` needs for each row, up to a factor that all bases share."""
        return self.inner.feature_width(root) if hasattr(self, "inner") else root.shape[-2] + self.rank(root)

    def combine_width(self, root: Tensor) -> int:
        """How many numbers of working memory `combine` needs for each row, without batches or gradients."""
        return self.feature_width(root)

    def combine(self, x: Tensor, geometry: Tensor, root: Tensor, weights: Tensor, rate: bool) -> Tensor:
        """`features @ weights`, for weights of shape (..., rank, k)."""
        return self.features(x, geometry, root, rate) @ weights


@storable("map")
@dataclass(frozen=True)
class FeatureMap:
    """A basis with its parameters. Both tensors are float64, with shape (*batch, rows, columns).

    Attributes:
        geometry: Where and how fast the waves travel. Its last column is the time at which they start.
        root: The square root of the prior covariance of the basis coefficients.
    """

    basis: Basis
    geometry: Tensor
    root: Tensor

    @property
    def rank(self) -> int:
        return self.basis.rank(self.root)

    @property
    def batch_shape(self) -> torch.Size:
        return broadcast(self.geometry.shape[:-2], self.root.shape[:-2])

    def detach(self) -> "FeatureMap":
        return replace(self, geometry=self.geometry.detach(), root=self.root.detach())

    def delayed(self, delay: float) -> "FeatureMap":
        return replace(self, geometry=torch.cat([self.geometry[..., :-1], self.geometry[..., -1:] + delay], -1))


Maps = Sequence[FeatureMap]
"""Independent waves that add up. Their weights are concatenated in order."""


def flatten(maps: Maps) -> list[Tensor]:
    """The tensors of `maps`, for code that must pass them one by one."""
    return [tensor for one in maps for tensor in (one.geometry, one.root)]


def unflatten(bases: Sequence[Basis], tensors: Sequence[Tensor]) -> list[FeatureMap]:
    """The inverse of `flatten`."""
    return [FeatureMap(basis, *tensors[2 * k : 2 * k + 2]) for k, basis in enumerate(bases)]


def bases_of(maps: Maps) -> tuple[Basis, ...]:
    return tuple(one.basis for one in maps)


@uncompiled
def dense_features(maps: Maps, x: Tensor, rate: bool = False) -> Tensor:
    """All features at `x` as one float64 matrix, (..., n, rank)."""
    blocks = [one.basis.features(x.double(), one.geometry, one.root, rate) for one in maps]
    batch = broadcast(*(block.shape[:-2] for block in blocks))
    return torch.cat([block.expand(*batch, -1, -1) for block in blocks], dim=-1)


def dense_chunks(maps: Maps, x: Tensor, extra_width: int = 0) -> list[slice]:
    """Slices of the rows of `x` for which `dense_features` stays small."""
    return _chunks(maps, x, sum(one.basis.feature_width(one.root) for one in maps) + extra_width)


def feature_matrix(maps: Maps, x: Tensor) -> Tensor:
    """`dense_features`, in little more memory than the result takes."""
    bases = bases_of(maps)

    def evaluate(_: slice, x: Tensor, *tensors: Tensor) -> tuple[Tensor]:
        return (dense_features(unflatten(bases, tensors), x),)

    return join_chunks(evaluate, dense_chunks(maps, x), [x], flatten(maps))[0]


def combine_chunks(maps: Maps, x: Tensor, weights: Tensor) -> list[slice]:
    """Slices of the rows of `x` for which `combine` stays small."""
    tensors = [x, weights, *flatten(maps)]
    if any(tensor.dim() != 2 or (tensor.requires_grad and torch.is_grad_enabled()) for tensor in tensors):
        return dense_chunks(maps, x, weights.shape[-1])
    return _chunks(maps, x, sum(one.basis.combine_width(one.root) for one in maps) + weights.shape[-1])


def _chunks(maps: Maps, x: Tensor, width: int) -> list[slice]:
    batch = broadcast(x.shape[:-2], *(one.batch_shape for one in maps))
    return slices(x.shape[-2], chunk_rows(width * batch.numel(), x.device))


@uncompiled
def combine(maps: Maps, x: Tensor, weights: Tensor, rate: bool = False) -> Tensor:
    """The waves with the given weights (..., rank, k) at `x`: float64, (..., n, k)."""
    bases = bases_of(maps)

    def evaluate(_: slice, x: Tensor, weights: Tensor, *tensors: Tensor) -> tuple[Tensor]:
        parts = unflatten(bases, tensors)
        blocks = weights.split([one.rank for one in parts], dim=-2)
        waves = [
            one.basis.combine(x.double(), one.geometry, one.root, block, rate)
            for one, block in zip(parts, blocks, strict=True)
        ]
        return (sum(waves[1:], waves[0]),)

    chunks = combine_chunks(maps, x, weights)
    return join_chunks(evaluate, chunks, [x], [weights.double(), *flatten(maps)])[0]


def project(maps: Maps, x: Tensor, values: Tensor) -> Tensor:
    """The adjoint of `combine`: Φᵀ `values` (n, k) for unbatched rows `x`, (rank, k). It has no derivatives."""
    total = values.new_zeros(sum(one.rank for one in maps), values.shape[1])
    width = sum(one.basis.combine_width(one.root) for one in maps) * values.shape[1]
    with torch.inference_mode(False), torch.enable_grad():
        blocks = [values.new_zeros(one.rank, values.shape[1], requires_grad=True) for one in maps]
        for rows in slices(len(x), chunk_rows(width // 8, x.device)):
            waves = [
                one.basis.combine(x[rows], one.geometry, one.root, block, False)
                for one, block in zip(maps, blocks, strict=True)
            ]
            total = total + torch.cat(torch.autograd.grad(waves, blocks, [values[rows]] * len(maps)))
    return total


def paired_products(maps: Maps, x1: Tensor, x2: Tensor) -> Tensor:
    """φ(x1ᵢ)ᵀφ(x2ᵢ) for each row i: float64, (..., n)."""
    bases = bases_of(maps)
    same = x1 is x2

    def evaluate(_: slice, x1: Tensor, x2: Tensor, *tensors: Tensor) -> tuple[Tensor]:
        parts = unflatten(bases, tensors)
        left = dense_features(parts, x1)
        return ((left * (left if same else dense_features(parts, x2))).sum(-1, keepdim=True),)

    return join_chunks(evaluate, dense_chunks(maps, x1), [x1, x2], flatten(maps))[0].squeeze(-1)
