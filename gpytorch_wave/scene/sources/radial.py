"""What the kinds share whose profile is a Gaussian process on a spline."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from torch import Tensor

from ...kernels import ProfileInterpolationKernel, WaveSpeed
from ...kernels._parameters import log_positive
from ...kernels.profiles.base_values import correlation_matrix
from ...kernels.profiles.waveforms import PARITY, waveform_root
from ...kernels.radial import RadialKernel
from ...operators.features import FeatureMap
from ...operators.splines.basis import SplineBasis
from .component import AMPLITUDE, LENGTH, RADIUS, Component, scaled

CELLS = (24, 32, 48, 64, 96, 128, 192, 256)


@dataclass(frozen=True)
class Radial(Component):
    """`smooth` says whether the profile's prior is RBF instead of Matérn 5/2. The rest is as in the kernels."""

    plateau: float = 0.5
    coordinate: str = "r"
    smooth: bool = False
    cells: int = CELLS[0]

    probes = {RADIUS: 0.05, LENGTH: 0.2, AMPLITUDE: 0.3}

    @staticmethod
    def profile_per_amplitude(radius: Any, speed: Any) -> Any:
        """The size of the profile whose waveform has size one, from floats or tensors."""
        raise NotImplementedError

    def radial_kernel(self, *arguments: Any) -> RadialKernel:
        """The public kernel, from the base kernel, the centre, the speed and the radius."""
        raise NotImplementedError

    def features(self, geometry: Tensor, length: Tensor, amplitude: Tensor, causal: bool) -> FeatureMap:
        speed, radius = geometry[0, 3:5]
        lengthscale = length * radius if self.coordinate == "r2" else length
        base = partial(correlation_matrix, lengthscale=lengthscale, nu=math.inf if self.smooth else 2.5)
        root = waveform_root(self.kind, self.coordinate, base, radius, speed, self.cells, self.plateau)
        deviation = amplitude * self.profile_per_amplitude(radius, speed)
        return FeatureMap(SplineBasis(self.cells, causal=causal, parity=PARITY[self.kind]), geometry, root * deviation)

    def kernel(self, speed: WaveSpeed, like: Tensor) -> Kernel:
        base = (RBFKernel if self.smooth else MaternKernel)(lengthscale_constraint=log_positive()).double()
        base.lengthscale = like + (self.length * self.radius if self.coordinate == "r2" else self.length)
        radial = self.radial_kernel(base, like.new_tensor(self.center), speed, like + self.radius)
        deviation = self.amplitude * self.profile_per_amplitude(self.radius, speed.speed.detach())
        return scaled(ProfileInterpolationKernel(radial, self.cells), like + deviation**2)

    def length_bounds(self, speed: float, step: float) -> tuple[float, float]:
        # A profile that varies between samples would only stand in for noise.
        duration = self.radius / speed
        return min(max(duration / self.cells / 2, 0.7 * step), duration), 4 * duration

    def other_priors(self) -> list[Self]:
        sharp_edged = replace(self, radius=0.9 * self.radius, plateau=0.85)
        return [sharp_edged, replace(self, smooth=True, length=0.7 * self.length)]

    def resolved(self, most: int, shrink: bool) -> Self:
        needed = min(max(3 * self.radius / self.length, 0 if shrink else self.cells), most)
        return replace(self, cells=next(count for count in CELLS if count >= needed))

    def refinements(self) -> list[Self]:
        return [replace(self, cells=count) for count in CELLS if count > self.cells][1::2]
