"""First guesses from when each sensor hears the source: the speed, the delay and the region."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor
from torch.nn.functional import pad

from ..scene.request import Request
from ..scene.traces import smoothed
from .rows import Rows

_CELLS = 41  # along each axis, in the search for a region
_MARGIN = 0.12  # of the region's longest side, added all round for parts too faint to be heard alone


@dataclass(frozen=True)
class Arrivals:
    """When the sensors that stand out from their noise hear the wave.

    Attributes:
        sensors: Their positions.
        first: When it starts at each.
        middle: The mean time of its energy.
        last: When it ends.
        period: The period that halves the signal's spectrum.
    """

    sensors: Tensor
    first: Tensor
    middle: Tensor
    last: Tensor
    period: float

    @classmethod
    def of(cls, rows: Rows, lag: float) -> "Arrivals":
        values = rows.values.double()
        grid = rows.grid
        table = grid.table(values)
        period = grid.shortest_period(values, 0.5)
        width = max(period / 12, 0.5)
        energy = smoothed(smoothed(table, width).square(), 3 * width)
        white = (table.diff(n=min(2, grid.size - 1)).abs().median(1).values / 0.6745).square() / 6
        floor = torch.maximum(white / (2 * math.sqrt(math.pi) * width), energy.quantile(0.1, dim=1))
        excess = energy * (energy > 4 * floor[:, None] + 1e-3 * energy.amax(1, keepdim=True))
        heard = excess.sum(1) > 0
        share = excess[heard] / excess[heard].sum(1, keepdim=True)
        times = grid.start - lag + grid.step * torch.arange(grid.size, dtype=share.dtype, device=share.device)
        first, last = (times[(share.cumsum(1) < level).sum(1)] for level in (0.002, 0.998))
        middle = share @ times
        blur = 6 * width * grid.step  # the smoothing widened each window by about this
        first = (first + blur).minimum(middle - blur / 2)
        last = (last - blur).maximum(middle + blur / 2)
        return cls(grid.positions[heard], first, middle, last, period * grid.step)


def first_guess(rows: Rows, request: Request, lag: float) -> tuple[Tensor, float, float]:
    """The region, the speed and the delay, as far as they are not given, for sensors that answer `lag` late."""
    speeds = request.speeds
    delay = request.delay
    dimensions = request.dimensions
    if delay is not None and delay >= rows.times[-1]:
        raise ValueError(f"the wave starts at delay={delay:g}, after the last sample at t={rows.times[-1]:g}")
    is_given = request.region is not None
    if not is_given and plane_normal(rows.sensors, dimensions) is not None:
        shape, other = ("in one plane", ", or a flat region for a 2D image") if dimensions == 3 else ("on one line", "")
        raise ValueError(
            f"the sensors lie {shape}, so they cannot tell its two sides apart: give a region on one side{other}"
        )
    box = rows.sensors.new_tensor(request.region) if is_given else torch.stack(rows.sensors.aminmax(dim=0))
    box[:, dimensions:] = rows.sensors[0, dimensions:]
    if (box[0] == box[1]).all():
        raise ValueError("the region is a single point; an image needs a box")
    arrivals = Arrivals.of(rows, lag)
    if len(arrivals.sensors) >= max(0.3 * len(rows.sensors), 1 if is_given else 4):
        center, speed, start = locate(arrivals, box, is_given, speeds, delay)
        return box if is_given else carve(arrivals, center, speed, start, dimensions), speed, start
    # Too little is heard: suppose that the recording was timed to cover the region.
    distance = float((rows.sensors - box.mean(0)).norm(dim=1).mean() + 0.1 * (box[1] - box[0]).norm())
    middle = float(rows.times[-1] + (rows.times[0] if delay is None else max(delay, rows.times[0]))) / 2
    speed = math.sqrt(math.prod(speeds)) if speeds else distance / (middle - (delay or 0))
    speed = min(max(speed, speeds[0]), speeds[1]) if speeds else speed
    return box, speed, middle - distance / speed if delay is None else delay


def plane_normal(sensors: Tensor, dimensions: int) -> Tensor | None:
    """The normal of a plane that holds all the sensors, or in 2D of a line, if there is one."""
    offsets = (sensors - sensors.mean(0))[:, :dimensions]
    spreads, directions = torch.linalg.eigh(offsets.T @ offsets)
    return pad(directions[:, 0], (0, 3 - dimensions)) if spreads[0] <= 1e-6 * spreads[-1] else None


def locate(
    arrivals: Arrivals, box: Tensor, is_bound: bool, speeds: tuple[float, float] | None, delay: float | None
) -> tuple[Tensor, float, float]:
    """The point, speed and delay that best explain the mean arrival times. The point stays in a binding box."""
    middle = box.mean(0)
    size = float((arrivals.sensors - middle).norm(dim=1).mean() + (box[1] - middle).norm())
    sensors, half = (((points - middle) / size).cpu().numpy() for points in (arrivals.sensors, box[1]))
    origin = float(arrivals.middle.mean()) if delay is None else delay
    times = (arrivals.middle - origin).cpu().numpy()
    distance = np.linalg.norm(sensors, axis=1).mean()
    unit = size / math.sqrt(math.prod(speeds)) if speeds else max(times.mean(), arrivals.period) / max(distance, 0.2)
    # The unknowns are the point, the log of the speed and the delay, all of order one.
    logs = np.log(np.array(speeds) * unit / size) if speeds else (-3, 3)
    reach = half if is_bound else 100.0 * (half > 0)
    wait = 100 * (delay is None)
    low = np.array([*-reach, logs[0], -wait])
    high = np.array([*reach, logs[1], wait])
    free = low < high

    def errors(chosen: np.ndarray) -> np.ndarray:
        x = low.copy()
        x[free] = chosen
        late = np.linalg.norm(sensors - x[:3], axis=1) - (times / unit - x[4]) * math.exp(x[3])
        # Inside a sphere of sensors, a point has a twin outside it. A slight pull to the middle chooses.
        return np.concatenate([late, 0.03 * x[:4]])

    best = low.copy()
    if free.any():
        start = np.array([0, 0, 0, 0, -distance * (delay is None)]).clip(low, high)[free]
        best[free] = least_squares(errors, start, bounds=(low[free], high[free]), loss="soft_l1", f_scale=0.05).x
    speed = math.exp(best[3]) * size / unit
    speed = min(max(speed, speeds[0]), speeds[1]) if speeds else speed
    return middle + size * middle.new_tensor(best[:3]), float(speed), origin + float(best[4] * unit)


def carve(arrivals: Arrivals, center: Tensor, speed: float, delay: float, dimensions: int) -> Tensor:
    """A box around the points from which nearly every sensor would hear a wave only while it does hear one."""
    near = speed * (arrivals.first - delay)
    far = speed * (arrivals.last - delay)
    half = float((far - near).quantile(0.9)) + speed * arrivals.period / 4
    line = torch.linspace(-half, half, _CELLS, dtype=center.dtype, device=center.device)
    points = pad(torch.cartesian_prod(*[line] * dimensions), (0, 3 - dimensions))
    cell = 2 * half / (_CELLS - 1)
    misses = torch.zeros_like(points[:, 0])
    for sensor, low, high in zip(arrivals.sensors - center, near - cell, far + cell, strict=True):
        distance = (points - sensor).norm(dim=1)
        misses += (distance < low) | (distance > high)
    low, high = points[misses <= misses.min() + 0.15 * len(near)].aminmax(dim=0)
    margin = pad((_MARGIN * (high - low).max() + cell).expand(dimensions), (0, 3 - dimensions))
    return center + torch.stack([low - margin, high + margin])
