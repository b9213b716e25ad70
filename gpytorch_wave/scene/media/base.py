"""What every medium gives."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ...operators.features import FeatureMap, Maps


class Paths(NamedTuple):
    """A point source that emits s(t) is first heard as `gains` × s(t − `delays`)."""

    delays: Tensor
    gains: Tensor


class Unknowns(NamedTuple):
    """The parameters that a medium has beside its speed, with their Gaussian prior and their bounds. Each is (k,)."""

    values: np.ndarray
    means: np.ndarray
    deviations: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True)
class Medium(ABC):
    """A medium, as plain numbers. A subclass must give `paths`, `wrap` and `kernel`.

    Attributes:
        speed: The speed c. All travel times are inversely proportional to it.
        dimensions: 3, or 2 for waves that spread in x and y.
        is_uniform: Whether every place and direction is like every other. Only then does a symmetry of the array
            leave a source with a twin, and only then is moving a sensor the same as moving the sources.
    """

    speed: float
    dimensions: int = 3

    is_uniform: ClassVar[bool] = False

    @abstractmethod
    def paths(self, points: Tensor, sensors: Tensor) -> Paths:
        """The first arrival from each of `points` (..., 3) at each of `sensors` (..., 3). The two broadcast."""

    @abstractmethod
    def wrap(self, waves: FeatureMap, unknowns: Tensor) -> FeatureMap:
        """The features in this medium of a source whose features in open space are `waves`.

        They are differentiable in `waves` and in the values of the medium's `unknowns`, (k,).
        """

    @abstractmethod
    def kernel(self, waves: Kernel) -> Kernel:
        """The same from public kernels. `waves` has the speed and the dimensions already."""

    @property
    def unmodelled_share(self) -> float:
        """Roughly, the share of a source's power by which `wrap` is known to err."""
        return 0.0

    def path_gradients(self, points: Tensor, sensors: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients in `points` of the delays and of the logarithms of the gains, each (..., 3)."""
        with torch.enable_grad():
            points = torch.broadcast_tensors(points, sensors)[0].clone().requires_grad_()
            delays, gains = self.paths(points, sensors)
            (by_delay,) = torch.autograd.grad(delays.sum(), points, retain_graph=True)
            (by_gain,) = torch.autograd.grad(gains.log().sum(), points)
        return by_delay, by_gain

    def jacobian(self, maps: Maps, weights: Tensor, x: Tensor) -> Tensor | None:
        """A quicker form of `Scene.jacobian` for these wrapped features, or None if the medium has none."""
        return None

    def unknowns(self) -> Unknowns:
        return Unknowns(*np.zeros((5, 0)))

    def with_unknowns(self, values: np.ndarray) -> Self:
        return self
