"""A point source that sounds throughout."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._checks import ArrayLike, as_float_tensor, as_points
from ..operators.bases.moving import retarded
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
        path: For a source that moves, even times (K,) and its places at those less the centre, (K, 3). Its wave is
            then read at the retarded time, and r is shortened by the Doppler factor. Such a kernel is dense.
        **kwargs: Priors, constraints, `batch_shape` and `active_dims`, as for `RadialPositionKernel`.
    """

    path: Tensor | None

    def __init__(
        self,
        base_kernel: Kernel,
        center: ArrayLike = (0.0, 0.0, 0.0),
        speed: ArrayLike | WaveSpeed = 1.0,
        *,
        path: tuple[ArrayLike, ArrayLike] | None = None,
        **kwargs: Any,
    ) -> None:
        if "radius" in kwargs:
            raise TypeError("a SignalKernel is a point source, and takes no radius")
        super().__init__(base_kernel=base_kernel, center=center, speed=speed, **kwargs)
        self.register_buffer("path", None if path is None else _as_path(*path).to(self.center.device))

    @property
    def _is_stationary_in_time(self) -> bool:
        return self.path is None and self.base_kernel.is_stationary

    def _covariance(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        r1, t1 = self._retarded(x1)
        r2, t2 = self._retarded(x2)
        values = evaluate_base(self.base_kernel, t1.unsqueeze(-1), t2.unsqueeze(-1), diag)
        return values / (r1 * r2 if diag else r1.unsqueeze(-1) * r2.unsqueeze(-2))

    def _on_traces(self, grid: TraceGrid) -> tuple[Tensor, float]:
        r, early = self._retarded(torch.nn.functional.pad(grid.sensors, (0, 1)))
        return at_lags(self.base_kernel, grid.lags + early[:, None] - early) / (r[:, None] * r), 1.0

    def _retarded(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self.path is not None:
            times, knots = self.path.double().split([1, 3], dim=1)
            rays = x[..., :3] - self.center.unsqueeze(-2)
            seen = retarded(rays, x[..., 3:], knots, times[0], times[1] - times[0], self.speed[..., None, None])
            return seen.distance[..., 0], seen.time[..., 0]
        r = self._distances(x)[0]
        if r.is_cpu and torch.any(r == 0):  # elsewhere the result is infinite, which needs no host round trip
            raise ValueError("a row lies at the centre of a SignalKernel, where its wave is infinite")
        return r, x[..., 3] - r / self.speed.unsqueeze(-1)


def _as_path(times: ArrayLike, offsets: ArrayLike) -> Tensor:
    """Rows of a time and a place."""
    instants = as_float_tensor(times, "the path's times").double()
    places = as_points(offsets, "the path's places").to(instants)
    if instants.shape != places.shape[:1] or len(instants) < 2:
        raise ValueError(
            f"a path needs two times or more, each with a place; got shapes {instants.shape} and {places.shape}"
        )
    steps = instants.diff()
    if not (steps > 0).all() or (steps - steps.mean()).abs().max() > 1e-3 * steps.mean():
        raise ValueError("the times of a path must rise in equal steps")
    return torch.column_stack([instants, places]).detach()
