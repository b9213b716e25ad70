"""The diffuse field: plane waves from all directions, unrelated to one another."""

import math
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..._checks import ArrayLike, as_float_tensor
from ...operators.notices import SMALL
from ...operators.rooms.diffuse_grid import DiffuseGridOperator
from .._parameters import Constrained, log_positive, register
from ..base import WaveKernel, check_inputs
from ..speed import WaveSpeed, speed_tags


class DiffuseFieldKernel(WaveKernel):
    r"""A field that is stationary and isotropic, with a learned spectrum and, optionally, a learned decay.

    .. math::

        k(z, z') = e^{-\gamma (t + t')} \frac{c}{2h} \big[K(\tau + h/c) - K(\tau - h/c)\big], \qquad
        K(s) = \sum_b v_b \frac{\sin 2\pi f_b s}{2\pi f_b} e^{-2 \pi^2 \sigma_b^2 s^2}

    Here h = abs(x - x′) and τ = t - t′. At each frequency f the coherence is sinc(2π f h / c). Band b adds the
    variance v_b, with a spectrum that is f times a Gaussian about f_b of width σ_b.

    For rows that go sensor by sensor over one even time grid, as `SensorData.from_traces` gives them, the covariance
    is an operator with FFT products and a preconditioner of its own.

    Args:
        frequencies: f_b, in cycles per unit of time, (..., bands).
        speed: c, a number or a shared `WaveSpeed`.
        bandwidths: σ_b. The default is half the distance to the nearest band, or to zero.
        variances: v_b. The default shares a variance of one.
        decay: γ, which is 6.91 over the reverberation time. With it the paths solve the damped wave equation,
            (∂/∂t + γ)² w = c² Δw. None for no decay.
        **kwargs: `decay_prior`, `decay_constraint`, the same for `variances` and `speed`, `batch_shape` and
            `active_dims`.
    """

    frequencies = Constrained("The bands' centres f_b, (..., bands).")
    bandwidths = Constrained("Their widths σ_b.")
    variances = Constrained("Their variances v_b.")
    decay = Constrained("The rate γ at which the amplitude decays, or None.")

    def __init__(
        self,
        frequencies: ArrayLike,
        speed: ArrayLike | WaveSpeed = 1.0,
        *,
        bandwidths: ArrayLike | None = None,
        variances: ArrayLike | None = None,
        decay: ArrayLike | None = None,
        variances_prior: Prior | None = None,
        variances_constraint: Interval | None = None,
        decay_prior: Prior | None = None,
        decay_constraint: Interval | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(speed=speed, **kwargs)
        centers = torch.atleast_1d(as_float_tensor(frequencies, "frequencies"))
        if not centers.shape[-1]:
            raise ValueError("frequencies must hold at least one band")
        batch = self._batch_shape = torch.broadcast_shapes(self.batch_shape, centers.shape[:-1])
        shape = (*batch, centers.shape[-1])
        like = self.wave_speed.raw_speed
        register(self, "frequencies", centers, shape, like, log_positive(), None)
        if bandwidths is None:
            gaps = (centers[..., None] - centers[..., None, :]).abs()
            bandwidths = gaps.where(gaps > 0, centers[..., None]).amin(-1) / 2
        register(self, "bandwidths", bandwidths, shape, like, log_positive(), None)
        variances = 1 / shape[-1] if variances is None else variances
        register(self, "variances", variances, shape, like, variances_constraint or log_positive(), variances_prior)
        if decay is not None:
            register(self, "decay", decay, batch, like, decay_constraint or log_positive(), decay_prior)
        elif decay_prior is not None or decay_constraint is not None:
            raise ValueError("a prior or a constraint on the decay needs an initial decay")

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        check_inputs(x1, x2, last_dim_is_batch)
        grid = None if diag or self.batch_shape else _grid(x1, x2)
        if grid is None:
            return super().forward(x1, x2, diag)
        sensors, times = grid
        lags = self._stationary(_squared_distances(sensors[:, None], sensors), (times - times[0])[:, None, None])
        envelope = torch.ones_like(times) if self.decay is None else (-self.decay * times).exp()
        return DiffuseGridOperator(lags.to(x1.dtype), envelope.to(x1.dtype), speeds=speed_tags(self.wave_speed))

    def _covariance(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        left = x1.unsqueeze(-2)
        right = x2.unsqueeze(-2 if diag else -3)
        values = self._stationary(_squared_distances(left[..., :3], right[..., :3]), left[..., 3] - right[..., 3])
        if self.decay is not None:
            values = values * (-self.decay[..., None, None] * (left[..., 3] + right[..., 3])).exp()
        return values.squeeze(-1) if diag else values

    def _stationary(self, squared: Tensor, lag: Tensor) -> Tensor:
        """The covariance without the decay, for squared distances and lags of at least two dimensions."""
        squared = squared / self.speed.double()[..., None, None].square()
        total = lag.new_zeros(())
        parameters = self.frequencies, self.bandwidths, self.variances
        bands = (one.double()[..., None, None].unbind(-3) for one in parameters)
        for frequency, width, variance in zip(*bands, strict=True):
            omega = 2 * math.pi * frequency
            sigma = 2 * math.pi * width
            # The difference cancels for close places. Their travel time is held, and a series makes up for that.
            least = (1e-3 / (omega + sigma).detach()).square()
            travel = squared.maximum(least).sqrt()
            late, early = ((omega * s).sin() * ((sigma * s).square() / -2).exp() for s in (lag + travel, lag - travel))
            mean = (late - early) / (2 * omega * travel)
            if (is_close := squared < least).any():
                mean = mean + is_close * (squared - least) / 6 * _third_derivative(omega, sigma, lag)
            total = total + variance * mean
        return total


def _third_derivative(omega: Tensor, sigma: Tensor, s: Tensor) -> Tensor:
    """That of sin(ωs) exp(−σ²s²/2) / ω."""
    slope = -sigma.square() * s
    rate = sigma.square()
    sine = slope**3 - 3 * slope * (omega.square() + rate)
    cosine = 3 * slope.square() - omega.square() - 3 * rate
    return (sine * (omega * s).sin() / omega + cosine * (omega * s).cos()) * (slope * s / 2).exp()


def _squared_distances(a: Tensor, b: Tensor) -> Tensor:
    return (a - b).square().sum(-1)


def _grid(x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor] | None:
    """The sensors and the times, if these are many rows of whole traces on one even grid, paired with themselves."""
    if x1.dim() != 2 or len(x1) <= SMALL or x1.requires_grad or x2.requires_grad or not torch.equal(x1, x2):
        return None
    count = int((x1[:, :3] == x1[0, :3]).all(1).cumprod(0).sum())
    if count < 8 or len(x1) % count:
        return None
    rows = x1.unflatten(0, (-1, count))
    given = rows[0, :, 3].double()
    times = given[0] + (given[-1] - given[0]) * torch.linspace(0, 1, count, dtype=given.dtype, device=given.device)
    is_even = (times - given).abs().max() <= 4 * torch.finfo(x1.dtype).eps * given.abs().max()
    is_shared = (rows[..., :3] == rows[:, :1, :3]).all() and (rows[..., 3] == rows[0, :, 3]).all()
    return (rows[:, 0, :3].double(), times) if is_even and is_shared else None
