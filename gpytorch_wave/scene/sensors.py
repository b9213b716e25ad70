"""What stands between the field and the values that the sensors record."""

from dataclasses import dataclass

from torch import Tensor

SPIKE_WEIGHT = 2.0**-40
"""The weight of a row that a Student-t fit has found to be a spike."""


@dataclass(frozen=True)
class Calibration:
    """How the rows of one recording are weighted. None stands for all ones.

    Attributes:
        gains: Each sensor's gain.
        levels: Each sensor's noise, relative to the hypothesis's.
        weights: Each row's further precision.
    """

    gains: Tensor | None = None
    levels: Tensor | None = None
    weights: Tensor | None = None
