"""What the sensors record without a source: noise, offsets, hum, reverberation and spikes."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .lines import Lines

SPIKE_WEIGHT = 2.0**-40
"""The weight of a row that is a spike."""


@dataclass(frozen=True)
class Background:
    """A row of sensor i holds `lines` and independent noise of variance (noise × levels[i])² / weights[row].

    None stands for a term that is not there.

    Attributes:
        noise: The standard deviation of a typical sensor's noise.
        levels: Each sensor's noise over that, (q,).
        weights: Each row's further precision, (n,). It is low during reverberation.
        lines: Offsets and hum.
        spikes: Which rows are wild samples, and weigh nothing, (n,).
    """

    noise: float
    levels: Tensor | None = None
    weights: Tensor | None = None
    lines: Lines | None = None
    spikes: Tensor | None = None

    def precision(self, rows: slice, sensors: Tensor) -> Tensor | None:
        """That of these rows, whose sensors are given, over that of `noise`. None stands for ones."""
        precision = None if self.weights is None else self.weights[rows].double()
        if self.levels is not None:
            precision = (1 if precision is None else precision) / self.levels[sensors].square()
        if self.spikes is not None:
            precision = torch.ones_like(sensors, dtype=torch.float64) if precision is None else precision
            precision = precision.masked_fill(self.spikes[rows], SPIKE_WEIGHT)
        return precision

    def select(self, index: Tensor) -> "Background":
        """That of these sensors, without what belongs to single rows."""
        levels = None if self.levels is None else self.levels[index]
        lines = self.lines and replace(self.lines, coefficients=self.lines.coefficients[index])
        return Background(self.noise, levels=levels, lines=lines)

    def to(self, device: torch.device) -> "Background":
        parts: dict[str, Any] = {name: part for name, part in vars(self).items() if hasattr(part, "to")}
        return replace(self, **{name: part.to(device) for name, part in parts.items()})
