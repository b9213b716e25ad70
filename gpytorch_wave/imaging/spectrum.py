"""What the traces' spectrum says before any image is formed."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..scene.traces import smoothed
from .rows import Rows


def periodogram(table: Tensor) -> Tensor:
    """The mean over the traces (q, N), under a Tukey window, in units in which white noise has its variance."""
    size = table.shape[1]
    ends = torch.arange(size, dtype=table.dtype, device=table.device).add(0.5).div(size)
    taper = (torch.minimum(ends, 1 - ends) * 20).clamp_max(1).mul(math.pi / 2).sin().square()
    return torch.fft.rfft(table * taper).abs().square().mean(0) / taper.square().sum()


@dataclass(frozen=True)
class Spectrum:
    """The mean power of the traces.

    Attributes:
        frequencies: Angular ones, from zero up.
        power: The power at each, in units in which white noise has its variance.
        floor: The level of the noise.
        scatter: The relative standard error of `power`, where there is only noise.
    """

    frequencies: Tensor
    power: Tensor
    floor: float
    scatter: float

    @classmethod
    def of(cls, rows: Rows) -> "Spectrum":
        table = rows.filled(rows.values)
        size = table.shape[1]
        sizes = table.norm(dim=1, keepdim=True)
        table = table * (2 * sizes.median() / sizes.clamp_min(1e-300)).clamp_max(1)  # one loud sensor must not rule
        power = periodogram(table)
        width = max(size / 200, 1.0)
        power = (smoothed(power, width) / smoothed(torch.ones_like(power), width)).clamp_min(1e-12)
        frequencies = torch.arange(len(power), dtype=power.dtype, device=power.device) * (2 * math.pi / size)
        floor = float(power[len(power) * 2 // 3 :].median())
        return cls(frequencies / rows.grid.step, power, floor, 1 / math.sqrt(3 * width * len(table)))

    @property
    def signal(self) -> Tensor:
        """The power that stands out from the noise."""
        return (self.power - self.floor) * (self.power > self.floor * (1 + max(6 * self.scatter, 0.2)))

    def below(self, share: float) -> float:
        """The frequency below which this share of the signal lies. Zero if there is none."""
        total = self.signal.cumsum(0)
        return float(self.frequencies[(total < share * total[-1]).sum()])

    @property
    def highest(self) -> float:
        """The highest frequency at which the signal matters: it outweighs the noise, or most of itself."""
        strong = self.frequencies[self.signal > max(self.floor, 1e-4 * float(self.signal.max()))]
        return max(float(strong[-1]) if len(strong) else 0, self.below(0.95))

    def lacks_low_frequencies(self, dimensions: int) -> bool:
        """Whether no object of one sign could give this spectrum.

        The transform of such an object is largest at zero, so the power falls no faster than ω² toward low
        frequencies, or ω in 2D.
        """
        peak = int(self.signal.argmax())
        least = self.signal[peak] * (self.frequencies / self.frequencies[max(peak, 1)]) ** (dimensions - 1)
        most = self.power * (1 + 3 * self.scatter) - self.floor * (1 - 3 * self.scatter)
        # Whole octaves, since the spectrum of a simple shape has zeros.
        octaves = [slice(stop // 2, stop) for stop in range(2, peak * 2 // 3 + 1)]
        return any(most[octave].sum() < 0.5 * least[octave].sum() for octave in octaves)
