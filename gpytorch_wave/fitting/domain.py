"""What the user asked of a fit, and the scales and bounds that follow from the data."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import as_box, as_float_tensor
from ..data.sensor_data import SensorData
from .traces import TraceGrid

KINDS = ("position", "velocity", "pulse", "point", "volume")
_FARTHEST = 100  # array sizes from the array to a source, unless the travel time says more


def parse_sources(sources: str | Sequence[str]) -> tuple[str, ...] | None:
    """The kinds asked for, or None for "auto"."""
    kinds = tuple(sources) if isinstance(sources, Iterable) and not isinstance(sources, str) else (sources,)
    if kinds == ("auto",):
        return None
    if not kinds or any(kind not in KINDS for kind in kinds):
        raise ValueError(f"sources must be 'auto' or a list from {', '.join(KINDS)}; got {sources!r}")
    return kinds


def parse_speed(speed: Any) -> tuple[float, float] | None:
    """The bounds on the speed; equal ones for a known speed."""
    if speed is None:
        return None
    values = as_float_tensor(speed, "speed").reshape(-1).tolist()
    if len(values) not in (1, 2) or not all(0 < value < math.inf for value in values):
        raise ValueError(f"speed must be None, a positive number or positive bounds (low, high); got {speed}")
    if values[0] > values[-1]:
        raise ValueError(f"the speed's lower bound {values[0]:g} is above its upper bound {values[-1]:g}")
    return values[0], values[-1]


def parse_delay(delay: Any) -> float | None:
    if delay is None:
        return None
    values = as_float_tensor(delay, "delay").reshape(-1).tolist()
    if len(values) != 1 or not math.isfinite(values[0]):
        raise ValueError(f"delay must be None or one finite number; got {delay}")
    return values[0]


@dataclass(frozen=True)
class Domain:
    """Where a fit looks. Every length and time in the search is relative to these.

    Attributes:
        middle: The middle of the sensors' bounding box.
        size: The length of its diagonal.
        step: The sampling interval.
        end: The time of the last sample.
        duration: The time from the first sample to the last.
        rms: The values' root mean square.
        speeds: Bounds on the speed.
        region: Bounds on the centres, (2, 3).
        region_given: Whether those are the user's.
        delay: The known delay, or None.
        gains: Whether each sensor has a gain to estimate.
        echo_width: If the data hold waves that the model does not explain, the number of samples over which
            their power is measured, so that it can be weighted down. Otherwise None.
        pinned: A direction along which the centres stay where they are, or None.
    """

    middle: np.ndarray
    size: float
    step: float
    end: float
    duration: float
    rms: float
    speeds: tuple[float, float]
    region: np.ndarray
    region_given: bool
    delay: float | None
    gains: bool
    echo_width: float | None = None
    pinned: np.ndarray | None = None

    @classmethod
    def of(cls, sample: SensorData, speed: Any, region: Any, delay: float | None, gains: bool) -> "Domain":
        speeds = parse_speed(speed)
        box = None if region is None else as_box(region, "region", allow_flat=True).cpu().numpy()
        low, high = (corner.cpu().numpy() for corner in sample.inputs.aminmax(dim=0))
        duration, rms = float(high[3] - low[3]), float(sample.values.square().mean().sqrt())
        if duration == 0:
            raise ValueError(f"all rows have the same time, {low[3]:g}: a fit needs traces")
        if rms == 0:
            raise ValueError("all values are zero: there is nothing to fit")
        if delay is not None and delay >= high[3]:
            raise ValueError(f"the wave starts at delay={delay:g}, after the last sample at t={high[3]:g}")
        middle, size = (low[:3] + high[:3]) / 2, float(np.linalg.norm(high[:3] - low[:3]))
        size = size or (speeds[1] * duration if speeds else 1.0)  # a single sensor sets no scale
        step = TraceGrid.of(sample).step
        reach = _FARTHEST * size
        if speeds and delay is not None:
            reach = max(reach, 2 * speeds[1] * (high[3] - delay))
        # A wave must cross a fair part of the array within the recording, and take a sample or so for it.
        speeds = speeds or (0.05 * size / duration, 4 * size / step)
        bounds = np.stack([middle - reach, middle + reach]) if box is None else box
        return cls(middle, size, step, float(high[3]), duration, rms, speeds, bounds, box is not None, delay, gains)

    @property
    def speed_known(self) -> bool:
        return self.speeds[0] == self.speeds[1]

    def allows(self, center: np.ndarray, speed: float) -> bool:
        inside = (center >= self.region[0]).all() and (center <= self.region[1]).all()
        return bool(inside) and self.speeds[0] <= speed <= self.speeds[1]
