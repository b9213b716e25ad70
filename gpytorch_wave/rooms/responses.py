"""A recording as a table on one circular time grid, in units that are free of the user's."""

import math
from dataclasses import dataclass, replace

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn import functional

from .._storable import storable
from ..data.sensor_data import SensorData

_OFF_GRID = 0.05  # samples
_FEWEST_SAMPLES = 16


@storable("room_units")
@dataclass(frozen=True)
class Units:
    """Times count samples from `start`, and lengths the distance that sound travels in one, from `middle`."""

    middle: Tensor
    start: float
    step: float
    speed: float
    scale: float

    def places(self, points: Tensor) -> Tensor:
        return (points - self.middle) / (self.speed * self.step)


@dataclass(frozen=True)
class Responses:
    """The sensors (q, 3), their `values` (q, count), and ones where those were `heard`."""

    units: Units
    sensors: Tensor
    values: Tensor
    heard: Tensor

    @classmethod
    def of(cls, data: SensorData, values: Tensor, speed: float) -> "Responses":
        """`values` for the canonically ordered rows of `data`, which must not be `off_grid`.

        Unlike those of `Traces`, gaps may be long and stay unknown. Repeated samples are averaged.
        """
        grid, middle = time_grid(data), data.positions.mean(0)
        units = Units(middle, *grid, speed, float(values.square().mean().sqrt()) or 1.0)
        columns = ((data.inputs[:, 3] - units.start) / units.step).round().long()
        table = values.new_zeros(2, len(data.positions), int(columns.max()) + 1)
        table[0].index_put_((data.sensor_index, columns), values / units.scale, accumulate=True)
        table[1].index_put_((data.sensor_index, columns), torch.ones_like(values), accumulate=True)
        heard = table[1].clamp_max(1).float()
        return cls(units, units.places(data.positions), (table[0] / table[1].clamp_min(1)).float(), heard)

    @property
    def radius(self) -> float:
        return array_radius(self.sensors)

    def at_speed(self, speed: float) -> "Responses":
        return replace(self, units=replace(self.units, speed=speed), sensors=self.sensors * (self.units.speed / speed))

    def select(self, sensors: Tensor) -> "Responses":
        return replace(self, sensors=self.sensors[sensors], values=self.values[sensors], heard=self.heard[sensors])

    def padded(self, stride: int) -> "Responses":
        """With enough unheard samples that no wave wraps around, and an even number of strides in all."""
        count = self.values.shape[1]
        size = 2 * stride * next_fast_len(math.ceil((count + 2 * self.radius) / (2 * stride)) + 24, True)
        values, heard = (functional.pad(table, (0, size - count)) for table in (self.values, self.heard))
        return replace(self, values=values, heard=heard)


def array_radius(sensors: Tensor) -> float:
    return max(float(sensors.norm(dim=1).max()), 1e-3)


def off_grid(data: SensorData) -> str | None:
    """What the rows lack to be `Responses`, if anything."""
    if len(data) < _FEWEST_SAMPLES * len(data.positions):
        return f"traces of {_FEWEST_SAMPLES} samples or more; got {len(data)} rows at {len(data.positions)} places"
    start, step = time_grid(data)
    columns = (data.inputs[:, 3] - start) / step
    is_sparse = not columns.max() * len(data.positions) < 8 * len(data)
    if is_sparse or (columns - columns.round()).abs().max() > _OFF_GRID:
        return "all sensors on one even time grid, without long gaps: resample the traces"
    return None


def time_grid(data: SensorData) -> tuple[float, float]:
    """The first time and the step."""
    times = data.inputs[:, 3]
    gaps, span = times.diff(), float(times.max() - times.min())
    gaps = gaps[(gaps > 0) & (data.sensor_index.diff() == 0)]
    if not len(gaps):
        return float(times.min()), math.nan
    # The mean undoes the rounding of single-precision labels, which would mislead the median over a long trace.
    step = float(gaps[(gaps / gaps.median() - 1).abs() < 0.3].mean())
    return float(times.min()), span / round(span / step)
