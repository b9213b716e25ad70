"""Statistics of data that lie in files, or in shards on the ranks of a process group."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..data.stream import Samples, load_rows
from .chunking import chunk_rows, slices, sum_chunks
from .features import Maps, bases_of, flatten, unflatten
from .statistics import Rows, Statistics, statistics, streamed_statistics


def require_process_group() -> None:
    if not (dist.is_available() and dist.is_initialized()):
        raise ValueError("distributed=True needs torch.distributed.init_process_group(), as under torchrun")


def sum_over_ranks(*tensors: Tensor) -> list[Tensor]:
    """Each tensor's sum over all ranks, in one message. They must have one dtype."""
    packed = torch.cat([tensor.reshape(-1) for tensor in tensors])
    dist.all_reduce(packed)
    parts = packed.split([tensor.numel() for tensor in tensors])
    return [part.view(tensor.shape).clone() for part, tensor in zip(parts, tensors, strict=True)]


def gather_from_ranks(value: Any) -> list[Any]:
    """Every rank's `value`, in the order of the ranks. Tensors in it must be on the CPU."""
    require_process_group()
    values = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


def require_same_features(maps: Maps) -> None:
    """Raise on all ranks unless they hold the same features; only then do their statistics add up."""
    sizes = [float(tensor.norm()) for tensor in flatten(maps)]
    (bases, first), *others = gather_from_ranks((bases_of(maps), sizes))
    if not all(theirs == bases and np.allclose(own, first, rtol=1e-9, atol=0) for theirs, own in others):
        raise ValueError("the ranks hold posteriors of different models, so their shards cannot be added up")


def data_statistics(maps: Maps, data: Samples, distributed: bool) -> Statistics:
    """The statistics of `data` at unit noise."""

    def load(rows: slice) -> Rows:
        inputs, values = load_rows(data, rows, maps[0].root.device)
        return inputs, values.unsqueeze(-1), None

    return sharded_statistics(maps, load, len(data), distributed)


def sharded_statistics(maps: Maps, load: Callable[[slice], Rows], count: int, distributed: bool) -> Statistics:
    """`streamed_statistics`, over all ranks if `distributed`.

    Every rank gets the total, and after `backward` the whole gradient, so the ranks' optimisers stay in step.
    """
    if not distributed:
        return streamed_statistics(maps, load, count)
    require_process_group()
    return _total(streamed_statistics(unflatten(bases_of(maps), replicated(*flatten(maps))), load, count))


def learned_statistics(
    maps: Maps, load: Callable[..., tuple[Tensor, Tensor]], parameters: list[Tensor], count: int, distributed: bool
) -> Statistics:
    """The same at unit noise, where the inputs and values `load(rows, *parameters)` have gradients themselves."""
    bases = bases_of(maps)
    tensors = replicated(*flatten(maps)) if distributed else flatten(maps)

    def chunk_sums(rows: slice, *shared: Tensor) -> tuple[Tensor, ...]:
        inputs, values = load(rows, *shared[len(tensors) :])
        sums = statistics(unflatten(bases, shared), inputs, values.unsqueeze(-1))
        return sums.gram, sums.projection, sums.energy, sums.log_precision

    chunks = slices(count, chunk_rows(16, maps[0].root.device))
    gram, projection, energy, log_precision = sum_chunks(chunk_sums, chunks, [], [*tensors, *parameters])
    local = Statistics(gram, projection, energy, log_precision, count)
    return _total(local) if distributed else local


def _total(local: Statistics) -> Statistics:
    parts = local.gram, local.projection, local.energy, local.log_precision, local.gram.new_tensor(local.count)
    gram, projection, energy, log_precision, total = summed(*parts)
    return Statistics(gram, projection, energy, log_precision, int(total.detach()))


def replicated(*tensors: Tensor) -> tuple[Tensor, ...]:
    """Marks tensors that all ranks hold alike: their gradients add up."""
    return _Replicated.apply(*tensors)


def summed(*tensors: Tensor) -> tuple[Tensor, ...]:
    """Adds over the ranks. What follows is the same on each, so the gradient passes through as it is."""
    return _Summed.apply(*tensors)


class _Replicated(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(tensor.clone() for tensor in tensors)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor, ...]:
        return _Summed.apply(*upstream)


class _Summed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(sum_over_ranks(*tensors))

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor, ...]:
        return _Replicated.apply(*upstream)
