"""A small, canonically ordered stand-in for the data, on which the search runs."""

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..data.sensor_data import SensorData
from ..data.stream import load_rows
from ..refinement.spikes import find_spikes, without_runs
from ..scene.recording import Recording
from ..scene.traces import SHORTEST_TRACE, TraceGrid, canonical_order, spread_out
from .lines import lines_in_rows

SEARCH_SENSORS = 48
_SEARCH_ROWS = 8000
_MOST_ROWS = 2_000_000
_SCATTERED_ROWS = 20_000


def ordered(inputs: Tensor, values: Tensor) -> SensorData:
    order = canonical_order(inputs)
    return SensorData(inputs[order].double(), values[order].double())


def search_sample(recording: Recording, rng: np.random.Generator, despike: bool) -> SensorData:
    """Whole traces of a few well-spread sensors, averaged in time as far as their bandwidth allows."""
    sample = _few_sensors(recording, rng)
    if recording.distributed:
        shards: list = [None] * dist.get_world_size()
        dist.all_gather_object(shards, (sample.inputs.cpu(), sample.values.cpu()))
        merged = SensorData(*(torch.cat(parts).to(recording.device) for parts in zip(*shards, strict=True)))
        sample = _few_sensors(Recording(merged, recording.device), rng)
    if len(sample) < SHORTEST_TRACE * len(sample.positions):
        return sample
    is_spike, median = find_spikes(sample, eager=despike)
    sample = SensorData(sample.inputs, torch.where(is_spike, median, sample.values))
    return _averaged(without_runs(sample) if despike else sample)


def _few_sensors(recording: Recording, rng: np.random.Generator) -> SensorData:
    data = recording.data
    device = recording.device
    if isinstance(data, SensorData):
        positions = data.positions
    else:
        starts = np.linspace(0, len(data) - 1, 512).astype(int).tolist()
        positions = torch.cat([load_rows(data, slice(start, start + 8), device)[0][:, :3] for start in starts])
        positions = positions.unique(dim=0)
    positions = positions[canonical_order(positions)].double()
    chosen = positions[spread_out(positions, SEARCH_SENSORS)]

    def matches(inputs: Tensor) -> Tensor:
        rows = torch.isin(inputs[:, 0], chosen[:, 0]).nonzero()[:, 0]
        return rows[torch.cdist(inputs[rows, :3].double(), chosen, p=torch.inf).amin(1) == 0]

    traces = []
    scattered = []
    share = 1.0
    for rows in recording.chunks():
        inputs, values = load_rows(data, rows, device)
        table = torch.cat([inputs, values[:, None]], dim=1)
        traces.append(_random_share(table[matches(inputs)], share, rng))
        scattered.append(_random_share(table, _SCATTERED_ROWS / len(data), rng))
        if sum(map(len, traces)) > _MOST_ROWS:
            traces = [_random_share(torch.cat(traces), 0.5, rng)]
            share = share / 2
    table = torch.cat(traces)
    if len(table) < SHORTEST_TRACE * len(chosen):
        table = torch.cat(scattered)
    return ordered(table[:, :4], table[:, 4])


def _random_share(table: Tensor, share: float, rng: np.random.Generator) -> Tensor:
    return table if share >= 1 else table[torch.as_tensor(rng.random(len(table)) < share, device=table.device)]


def _averaged(sample: SensorData) -> SensorData:
    if len(sample) < 2 * _SEARCH_ROWS:
        return sample
    grid = TraceGrid.of(sample)
    widest = grid.size * len(sample.positions) / _SEARCH_ROWS
    lines = lines_in_rows(grid, sample.values, most=512)  # hum would pass for the signal's band
    values = sample.values if lines is None else sample.values - lines.at(sample.inputs[:, 3], grid.trace)
    width = int(min(widest, grid.shortest_period(values) / 8))
    if width < 2 and grid.size * len(sample.positions) > len(sample) / 2:
        return sample
    bins = (grid.places.round() // max(width, 1)).long() + grid.size * sample.sensor_index
    _, group, counts = bins.unique_consecutive(return_inverse=True, return_counts=True)
    columns = torch.stack([sample.inputs[:, 3], sample.values], dim=1)
    means = columns.new_zeros(len(counts), 2).index_add_(0, group, columns) / counts[:, None]
    inputs = torch.cat([sample.inputs[counts.cumsum(0) - 1, :3], means[:, :1]], dim=1)
    # A group cut short by a gap is noisier than the rest.
    full = counts >= counts.median() / 2
    return SensorData(inputs[full], means[full, 1])
