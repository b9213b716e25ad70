"""The diffuse field: plane waves from all directions, unrelated to one another."""

import math
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from ..._checks import ArrayLike, as_float_tensor
from ...operators.traces import TraceGrid
from .._parameters import Constrained, log_positive, register
from ..base import WaveKernel
from ..speed import WaveSpeed
from ..stationary_in_time import StationaryInTime


class DiffuseFieldKernel(StationaryInTime, WaveKernel):
    r"""A field that is stationary and isotropic, with a learned spectrum and, optionally, a learned decay.

    .. math::

        k(z, z') = e^{-\gamma (t + t')} \frac{c}{2h} \big[K(\tau + h/c) - K(\tau - h/c)\big], \qquad
        K(s) = \sum_b v_b \frac{\sin 2\pi f_b s}{2\pi f_b} e^{-2 \pi^2 \sigma_b^2 s^2}

    Here h = abs(x - x′) and τ = t - t′. At each frequency f the coherence is sinc(2π f h / c). Band b adds the
    variance v_b, with a spectrum that is f times a Gaussian about f_b of width σ_b.

    For traces on one even time grid, the covariance is an operator with FFT products and a preconditioner of its own.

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

    def _on_traces(self, grid: TraceGrid) -> tuple[Tensor, Tensor | float]:
        ahead = self._stationary(
            _squared_distances(grid.sensors[:, None], grid.sensors), grid.lags[len(grid.times) - 1 :]
        )
        return torch.cat([ahead[1:].flip(0), ahead]), 1.0 if self.decay is None else (-self.decay * grid.times).exp()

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
            is_close = squared < least
            if not is_close.is_cpu or is_close.any():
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
