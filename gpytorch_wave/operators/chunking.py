"""Differentiable passes over many rows in bounded memory.

The backward pass recomputes each chunk instead of storing its graph. Work that fits in one chunk
uses plain autograd, and so has higher derivatives too.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

ChunkFunction = Callable[..., tuple[Tensor, ...]]
"""Called as `function(rows, *row_chunks, *shared)`, where `rows` is the chunk's slice."""


def chunk_rows(width: int, device: torch.device) -> int:
    """How many rows to take at once, if each needs `width` numbers of working memory."""
    # A CPU wants a chunk to stay in its cache; an accelerator wants few, large launches.
    return max(16, (2**21 if device.type == "cpu" else 2**25) // max(width, 1))


def slices(count: int, size: int) -> list[slice]:
    """Split `range(count)` into slices of at most `size`. No rows give one empty slice."""
    return [slice(start, min(start + size, count)) for start in range(0, max(count, 1), size)]


def sum_chunks(
    function: ChunkFunction, chunks: list[slice], rowwise: Sequence[Tensor], shared: Sequence[Tensor]
) -> tuple[Tensor, ...]:
    """Add up `function` over the chunks. `rowwise` tensors are cut along dimension -2."""
    if len(chunks) == 1:
        return function(chunks[0], *rowwise, *shared)
    return _Chunked.apply(function, chunks, False, len(rowwise), *rowwise, *shared)


def join_chunks(
    function: ChunkFunction, chunks: list[slice], rowwise: Sequence[Tensor], shared: Sequence[Tensor]
) -> tuple[Tensor, ...]:
    """Like `sum_chunks`, but concatenate the results along dimension -2."""
    if len(chunks) == 1:
        return function(chunks[0], *rowwise, *shared)
    return _Chunked.apply(function, chunks, True, len(rowwise), *rowwise, *shared)


class _Chunked(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, function: ChunkFunction, chunks: list[slice], join: bool, cut: int, *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.plan = function, chunks, join, cut
        ctx.save_for_backward(*tensors)
        totals: list[Tensor] = []
        for rows in chunks:
            parts = function(rows, *(tensor[..., rows, :] for tensor in tensors[:cut]), *tensors[cut:])
            if not totals:
                totals = [
                    part.new_zeros((*part.shape[:-2], chunks[-1].stop, part.shape[-1]) if join else part.shape)
                    for part in parts
                ]
            for total, part in zip(totals, parts, strict=True):
                (total[..., rows, :] if join else total).add_(part)
        return tuple(totals)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        function, chunks, join, cut = ctx.plan
        tensors = ctx.saved_tensors
        totals = {k: torch.zeros_like(tensor) for k, tensor in enumerate(tensors) if ctx.needs_input_grad[4 + k]}
        for rows in chunks:
            leaves = [
                (tensor[..., rows, :] if k < cut else tensor).detach().requires_grad_(k in totals)
                for k, tensor in enumerate(tensors)
            ]
            with torch.enable_grad():
                parts = function(rows, *leaves)
            live = [k for k, part in enumerate(parts) if part.requires_grad]
            if not live:
                continue
            gradients = torch.autograd.grad(
                [parts[k] for k in live],
                [leaves[k] for k in totals],
                [upstream[k][..., rows, :] if join else upstream[k] for k in live],
                allow_unused=True,
            )
            for (k, total), gradient in zip(totals.items(), gradients, strict=True):
                if gradient is not None:
                    (total[..., rows, :] if k < cut else total).add_(gradient)
        return None, None, None, None, *(totals.get(k) for k in range(len(tensors)))
