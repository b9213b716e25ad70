"""The features of fixed rows as a linear map, in float32."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..chunking import join_chunks, slices, sum_chunks
from ..features import Design, FeatureMap, Maps, dense_chunks, dense_features

_MOST_STORED = 2**27  # entries of a dense matrix
_NUMBERS_AT_ONCE = 2**24


class DenseDesign(Design):
    """For a basis that has nothing faster: its features, which are kept if they are few."""

    def __init__(self, waves: FeatureMap, x: Tensor) -> None:
        self.basis = waves.basis
        self.x = x
        self.chunks = dense_chunks([waves], x)
        self.matrix = None
        if len(x) * waves.rank <= _MOST_STORED:
            self.matrix = torch.cat([dense_features([waves.detach()], x[rows]).float() for rows in self.chunks])

    def forward(self, weights: Tensor, geometry: Tensor, root: Tensor) -> Tensor:
        def waves(_: slice, x: Tensor, weights: Tensor, geometry: Tensor, root: Tensor) -> tuple[Tensor]:
            return (self.basis.combine(x, geometry, root, weights, False),)

        if self.matrix is not None and not needs_gradients(geometry, root):
            return self.matrix @ weights
        return join_chunks(waves, self.chunks, [self.x], [weights.double(), geometry, root])[0].float()

    def adjoint(self, values: Tensor, geometry: Tensor, root: Tensor) -> Tensor:
        def sums(_: slice, x: Tensor, values: Tensor, geometry: Tensor, root: Tensor) -> tuple[Tensor]:
            return (self.basis.features(x, geometry, root, False).T @ values,)

        if self.matrix is not None and not needs_gradients(geometry, root):
            return self.matrix.T @ values
        return sum_chunks(sums, self.chunks, [self.x, values.double()], [geometry, root])[0].float()


class JointDesign:
    """Φ for a sum of waves at unbatched rows. Products take the maps again, and have gradients in their tensors."""

    def __init__(self, maps: Maps, x: Tensor, is_precise: bool = False) -> None:
        self.x = x.detach()
        rows = self.x.double()
        with torch.no_grad():
            self.parts = [
                one.basis.design(rows, one.geometry.detach(), one.root.detach(), is_precise)
                if one.basis.has_fast_products and rows.shape[1] == 4
                else DenseDesign(one, rows)
                for one in maps
            ]

    @property
    def fixed_share(self) -> float:
        return max(part.fixed_share for part in self.parts)

    def forward(self, maps: Maps, weights: Tensor) -> Tensor:
        """Φ `weights` (rank, k)."""
        blocks = weights.float().split([one.rank for one in maps])
        waves = [
            by_columns(part.forward, part.width, block, one.geometry, one.root)
            for part, one, block in zip(self.parts, maps, blocks, strict=True)
        ]
        return sum(waves[1:], waves[0])

    def adjoint(self, maps: Maps, values: Tensor) -> Tensor:
        """Φᵀ `values` (n, k)."""
        pairs = zip(self.parts, maps, strict=True)
        return torch.cat(
            [by_columns(part.adjoint, part.width, values.float(), one.geometry, one.root) for part, one in pairs]
        )


class DesignCache:
    """The designs of one covariance's two sets of rows. `linear_operator` builds an operator anew for each product."""

    def __init__(self) -> None:
        self._designs: list[JointDesign] = []

    def get(self, maps: Maps, x: Tensor) -> JointDesign:
        for design in self._designs:
            if design.x.device == x.device and design.x.dtype == x.dtype and design.x.is_set_to(x):
                return design
        self._designs = [JointDesign(maps, x), *self._designs[:1]]
        return self._designs[0]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return DesignCache, ()


def by_columns(product: Callable[..., Tensor], width: int, columns: Tensor, *shared: Tensor) -> Tensor:
    """`product(columns, *shared)` for a few columns at a time, if each needs `width` numbers of working memory."""
    chunks = slices(columns.shape[1], max(1, _NUMBERS_AT_ONCE // width))
    with torch.autocast(columns.device.type, enabled=False):
        return join_chunks(partial(_transposed, product), chunks, [columns.T], shared)[0].T


def _transposed(product: Callable[..., Tensor], _: slice, rows: Tensor, *shared: Tensor) -> tuple[Tensor]:
    return (product(rows.T, *shared).T,)


def needs_gradients(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
