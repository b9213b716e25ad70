"""The point-source limit."""

from typing import Any

from torch import Tensor

from .._checks import ArrayLike
from ..operators.features import FeatureMap
from ..operators.splines.basis import SplineBasis
from .base import FeatureKernel
from .centered import CenteredKernel
from .profiles.waveforms import POINT_CELLS, point_root
from .speed import WaveSpeed


class PointSourceKernel(FeatureKernel, CenteredKernel):
    r"""The rank-one kernel of a mollified point impulse (Henderson et al. 2023, Section 3.3).

    .. math::

        k(z, z') = f(z) f(z'), \qquad f = F_t * \varphi_R, \qquad \varphi_R \propto (1 - r^2/R^2)^4

    f is the wave whose initial velocity is the mollifier, of integral one. Wrap the kernel in a
    `ScaleKernel` to learn the source's strength. Its likelihood and posterior cost O(n).

    Args:
        center: The source's position, (..., 3).
        speed: c, a number or a shared `WaveSpeed`.
        radius: R, half the length of the pulse.
        **kwargs: Priors, constraints, `dimensions`, `causal`, `batch_shape` and `active_dims`, as for
            `RadialPositionKernel`. In 2D the mollifier is the same function of r, so its integral is 693 / 512R.
    """

    def __init__(
        self,
        center: ArrayLike = (0.0, 0.0, 0.0),
        speed: ArrayLike | WaveSpeed = 1.0,
        *,
        radius: ArrayLike,
        **kwargs: Any,
    ) -> None:
        if radius is None:
            raise ValueError("a point source needs the radius of its mollifier")
        super().__init__(center=center, speed=speed, radius=radius, **kwargs)

    def feature_maps(self, *inputs: Tensor) -> list[FeatureMap]:
        radius = self.radius.double()
        root = point_root(radius, self.speed.double())
        basis = SplineBasis(POINT_CELLS, causal=self.causal, parity=1)
        return [self._in_medium(FeatureMap(basis, self._geometry(radius), root))]
