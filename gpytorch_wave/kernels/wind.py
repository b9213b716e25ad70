"""Sources with a centre in a uniform wind."""

from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from .._checks import ArrayLike, as_float_tensor, require_finite
from ..operators.bases.refracted import Flow
from .delayed import DelayedKernel


class WindKernel(DelayedKernel):
    r"""A wave from a centre whose front drifts with the wind, and so arrives after the time T.

    .. math::
        w(x, t) = s(t - T) / r, \qquad |x - x_0 - v T| = c T

    The times are exact, and the amplitude is right to the square of the Mach number. The wind is a constant. If the
    inner kernel's speed is learned, the Mach number stays.

    Args:
        wave_kernel: A sum or scaling of kernels that each have a centre. If they are O(n), so is this one.
        wind: v, (3,).
        **kwargs: `active_dims`; the default is that of `wave_kernel`.
    """

    mach: Tensor

    def __init__(self, wave_kernel: Kernel, wind: ArrayLike, **kwargs: Any) -> None:
        super().__init__(wave_kernel, **kwargs)
        speed = self._first_source.speed.detach().double().mean()
        velocity = as_float_tensor(wind, "wind").detach().to(speed)
        require_finite(velocity, "wind")
        if velocity.shape != (3,) or velocity.norm() >= speed:
            raise ValueError(
                f"wind must be three numbers, and slower than the wave's {float(speed):g}; got {velocity.tolist()}"
            )
        self.register_buffer("mach", velocity / speed)

    def _rays(self) -> Flow:
        return Flow(self.mach, getattr(self._first_source, "dimensions", 3))
