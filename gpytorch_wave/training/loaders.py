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


def _sharder(loader: DataLoader) -> Any:
    """The loader's `DistributedSampler`, or None."""
    return next((sampler for sampler in _samplers(loader) if isinstance(sampler, DistributedSampler)), None)


def rows_of(loader: Any, distributed: bool) -> int:
    """How many rows of the whole data set this rank's loader speaks for."""
    *batchers, sampler = _samplers(loader)
    if (sharder := _sharder(loader)) is not None:
        share = len(range(sharder.rank, len(sharder.dataset), sharder.num_replicas))
        # Alone, a shuffling sampler comes to see every row.
        return share if distributed or not sharder.shuffle else len(sharder.dataset)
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
    sharder = _sharder(loader)
    if sharder is None or sharder.rank + (len(sharder) - 1) * sharder.num_replicas < len(sharder.dataset):
        yield from loader
        return
    seen = 0
    for batch in loader:
        seen += len(batch[-1])
        # A batch of that row alone stays, since every rank must take part in every step.
        yield [tensor[:-1] for tensor in batch] if seen == len(sharder) and len(batch[-1]) > 1 else batch
