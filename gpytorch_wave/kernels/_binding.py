"""A kernel as a pure function of its parameters, for passes that recompute it during backward."""

from collections.abc import Callable
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor


class _Caller(torch.nn.Module):
    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = kernel

    def forward(self, function: Callable[..., Tensor], *args: Any) -> Tensor:
        return function(self.kernel, *args)


def call_with(kernel: Kernel, values: dict[str, Tensor], function: Callable[..., Tensor], *args: Any) -> Tensor:
    """`function(kernel, *args)`, with `values` in the place of the parameters of those names."""
    renamed = {f"kernel.{name}": value for name, value in values.items()}
    return torch.func.functional_call(_Caller(kernel), renamed, (function, *args))
