"""Lone wild samples among canonically ordered rows. Left in, one of them can outweigh a whole source."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from ..data.sensor_data import SensorData
from ..results.doubts import Doubt
from ..scene.recording import Recording


def find_spikes(data: SensorData, eager: bool) -> tuple[Tensor, Tensor]:
    """Which rows are spikes, and the median of each row's neighbourhood.

    By default a spike must dwarf both of its neighbours, which the peak of a band-limited pulse cannot.
    With `eager` it need only stand off most of them, as suits data that are known to hold spikes.
    """
    values, index = data.values, data.sensor_index
    windows = functional.pad(values[None], (2, 2), mode="reflect")[0].unfold(0, 5, 1)
    median = windows.median(dim=1).values
    gaps, roughness = (windows - median[:, None]).abs(), values.diff().abs().median()
    if eager:
        return gaps[:, 2] > 5 * torch.maximum(gaps.median(dim=1).values, roughness), median
    # A trace's first and last samples have one neighbour in it.
    before, after = (gaps[:, 2 - shift] * (index == index.roll(shift)) for shift in (1, -1))
    is_inside = (index == index.roll(1)) & (index == index.roll(-1))
    floor = torch.maximum(roughness, torch.where(is_inside, 0, 1) * values.abs().median())
    is_wild = gaps[:, 2] > 10 * torch.maximum(torch.maximum(before, after), floor)
    # Only what stands above a typical trace's own peak can mislead the search.
    calm = torch.where(is_wild, median, values).abs()
    peaks = calm.new_zeros(len(data.positions)).scatter_reduce(0, index, calm, "amax")
    return is_wild & (gaps[:, 2] > 2 * peaks.median()), median


def without_lone_spikes(recording: Recording) -> tuple[Recording, list[Doubt]]:
    if not (recording.is_ordered and recording.has_traces):
        return recording, []
    is_spike, _ = find_spikes(recording.table, eager=False)
    if not is_spike.any():
        return recording, []
    kept = recording.table._derive((~is_spike).nonzero()[:, 0], recording.table.values)
    advice = "If there are more, or they come in runs, use likelihood='student_t'."
    return replace(recording, data=kept), [
        Doubt("spikes", f"{int(is_spike.sum())} lone spike(s) were left out. {advice}")
    ]
