"""The rows that a fit works on, and what it computes from them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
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
from ..operators.splines.trace_runs import Runs, condensed
from ..operators.statistics import Rows, Statistics
from .hypothesis import Hypothesis
from .sensor_index import SensorIndex
from .sensors import SPIKE_WEIGHT, Calibration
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

    def total(self, tensor: Tensor) -> Tensor:
        return sum_over_ranks(tensor)[0] if self.distributed else tensor

    def chunks(self) -> list[slice]:
        return slices(len(self.data), 2**16)

    def long_chunks(self) -> list[slice]:
        """For passes that condense traces."""
        return slices(len(self.data), 2**19)

    def read(self, calibration: Calibration, rows: slice, with_index: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """The inputs with the sensors' shifts and the values without the background, in float64, and each row's sensor.

        That is looked up only if it is asked for or the calibration needs it, and is otherwise zero.
        """
        inputs, values = (one.double() for one in load_rows(self.data, rows, self.device))
        if not (calibration.is_per_sensor or (with_index and self.sensors is not None)):
            return inputs, values, values.new_zeros((), dtype=torch.long).expand(len(values))
        index = self.table.sensor_index[rows] if self.is_at_hand else self.known_sensors.of_rows(inputs)
        if calibration.background is not None:
            values = values - calibration.background.at(inputs[:, 3], index)
        return inputs if calibration.shifts is None else inputs + calibration.shifts[index], values, index

    def corrected(self, calibration: Calibration, rows: slice = slice(None)) -> tuple[Tensor, Tensor]:
        return self.read(calibration, rows)[:2]

    def load(self, rows: slice, calibration: Calibration) -> Rows:
        """Inputs, values divided by their gains, and the relative precisions of those."""
        return self._weighed(rows, calibration, *self.read(calibration, rows))

    def pieces(
        self, calibration: Calibration, maps: Maps, size: int, with_index: bool = False
    ) -> Iterator[tuple[Rows, Tensor]]:
        """At most `size` rows at a time, as from `load`, and their sensors. Traces are condensed for these maps."""
        for rows in self.long_chunks():
            inputs, corrected, index = self.read(calibration, rows, with_index)
            x, values, precision = self._weighed(rows, calibration, inputs, corrected, index)
            if (runs := self.runs(x, values, precision, maps)) is not None:
                x, values, index = runs.x, runs.targets, index[runs.first]
                precision = runs.counts * (1 if precision is None else precision[runs.first])
            for part in slices(len(x), size):
                yield (x[part], values[part], None if precision is None else precision[part]), index[part]

    @staticmethod
    def runs(x: Tensor, targets: Tensor, precision: Tensor | None, maps: Maps) -> Runs | None:
        bases = [one.basis for one in maps if isinstance(one.basis, SplineBasis)]
        if len(bases) < len(maps):
            return None
        return condensed(x, targets, precision, [one.geometry for one in maps], bases)

    def _weighed(self, rows: slice, calibration: Calibration, inputs: Tensor, values: Tensor, index: Tensor) -> Rows:
        precision = None if calibration.weights is None else calibration.weights[rows].double()
        if calibration.gains is not None:
            gains = calibration.gains[index]
            values, precision = values / gains, gains.square() * (1 if precision is None else precision)
        if calibration.levels is not None:
            levels = calibration.levels[index]
            precision = (1 if precision is None else precision) / levels.square()
        if calibration.spikes is not None:
            precision = torch.ones_like(values) if precision is None else precision
            precision = precision.masked_fill(calibration.spikes[rows], SPIKE_WEIGHT)
        return inputs, values.unsqueeze(-1), None if precision is None else precision.unsqueeze(-1)

    def statistics(self, hypothesis: Hypothesis, maps: Maps, variance: Tensor | None = None) -> Statistics:
        """The statistics under the hypothesis's noise, or under `variance` in its place."""
        sums = sharded_statistics(
            maps, lambda rows: self.load(rows, hypothesis.calibration), len(self.data), self.distributed
        )
        return sums.with_noise(sums.gram.new_tensor(hypothesis.noise**2) if variance is None else variance)

    def log_likelihood(self, hypothesis: Hypothesis, sums: Statistics) -> Tensor:
        """The density of the values as recorded, so that different gains can be compared."""
        gains = hypothesis.calibration.gains
        jacobian = 0 if gains is None else gains.abs().log() @ self.counts
        return sums.log_likelihood() - jacobian

    @torch.no_grad()
    def score(self, hypothesis: Hypothesis) -> float:
        """The log marginal likelihood, at the noise level that suits the hypothesis best."""
        sums = self.statistics(hypothesis, hypothesis.maps(self.device))
        # Scaling signal and noise together has a closed-form optimum, and spares a search for the noise.
        ratio = max(float(sums.inv_quad()) / sums.count, 1e-300)
        return float(self.log_likelihood(hypothesis, sums)) + sums.count * (ratio - 1 - math.log(ratio)) / 2

    @torch.no_grad()
    def mean(self, hypothesis: Hypothesis) -> WaveSamples:
        maps = hypothesis.maps(self.device)
        return WaveSamples(maps, self.statistics(hypothesis, maps).mean, hypothesis.delay)

    def field(self, hypothesis: Hypothesis) -> Tensor:
        """The posterior mean at each row, before gains. For rows in memory."""
        wave = self.mean(hypothesis)
        return combine(wave.maps, self.corrected(hypothesis.calibration)[0], wave.weights)[:, 0]

    def residual(self, hypothesis: Hypothesis) -> Tensor:
        """What the hypothesis leaves of each value; nothing of a spike."""
        calibration, field = hypothesis.calibration, self.field(hypothesis)
        gains = 1 if calibration.gains is None else calibration.gains[self.table.sensor_index]
        residual = self.corrected(calibration)[1] - field * gains
        return residual if calibration.spikes is None else residual.masked_fill(calibration.spikes, 0)

    def sensor_sums(self, values: Tensor) -> Tensor:
        """Add up (n, ...) over the rows of each sensor."""
        sums = values.new_zeros(len(self.table.positions), *values.shape[1:])
        return sums.index_add_(0, self.table.sensor_index, values)


@dataclass(frozen=True)
class Fitted:
    """A hypothesis with the recording that it is calibrated on."""

    recording: Recording
    hypothesis: Hypothesis
