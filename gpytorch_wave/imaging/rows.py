"""The rows of a recording, placed on a table of times × sensors."""

import math

import torch
from torch import Tensor

from ..data.sensor_data import SensorData
from ..scene.traces import SHORTEST_TRACE, TraceGrid, smoothed

_FINER = 4  # table times for each sampling interval, where sensors share no clock


class Rows:
    """Canonically ordered rows, with values in units of their root mean square.

    Attributes:
        sensors: The sensors' positions, (q, 3), sorted.
        times: The table's times.
        sensor: Each row's sensor, (n,).
        time: Each row's time, (n,).
        values: The rows' values, float32, (n,).
        scale: The root mean square that they were divided by.
        step: The typical sampling interval.
        grid: An even grid of times at that interval, for spectra.
        edges: The sides of each sensor's face, (q, 2, 3); None for points.
    """

    def __init__(self, data: SensorData, edges: Tensor | None = None) -> None:
        positions = data.positions
        time = data.inputs[:, 3]
        values = data.values
        self.sensors = positions
        self.edges = edges
        self.sensor = data.sensor_index
        self.time = time
        self.scale = float(values.square().mean().sqrt())
        if self.scale == 0:
            raise ValueError("all values are zero: there is nothing to fit")
        self.values = (values / self.scale).float()
        self.counts = self.sensor.bincount()
        gaps = self.time.diff()[self.sensor.diff() == 0]
        if len(time) < SHORTEST_TRACE * len(positions) or not (gaps > 0).any():
            raise ValueError(
                f"imaging needs traces of {SHORTEST_TRACE} samples or more from fixed sensors; got {len(time)} rows "
                f"at {len(positions)} positions and {len(time.unique())} times"
            )
        self.step = float(gaps[gaps > 0].median())
        self.grid = TraceGrid.of(data)

        self.times, cell = self.time.unique(return_inverse=True)
        size = _FINER * round(float(self.times[-1] - self.times[0]) / self.step) + 4
        self._stencil: list[tuple[Tensor, Tensor | None]] = [(cell * len(positions) + self.sensor, None)]
        if len(self.times) > size:
            self._interpolate(size)

    def _interpolate(self, size: int) -> None:
        """Read the rows from an even table, by cubic Lagrange interpolation."""
        start = self.times[0]
        step = (self.times[-1] - self.times[0]) / (size - 1)
        self.times = start + step * torch.arange(size, device=start.device)
        place = (self.time - start) / step
        first = (place.long() - 1).clamp(0, size - 4)
        self._stencil = []
        for node in range(4):
            share = torch.stack([(place - first - k) / (node - k) for k in range(4) if k != node]).prod(0)
            self._stencil.append(((first + node) * len(self.sensors) + self.sensor, share.float()[:, None]))

    def __len__(self) -> int:
        return len(self.values)

    def read(self, table: Tensor) -> Tensor:
        """The rows (n, k) of a table (times, q, k)."""
        flat = table.flatten(0, 1)
        parts = [flat.index_select(0, cells) * (1 if share is None else share) for cells, share in self._stencil]
        return sum(parts[1:], parts[0])

    def spread(self, values: Tensor) -> Tensor:
        """The transpose of `read`."""
        flat = values.new_zeros(len(self.times) * len(self.sensors), values.shape[-1])
        for cells, share in self._stencil:
            flat.index_add_(0, cells, values if share is None else values * share)
        return flat.view(len(self.times), len(self.sensors), -1)

    def totals(self, values: Tensor) -> Tensor:
        """The sum of `values` (n, ...) over each sensor's rows, in float64."""
        return self.sensors.new_zeros(len(self.sensors), *values.shape[1:]).index_add_(0, self.sensor, values.double())

    @property
    def has_offsets(self) -> bool:
        """Whether steady levels hold a quarter of the power. A wave has both signs, or at least passes."""
        return bool(self.filled(self.values).median(1).values.square().mean() > 0.25)

    def folds(self, count: int) -> Tensor:
        """Each sensor's number among `count` groups. The golden ratio keeps a group from being a row of a grid."""
        return (torch.arange(len(self.sensors), device=self.sensors.device) * (5**0.5 - 1) / 2 % 1 * count).long()

    def filled(self, values: Tensor, width: float = 0) -> Tensor:
        """Values (n,) on `grid`, (q, size), smoothed over `width` steps and zero in gaps."""
        table, weights = (self.grid.table(one) for one in (values.double(), torch.ones_like(self.time)))
        if width:
            table = smoothed(table, width)
            weights = smoothed(weights, width)
        return table / weights.clamp_min(0.3)

    def from_grid(self, table: Tensor) -> Tensor:
        """The rows (n,) of a table on `grid`."""
        below = self.grid.places.floor().clamp(0, self.grid.size - 2)
        left, right = (table[self.sensor, below.long() + side] for side in (0, 1))
        return torch.lerp(left, right, self.grid.places - below).float()

    def smoothed(self, duration: float) -> tuple[Tensor, float]:
        """The values (n, 1) under a Gaussian window of this deviation, and the share of white noise that passes."""
        width = duration / self.grid.step
        if width < 0.3:
            return self.values[:, None], 1.0
        passed = math.erf(math.pi * width) / (2 * math.sqrt(math.pi) * width)
        return self.from_grid(self.filled(self.values, width))[:, None], passed
