"""Any short waveform that leaves one centre."""

from typing import Any

from ...kernels import RadialPulseKernel
from .radial import Radial


class Pulse(Radial):
    kind = "pulse"
    marks_start = False
    is_located = True
    is_heard = True
    options = (*Radial.options, "band")
    # It can mimic either of these, so it must be clearly better than both.
    surcharge = 4
    substitutes = ("position", "velocity")

    @staticmethod
    def profile_per_amplitude(radius: Any, speed: Any) -> Any:
        return 1.0

    def radial_kernel(self, *arguments: Any) -> RadialPulseKernel:
        return RadialPulseKernel(*arguments, plateau=self.plateau)
