"""A radial initial position."""

from dataclasses import replace
from typing import Any, Self

from ...kernels import RadialPositionKernel
from .component import ODD
from .radial import Radial


class Position(Radial):
    kind = "position"
    fields = ("position",)
    symmetry = ODD
    surcharge = 0
    substitutes = ("pulse",)

    @staticmethod
    def profile_per_amplitude(radius: Any, speed: Any) -> Any:
        return 1 / radius

    def radial_kernel(self, *arguments: Any) -> RadialPositionKernel:
        return RadialPositionKernel(*arguments, coordinate=self.coordinate, plateau=self.plateau)

    def other_priors(self) -> list[Self]:
        return [*super().other_priors(), replace(self, coordinate="r2", length=1.3 * self.length)]
