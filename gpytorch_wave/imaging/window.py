"""The samples that an image is formed from: those that its waves can reach, without a trigger's burst or spikes."""

import math

import torch
from torch import Tensor

from ..data.sensor_data import SensorData
from ..refinement.spikes import find_spikes
from ..scene.traces import sensor_peaks
from .rows import Rows
from .spectrum import Spectrum
from .system import Physics
from .timing import arrival_windows

Window = tuple[float, float]
WHOLE: Window = -math.inf, math.inf

_PROMPT = 4  # samples after the start, within which a burst at most sensors is no wave
_LOUD = 4.0  # times the noise
_WILD = 4.0  # times a typical trace's peak, which a wave near the Nyquist rate does not reach
_CALM = 4  # samples in a row, which end it
_MARGIN = 16  # samples


def after_the_trigger(rows: Rows, region: Tensor | None, delay: float | None) -> Window:
    """From the end of a burst that most sensors record at the very start, when no wave can have reached them."""
    table = rows.filled(rows.values)
    level = (table - table.median(1, keepdim=True).values).abs().median(0).values
    is_loud = level > _LOUD * level.quantile(0.25) + 1e-3 * level.max()
    start = 0 if delay is None else round((delay - rows.grid.start) / rows.grid.step)
    is_among_them = region is not None and ((rows.sensors > region[0]) & (rows.sensors < region[1])).sum() > 1.5 * len(
        table
    )
    if is_among_them or not -_PROMPT < start < len(level) or not is_loud[max(start, 0) : start + _PROMPT].any():
        return WHOLE
    first = max(start, 0) + int(is_loud[max(start, 0) :].int().argmax())
    is_calm = ~torch.nn.functional.pad(is_loud[first:], (0, _CALM)).unfold(0, _CALM, 1).any(1)
    end = first + int(is_calm.int().argmax())
    is_brief = 8 * (end - first) < len(level) and 2 * end < len(level)
    return (rows.grid.start + rows.grid.step * (end + 0.5), math.inf) if is_brief else WHOLE


def within_reach(rows: Rows, region: Tensor, physics: Physics, spectrum: Spectrum, dimensions: int) -> Window:
    """The times at which waves from the region can arrive, if the other samples hold more than noise."""
    first, last = arrival_windows(rows, region, physics)
    lags = rows.times.new_zeros(1) if physics.response is None else physics.response[0]
    start = float(first.min() + lags.min()) - _MARGIN * rows.step
    stop = float(last.max() + lags.max()) + _MARGIN * rows.step if dimensions == 3 else math.inf
    is_outside = (rows.time < start) | (rows.time > stop)
    is_loud = is_outside.any() and rows.values[is_outside].square().mean() > _LOUD * spectrum.floor + 0.01
    return (start, stop) if is_loud else WHOLE


def rows_within(data: SensorData, window: Window) -> Tensor | None:
    """Which rows lie in it. None if all do, or if some sensor would be left with next to none."""
    if window == WHOLE:
        return None
    is_kept = (data.inputs[:, 3] >= window[0]) & (data.inputs[:, 3] <= window[1])
    counts = data.sensor_index[is_kept].bincount(minlength=len(data.positions))
    return None if is_kept.all() or counts.min() < _MARGIN else is_kept


def without_spikes(data: SensorData) -> tuple[Tensor, int]:
    """The values, with each lone wild one replaced by the median of its neighbours, and the number of those."""
    is_spike, median = find_spikes(data, eager=False)
    is_spike &= data.values.abs() > _WILD * sensor_peaks(data, median.where(is_spike, data.values)).median()
    return median.where(is_spike, data.values), int(is_spike.sum())
