"""What stands between the field and the values that the sensors record."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .background import Lines

TYPICAL_GAIN_ERROR = 0.1
SPIKE_WEIGHT = 2.0**-40
"""The weight of a row that is a spike."""


@dataclass(frozen=True)
class Calibration:
    """How the rows of one recording are put right and weighted. None stands for no change.

    Attributes:
        gains: Each sensor's gain.
        levels: Each sensor's noise, relative to the hypothesis's.
        weights: Each row's further precision.
        shifts: What to add to each sensor's x, y, z and t, (q, 4).
        background: What to take from its values.
        spikes: Which rows are wild samples, and weigh nothing.
    """

    gains: Tensor | None = None
    levels: Tensor | None = None
    weights: Tensor | None = None
    shifts: Tensor | None = None
    background: Lines | None = None
    spikes: Tensor | None = None

    @property
    def is_per_sensor(self) -> bool:
        return any(part is not None for part in (self.gains, self.levels, self.shifts, self.background))

    def to(self, device: torch.device) -> "Calibration":
        moved: dict[str, Any] = {name: part.to(device) for name, part in vars(self).items() if part is not None}
        return Calibration(**moved)

    def of_sensors(self, index: Tensor) -> "Calibration":
        """That of these sensors, without what belongs to single rows."""
        gains, levels, shifts = (
            None if part is None else part[index] for part in (self.gains, self.levels, self.shifts)
        )
        lines = self.background and replace(self.background, coefficients=self.background.coefficients[index])
        return Calibration(gains, levels, None, shifts, lines)


def typical_timing_error(crossing: float) -> float:
    """What a careful survey and a shared clock leave, in samples, if a wave crosses the array in `crossing`."""
    return 0.002 * crossing + 0.05
