"""What stands between the field and the values that the sensors record."""

from dataclasses import dataclass, replace

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ...kernels import ResponseKernel, SensorErrorKernel
from ...operators.bases.response import through_response
from ...operators.features import FeatureMap
from .response import Taps

TYPICAL_GAIN_ERROR = 0.1
"""That of microphones of one make: about a decibel."""


@dataclass(frozen=True)
class Sensors:
    """Sensor i records gains[i] × Σ taps[k] × field((x, t − lags[k]) + shifts[i]). None stands for an ideal sensor.

    The response acts on the features. Gains and shifts act on the rows, as `Recording` reads them.

    Attributes:
        gains: Each sensor's gain, (q,). A negative one is an inverted channel.
        shifts: What to add to each sensor's x, y, z and t, (q, 4).
        response: The lags and the taps, which all sensors share.
    """

    gains: Tensor | None = None
    shifts: Tensor | None = None
    response: Taps | None = None

    def wrap(self, waves: FeatureMap) -> FeatureMap:
        return through_response(waves, self.response)

    def kernel(self, waves: Kernel, positions: Tensor | None = None) -> Kernel:
        """`waves` through the response and, if the sensors' `positions` (q, 3) are given, their gains and shifts."""
        if self.response is not None:
            waves = ResponseKernel(waves, *self.response)
        if positions is None or (self.gains is None and self.shifts is None):
            return waves
        if self.shifts is None:
            return SensorErrorKernel(waves, positions, gains=self.gains)
        kernel = SensorErrorKernel(waves, positions, gains=self.gains, timing_error=1.0, position_error=1.0)
        kernel.timing_effects = -self.shifts[:, 3]
        kernel.position_effects = self.shifts[:, :3]
        return kernel

    def select(self, index: Tensor) -> "Sensors":
        """Those of these sensors."""
        gains, shifts = (None if part is None else part[index] for part in (self.gains, self.shifts))
        return replace(self, gains=gains, shifts=shifts)

    def to(self, device: torch.device) -> "Sensors":
        gains, shifts = (None if part is None else part.to(device) for part in (self.gains, self.shifts))
        return replace(self, gains=gains, shifts=shifts)


def typical_timing_error(crossing: float) -> float:
    """What a careful survey and a shared clock leave, in samples, if a wave crosses the array in `crossing`."""
    return 0.002 * crossing + 0.05
