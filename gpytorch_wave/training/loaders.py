"""Which rows a `DataLoader` stands for, and its epochs."""

from collections.abc import Iterator, Sequence, Sized
from typing import Any

import torch.distributed as dist
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset, SubsetRandomSampler


def _samplers(loader: DataLoader) -> list[Any]:
    """The loader's sampler, and those that it wraps, from the outside in."""
    chain: list[Any] = [loader.sampler if loader.batch_sampler is None else loader.batch_sampler]
    while hasattr(chain[-1], "sampler"):
        chain.append(chain[-1].sampler)
    return chain


def _sharder(loader: DataLoader) -> Any:
    """The loader's `DistributedSampler`, or None."""
    return next((sampler for sampler in _samplers(loader) if isinstance(sampler, DistributedSampler)), None)


def rows_of(loader: Any, distributed: bool, mll: Any) -> int:
    """How many rows of the whole data set this rank's loader speaks for."""
    if isinstance(loader.dataset, IterableDataset):
        return _rows_of_an_iterable(loader, distributed, mll)
    *batchers, sampler = _samplers(loader)
    if (sharder := _sharder(loader)) is not None:
        share = len(range(sharder.rank, len(sharder.dataset), sharder.num_replicas))
        # Alone, a shuffling sampler comes to see every row.
        return share if distributed or not sharder.shuffle else len(sharder.dataset)
    if isinstance(sampler, SubsetRandomSampler) or (batchers and isinstance(sampler, Sequence)):
        return len(sampler)
    return len(loader.dataset)


def _rows_of_an_iterable(loader: Any, distributed: bool, mll: Any) -> int:
    if hasattr(mll, "num_data"):  # the ranks are then taken to have equal shares
        ranks, rank = (dist.get_world_size(), dist.get_rank()) if distributed and dist.is_initialized() else (1, 0)
        return len(range(rank, int(mll.num_data), ranks))
    # Where its items are whole batches, its length may count either.
    if isinstance(loader.dataset, Sized) and loader.batch_size is not None:
        return len(loader.dataset)
    raise ValueError(
        "the ELBO needs the number of rows, which this IterableDataset does not give: "
        "pass mll=VariationalELBO(model.likelihood, model, num_data)"
    )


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
