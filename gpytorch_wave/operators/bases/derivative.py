"""Linear combinations of a wave and its first derivatives."""

from dataclasses import dataclass

from torch import Tensor
from torch.nn import functional

from ..._storable import storable
from ..features import Basis

COLUMNS = 9
"""x, y, z, t, then the weights of w, ∂w/∂x, ∂w/∂y, ∂w/∂z and ∂w/∂t."""


@storable("derivative")
@dataclass(frozen=True)
class DerivativeBasis(Basis):
    """What rows of `COLUMNS` columns observe of the waves of `inner`. Rows of four observe the waves themselves."""

    inner: Basis

    def rank(self, root: Tensor) -> int:
        return self.inner.rank(root)

    def features(self, x: Tensor, geometry: Tensor, root: Tensor, rate: bool) -> Tensor:
        if x.shape[-1] == 4:
            return self.inner.features(x, geometry, root, rate)
        assert not rate, "only rows of four columns have a rate"
        place, value, gradient, time = x.split([4, 1, 3, 1], dim=-1)
        return (
            value * self.inner.features(place, geometry, root, False)
            + self.inner.slopes(place, gradient, geometry, root)
            + time * self.inner.features(place, geometry, root, True)
        )


@storable("place")
@dataclass(frozen=True)
class PlaceBasis(Basis):
    """The waves of `inner` at x, y, z and t, whatever derivative the other columns ask of another term."""

    inner: Basis

    def rank(self, root: Tensor) -> int:
        return self.inner.rank(root)

    def features(self, x: Tensor, geometry: Tensor, root: Tensor, rate: bool) -> Tensor:
        return self.inner.features(x[..., :4], geometry, root, rate)


def as_wide_as(x: Tensor, other: Tensor) -> Tensor:
    """Beside rows of `COLUMNS` columns, rows of four get those that observe the wave itself."""
    if (x.shape[-1], other.shape[-1]) != (4, COLUMNS):
        return x
    return functional.pad(functional.pad(x, (0, 1), value=1), (0, 4))
