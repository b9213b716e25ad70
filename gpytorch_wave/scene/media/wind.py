"""Open space in a uniform wind."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..._checks import as_float_tensor
from ..._storable import storable
from ...kernels import WindKernel
from ...operators.bases.refracted import Flow, RefractedBasis
from ...operators.features import FeatureMap
from .base import Medium, Paths
from .uniform import Uniform


@storable("wind medium")
@dataclass(frozen=True)
class Wind(Uniform):
    """Its `mach` is the wind's velocity over the speed."""

    mach: tuple[float, ...] = (0.0, 0.0, 0.0)

    is_uniform = False
    path_gradients = Medium.path_gradients
    jacobian = Medium.jacobian

    @classmethod
    def of(cls, velocity: tuple[float, ...], speed: float, dimensions: int) -> Self:
        require_subsonic(velocity, speed)
        return cls(speed, dimensions, tuple(part / speed for part in velocity))

    @property
    def velocity(self) -> tuple[float, ...]:
        return tuple(part * self.speed for part in self.mach)

    def paths(self, points: Tensor, sensors: Tensor) -> Paths:
        delays, gains = super().paths(points, sensors)
        return Paths(delays * self._flow(points).stretch(points, sensors), gains)

    def wrap(self, waves: FeatureMap, unknowns: Tensor) -> FeatureMap:
        waves = super().wrap(waves, unknowns)
        return replace(waves, basis=RefractedBasis(waves.basis, self._flow(unknowns)))

    def kernel(self, waves: Kernel) -> Kernel:
        return WindKernel(waves, self.velocity)

    def _flow(self, like: Tensor) -> Flow:
        return Flow(like.new_tensor(self.mach, dtype=torch.float64), self.dimensions)


def as_wind(wind: Any) -> tuple[float, ...] | str | None:
    """The argument of `fit`, checked."""
    if wind is None or (isinstance(wind, str) and wind == "auto"):
        return wind
    values = [] if isinstance(wind, str) else as_float_tensor(wind, "wind").reshape(-1).tolist()
    if len(values) != 3 or not all(map(math.isfinite, values)):
        raise ValueError(f"wind must be 'auto' or three finite numbers, (vx, vy, vz); got {wind!r}")
    return tuple(values)


def require_subsonic(velocity: Any, speed: float) -> None:
    if (pace := math.hypot(*velocity)) >= speed:
        raise ValueError(f"the wind, at {pace:g}, must be slower than sound, at {speed:g}: check its unit")
