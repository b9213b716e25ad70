"""What each sensor's trace has in common with a field, from one pass over the rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..models.posterior import WaveSamples
from ..operators.splines.trace_runs import GaussRows
from .background import SPIKE_WEIGHT
from .recording import Recording
from .scene import Scene


class SensorSums(NamedTuple):
    """Sums over each sensor's rows, or over all rows if they are scattered.

    y is the value less the background, f the field times the gain, and e = y − f. A spike counts as fitting exactly.

    Attributes:
        count: Of one.
        power: Of y².
        predicted: Of f².
        overlap: Of y f.
        lagged: Of e times the e before it.
        weighted_predicted: Of f² times the row's own weight.
        weighted_overlap: Of y f times that.
    """

    count: Tensor  # type: ignore[assignment]
    power: Tensor
    predicted: Tensor
    overlap: Tensor
    lagged: Tensor
    weighted_predicted: Tensor
    weighted_overlap: Tensor

    @property
    def misfit(self) -> Tensor:
        """The sum of e²."""
        return (self.power - 2 * self.overlap + self.predicted).clamp_min(0)

    @classmethod
    @torch.no_grad()
    def of(
        cls, recording: Recording, scene: Scene, wave: WaveSamples | None = None, known: Tensor | None = None
    ) -> "SensorSums":
        """`wave` is by default the posterior mean. `known` is that at the rows, if it is at hand."""
        wave = wave or recording.mean(scene)
        background = scene.background
        count = 1 if recording.sensors is None else len(recording.sensors.counts)
        sums = torch.zeros(len(cls._fields), count, dtype=torch.float64, device=recording.device)
        gains = scene.sensor_gains(sums[0])
        may_condense = known is None and background.weights is None and background.spikes is None
        for rows in recording.long_chunks():
            inputs, values, index = recording.read(scene, rows, with_index=True)
            if may_condense and (runs := recording.runs(inputs, values[:, None], None, wave.maps)) is not None:
                _add_runs(sums, runs, wave(runs.x)[0] * gains[index[runs.first]], values, index)
                continue
            field = (wave(inputs)[0] if known is None else known[rows]) * gains[index]
            weights = torch.ones_like(field) if background.weights is None else background.weights[rows].double()
            is_spike = (weights <= SPIKE_WEIGHT) | (False if background.spikes is None else background.spikes[rows])
            _add_rows(sums, field, field.where(is_spike, values), weights, index)
        return cls(*recording.total(sums))


def _add_rows(sums: Tensor, field: Tensor, values: Tensor, weights: Tensor, index: Tensor) -> None:
    predicted = field.square()
    overlap = values * field
    columns = torch.ones_like(field), values.square(), predicted, overlap, _lagged(values - field, index)
    sums.index_add_(1, index, torch.stack([*columns, weights * predicted, weights * overlap]))


def _add_runs(sums: Tensor, runs: GaussRows, field: Tensor, values: Tensor, index: Tensor) -> None:
    """`field` is at the runs' rows. From one of so many samples to the next, it is as good as constant."""
    counts = runs.counts[:, 0]
    totals = SensorSums(*sums)
    predicted = counts * field.square()
    overlap = counts * field * runs.targets[:, 0]
    columns = counts, torch.zeros_like(field), predicted, overlap, predicted - 2 * overlap, predicted, overlap
    sums.index_add_(1, index[runs.first], torch.stack(columns))
    totals.power.index_add_(0, index, values.square())
    totals.lagged.index_add_(0, index, _lagged(values, index))


def _lagged(values: Tensor, index: Tensor) -> Tensor:
    return values * values.roll(1) * (index == index.roll(1))
