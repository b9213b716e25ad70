"""Which rows a `DataLoader` stands for, and its epochs."""

from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, SubsetRandomSampler


def _samplers(loader: DataLoader) -> list[Any]:
    """The loader's sampler, and those that it wraps, from the outside in."""
    chain: list[Any] = [loader.sampler if loader.batch_sampler is None else loader.batch_sampler]
    while hasattr(chain[-1], "sampler"):
        chain.append(chain[-1].sampler)
    return chain


def rows_of(loader: Any, distributed: bool) -> int:
    """How many rows of the whole data set this rank's loader speaks for."""
    *batchers, sampler = _samplers(loader)
    if isinstance(sampler, DistributedSampler):
        share = len(range(sampler.rank, len(loader.dataset), sampler.num_replicas))
        # Alone, a shuffling sampler comes to see every row.
        return share if distributed or not sampler.shuffle else len(loader.dataset)
    if isinstance(sampler, SubsetRandomSampler) or (batchers and isinstance(sampler, Sequence)):
        return len(sampler)
    return len(loader.dataset)


def start_epoch(loader: DataLoader, epoch: int) -> None:
    """Have the samplers that shuffle by the epoch's number shuffle anew."""
    for sampler in _samplers(loader):
        if hasattr(sampler, "set_epoch"):
            sampler.set_epoch(epoch)


def without_padding(loader: Any) -> Iterator[Sequence[Tensor]]:
    """One epoch's batches, less the row that a `DistributedSampler` repeats to make the ranks' shares equal."""
    sampler = _samplers(loader)[-1]
    is_padded = isinstance(sampler, DistributedSampler) and (
        sampler.rank + (len(sampler) - 1) * sampler.num_replicas >= len(loader.dataset)
    )
    seen = 0
    for batch in loader:
        seen += len(batch[-1])
        # A batch of that row alone stays, since every rank must take part in every step.
        yield [tensor[:-1] for tensor in batch] if is_padded and seen == len(sampler) and len(batch[-1]) > 1 else batch
