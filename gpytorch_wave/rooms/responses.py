"""A recording as a table on one circular time grid, in units that are free of the user's."""

import math
from dataclasses import dataclass, replace

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn import functional

from .._storable import storable
from ..data.sensor_data import SensorData
from ..scene.sensors.response import Taps, deconvolved, inverse_filter, transfer_function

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
    """The sensors (q, 3), their `values` (q, count), and ones where those were `heard`.

    Attributes:
        noise_gain: The factor by which taking out the sensors' response has raised white noise.
        log_gain: The mean over the frequencies of the logarithm of that filter's gain.
    """

    units: Units
    sensors: Tensor
    values: Tensor
    heard: Tensor
    noise_gain: float = 1.0
    log_gain: float = 0.0

    @classmethod
    def of(cls, data: SensorData, values: Tensor, speed: float, response: Taps | None = None) -> "Responses":
        """`values` for the canonically ordered rows of `data`, which must not be `off_grid`, without the `response`.

        Unlike those of `Traces`, gaps may be long and stay unknown. Repeated samples are averaged.
        """
        units = Units(data.positions.mean(0), *time_grid(data), speed, float(values.square().mean().sqrt()) or 1.0)
        count = 1 + round(float(data.inputs[:, 3].max() - units.start) / units.step)
        traces = cls.on_grid(SensorData(data.inputs, values), units, count, response)
        if response is None:
            return traces
        size = float(traces.values.square().sum().div(traces.heard.sum()).sqrt()) or 1.0
        return replace(traces, units=replace(units, scale=units.scale * size), values=traces.values / size)

    @classmethod
    def on_grid(cls, data: SensorData, units: Units, count: int, response: Taps | None) -> "Responses":
        """The rows as traces of `count` samples in these units. Raises if a row is not at one of those samples."""
        places = (data.inputs[:, 3] - units.start) / units.step
        columns = places.round().long()
        if ((places - columns).abs() > _OFF_GRID).any() or columns.min() < 0 or columns.max() >= count:
            grid = f"{count} samples from t={units.start:.6g}, {units.step:.6g} apart"
            raise ValueError(f"a field takes further rows only on its own time grid, of {grid}: resample or trim them")
        sums, counts = data.values.new_zeros(2, len(data.positions), count)
        sums.index_put_((data.sensor_index, columns), data.values / units.scale, accumulate=True)
        counts.index_put_((data.sensor_index, columns), torch.ones_like(data.values), accumulate=True)
        values = (sums / counts.clamp_min(1)).float()
        heard = counts.clamp_max(1).float()
        if response is None:
            return cls(units, units.places(data.positions), values, heard)
        gains = inverse_filter(response, torch.fft.rfftfreq(count, units.step).to(sums)).abs().clamp_min(1e-300)
        values = deconvolved(values, response, units.step) * heard
        noise_gain = float(gains.square().mean().sqrt())
        log_gain = float(gains.log().mean())
        return cls(units, units.places(data.positions), values, heard, noise_gain, log_gain)

    def rows(self, table: Tensor, data: SensorData, response: Taps | None) -> Tensor:
        """The entries of a table (q, at least count) at the rows that these traces came from, as they are recorded."""
        if response is not None:
            frequencies = torch.fft.rfftfreq(table.shape[1], self.units.step).to(data.values)
            table = torch.fft.irfft(torch.fft.rfft(table) * transfer_function(response, frequencies), table.shape[1])
        columns = ((data.inputs[:, 3] - self.units.start) / self.units.step).round().long()
        return table[data.sensor_index, columns].double() * self.units.scale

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
    gaps = times.diff()
    span = float(times.max() - times.min())
    gaps = gaps[(gaps > 0) & (data.sensor_index.diff() == 0)]
    if not len(gaps):
        return float(times.min()), math.nan
    # The mean undoes the rounding of single-precision labels, which would mislead the median over a long trace.
    step = float(gaps[(gaps / gaps.median() - 1).abs() < 0.3].mean())
    return float(times.min()), span / round(span / step)
