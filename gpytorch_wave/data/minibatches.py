"""Shuffled minibatches from memory or from disk."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Sampler

from .stream import Samples, SensorStream

_RUNS = 64  # a batch from disk is this many runs of rows, since single rows would be slow to fetch


def minibatches(data: Samples, batch_size: int = 4096, num_workers: int = 0) -> DataLoader:
    """A `DataLoader` of (inputs, values) that visits every row once an epoch, in a new order each time.

    It gathers a batch in one indexing step, which is many times faster than collating single rows.

    Raises:
        ValueError: If `batch_size` is under one.
    """
    if batch_size < 1:
        raise ValueError(f"batch_size must be at least 1; got {batch_size}")
    run = math.ceil(batch_size / _RUNS) if isinstance(data, SensorStream) else 1
    sampler = _Shuffled(math.ceil(len(data) / run), max(batch_size // run, 1))
    return DataLoader(_Runs(data, run), batch_size=None, sampler=sampler, num_workers=num_workers)


class _Runs(Dataset):
    def __init__(self, data: Samples, run: int) -> None:
        self.data = data
        self.run = run

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, runs: Tensor) -> tuple[Tensor, Tensor]:
        if not isinstance(self.data, SensorStream):
            return self.data.inputs_at(runs), self.data.values[runs]
        parts = [self.data[k * self.run : (k + 1) * self.run] for k in runs.sort().values.tolist()]
        return torch.cat([inputs for inputs, _ in parts]), torch.cat([values for _, values in parts])


class _Shuffled(Sampler):
    def __init__(self, count: int, size: int) -> None:
        self.count = count
        self.batches = math.ceil(count / size)

    def __len__(self) -> int:
        return self.batches

    def __iter__(self) -> Iterator[Tensor]:
        # Equal batches: a small last one would get the weight of a full one.
        return iter(torch.randperm(self.count, device="cpu").tensor_split(self.batches))
