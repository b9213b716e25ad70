"""Derivatives that autograd cannot give: by central differences, or refused."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def with_differences(function: Callable[[Tensor], Tensor], x: Tensor, steps: Tensor) -> Tensor:
    """`function(x)`, with derivatives of every order in `x` by differences of fourth order.

    Args:
        function: Takes rows (n, d) to values (n, k), each row to its own.
        steps: The step in each of the d columns. It must be well below the scale on which the function varies.
    """
    return _Differenced.apply(x, function, steps)


class _Differenced(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, function: Callable[[Tensor], Tensor], steps: Tensor) -> Tensor:
        ctx.save_for_backward(x, steps)
        ctx.function = function
        return function(x)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        x, steps = ctx.saved_tensors
        multiples, weights = x.new_tensor([[-2, -1, 1, 2], [1 / 12, -8 / 12, 8 / 12, -1 / 12]])
        moved = x + (multiples[:, None, None] * steps.diag())[:, :, None]
        values = with_differences(ctx.function, moved.flatten(0, 2), steps).unflatten(0, moved.shape[:3])
        return torch.einsum("m,mdnk,nk->nd", weights, values, upstream) / steps, None, None


def first_order(value: Tensor) -> Tensor:
    """Passes a likelihood and its gradient on, and refuses the second derivative that autograd would get wrong."""
    return _FirstOrder.apply(value)


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor) -> Tensor:
        ctx.save_for_backward(value)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        return _Refusal.apply(upstream, *ctx.saved_tensors)


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, value: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> None:
        raise RuntimeError(
            "conjugate gradients give a likelihood no second derivatives: use O(n) kernels of few weights, "
            "or raise gpytorch.settings.max_cholesky_size above the number of rows or of weights"
        )
