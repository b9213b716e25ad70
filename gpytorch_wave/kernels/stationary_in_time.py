"""Kernels that see two times only through their difference and an envelope, and so are fast on traces."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..operators.traces import TraceGrid, TraceOperator
from .base import ComposableKernel, check_inputs
from .profiles.base_values import evaluate_base
from .speed import speed_tags


class StationaryInTime(ComposableKernel):
    """For many rows on one even time grid it gives a `TraceOperator`, unless its base kernel is not stationary."""

    @property
    def _is_stationary_in_time(self) -> bool:
        return not hasattr(self, "base_kernel") or self.base_kernel.is_stationary

    def _on_traces(self, grid: TraceGrid) -> tuple[Tensor, Tensor | float]:
        """The blocks and the envelope of a `TraceOperator`, in float64."""
        raise NotImplementedError

    def _off_traces(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor | LinearOperator:
        return super().forward(x1, x2, diag)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        check_inputs(x1, x2, last_dim_is_batch)
        grid = TraceGrid.of(x1, x2) if self._is_stationary_in_time and not (diag or self.batch_shape) else None
        if grid is None:
            return self._off_traces(x1, x2, diag)
        return TraceOperator.of_term(grid, *self._on_traces(grid), x1, speed_tags(self))


def at_lags(base_kernel: Kernel, lags: Tensor) -> Tensor:
    """A stationary kernel of one column, at these differences of any shape."""
    column = lags.reshape(-1, 1)
    return evaluate_base(base_kernel, column, torch.zeros_like(column), diag=True).view(lags.shape)
