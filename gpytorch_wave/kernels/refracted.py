"""Sources with a centre in a medium whose speed varies, by their first arrivals."""

from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from .._checks import ArrayLike, as_points
from ..simulation.first_arrivals import Rays
from ..simulation.speed_map import SpeedMap
from .delayed import DelayedKernel


class RefractedKernel(DelayedKernel):
    r"""A wave from a centre that arrives after the first-arrival time T(x) of a map, in the place of r/c.

    .. math::

        w(x, t) = s(t - T(x)) / r

    This is ray theory, for waves that are short beside the map's features. Reflections are left out, and so is the
    focusing of rays. The map is a constant. If the inner kernel's speed is learned, it scales the whole map.

    Args:
        wave_kernel: A sum or scaling of kernels that each have a centre. If they are O(n), so is this one.
        speed: The map.
        sensors: The places of the rows that it is trained on, (q, 3). The times from each of them are tabulated once.
            Learning a centre needs them.
        **kwargs: `active_dims`; the default is that of `wave_kernel`.
    """

    speeds: Tensor
    box: Tensor
    sensors: Tensor

    def __init__(self, wave_kernel: Kernel, speed: SpeedMap, sensors: ArrayLike, **kwargs: Any) -> None:
        if not isinstance(speed, SpeedMap):
            raise TypeError(f"speed must be a SpeedMap; got {type(speed).__name__}")
        super().__init__(wave_kernel, **kwargs)
        own = self._first_source.speed.detach().double().mean()
        self.register_buffer("speeds", speed.on_nodes().detach().to(own) / own)
        self.register_buffer("box", speed.box.to(own, copy=True))
        self.register_buffer("sensors", as_points(sensors, "sensors").detach().to(own, copy=True))

    def _rays(self) -> Rays:
        dimensions = getattr(self._first_source, "dimensions", 3)
        return Rays(self.speeds.double(), self.box.double(), dimensions, self.sensors.double())
