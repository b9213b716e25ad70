"""What stands between the field and the values that the sensors record."""

from dataclasses import dataclass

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


def typical_timing_error(crossing: float) -> float:
    """What a careful survey and a shared clock leave, in samples, if a wave crosses the array in `crossing`."""
    return 0.002 * crossing + 0.05
