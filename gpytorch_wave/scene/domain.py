"""The scales and bounds of a fit, which follow from the request and the data."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from .._checks import require_one_plane
from ..data.file_units import NO_UNITS, Units
from ..data.sensor_data import SensorData
from .background import Background
from .media import Medium
from .request import Request
from .scene import DELAY, NOISE, SPEED, Scene
from .sensors import Sensors
from .sensors.response import Taps, given_response
from .sources.component import AMPLITUDE, LENGTH, RADIUS
from .traces import TraceGrid, Traces

NOISE_FLOOR = 1e-4  # of the values' rms; below it, rounding in the statistics would show
_FARTHEST = 100  # array sizes from the array to a source, unless the travel time says more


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
        medium: The medium, with the middle of the speed's bounds and the means of its priors.
        response: The sensors' impulse response, if it is known.
        speed_error: The relative standard error of a speed that is fixed because other sources gave it.
        units: Those of the data's file, for notes.
        pulse_width: If the traces reverberate, the number of samples over which their power is measured.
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
    medium: Medium
    response: Taps | None
    speed_error: float
    units: Units = NO_UNITS
    pulse_width: float | None = None

    @classmethod
    def of(cls, sample: SensorData | Traces, request: Request) -> "Domain":
        speeds = request.speeds
        box = request.region
        delay = request.delay
        gains = request.gains
        corners = sample.corners if isinstance(sample, Traces) else sample.inputs.aminmax(dim=0)
        low, high = (corner.double().cpu().numpy() for corner in corners)
        norms = [float(part.double().norm()) for part in sample.values.split(2**16, dim=-1)]  # float32 could overflow
        duration = float(high[3] - low[3])
        rms = math.hypot(*norms) / math.sqrt(sample.values.numel())
        if duration == 0:
            raise ValueError(f"all rows have the same time, {low[3]:g}: a fit needs traces")
        if rms == 0:
            raise ValueError("all values are zero: there is nothing to fit")
        if delay is not None and delay >= high[3]:
            raise ValueError(f"the wave starts at delay={delay:g}, after the last sample at t={high[3]:g}")
        middle = (low[:3] + high[:3]) / 2
        size = float(np.linalg.norm(high[:3] - low[:3]))
        size = size or (speeds[1] * duration if speeds else 1.0)  # a single sensor sets no scale
        step = sample.step if isinstance(sample, Traces) else TraceGrid.of(sample).step
        reach = _FARTHEST * size
        if speeds and delay is not None:
            reach = max(reach, 2 * speeds[1] * (high[3] - delay))
        # A wave must cross a fair part of the array within the recording, and take a sample or so for it.
        speeds = speeds or (0.05 * size / duration, 4 * size / step)
        region = np.stack([middle - reach, middle + reach]) if box is None else box
        if request.dimensions == 2:
            require_one_plane(torch.from_numpy(np.stack([low, high])), "the sensors")
            region = np.column_stack([region[:, :2], [middle[2]] * 2])
        given = given_response(request.response, torch.device("cpu"))
        response = given and (tuple(given[0].tolist()), tuple(given[1].tolist()))
        return cls(
            middle=middle,
            size=size,
            step=step,
            end=float(high[3]),
            duration=duration,
            rms=rms,
            speeds=speeds,
            region=region,
            region_given=box is not None,
            delay=delay,
            gains=gains,
            medium=replace(request.medium, speed=speeds[0] * math.sqrt(speeds[1] / speeds[0])),
            response=response,
            speed_error=request.speed_error,
            units=request.units,
        )

    def empty_scene(self) -> Scene:
        """The scene in which all is noise."""
        # A response reaches back before the start, and an echo has no meaning there.
        causal = self.response is not None or not self.medium.is_uniform
        return Scene((), self.medium, Sensors(response=self.response), Background(self.rms), self.delay or 0.0, causal)

    @property
    def start(self) -> float:
        return self.end - self.duration

    @property
    def has_model_error(self) -> bool:
        """Whether the residual is known to hold waves: reverberation, or what flat walls cannot explain of a room."""
        return self.pulse_width is not None or not self.medium.is_uniform

    @property
    def speed_known(self) -> bool:
        return self.speeds[0] == self.speeds[1]

    def allows(self, center: np.ndarray, speed: float) -> bool:
        return self.holds(center) and self.speeds[0] <= speed <= self.speeds[1]

    def holds(self, center: np.ndarray) -> bool:
        slack = 1e-9 * self.size
        return bool((center >= self.region[0] - slack).all() and (center <= self.region[1] + slack).all())


def bounds(scene: Scene, domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest parameter vectors. They agree where a parameter is fixed."""
    low = scene.vector()
    high = scene.vector()
    low[SPEED], high[SPEED] = map(math.log, domain.speeds)
    if domain.delay is None:
        low[DELAY] = domain.end - 1e4 * domain.duration
        high[DELAY] = domain.end
    low[NOISE] = math.log(NOISE_FLOOR * domain.rms)
    high[NOISE] = math.log(100 * domain.rms)
    for part, offset in zip(scene.sources, scene.offsets(), strict=True):
        own_low = low[offset:]
        own_high = high[offset:]
        own_low[:3], own_high[:3] = domain.region
        own_low[RADIUS] = math.log(domain.step / 2)
        own_high[RADIUS] = math.log(part.longest or 2 * domain.duration)
        own_low[AMPLITUDE] = own_low[AMPLITUDE] - 5
        own_high[AMPLITUDE] = own_high[AMPLITUDE] + 4
        if (limits := part.length_bounds(scene.speed, domain.step)) is not None:
            own_low[LENGTH], own_high[LENGTH] = map(math.log, limits)
    unknowns = scene.medium.unknowns()
    low[scene.offsets().stop :] = unknowns.low
    high[scene.offsets().stop :] = unknowns.high
    return low, high
