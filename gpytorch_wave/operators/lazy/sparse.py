"""Sparse matrices as gathers, and gradients for any linear map whose transpose is known."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

Map = Callable[[Tensor], Tensor]


class Gather:
    """A sparse matrix, row by row. Its products need no atomic additions.

    Args:
        columns: The column of each entry, in 32 bits.
        weights: Its value.
        starts: Where each row begins among the entries, and then where the last one ends.
        width: The number of columns.
    """

    def __init__(self, columns: Tensor, weights: Tensor, starts: Tensor, width: int) -> None:
        self.columns = columns.view(-1)
        self.weights = weights.view(-1)
        self.starts = starts
        self.width = width
        self.matrix = None
        if columns.is_cpu:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # that the layout is in beta
                shape = (len(starts) - 1, width)
                self.matrix = torch.sparse_csr_tensor(
                    starts, self.columns, self.weights, shape, device=columns.device, check_invariants=False
                )

    @classmethod
    def of_sizes(cls, columns: Tensor, weights: Tensor, sizes: Tensor, width: int) -> "Gather":
        """From the number of entries in each row."""
        return cls(columns, weights, torch.cat([sizes.new_zeros(1), sizes.cumsum(0).int()]), width)

    def __call__(self, values: Tensor) -> Tensor:
        """The product with `values` (width, k)."""
        values = values.contiguous()
        if self.matrix is not None and values.shape[1] <= 4:  # up to three times faster
            return (self.matrix @ values[:, 0])[:, None] if values.shape[1] == 1 else self.matrix @ values
        return embedding_bag(self.columns, values, self.starts[:-1], mode="sum", per_sample_weights=self.weights)

    def transposed(self) -> "Gather":
        """For a matrix whose rows are all equally long."""
        columns, order = self.columns.sort(stable=True)
        rows = order.int() // (len(columns) // (len(self.starts) - 1))
        every = torch.arange(self.width + 1, dtype=columns.dtype, device=columns.device)
        starts = torch.searchsorted(columns, every, out_int32=True)
        return Gather(rows, self.weights[order], starts, len(self.starts) - 1)


def linear(forward: Map, adjoint: Map, values: Tensor) -> Tensor:
    """`forward(values)`, with derivatives of every order in `values`."""
    return _Linear.apply(values, forward, adjoint)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, forward: Map, adjoint: Map) -> Tensor:
        ctx.maps = adjoint, forward
        return forward(values.detach())

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(upstream, *ctx.maps), None, None
