"""Sources with a centre in a medium whose speed varies, by their first arrivals."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from gpytorch import settings
from gpytorch.kernels import AdditiveKernel, Kernel, ScaleKernel
from linear_operator import to_dense
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._checks import ArrayLike, as_points
from ..operators.bases.refracted import RefractedBasis, refracted_rows
from ..operators.features import FeatureMap
from ..simulation.first_arrivals import Rays
from ..simulation.speed_map import SpeedMap
from .base import FeatureKernel, WaveKernel, check_inputs, derived_rows
from .rooms.mirrored import MirroredKernel
from .sensors.errors import SensorErrorKernel
from .wrapping import has_features, inner_maps


class RefractedKernel(FeatureKernel):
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
        sources = [source for _, source in _terms(wave_kernel)]
        if not isinstance(speed, SpeedMap):
            raise TypeError(f"speed must be a SpeedMap; got {type(speed).__name__}")
        super().__init__(**{"active_dims": wave_kernel.active_dims, **kwargs})
        self.wave_kernel = wave_kernel
        own = sources[0].speed.detach().double().mean()
        self.register_buffer("speeds", speed.on_nodes().detach().to(own) / own)
        self.register_buffer("box", speed.box.to(own, copy=True))
        self.register_buffer("sensors", as_points(sensors, "sensors").detach().to(own, copy=True))

    @property
    def _has_features(self) -> bool:
        return has_features(self.wave_kernel)

    def feature_maps(self, *inputs: Tensor) -> list[FeatureMap]:
        places = list(inputs) or [self.box.new_zeros(1, 4)]
        maps = inner_maps(self.wave_kernel, "RefractedKernel", places[0], places[-1])
        if any(one.basis.ends_near_the_rows for one in maps):
            raise ValueError("give each radial kernel inside a RefractedKernel a radius")
        return [replace(one, basis=RefractedBasis(one.basis, self._rays())) for one in maps]

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        if self._has_features:
            return super().forward(x1, x2, diag, last_dim_is_batch)
        check_inputs(x1, x2, last_dim_is_batch)
        with settings.lazily_evaluate_kernels(False), derived_rows():
            total = self._dense(self.wave_kernel, x1.double(), x2.double(), diag).to(x1.dtype)
        return self._as_dense(total, diag)

    def _dense(self, kernel: Kernel, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        if isinstance(kernel, AdditiveKernel):
            return torch.stack(
                torch.broadcast_tensors(*(self._dense(one, x1, x2, diag) for one in kernel.kernels))
            ).sum(0)
        if isinstance(kernel, ScaleKernel):
            scale = kernel.outputscale[..., None]
            return self._dense(kernel.base_kernel, x1, x2, diag) * (scale if diag else scale[..., None])
        ((_, source),) = _terms(kernel)
        center = source.center.double().unsqueeze(-2)
        (left, first), (right, second) = (refracted_rows(self._rays(), x, center) for x in (x1, x2))
        factors = (first * second)[..., 0] if diag else first * second.mT
        return factors * to_dense(kernel.forward(left, right, diag=diag))

    def _rays(self) -> Rays:
        _, source = next(_terms(self.wave_kernel))
        return Rays(self.speeds.double(), self.box.double(), getattr(source, "dimensions", 3), self.sensors.double())


def _terms(kernel: Kernel) -> Iterator[tuple[Kernel, Any]]:
    """The kernels that add up to `kernel`, each with the one inside it that has the centre."""
    if isinstance(kernel, ScaleKernel):
        yield from _terms(kernel.base_kernel)
    elif isinstance(kernel, AdditiveKernel):
        for term in kernel.kernels:
            yield from _terms(term)
    else:
        inside = [part for part in kernel.modules() if isinstance(part, WaveKernel)]
        if any(isinstance(part, MirroredKernel | SensorErrorKernel) for part in kernel.modules()):
            raise TypeError("RefractedKernel wraps the sources alone: put a SensorErrorKernel around it, and no walls")
        if len(inside) != 1 or not hasattr(inside[0], "center"):
            raise TypeError(
                "RefractedKernel wraps sums and scalings of kernels with one centre each, "
                f"not a {type(kernel).__name__}. The volume kernels take a SpeedMap as their speed."
            )
        yield kernel, inside[0]
