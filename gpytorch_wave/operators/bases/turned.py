"""Waves that are described in other axes than the rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._storable import storable
from ..features import Basis

Axes = tuple[tuple[float, ...], ...]
"""Three orthonormal vectors."""


@storable("turned")
@dataclass(frozen=True)
class TurnedBasis(Basis):
    """The waves of `inner`, which takes coordinates along these `axes`."""

    inner: Basis
    axes: Axes

    def rank(self, root: Tensor) -> int:
        return self.inner.rank(root)

    def size(self, root: Tensor) -> int:
        return self.inner.size(root)

    def combine_width(self, root: Tensor) -> int:
        return self.inner.combine_width(root) + 4

    def features(self, x: Tensor, geometry: Tensor, root: Tensor, rate: bool) -> Tensor:
        return self.inner.features(self._turned(x), geometry, root, rate)

    def slopes(self, x: Tensor, direction: Tensor, geometry: Tensor, root: Tensor) -> Tensor:
        return self.inner.slopes(self._turned(x), self._turned(direction), geometry, root)

    def combine(self, x: Tensor, geometry: Tensor, root: Tensor, weights: Tensor, rate: bool) -> Tensor:
        return self.inner.combine(self._turned(x), geometry, root, weights, rate)

    def _turned(self, x: Tensor) -> Tensor:
        return torch.cat([x[..., :3] @ x.new_tensor(self.axes).T, x[..., 3:]], dim=-1)
