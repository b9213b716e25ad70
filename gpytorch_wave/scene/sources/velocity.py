"""A radial initial velocity. The paper's prior in r² is not tried for it: that ends in a jump, and does worse."""

from typing import Any

from ...kernels import RadialVelocityKernel
from .component import EVEN
from .radial import Radial


class Velocity(Radial):
    kind = "velocity"
    fields = ("velocity",)
    symmetry = EVEN
    surcharge = 0
    substitutes = ("pulse",)

    @staticmethod
    def profile_per_amplitude(radius: Any, speed: Any) -> Any:
        return 4 * speed / radius**2

    def radial_kernel(self, *arguments: Any) -> RadialVelocityKernel:
        return RadialVelocityKernel(*arguments, coordinate=self.coordinate, plateau=self.plateau)
