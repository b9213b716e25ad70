"""The O(n) form of a radial kernel."""

from typing import Any

from torch import Tensor

from ..operators.features import FeatureMap
from .base import FeatureKernel
from .radial import RadialKernel


class ProfileInterpolationKernel(FeatureKernel):
    r"""A radial kernel with its 1D waveform interpolated by a cubic spline.

    .. math::

        K = B \, C \, B^\top

    C is the covariance of the spline coefficients, and B has at most eight non-zeros a row. Likelihood,
    gradient and posterior then take O(n) time and bounded working memory, in a stock `ExactGP`. The
    interpolated waves still solve the wave equation exactly.

    Args:
        radial_kernel: A `RadialPositionKernel`, `RadialVelocityKernel` or `RadialPulseKernel`.
        grid_size: The number of spline cells from the centre to the radius. By default it is chosen
            from the base kernel at each evaluation.
        **kwargs: `active_dims`; the default is that of `radial_kernel`.
    """

    _settings = {"grid_size": int}

    def __init__(self, radial_kernel: RadialKernel, grid_size: int | None = None, **kwargs: Any) -> None:
        if not isinstance(radial_kernel, RadialKernel):
            raise TypeError(
                f"ProfileInterpolationKernel wraps one radial kernel, not a {type(radial_kernel).__name__}. "
                "Wrap each radial kernel first, then scale or add the wrappers."
            )
        if grid_size is not None and grid_size < 4:
            raise ValueError(f"grid_size must be at least 4; got {grid_size}")
        super().__init__(**{"active_dims": radial_kernel.active_dims, **kwargs})
        self.radial_kernel = radial_kernel
        self.grid_size = grid_size

    def feature_maps(self, *inputs: Tensor) -> list[FeatureMap]:
        return [self.radial_kernel._spline_map(inputs, self.grid_size)]

    def _pin_rank(self) -> None:
        self.grid_size = self.feature_maps()[0].basis.cells  # type: ignore[attr-defined]
