"""A point source that sounds throughout."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._checks import ArrayLike
from ..operators.traces import TraceGrid
from .centered import CenteredKernel
from .profiles.base_values import evaluate_base
from .speed import WaveSpeed
from .stationary_in_time import StationaryInTime, at_lags


class SignalKernel(StationaryInTime, CenteredKernel):
    r"""The outgoing wave s(t − r/c) / r of a point source whose signal s has any covariance in time.

    .. math::

        k(z, z') = \frac{k_s(t - r/c, \; t' - r'/c)}{r r'}, \qquad r = |x - x_0|

    Its samples solve the wave equation everywhere but at x0. On traces with one even time grid, and for a stationary
    k_s, it has FFT products and a preconditioner. Otherwise it is dense.

    Args:
        base_kernel: k_s, on one column of times. A `SpectralMixtureKernel` learns a spectrum.
        center: x0, (..., 3).
        speed: c, a number or a shared `WaveSpeed`.
        **kwargs: Priors, constraints, `batch_shape` and `active_dims`, as for `RadialPositionKernel`.
    """

    def __init__(
        self,
        base_kernel: Kernel,
        center: ArrayLike = (0.0, 0.0, 0.0),
        speed: ArrayLike | WaveSpeed = 1.0,
        **kwargs: Any,
    ) -> None:
        if "radius" in kwargs:
            raise TypeError("a SignalKernel is a point source, and takes no radius")
        super().__init__(base_kernel=base_kernel, center=center, speed=speed, **kwargs)

    def _covariance(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        r1, t1 = self._retarded(x1)
        r2, t2 = self._retarded(x2)
        values = evaluate_base(self.base_kernel, t1.unsqueeze(-1), t2.unsqueeze(-1), diag)
        return values / (r1 * r2 if diag else r1.unsqueeze(-1) * r2.unsqueeze(-2))

    def _on_traces(self, grid: TraceGrid) -> tuple[Tensor, float]:
        r, early = self._retarded(torch.nn.functional.pad(grid.sensors, (0, 1)))
        return at_lags(self.base_kernel, grid.lags + early[:, None] - early) / (r[:, None] * r), 1.0

    def _retarded(self, x: Tensor) -> tuple[Tensor, Tensor]:
        r = self._distances(x)[0]
        if r.is_cpu and torch.any(r == 0):  # elsewhere the result is infinite, which needs no host round trip
            raise ValueError("a row lies at the centre of a SignalKernel, where its wave is infinite")
        return r, x[..., 3] - r / self.speed.unsqueeze(-1)
