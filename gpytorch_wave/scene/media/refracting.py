"""Open space whose speed is a known map. Sources with a centre are heard by their first arrivals."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..._storable import storable
from ...kernels import RefractedKernel
from ...operators.bases.refracted import RefractedBasis
from ...operators.features import FeatureMap
from ...simulation.first_arrivals import Rays
from ...simulation.speed_map import SpeedMap
from .base import Medium, Paths
from .uniform import Uniform

_MOST_UNMODELLED = 0.25  # beyond this share, ray theory is no description at all


@storable("refracting medium")
@dataclass(frozen=True)
class Refracting(Medium):
    """Its `speed` is a mean of the map, to which the speeds of its `rays` are relative."""

    rays: Rays = field(kw_only=True)

    @classmethod
    def of(cls, speed: SpeedMap, dimensions: int) -> Self:
        """Without any sensors yet."""
        speeds = speed.on_nodes().detach().cpu()
        mean = 1 / float(speeds.reciprocal().mean())
        return cls(
            mean, dimensions, rays=Rays(speeds / mean, speed.box.cpu().double(), dimensions, speeds.new_zeros(0, 3))
        )

    def with_sensors(self, positions: Tensor) -> Self:
        """With its speed as the harmonic mean over their box, which is what a search in straight lines needs."""
        positions = positions.detach().cpu().double()
        axes = (
            torch.linspace(*ends, 9, dtype=positions.dtype, device="cpu")
            for ends in zip(*positions.aminmax(dim=0), strict=True)
        )
        mean = 1 / float(self.speed_map().cpu()(torch.cartesian_prod(*axes)).reciprocal().mean())
        return replace(
            self, speed=mean, rays=replace(self.rays, speeds=self.rays.speeds * (self.speed / mean), sensors=positions)
        )

    def speed_map(self) -> SpeedMap:
        return SpeedMap(self.speed * self.rays.speeds, self.rays.box)

    @property
    def unmodelled_share(self) -> float:
        """Reflections, and the focusing of rays, have amplitudes of the order of the contrast in speed."""
        slowest, fastest = self.rays.speeds.aminmax()
        return min(math.log(fastest / slowest) ** 2, _MOST_UNMODELLED)

    def describe(self) -> str:
        return (
            "Sources are heard by their first arrivals through the map. Reflections and focusing are left out, so a "
            f"further source with under {self.unmodelled_share:.0%} of the power is found only if it is named."
        )

    def paths(self, points: Tensor, sensors: Tensor) -> Paths:
        delays, gains = Uniform(self.speed, self.dimensions).paths(points, sensors)
        return Paths(delays * self.rays.stretch(points, sensors), gains)

    def wrap(self, waves: FeatureMap, unknowns: Tensor) -> FeatureMap:
        waves = Uniform(self.speed, self.dimensions).wrap(waves, unknowns)
        return replace(waves, basis=RefractedBasis(waves.basis, self.rays))

    def kernel(self, waves: Kernel) -> Kernel:
        return RefractedKernel(waves, self.speed_map(), self.rays.sensors)
