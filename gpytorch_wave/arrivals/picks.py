"""When, and how loudly, each sensor hears one source."""

from dataclasses import dataclass, replace

import numpy as np

INVERTED = 3.0  # the cost, in nats, of taking a channel for inverted


@dataclass(frozen=True)
class Picks:
    """For each of q sensors, P arrivals that it may have heard. Times are in samples, from any common origin.

    Attributes:
        times: (q, P).
        costs: By how much each is less likely than the sensor's best, in nats; infinite where there is none.
        gains: The signed amplitude of each, (q, P).
        time_errors: Their standard errors from noise alone, (q,); infinite for a sensor that hears nothing.
        gain_errors: Those of the logarithm of the amplitude, (q,).
        period: That of the waveform's mean frequency.
        repeats: Whether the waveform is a tone, so that any whole number of periods may be added.
        uprightness: The logarithm of each channel's best likeness to the others, over that of its negative, (q,).
        is_rough: Whether the times are those of envelopes, which are too coarse to find fault with a channel.
    """

    times: np.ndarray
    costs: np.ndarray
    gains: np.ndarray
    time_errors: np.ndarray
    gain_errors: np.ndarray
    period: float
    repeats: bool = False
    uprightness: np.ndarray | None = None
    is_rough: bool = False

    @property
    def heard(self) -> np.ndarray:
        return np.isfinite(self.time_errors)

    def select(self, sensors: np.ndarray) -> "Picks":
        names = ("times", "costs", "gains", "time_errors", "gain_errors")
        return replace(self, **{name: getattr(self, name)[sensors] for name in names}, uprightness=None)

    def nearest(self, predicted: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The likeliest arrivals, given times (..., q) that may err by `scale`: their times, and their columns."""
        gaps = self.times - predicted[..., None]
        if self.repeats:
            gaps -= self.period * np.round(gaps / self.period)
        columns = (self.costs + 1.5 * np.log1p(np.square(gaps / scale[..., None]))).argmin(-1)
        return predicted + np.take_along_axis(gaps, columns[..., None], -1)[..., 0], columns

    def column(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return values[np.arange(len(values)), columns]
