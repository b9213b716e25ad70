"""What each sensor records on its own: offsets, hum, coloured noise and reverberation. None of it is a wave."""

from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor

from ..._checks import ArrayLike, as_float_tensor, as_points
from ...operators.bases.sensors import HumBasis
from ...operators.features import FeatureMap
from ...operators.traces import TraceGrid
from .._parameters import Constrained, log_positive, register
from ..base import FeatureKernel
from ..centered import CenteredKernel
from ..profiles.base_values import evaluate_base
from ..speed import WaveSpeed
from ..stationary_in_time import StationaryInTime, at_lags


class HumKernel(FeatureKernel):
    r"""An offset and sinusoids, whose sizes and phases are each sensor's own. It costs O(n).

    .. math::

        k(z, z') = [x = x'] \Big(1 + \sum_l \cos 2\pi f_l (t - t')\Big)

    Wrap it in a `ScaleKernel` to learn its size. It is zero at rows that are at none of the sensors.

    Args:
        positions: The sensors, (q, 3), as in the rows.
        frequencies: f, such as (50, 150). They are learned. With none, the kernel holds offsets alone.
        frequencies_prior: A prior on them.
        frequencies_constraint: A constraint on them.
        **kwargs: `batch_shape` and `active_dims`.
    """

    frequencies = Constrained("f, of shape (..., L).")

    def __init__(
        self,
        positions: ArrayLike,
        frequencies: ArrayLike = (),
        *,
        frequencies_prior: Prior | None = None,
        frequencies_constraint: Interval | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.register_buffer("positions", as_points(positions, "positions").detach().to(torch.float64, copy=True))
        first = torch.atleast_1d(as_float_tensor(frequencies, "frequencies"))
        shape = (*self.batch_shape, first.shape[-1])
        like = self.positions.new_zeros((), dtype=torch.get_default_dtype())
        register(self, "frequencies", first, shape, like, frequencies_constraint or log_positive(), frequencies_prior)

    def feature_maps(self, *inputs: Tensor) -> list[FeatureMap]:
        positions = self.positions.to(inputs[0].dtype if inputs else torch.float64).double()  # rounded as the rows were
        lines = self.frequencies.double().unsqueeze(-2)
        shape = (*lines.shape[:-2], len(positions), -1)
        geometry = torch.cat([part.expand(shape) for part in (positions, lines, positions.new_zeros(1, 1))], -1)
        return [FeatureMap(HumBasis(len(positions), lines.shape[-1]), geometry, positions.new_ones(1, 1))]


class BackgroundKernel(StationaryInTime):
    r"""Noise with any covariance in time, independent between sensors. It costs as a `SignalKernel` does.

    .. math::

        k(z, z') = [x = x'] \, k_t(t, t')

    Args:
        base_kernel: k_t, on one column of times. A `MaternKernel` gives coloured noise.
        **kwargs: `batch_shape` and `active_dims`.
    """

    def __init__(self, base_kernel: Kernel, **kwargs: Any) -> None:
        if not isinstance(base_kernel, Kernel):
            raise TypeError(f"base_kernel must be a GPyTorch kernel; got {type(base_kernel).__name__}")
        super().__init__(**kwargs)
        self.base_kernel = base_kernel

    def _on_traces(self, grid: TraceGrid) -> tuple[Tensor, float]:
        return at_lags(self.base_kernel, grid.lags), 1.0

    def _off_traces(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        values = _within_sensors(self.base_kernel, x1, x2, diag).to(x1.dtype)
        tail = values.shape[-1:] if diag else values.shape[-2:]
        return values.expand(*torch.broadcast_shapes(self.batch_shape, values.shape[: -len(tail)]), *tail)


class ReverberationKernel(StationaryInTime, CenteredKernel):
    r"""Noise that builds up after a source's direct sound, and then decays. It costs as a `SignalKernel` does.

    .. math::

        k(z, z') = [x = x'] \, e(z) e(z') \, k_t(t, t'), \qquad
        e = \frac{s^2}{s^2 + g^2} \exp\Big(-\frac{s}{2T}\Big), \qquad s = \max(t - |x - x_0| / c, 0)

    Args:
        base_kernel: k_t, on one column of times.
        center: The source x0, (..., 3).
        speed: c, a number or the source's own `WaveSpeed`.
        gap: g, the time that it takes to build up.
        decay: T, the time in which its power falls by a factor e.
        **kwargs: Priors and constraints on the centre and the speed, `batch_shape` and `active_dims`.
    """

    gap = Constrained("g, of shape (...).")
    decay = Constrained("T, of shape (...).")

    def __init__(
        self,
        base_kernel: Kernel,
        center: ArrayLike = (0.0, 0.0, 0.0),
        speed: ArrayLike | WaveSpeed = 1.0,
        *,
        gap: ArrayLike,
        decay: ArrayLike,
        **kwargs: Any,
    ) -> None:
        super().__init__(base_kernel=base_kernel, center=center, speed=speed, **kwargs)
        for name, value in (("gap", gap), ("decay", decay)):
            register(self, name, value, self.batch_shape, self.wave_speed.raw_speed, log_positive(), None)

    def _covariance(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        first = self._envelope(x1)
        second = self._envelope(x2)
        envelopes = first * second if diag else first[..., None] * second[..., None, :]
        return _within_sensors(self.base_kernel, x1, x2, diag) * envelopes

    def _on_traces(self, grid: TraceGrid) -> tuple[Tensor, Tensor]:
        columns = torch.broadcast_tensors(*grid.sensors[:, None].unbind(-1), grid.times)
        return at_lags(self.base_kernel, grid.lags), self._envelope(torch.stack(columns, dim=-1))

    def _envelope(self, x: Tensor) -> Tensor:
        r, front = self._distances(x)
        since = (front - r).clamp_min(0) / self.speed.unsqueeze(-1)
        return since**2 / (since**2 + self.gap.unsqueeze(-1) ** 2) * torch.exp(since / self.decay.unsqueeze(-1) / -2)


def _within_sensors(base_kernel: Kernel, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
    left, right = (x1, x2) if diag else (x1.unsqueeze(-2), x2.unsqueeze(-3))
    return evaluate_base(base_kernel, x1[..., 3:], x2[..., 3:], diag) * (left[..., :3] == right[..., :3]).all(-1)
