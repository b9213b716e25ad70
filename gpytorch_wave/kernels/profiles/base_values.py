"""The values of a stock base kernel, with the right second derivatives."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from gpytorch import settings
from gpytorch.kernels import AdditiveKernel, Kernel, MaternKernel, ProductKernel, RBFKernel, ScaleKernel
from torch import Tensor
from torch.overrides import TorchFunctionMode

_FEW = 25  # up to this many rows, torch.cdist takes a method that has no second derivative
_STOCK = AdditiveKernel, MaternKernel, ProductKernel, RBFKernel, ScaleKernel


def evaluate_base(kernel: Kernel, x1: Tensor, x2: Tensor, diag: bool = False) -> Tensor:
    """A base kernel's values as a float64 tensor."""
    with_gradients = torch.is_grad_enabled()
    distances = _PlainDistances() if with_gradients and max(x1.shape[-2], x2.shape[-2]) <= _FEW else nullcontext()
    is_stock = not x1.is_cpu and all(type(part) in _STOCK for part in kernel.modules() if isinstance(part, Kernel))
    equality = _KnownEquality(x1 is x2) if is_stock else nullcontext()
    # Out of trace mode, GPyTorch's RBF and Matérn kernels have wrong second derivatives in their lengthscales.
    with settings.lazily_evaluate_kernels(False), settings.trace_mode(with_gradients), distances, equality:
        return kernel(x1, x2, diag=diag).to_dense().double()


def profile_covariance(kernel: Kernel, points: Tensor) -> Tensor:
    """`evaluate_base` between points (..., m, 1). For the usual kernels it takes a third of GPyTorch's operations."""
    inner: Any = kernel.base_kernel if type(kernel) is ScaleKernel else kernel
    if (
        type(inner) not in (MaternKernel, RBFKernel)
        or kernel.active_dims is not None
        or inner.ard_num_dims not in (None, 1)
    ):
        return evaluate_base(kernel, points, points)
    matrix = correlation_matrix(points, inner.lengthscale.double(), getattr(inner, "nu", math.inf))
    return matrix if inner is kernel else matrix * kernel.outputscale.double()[..., None, None]


def correlation_matrix(points: Tensor, lengthscale: Tensor, nu: float) -> Tensor:
    """That of a Matérn kernel, or for ν = ∞ an RBF kernel, between points (..., m, 1)."""
    places = points * (math.sqrt(0.5 if nu == math.inf else 2 * nu) / lengthscale)
    distance = (places - places.mT).abs()
    if nu == math.inf:
        return torch.exp(-distance * distance)
    if nu == 2.5:
        return torch.addcmul(1 + distance, distance, distance, value=1 / 3) * torch.exp(-distance)
    return (1 + distance) * torch.exp(-distance) if nu == 1.5 else torch.exp(-distance)


class _KnownEquality(TorchFunctionMode):
    """Those kernels compare their two inputs only to choose a formula, and the host would wait for the answer."""

    def __init__(self, are_equal: bool) -> None:
        super().__init__()
        self.are_equal = are_equal

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.are_equal if function is torch.equal else function(*args, **(kwargs or {}))


class _PlainDistances(TorchFunctionMode):
    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is not torch.cdist or len(args) != 2 or (kwargs or {}).get("p", 2) != 2:
            return function(*args, **(kwargs or {}))
        return (args[0].unsqueeze(-2) - args[1].unsqueeze(-3)).square().sum(-1).clamp_min(1e-30).sqrt()
