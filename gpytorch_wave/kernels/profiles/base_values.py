"""The values of a stock base kernel, with the right second derivatives."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from gpytorch import settings
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.overrides import TorchFunctionMode

_FEW = 25  # up to this many rows, torch.cdist takes a method that has no second derivative


def evaluate_base(kernel: Kernel, x1: Tensor, x2: Tensor, diag: bool = False) -> Tensor:
    """A base kernel's values as a float64 tensor."""
    with_gradients = torch.is_grad_enabled()
    distances = _PlainDistances() if with_gradients and max(x1.shape[-2], x2.shape[-2]) <= _FEW else nullcontext()
    # Out of trace mode, GPyTorch's RBF and Matérn kernels have wrong second derivatives in their lengthscales.
    with settings.lazily_evaluate_kernels(False), settings.trace_mode(with_gradients), distances:
        return kernel(x1, x2, diag=diag).to_dense().double()


class _PlainDistances(TorchFunctionMode):
    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is not torch.cdist or len(args) != 2 or (kwargs or {}).get("p", 2) != 2:
            return function(*args, **(kwargs or {}))
        return (args[0].unsqueeze(-2) - args[1].unsqueeze(-3)).square().sum(-1).clamp_min(1e-30).sqrt()
