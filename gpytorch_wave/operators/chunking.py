"""Differentiable passes over many rows in bounded memory.

The backward pass recomputes each chunk instead of storing its graph. It is a chunked pass itself, so
derivatives of every order are exact and take bounded memory.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

ChunkFunction = Callable[..., tuple[Tensor, ...]]
"""Called as `function(rows, *row_chunks, *shared)`, where `rows` is the chunk's slice."""


def chunk_rows(width: int, device: torch.device) -> int:
    """How many rows to take at once, if each needs `width` numbers of working memory."""
    # A CPU wants a chunk to stay in its cache; an accelerator wants few, large launches.
    return max(16, (2**21 if device.type == "cpu" else 2**25) // max(width, 1))


def broadcast(*shapes: Sequence[int]) -> torch.Size:
    """`torch.broadcast_shapes`, which is slow, with a shortcut for the usual case of no batches."""
    return torch.broadcast_shapes(*shapes) if any(shapes) else torch.Size()


def slices(count: int, size: int) -> list[slice]:
    """Split `range(count)` into slices of at most `size`. No rows give one empty slice."""
    return [slice(start, min(start + size, count)) for start in range(0, max(count, 1), size)]


def sum_chunks(
    function: ChunkFunction, chunks: list[slice], rowwise: Sequence[Tensor], shared: Sequence[Tensor]
) -> tuple[Tensor, ...]:
    """Add up `function` over the chunks. `rowwise` tensors are cut along dimension -2."""
    return _run(function, chunks, rowwise, shared, join=False)


def join_chunks(
    function: ChunkFunction, chunks: list[slice], rowwise: Sequence[Tensor], shared: Sequence[Tensor]
) -> tuple[Tensor, ...]:
    """Like `sum_chunks`, but concatenate the results along dimension -2."""
    return _run(function, chunks, rowwise, shared, join=True)


def _run(
    function: ChunkFunction, chunks: list[slice], rowwise: Sequence[Tensor], shared: Sequence[Tensor], join: bool
) -> tuple[Tensor, ...]:
    if len(chunks) == 1:
        return function(chunks[0], *rowwise, *shared)
    cut = [True] * len(rowwise) + [False] * len(shared)
    return _Chunked.apply(_Pass(function, chunks, cut, lambda _: join), *rowwise, *shared)


@dataclass(frozen=True)
class _Pass:
    """A function of chunks. `cut` marks its row-wise arguments, and `is_joined` its row-wise results by number."""

    function: ChunkFunction
    chunks: list[slice]
    cut: list[bool]
    is_joined: Callable[[int], bool]

    def run(self, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
        tensors = [tensor.detach() for tensor in tensors]
        count = self.chunks[-1].stop
        totals: list[Tensor] = []
        for rows in self.chunks:
            pieces = (tensor[..., rows, :] if cut else tensor for tensor, cut in zip(tensors, self.cut, strict=True))
            parts = self.function(rows, *pieces)
            totals = totals or [
                part.new_zeros((*part.shape[:-2], count, part.shape[-1]) if self.is_joined(k) else part.shape)
                for k, part in enumerate(parts)
            ]
            for k, (total, part) in enumerate(zip(totals, parts, strict=True)):
                (total[..., rows, :] if self.is_joined(k) else total).add_(part)
        return tuple(totals)

    def transposed(self, wanted: list[int], results: int) -> "_Pass":
        """The pass from the arguments and the results' gradients to the gradients of the `wanted` arguments."""

        def gradients(rows: slice, *tensors: Tensor) -> tuple[Tensor, ...]:
            return pull_back(
                lambda *leaves: self.function(rows, *leaves), tensors[:-results], tensors[-results:], wanted
            )

        cut = self.cut + [self.is_joined(k) for k in range(results)]
        return _Pass(gradients, self.chunks, cut, lambda k: self.cut[wanted[k]])


def pull_back(
    function: Callable[..., Sequence[Tensor]],
    arguments: Sequence[Tensor],
    upstream: Sequence[Tensor],
    wanted: list[int],
) -> tuple[Tensor, ...]:
    """The gradients of Σ upstream · function(*arguments) in the `wanted` arguments, differentiable in grad mode."""
    keep_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # A view is a new node, so one argument's gradient leaves out what flows through the others.
        leaves = [
            one.view_as(one) if keep_graph and one.requires_grad else one.detach().requires_grad_(k in wanted)
            for k, one in enumerate(arguments)
        ]
        live = [pair for pair in zip(function(*leaves), upstream, strict=True) if pair[0].requires_grad]
    if not live:
        return tuple(torch.zeros_like(leaves[k]) for k in wanted)
    results, weights = zip(*live, strict=True)
    inputs = [leaves[k] for k in wanted]
    return torch.autograd.grad(results, inputs, weights, create_graph=keep_graph, materialize_grads=True)


class _Chunked(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, plan: _Pass, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.plan = plan
        ctx.save_for_backward(*tensors)
        return plan.run(tensors)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        needs = ctx.needs_input_grad[1:]
        wanted = [k for k, need in enumerate(needs) if need]
        gradients = iter(_Chunked.apply(ctx.plan.transposed(wanted, len(upstream)), *ctx.saved_tensors, *upstream))
        return None, *(next(gradients) if need else None for need in needs)
