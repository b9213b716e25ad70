"""Samples of a wave field at scattered sensors."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from .._checks import ArrayLike, as_float_tensor, as_points, require_finite


class SensorData:
    """Samples of a wave field, one a row, in any order and any consistent units.

    Rows with the same position form a sensor's trace. Sensors may have different time grids or gaps.

    Args:
        inputs: Shape (n, 4), with columns x, y, z, t.
        values: Shape (n,), the field at each row.

    Attributes:
        warnings: What a reader dropped or changed on the way in. A fit repeats them in its result.
    """

    def __init__(self, inputs: ArrayLike, values: ArrayLike) -> None:
        inputs, values = as_float_tensor(inputs, "inputs"), as_float_tensor(values, "values")
        if inputs.numel() == 0:
            raise ValueError("the data are empty: inputs has no rows")
        inputs = as_points(inputs, "inputs", columns=4)
        if values.shape != inputs.shape[:1]:
            raise ValueError(f"values must have shape ({len(inputs)},), one a row of inputs; got {tuple(values.shape)}")
        require_finite(values, "values")
        dtype = torch.promote_types(inputs.dtype, values.dtype)
        self.inputs: Tensor = inputs.to(dtype)
        self.values: Tensor = values.to(self.inputs)
        self.warnings: list[str] = []
        self._names: list[str] | None = None

    @classmethod
    def from_traces(cls, positions: ArrayLike, times: ArrayLike, traces: ArrayLike) -> "SensorData":
        """Build from q positions (q, 3), N times (N,) and the traces (q, N)."""
        positions = as_points(positions, "positions")
        times, traces = as_float_tensor(times, "times"), as_float_tensor(traces, "traces")
        if times.dim() != 1:
            raise ValueError(f"times must have shape (N,); got {tuple(times.shape)}")
        expected = (len(positions), len(times))
        if traces.shape != expected:
            raise ValueError(f"traces must have shape {expected}, sensors by times; got {tuple(traces.shape)}")
        require_finite(times, "times")
        require_finite(traces, "traces")
        places = positions.to(traces.device).repeat_interleave(len(times), dim=0)
        instants = times.to(traces.device).repeat(len(positions))[:, None]
        return cls(torch.cat([places, instants], dim=1), traces.reshape(-1))

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"SensorData({len(self)} rows, {len(self.positions)} sensors)"

    @property
    def positions(self) -> Tensor:
        """The distinct sensor positions, shape (q, 3), in order of first appearance."""
        return self._sensors[0]

    @property
    def sensor_index(self) -> Tensor:
        """For each row, its sensor's index into `positions`; shape (n,)."""
        return self._sensors[1]

    @property
    def names(self) -> list[str]:
        """A label for each sensor: the file's where it had any, else the index."""
        return list(self._names or map(str, range(len(self.positions))))

    @names.setter
    def names(self, names: Sequence[str]) -> None:
        if len(names) != len(self.positions):
            raise ValueError(f"names must have one entry a sensor, {len(self.positions)}; got {len(names)}")
        self._names = [str(name) for name in names]

    def window(self, start: float | None = None, stop: float | None = None) -> "SensorData":
        """Keep the samples with start <= t <= stop. None leaves that end open."""
        times = self.inputs[:, 3].detach()
        # A label such as 3 * 0.1 must not fall out of a window that ends at 0.3.
        slack = 2 * torch.finfo(times.dtype).eps * times.abs()
        keep = torch.ones_like(times, dtype=torch.bool)
        if start is not None:
            keep &= times + slack >= start
        if stop is not None:
            keep &= times - slack <= stop
        if not keep.any():
            raise ValueError(
                f"the window from {start} to {stop} holds no samples: "
                f"times run from {float(times.min()):g} to {float(times.max()):g}"
            )
        return self._derive(keep.nonzero()[:, 0], self.values)

    def without_offsets(self) -> "SensorData":
        """Subtract each trace's mean from it."""
        index = self.sensor_index
        sums = self.values.new_zeros(len(self.positions), dtype=torch.float64)
        means = sums.index_add(0, index, self.values.double()) / index.bincount()
        return self._derive(slice(None), (self.values - means[index]).to(self.values))

    def select(self, sensors: ArrayLike) -> "SensorData":
        """Keep these sensors, in this order: indices into `positions`, a slice or a boolean mask."""
        count = len(self.positions)
        numbers = torch.arange(count, device=self.values.device)
        try:
            if not isinstance(sensors, slice):
                sensors = torch.as_tensor(sensors, device=numbers.device)
                sensors = sensors.long() if sensors.dtype == torch.uint8 or not sensors.numel() else sensors
            chosen = numbers[sensors].reshape(-1)
        except (IndexError, TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"sensors must be whole numbers from 0 to {count - 1}: {error}") from None
        if len(chosen) == 0 or len(chosen.unique()) < len(chosen):
            raise ValueError("sensors must name at least one sensor, and none twice")
        rank = torch.full_like(numbers, -1).scatter(0, chosen, numbers[: len(chosen)])[self.sensor_index]
        rows = (rank >= 0).nonzero()[:, 0]
        return self._derive(rows[rank[rows].argsort(stable=True)], self.values)

    def _derive(self, rows: Tensor | slice, values: Tensor) -> "SensorData":
        """Take `rows` with new values. Sensors keep their labels, so messages still point into the file."""
        derived = SensorData(self.inputs[rows], values[rows])
        origin = self.sensor_index.new_empty(len(derived.positions))
        origin[derived.sensor_index] = self.sensor_index[rows]
        names = self.names
        derived.names = [names[index] for index in origin.tolist()]
        derived.warnings = list(self.warnings)
        return derived

    @cached_property
    def _sensors(self) -> tuple[Tensor, Tensor]:
        places = self.inputs[:, :3].detach()
        # Rows mostly come trace by trace, so collapsing runs first keeps this linear in n.
        starts = torch.ones(len(places), dtype=torch.bool, device=places.device)
        starts[1:] = (places[1:] != places[:-1]).any(dim=1)
        runs = places[starts]
        label = torch.zeros(len(runs), dtype=torch.long, device=runs.device)
        for column in runs.T:
            levels, level = column.unique(return_inverse=True)
            label = (label * len(levels) + level).unique(return_inverse=True)[1]
        run_numbers = torch.arange(len(runs), device=runs.device)
        first = label.new_full((int(label.max()) + 1,), len(runs)).scatter_reduce(0, label, run_numbers, "amin")
        first, order = first.sort()
        return runs[first], order.argsort()[label][starts.cumsum(0) - 1]
