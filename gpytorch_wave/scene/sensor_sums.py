"""What each sensor's trace has in common with a field, from one pass over the rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..models.posterior import WaveSamples
from .hypothesis import Hypothesis
from .recording import Recording
from .sensors import SPIKE_WEIGHT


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
        cls, recording: Recording, hypothesis: Hypothesis, wave: WaveSamples | None = None, known: Tensor | None = None
    ) -> "SensorSums":
        """`wave` is by default the posterior mean. `known` is that at the rows, if it is at hand."""
        wave, calibration = wave or recording.mean(hypothesis), hypothesis.calibration
        sums = torch.zeros(
            7,
            1 if recording.sensors is None else len(recording.sensors.counts),
            dtype=torch.float64,
            device=recording.device,
        )
        gains, is_plain = hypothesis.sensor_gains(sums[0]), calibration.weights is None and calibration.spikes is None
        for rows in recording.long_chunks():
            inputs, values, index = recording.read(calibration, rows, with_index=True)
            is_same = index == index.roll(1)
            if (
                known is None
                and is_plain
                and (runs := recording.runs(inputs, values[:, None], None, wave.maps)) is not None
            ):
                own = index[runs.first]
                field = wave(runs.x)[0] * gains[own]
                predicted, overlap = runs.counts[:, 0] * field.square(), runs.counts[:, 0] * field * runs.targets[:, 0]
                # From one of so many samples to the next, the field is as good as constant.
                columns = [
                    runs.counts[:, 0],
                    0 * field,
                    predicted,
                    overlap,
                    predicted - 2 * overlap,
                    predicted,
                    overlap,
                ]
                sums.index_add_(1, own, torch.stack(columns))
                sums[1].index_add_(0, index, values.square())
                sums[4].index_add_(0, index, values * values.roll(1) * is_same)
                continue
            field = (wave(inputs)[0] if known is None else known[rows]) * gains[index]
            weights = torch.ones_like(field) if calibration.weights is None else calibration.weights[rows].double()
            is_spike = (weights <= SPIKE_WEIGHT) | (False if calibration.spikes is None else calibration.spikes[rows])
            values = field.where(is_spike, values)
            error, predicted, overlap = values - field, field.square(), values * field
            columns = [torch.ones_like(field), values.square(), predicted, overlap, error * error.roll(1) * is_same]
            sums.index_add_(1, index, torch.stack([*columns, weights * predicted, weights * overlap]))
        return cls(*recording.total(sums))
