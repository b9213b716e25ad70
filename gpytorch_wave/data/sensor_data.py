"""Samples of a wave field at scattered sensors."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._checks import ArrayLike, as_float_tensor, as_points, require_finite
from .file_units import NO_UNITS, Units


class Grid(NamedTuple):
    """Traces (q, N) at q distinct positions (q, 3) and N shared times (N,). Row k·N + j is `traces[k, j]`."""

    positions: Tensor
    times: Tensor
    traces: Tensor


def in_window(times: Tensor, start: float | None, stop: float | None) -> Tensor:
    """Which times lie from `start` to `stop`, both included. Raises if none does."""
    # A label such as 3 * 0.1 must not fall out of a window that ends at 0.3.
    slack = 2 * torch.finfo(times.dtype).eps * times.abs()
    keep = torch.ones_like(times, dtype=torch.bool)
    if start is not None:
        keep &= times + slack >= start
    if stop is not None:
        keep &= times - slack <= stop
    if not keep.any():
        known = times[times.isfinite()]
        span = f"times run from {float(known.min()):g} to {float(known.max()):g}" if len(known) else "no time is known"
        raise ValueError(f"the window from {start} to {stop} holds no samples: {span}")
    return keep


class SensorData:
    """Samples of a wave field, one a row, in any order and any consistent units.

    Rows with the same position form a sensor's trace. Sensors may have different time grids or gaps.

    Args:
        inputs: Shape (n, 4), with columns x, y, z, t.
        values: Shape (n,), the field at each row.

    Attributes:
        warnings: What a reader dropped or changed on the way in. A fit repeats them in its result.
        notes: How a file was read: its columns, units and rate, and which sensor stands where.
        speed: The wave speed that the file states, or None.
        region: The field of view that it states, as (low corner, high corner), or None.
        units: The units that the file was written in. The numbers here are in SI wherever those are known.
    """

    speed: float | None = None
    region: list[list[float]] | None = None
    units: Units = NO_UNITS
    _inputs: Tensor | None = None
    _axes: tuple[Tensor, Tensor] | None = None  # the positions and times of traces
    _cells: Tensor | None = None  # where they have gaps, each row's place among all their samples

    def __init__(self, inputs: ArrayLike, values: ArrayLike) -> None:
        inputs = as_float_tensor(inputs, "inputs")
        values = as_float_tensor(values, "values")
        if inputs.numel() == 0:
            raise ValueError("the data are empty: inputs has no rows")
        inputs = as_points(inputs, "inputs", columns=4)
        if values.shape != inputs.shape[:1]:
            raise ValueError(f"values must have shape ({len(inputs)},), one a row of inputs; got {tuple(values.shape)}")
        require_finite(values, "values")
        dtype = torch.promote_types(inputs.dtype, values.dtype)
        self._inputs = inputs.to(dtype)
        self._hold(values.to(self.inputs))

    def _hold(self, values: Tensor) -> None:
        self.values: Tensor = values
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self._names: list[str] | None = None

    def __setstate__(self, state: dict) -> None:
        """Pickles of release 0.1.0 hold `inputs` itself, and no notes."""
        vars(self).update({"notes": []} | {"_inputs" if key == "inputs" else key: item for key, item in state.items()})

    @classmethod
    def from_traces(cls, positions: ArrayLike, times: ArrayLike, traces: ArrayLike) -> "SensorData":
        """Build from q positions (q, 3), N times (N,) and the traces (q, N).

        The traces are not copied, and `inputs`, which is four times as large, is built only when it is asked for.

        Raises:
            ValueError: If the shapes disagree, or a number is not finite.
        """
        positions = as_points(positions, "positions")
        times = as_float_tensor(times, "times")
        traces = as_float_tensor(traces, "traces")
        if times.dim() != 1:
            raise ValueError(f"times must have shape (N,); got {tuple(times.shape)}")
        expected = (len(positions), len(times))
        if traces.shape != expected:
            raise ValueError(f"traces must have shape {expected}, sensors by times; got {tuple(traces.shape)}")
        require_finite(times, "times")
        require_finite(traces, "traces")
        if traces.numel() == 0:
            raise ValueError("the data are empty: inputs has no rows")
        dtype = torch.promote_types(torch.promote_types(positions.dtype, times.dtype), traces.dtype)
        positions, times = (axis.to(traces.device, dtype, copy=True) for axis in (positions, times))
        values = traces.to(dtype).reshape(-1)
        # Traces at one place form one sensor, and a graph must be recorded now, whatever the mode is later.
        if positions.requires_grad or times.requires_grad or len(_distinct(positions)[0]) < len(positions):
            return cls(_all_rows(positions, times), values)
        data = cls.__new__(cls)
        data._axes = positions, times
        data._hold(values)
        return data

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"SensorData({len(self)} rows, {len(self.positions)} sensors)"

    @property
    def inputs(self) -> Tensor:
        """The x, y, z, t of each row, shape (n, 4)."""
        if self._inputs is None:
            assert self._axes is not None
            with torch.inference_mode(False):  # They are kept, and may later be trained on.
                self._inputs = _all_rows(*self._axes) if self._cells is None else self.inputs_at(slice(None))
        return self._inputs

    @inputs.setter
    def inputs(self, inputs: Tensor) -> None:
        self._inputs = inputs
        self._axes = None
        self._cells = None
        self.units = NO_UNITS
        vars(self).pop("_sensors", None)
        if self._names is not None and len(self._names) != len(self.positions):
            self._names = None

    @property
    def grid(self) -> Grid | None:
        """The `positions`, `times` and `traces` of data that came as whole traces, without a copy; else None."""
        if self._axes is None or self._cells is not None:
            return None
        positions, times = self._axes
        if (rows := self._inputs) is not None:  # Rows that were handed out may have been edited in place.
            if rows.requires_grad:
                return None
            places, instants = rows.view(len(positions), len(times), 4).split(3, dim=2)
            if not (
                places.equal(positions[:, None].expand_as(places))
                and instants.equal(times[:, None].expand_as(instants))
            ):
                return None
        return Grid(positions, times, self.values.reshape(len(positions), len(times)))

    def inputs_at(self, rows: slice | Tensor) -> Tensor:
        """`inputs[rows]` for a slice or for row numbers from 0, without building the other rows."""
        if self._inputs is not None or self._axes is None:
            return self.inputs[rows]
        positions, times = self._axes
        if self._cells is not None:
            rows = self._cells[rows]
        elif isinstance(rows, slice):
            span = range(len(self))[rows]
            rows = span.start + span.step * torch.arange(len(span), device=times.device)
        return torch.cat([positions[rows // len(times)], times[rows % len(times), None]], dim=-1)

    @property
    def positions(self) -> Tensor:
        """The distinct sensor positions, shape (q, 3), in order of first appearance."""
        return self._axes[0] if self._inputs is None and self._axes is not None else self._sensors[0]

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
        """Keep the samples with start <= t <= stop. None leaves that end open.

        Returns:
            New data, with the same names, units and notes.

        Raises:
            ValueError: If no sample lies in the window.
        """
        if (grid := self.grid) is not None:
            keep = in_window(grid.times, start, stop)
            return self._derive_traces(grid.positions, grid.times[keep], grid.traces[:, keep], self.names)
        return self._derive(in_window(self.inputs[:, 3].detach(), start, stop).nonzero()[:, 0], self.values)

    def without_offsets(self) -> "SensorData":
        """Subtract each trace's mean from it.

        Returns:
            New data, with the same names, units and notes.
        """
        if (grid := self.grid) is not None:
            means = grid.traces.mean(1, keepdim=True, dtype=torch.float64)
            return self._derive_traces(grid.positions, grid.times, (grid.traces - means).to(self.values), self.names)
        index = self.sensor_index
        sums = self.values.new_zeros(len(self.positions), dtype=torch.float64)
        means = sums.index_add(0, index, self.values.double()) / index.bincount()
        return self._derive(slice(None), (self.values - means[index]).to(self.values))

    def select(self, sensors: ArrayLike | slice) -> "SensorData":
        """Keep these sensors, in this order: indices into `positions`, a slice or a boolean mask.

        Returns:
            New data, with the same names, units and notes.

        Raises:
            ValueError: If no sensor is named, one is named twice, or one does not exist.
        """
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
        if (grid := self.grid) is not None:
            names = self.names
            kept = [names[index] for index in chosen.tolist()]
            return self._derive_traces(grid.positions[chosen], grid.times, grid.traces[chosen], kept)
        rank = torch.full_like(numbers, -1).scatter(0, chosen, numbers[: len(chosen)])[self.sensor_index]
        rows = (rank >= 0).nonzero()[:, 0]
        return self._derive(rows[rank[rows].argsort(stable=True)], self.values)

    def _derive(self, rows: Tensor | slice, values: Tensor) -> "SensorData":
        """Take `rows` with new values. Sensors keep their labels, so messages still point into the file."""
        derived = SensorData(self.inputs[rows], values[rows])
        origin = self.sensor_index.new_empty(len(derived.positions))
        origin[derived.sensor_index] = self.sensor_index[rows]
        names = self.names
        return self._pass_on(derived, [names[index] for index in origin.tolist()])

    def _derive_traces(self, positions: Tensor, times: Tensor, traces: Tensor, names: list[str]) -> "SensorData":
        return self._pass_on(SensorData.from_traces(positions, times, traces), names)

    def _pass_on(self, derived: "SensorData", names: list[str]) -> "SensorData":
        derived.names = names
        derived.speed = self.speed
        derived.region = self.region
        derived.units = self.units
        derived.warnings = list(self.warnings)
        derived.notes = list(self.notes)
        return derived

    @cached_property
    def _sensors(self) -> tuple[Tensor, Tensor]:
        if (grid := self.grid) is not None:
            numbers = torch.arange(len(grid.positions), device=grid.times.device)
            return grid.positions, numbers[:, None].expand(grid.traces.shape).contiguous().view(-1)
        if self._inputs is None and self._axes is not None and self._cells is not None:
            return self._axes[0], self._cells // len(self._axes[1])
        places = self.inputs[:, :3].detach()
        # Rows mostly come trace by trace, so collapsing runs first keeps this linear in n.
        starts = torch.ones(len(places), dtype=torch.bool, device=places.device)
        starts[1:] = (places[1:] != places[:-1]).any(dim=1)
        positions, label = _distinct(places[starts])
        return positions, label[starts.cumsum(0) - 1]


def with_gaps(positions: np.ndarray, times: np.ndarray, traces: np.ndarray, present: np.ndarray) -> SensorData:
    """The samples of traces at distinct positions that are `present`, of which each trace has some."""
    data = SensorData.__new__(SensorData)
    data._axes = torch.tensor(positions, device="cpu"), torch.tensor(times, device="cpu")
    data._cells = torch.from_numpy(np.flatnonzero(present))
    data._hold(torch.from_numpy(traces[present]))
    return data


def _distinct(points: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct points in order of first appearance, and each point's index among them."""
    label = torch.zeros(len(points), dtype=torch.long, device=points.device)
    for column in points.T:
        levels, level = column.unique(return_inverse=True)
        label = (label * len(levels) + level).unique(return_inverse=True)[1]
    numbers = torch.arange(len(points), device=points.device)
    first = label.new_full((int(label.max()) + 1,), len(points)).scatter_reduce(0, label, numbers, "amin")
    first, order = first.sort()
    return points[first], order.argsort()[label]


def _all_rows(positions: Tensor, times: Tensor) -> Tensor:
    shape = (len(positions), len(times), -1)
    return torch.cat([positions[:, None].expand(shape), times[None, :, None].expand(shape)], dim=2).view(-1, 4)
