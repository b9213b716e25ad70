"""First guesses from when each sensor hears the source: the speed, the delay, the region and the size of detail."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from ..data.sensor_data import SensorData
from ..scene.traces import TraceGrid, smoothed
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
    def of(cls, rows: Rows) -> "Arrivals":
        values = rows.values.double()
        grid = TraceGrid.of(SensorData(torch.cat([rows.sensors[rows.sensor], rows.time[:, None]], dim=1), values))
        table, period = grid.table(values), grid.shortest_period(values, 0.5)
        width = max(period / 12, 0.5)
        energy = smoothed(smoothed(table, width).square(), 3 * width)
        white = (table.diff(n=min(2, grid.size - 1)).abs().median(1).values / 0.6745).square() / 6
        floor = torch.maximum(white / (2 * math.sqrt(math.pi) * width), energy.quantile(0.1, dim=1))
        excess = energy * (energy > 4 * floor[:, None] + 1e-3 * energy.amax(1, keepdim=True))
        heard = excess.sum(1) > 0
        share = excess[heard] / excess[heard].sum(1, keepdim=True)
        times = grid.start + grid.step * torch.arange(grid.size, dtype=share.dtype, device=share.device)
        first, last = (times[(share.cumsum(1) < level).sum(1)] for level in (0.002, 0.998))
        middle, blur = share @ times, 6 * width * grid.step  # the smoothing widened each window by about this
        first, last = (first + blur).minimum(middle - blur / 2), (last - blur).maximum(middle + blur / 2)
        return cls(grid.positions[heard], first, middle, last, period * grid.step)


def plane_normal(sensors: Tensor) -> Tensor | None:
    """The normal of a plane that holds all the sensors, if there is one."""
    offsets = sensors - sensors.mean(0)
    spreads, directions = torch.linalg.eigh(offsets.T @ offsets)
    return directions[:, 0] if spreads[0] <= 1e-6 * spreads[2] else None


def locate(
    arrivals: Arrivals, box: Tensor, is_bound: bool, speeds: tuple[float, float] | None, delay: float | None
) -> tuple[Tensor, float, float]:
    """The point, speed and delay that best explain the mean arrival times. The point stays in a binding box."""
    middle = box.mean(0)
    size = float((arrivals.sensors - middle).norm(dim=1).mean() + (box[1] - middle).norm())
    sensors, half = (((points - middle) / size).cpu().numpy() for points in (arrivals.sensors, box[1]))
    origin = float(arrivals.middle.mean()) if delay is None else delay
    times, distance = (arrivals.middle - origin).cpu().numpy(), np.linalg.norm(sensors, axis=1).mean()
    unit = size / math.sqrt(math.prod(speeds)) if speeds else max(times.mean(), arrivals.period) / max(distance, 0.2)
    # The unknowns are the point, the log of the speed and the delay, all of order one.
    logs = np.log(np.array(speeds) * unit / size) if speeds else (-3, 3)
    reach, wait = half if is_bound else np.full(3, 100), 100 * (delay is None)
    low, high = np.array([*-reach, logs[0], -wait]), np.array([*reach, logs[1], wait])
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


def carve(arrivals: Arrivals, center: Tensor, speed: float, delay: float) -> Tensor:
    """A box around the points from which nearly every sensor would hear a wave only while it does hear one."""
    near, far = speed * (arrivals.first - delay), speed * (arrivals.last - delay)
    half = float((far - near).quantile(0.9)) + speed * arrivals.period / 4
    line = torch.linspace(-half, half, _CELLS, dtype=center.dtype, device=center.device)
    points, cell = torch.cartesian_prod(line, line, line), 2 * half / (_CELLS - 1)
    misses = torch.zeros_like(points[:, 0])
    for sensor, low, high in zip(arrivals.sensors - center, near - cell, far + cell, strict=True):
        distance = (points - sensor).norm(dim=1)
        misses += (distance < low) | (distance > high)
    low, high = points[misses <= misses.min() + 0.15 * len(near)].aminmax(dim=0)
    margin = _MARGIN * (high - low).max() + cell
    return center + torch.stack([low - margin, high + margin])
