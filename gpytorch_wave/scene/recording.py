"""The rows that a fit works on, and the sums over them that solve a scene."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..data.sensor_data import SensorData
from ..data.stream import Samples, load_rows
from ..models.posterior import WaveSamples
from ..operators.chunking import slices
from ..operators.distributed import sharded_statistics, sum_over_ranks
from ..operators.features import Maps, combine
from ..operators.splines.basis import SplineBasis
from ..operators.splines.trace_runs import GaussRows, condensed
from ..operators.statistics import Rows, Statistics
from .scene import Scene
from .sensor_index import SensorIndex
from .traces import SHORTEST_TRACE


@dataclass(frozen=True)
class Recording:
    """Rows in memory or on disk, perhaps one shard of several, and the device to compute on.

    Attributes:
        is_ordered: Whether the rows are in memory and in canonical order.
    """

    data: Samples
    device: torch.device
    distributed: bool = False
    is_ordered: bool = False

    @cached_property
    def count(self) -> int:
        """The number of rows on all ranks."""
        return int(self.total(torch.tensor(len(self.data), device=self.device)))

    @property
    def is_at_hand(self) -> bool:
        """Whether all rows are in the memory of this process."""
        return isinstance(self.data, SensorData) and not self.distributed

    @cached_property
    def has_traces(self) -> bool:
        """Whether all rows are at hand and each sensor has enough of them to be judged alone."""
        return self.is_at_hand and len(self.data) >= SHORTEST_TRACE * len(self.table.positions)

    @cached_property
    def sensors(self) -> SensorIndex | None:
        """Those of all ranks; None if the rows are scattered points. For a stream it takes one pass."""
        return SensorIndex.of(self.data, self.device, self.distributed)

    @property
    def known_sensors(self) -> SensorIndex:
        """`sensors`, where the rows are known to be traces."""
        assert self.sensors is not None
        return self.sensors

    @cached_property
    def counts(self) -> Tensor:
        """The number of rows of each sensor."""
        return self.table.sensor_index.bincount().double() if self.sensors is None else self.sensors.counts

    @property
    def table(self) -> SensorData:
        """The data, where they are known to be in memory."""
        assert isinstance(self.data, SensorData)
        return self.data

    def with_values(self, values: Tensor) -> "Recording":
        """The same rows in memory with other values, (n,)."""
        grid = self.table.grid
        if grid is None:
            table = SensorData(self.table.inputs, values)
        else:
            table = SensorData.from_traces(grid.positions, grid.times, values.view_as(grid.traces))
        table.names = self.table.names
        return replace(self, data=table)

    def total(self, tensor: Tensor) -> Tensor:
        """The sum over the ranks."""
        return sum_over_ranks(tensor)[0] if self.distributed else tensor

    def chunks(self) -> list[slice]:
        return slices(len(self.data), 2**16)

    def long_chunks(self) -> list[slice]:
        """For passes that condense traces."""
        return slices(len(self.data), 2**19)

    def read(self, scene: Scene, rows: slice, with_index: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """The inputs with the sensors' shifts and the values without the lines, in float64, and each row's sensor.

        That is looked up only if it is asked for or the scene needs it, and is otherwise zero.
        """
        inputs, values = (one.double() for one in load_rows(self.data, rows, self.device))
        if not (scene.is_per_sensor or (with_index and self.sensors is not None)):
            return inputs, values, values.new_zeros((), dtype=torch.long).expand(len(values))
        index = self.table.sensor_index[rows] if self.is_at_hand else self.known_sensors.of_rows(inputs)
        if scene.background.lines is not None:
            values = values - scene.background.lines.at(inputs[:, 3], index)
        if scene.sensors.shifts is not None:
            inputs = inputs + scene.sensors.shifts[index]
        return inputs, values, index

    def corrected(self, scene: Scene, rows: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """The inputs and the values of `read`."""
        return self.read(scene, rows)[:2]

    def load(self, scene: Scene, rows: slice = slice(None)) -> Rows:
        """Inputs, values divided by their gains, and the relative precisions of those."""
        return _weighed(scene, rows, *self.read(scene, rows))

    def pieces(self, scene: Scene, maps: Maps, size: int, with_index: bool = False) -> Iterator[tuple[Rows, Tensor]]:
        """At most `size` rows at a time, as from `load`, and their sensors. Traces are condensed for these maps."""
        for rows in self.long_chunks():
            inputs, corrected, index = self.read(scene, rows, with_index)
            x, values, precision = _weighed(scene, rows, inputs, corrected, index)
            if (runs := self.runs(x, values, precision, maps)) is not None:
                x = runs.x
                values = runs.targets
                index = index[runs.first]
                precision = runs.counts * (1 if precision is None else precision[runs.first])
            for part in slices(len(x), size):
                yield (x[part], values[part], None if precision is None else precision[part]), index[part]

    @staticmethod
    def runs(x: Tensor, targets: Tensor, precision: Tensor | None, maps: Maps) -> GaussRows | None:
        """The rows condensed into fewer that give the same sums, if these maps allow it."""
        bases = [one.basis for one in maps if isinstance(one.basis, SplineBasis)]
        if len(bases) < len(maps):
            return None
        runs = condensed(x, targets, precision, [one.geometry for one in maps], bases)
        return None if runs is None else runs.as_rows()

    def statistics(self, scene: Scene, maps: Maps, variance: Tensor | None = None) -> Statistics:
        """The statistics under the scene's noise, or under `variance` in its place."""
        sums = sharded_statistics(maps, lambda rows: self.load(scene, rows), len(self.data), self.distributed)
        return sums.with_noise(sums.gram.new_tensor(scene.noise**2) if variance is None else variance)

    def log_likelihood(self, scene: Scene, sums: Statistics) -> Tensor:
        """The density of the values as recorded, so that different gains can be compared."""
        gains = scene.sensors.gains
        jacobian = 0 if gains is None else gains.abs().log() @ self.counts
        return sums.log_likelihood() - jacobian

    @torch.no_grad()
    def score(self, scene: Scene, sums: Statistics | None = None) -> float:
        """The log marginal likelihood at the noise level that suits the scene best, plus the scene's log prior."""
        sums = sums or self.statistics(scene, scene.maps(self.device))
        # Scaling signal and noise together has a closed-form optimum, and spares a search for the noise.
        ratio = max(float(sums.inv_quad()) / sums.count, 1e-300)
        gain = sums.count * (ratio - 1 - math.log(ratio)) / 2
        return float(self.log_likelihood(scene, sums)) + gain + scene.log_prior()[0]

    @torch.no_grad()
    def mean(self, scene: Scene) -> WaveSamples:
        """The posterior mean of the waves."""
        maps = scene.maps(self.device)
        return WaveSamples(maps, self.statistics(scene, maps).mean, scene.delay)

    def field(self, scene: Scene) -> Tensor:
        """The posterior mean at each row, before gains. For rows in memory."""
        wave = self.mean(scene)
        return combine(wave.maps, self.corrected(scene)[0], wave.weights)[:, 0]

    def residual(self, scene: Scene) -> Tensor:
        """What the scene leaves of each value; nothing of a spike."""
        gains = 1 if scene.sensors.gains is None else scene.sensors.gains[self.table.sensor_index]
        residual = self.corrected(scene)[1] - self.field(scene) * gains
        spikes = scene.background.spikes
        return residual if spikes is None else residual.masked_fill(spikes, 0)

    def sensor_sums(self, values: Tensor) -> Tensor:
        """Add up (n, ...) over the rows of each sensor."""
        sums = values.new_zeros(len(self.table.positions), *values.shape[1:])
        return sums.index_add_(0, self.table.sensor_index, values)


def _weighed(scene: Scene, rows: slice, inputs: Tensor, values: Tensor, index: Tensor) -> Rows:
    precision = scene.background.precision(rows, index)
    if scene.sensors.gains is not None:
        gains = scene.sensors.gains[index]
        values = values / gains
        precision = gains.square() * (1 if precision is None else precision)
    return inputs, values.unsqueeze(-1), None if precision is None else precision.unsqueeze(-1)


@dataclass(frozen=True)
class Fitted:
    """A scene with the recording that its sensors and its background belong to."""

    recording: Recording
    scene: Scene
