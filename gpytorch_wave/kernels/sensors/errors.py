"""Sensors whose gains, clocks and positions are not quite as stated."""

from typing import Any

import torch
from gpytorch import settings
from gpytorch.kernels import Kernel
from gpytorch.priors import LogNormalPrior, NormalPrior, Prior
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..._checks import ArrayLike, as_points
from ...operators.bases.sensors import SensedBasis, as_recorded
from ...operators.feature_operator import FeatureOperator
from .._parameters import Constrained, log_positive, register
from ..base import ComposableKernel, check_inputs, derived_rows
from ..speed import speed_tags
from ..wrapping import Wrapper, beneath_derivatives
from .background import HumKernel


class SensorErrorKernel(Wrapper, ComposableKernel):
    r"""A wave as imperfect sensors record it.

    .. math::

        k(z, z') = g_i g_j \, k_w\big((x_i + d_i, t - \tau_i), (x_j + d_j, t' - \tau_j)\big), \qquad
        \tau_i = s_\tau a_i, \quad d_i = s_d b_i

    The delays τ and displacements d are random effects: a and b have standard normal priors, and the sizes s are
    learned under log-normal priors. Rows that are at none of the sensors observe the wave itself. If k_w is O(n), so is
    this kernel.

    Args:
        wave_kernel: k_w.
        positions: Where the sensors are said to be, (q, 3), as in the rows.
        gains: The first values of g, (q,), to learn them. A negative one is an inverted channel.
        timing_error: The first value of s_τ, and the median of its prior, to learn the delays.
        position_error: The same for s_d, to learn the displacements.
        gains_prior: A prior on g.
        **kwargs: `batch_shape` and `active_dims`.
    """

    gains = Constrained("g, of shape (..., q), or None.")
    timing_error = Constrained("The size of the delays, or None.")
    position_error = Constrained("The size of the displacements along each axis, or None.")
    timing_effects = Constrained("a, of shape (..., q), or None.")
    position_effects = Constrained("b, of shape (..., q, 3), or None.")

    def __init__(
        self,
        wave_kernel: Kernel,
        positions: ArrayLike,
        *,
        gains: ArrayLike | None = None,
        timing_error: float | None = None,
        position_error: float | None = None,
        gains_prior: Prior | None = None,
        **kwargs: Any,
    ) -> None:
        if not isinstance(wave_kernel, Kernel):
            raise TypeError(f"wave_kernel must be a GPyTorch kernel; got {type(wave_kernel).__name__}")
        for part in wave_kernel.modules() if position_error is not None else ():
            if isinstance(part, HumKernel | SensorErrorKernel):
                raise ValueError(
                    f"a {type(part).__name__} finds its sensors by their places, which position_error moves: "
                    "keep it outside this SensorErrorKernel"
                )
        super().__init__(**{"active_dims": wave_kernel.active_dims, **kwargs})
        self.wave_kernel = wave_kernel
        like = next(wave_kernel.parameters())
        self.register_buffer(
            "positions", as_points(positions, "positions").detach().to(like.device, torch.float64, copy=True)
        )
        batch = self._batch_shape = self.batch_shape
        shape = (*batch, len(self.positions))
        if gains is not None:
            register(self, "gains", gains, shape, like, None, gains_prior)
        elif gains_prior is not None:
            raise ValueError("a prior on the gains needs their first values")
        for name, size, tail in (("timing", timing_error, ()), ("position", position_error, (3,))):
            if size is not None:
                if not size > 0:
                    raise ValueError(f"{name}_error must be positive, or None; got {size}")
                zero = like.new_zeros(()).detach()
                prior = LogNormalPrior((zero + size).log(), zero + 1, validate_args=False)
                register(self, f"{name}_error", size, batch, like, log_positive(), prior)
                register(self, f"{name}_effects", 0.0, (*shape, *tail), like, None, NormalPrior(zero, zero + 1))

    @property
    def delays(self) -> Tensor:
        """τ: how late each sensor records, (..., q)."""
        if self.timing_error is None:
            return torch.zeros_like(self.positions[:, 0])
        return self.timing_error.unsqueeze(-1) * self.timing_effects

    @property
    def displacements(self) -> Tensor:
        """d: how far each sensor is from where it is said to be, (..., q, 3)."""
        if self.position_error is None:
            return torch.zeros_like(self.positions)
        return self.position_error[..., None, None] * self.position_effects

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        check_inputs(x1, x2, last_dim_is_batch, self._takes_derivatives)
        gains = torch.ones_like(self.positions[:, 0]) if self.gains is None else self.gains
        # The positions are rounded as the rows were.
        columns = [*self.positions.to(x1.dtype).unbind(-1), gains, *self.displacements.unbind(-1), -self.delays]
        table = torch.stack(torch.broadcast_tensors(*(column.double() for column in columns)), -1)
        (read1, gains1), (read2, gains2) = (as_recorded(x.double(), table) for x in (x1, x2))
        with settings.lazily_evaluate_kernels(False), derived_rows():
            inner = self.wave_kernel.forward(read1.to(x1), read2.to(x2), diag=diag, **params)
        if isinstance(inner, FeatureOperator):
            maps = beneath_derivatives(inner.maps, lambda one: SensedBasis.wrap(one, table))
            return FeatureOperator.from_maps(x1, x2, maps, speed_tags(self))
        return inner.to_dense() * ((gains1 * gains2).squeeze(-1) if diag else gains1 * gains2.mT).to(x1)
