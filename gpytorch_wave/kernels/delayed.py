"""What the kernels share whose medium only delays the wave from each centre."""

from dataclasses import replace
from typing import Any

import torch
from gpytorch import settings
from gpytorch.kernels import AdditiveKernel, Kernel, ScaleKernel
from linear_operator import to_dense
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..operators.bases.refracted import RefractedBasis, Stretching, refracted_rows
from ..operators.features import FeatureMap
from .base import FeatureKernel, WaveKernel, check_inputs, derived_rows
from .rooms.mirrored import MirroredKernel
from .sensors.errors import SensorErrorKernel
from .wrapping import has_features, inner_maps, terms_of


class DelayedKernel(FeatureKernel):
    """It reads each source of `wave_kernel` where one speed would bring the wave at the same time."""

    def __init__(self, wave_kernel: Kernel, **kwargs: Any) -> None:
        super().__init__(**{"active_dims": wave_kernel.active_dims, **kwargs})
        self.wave_kernel = wave_kernel
        for term in terms_of(wave_kernel):
            self._source_of(term)

    def _rays(self) -> Stretching:
        raise NotImplementedError

    @property
    def _has_features(self) -> bool:
        return has_features(self.wave_kernel)

    def feature_maps(self, *inputs: Tensor) -> list[FeatureMap]:
        places = list(inputs) or [self._first_source.center.new_zeros(1, 4)]
        maps = inner_maps(self.wave_kernel, type(self).__name__, places[0], places[-1])
        if any(one.basis.ends_near_the_rows for one in maps):
            raise ValueError(f"give each radial kernel inside a {type(self).__name__} a radius")
        rays = self._rays()
        return [replace(one, basis=RefractedBasis(one.basis, rays)) for one in maps]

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
        rays = self._rays()
        center = self._source_of(kernel).center.double().unsqueeze(-2)
        (left, first), (right, second) = (refracted_rows(rays, x, center) for x in (x1, x2))
        factors = (first * second)[..., 0] if diag else first * second.mT
        return factors * to_dense(kernel.forward(left, right, diag=diag))

    @property
    def _first_source(self) -> Any:
        return self._source_of(next(terms_of(self.wave_kernel)))

    def _source_of(self, term: Kernel) -> Any:
        """The kernel inside `term` that has the centre."""
        name = type(self).__name__
        inside = [part for part in term.modules() if isinstance(part, WaveKernel)]
        if any(isinstance(part, MirroredKernel | SensorErrorKernel) for part in term.modules()):
            raise TypeError(f"{name} wraps the sources alone: put a SensorErrorKernel around it, and no walls")
        if len(inside) != 1 or not hasattr(inside[0], "center"):
            raise TypeError(
                f"{name} wraps sums and scalings of kernels with one centre each, not a {type(term).__name__}. "
                "The volume kernels take a SpeedMap as their speed."
            )
        return inside[0]
