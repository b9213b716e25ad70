"""Lone wild samples among canonically ordered rows. Left in, one of them can outweigh a whole source."""

import torch
from torch import Tensor
from torch.nn import functional

from ..data.sensor_data import SensorData
from ..operators.features import paired_products
from ..scene.recording import Recording
from ..scene.scene import Scene
from ..scene.traces import sensor_peaks

_LONGEST_RUN = 5


def find_spikes(data: SensorData, eager: bool) -> tuple[Tensor, Tensor]:
    """Which rows are spikes, and the median of each row's neighbourhood.

    By default a spike must dwarf both of its neighbours, which the peak of a band-limited pulse cannot.
    With `eager` it need only stand off most of them, as suits data that are known to hold spikes.
    """
    values = data.values
    index = data.sensor_index
    windows = _windows(values, 2)
    median = windows.median(dim=1).values
    gaps = (windows - median[:, None]).abs()
    roughness = values.diff().abs().median()
    if eager:
        return gaps[:, 2] > 5 * torch.maximum(gaps.median(dim=1).values, roughness), median
    # A trace's first and last samples have one neighbour in it.
    before, after = (gaps[:, 2 - shift] * (index == index.roll(shift)) for shift in (1, -1))
    is_inside = (index == index.roll(1)) & (index == index.roll(-1))
    floor = torch.maximum(roughness, torch.where(is_inside, 0, 1) * values.abs().median())
    is_wild = gaps[:, 2] > 10 * torch.maximum(torch.maximum(before, after), floor)
    # Only what stands above a typical trace's own peak can mislead the search.
    peaks = sensor_peaks(data, torch.where(is_wild, median, values))
    # If most traces have one, and nothing else above their noise, then those samples are the wave.
    is_wave = (peaks.median() < 6 * roughness) & (2 * len(index[is_wild].unique()) > len(peaks))
    return is_wild & (gaps[:, 2] > 2 * peaks.median()) & ~is_wave, median


def without_runs(data: SensorData) -> SensorData:
    """Among many spikes some are neighbours, and shield one another. Replace those that dwarf a typical trace."""
    median = _windows(data.values, _LONGEST_RUN).median(dim=1).values
    is_wild = (data.values - median).abs() > 3 * sensor_peaks(data, data.values).median()
    return SensorData(data.inputs, torch.where(is_wild, median, data.values))


def _windows(values: Tensor, reach: int) -> Tensor:
    return functional.pad(values[None], (reach, reach), mode="reflect")[0].unfold(0, 2 * reach + 1, 1)


def with_suspects(recording: Recording, scene: Scene) -> Scene:
    """With no weight on the samples that look like spikes, until the fit has a say."""
    if not (recording.is_ordered and recording.has_traces):
        return scene
    suspects = find_spikes(recording.table, eager=False)[0]
    return scene.with_background(spikes=suspects if suspects.any() else None)


def with_spikes(recording: Recording, scene: Scene) -> Scene:
    """Only those suspects stay spikes that no wave of the prior could give: a sharp pulse can be one sample too."""
    if (suspects := scene.background.spikes) is None:
        return scene
    inputs, values = (one[suspects] for one in recording.corrected(scene))
    # The fit was made without these samples, so its pulse may lie a little beside them.
    reach = min((part.radius for part in scene.sources), default=0) / scene.speed
    lags = torch.linspace(-reach, reach, 9, dtype=inputs.dtype, device=inputs.device)
    near = inputs + functional.pad(lags[:, None, None], (3, 0))
    variance = paired_products(scene.maps(recording.device), near, near).amax(0)
    spikes = suspects.masked_scatter(suspects, values.square() > 64 * (variance + scene.noise**2))
    return scene.with_background(spikes=spikes if spikes.any() else None)
