"""Open space with one speed."""

from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..._storable import storable
from ...operators.bases.planar import in_plane
from ...operators.features import FeatureMap, Maps, combine
from .base import Medium, Paths

_NEAREST = 1e-150  # keeps a source that sits on a sensor finite


@storable("uniform medium")
@dataclass(frozen=True)
class Uniform(Medium):
    """A wave arrives after r / c. It has fallen as 1 / r, or in two dimensions as 1 / √r."""

    is_uniform = True

    def paths(self, points: Tensor, sensors: Tensor) -> Paths:
        r = torch.linalg.vector_norm(points - sensors, dim=-1).clamp_min(_NEAREST)
        return Paths(r / self.speed, r**-self._spreading)

    def path_gradients(self, points: Tensor, sensors: Tensor) -> tuple[Tensor, Tensor]:
        offsets = points - sensors
        r = torch.linalg.vector_norm(offsets, dim=-1, keepdim=True).clamp_min(_NEAREST)
        outward = offsets / r
        return outward / self.speed, outward * (-self._spreading / r)

    def wrap(self, waves: FeatureMap, unknowns: Tensor) -> FeatureMap:
        return waves if self.dimensions == 3 else in_plane(waves)

    def kernel(self, waves: Kernel) -> Kernel:
        return waves

    def jacobian(self, maps: Maps, weights: Tensor, x: Tensor) -> Tensor | None:
        """Moving a centre is moving the sensors the other way, and a faster wave is nearer sensors."""
        gradients = []
        with torch.enable_grad():
            rows = x.detach().requires_grad_()
            for one, block in zip(maps, weights.split([one.rank for one in maps]), strict=True):
                gradients.append(torch.autograd.grad(combine([one], rows, block).sum(), rows)[0])
        by_centers = torch.cat([-gradient[:, :3] for gradient in gradients], dim=1)
        offsets = torch.cat([x[:, :3] - one.geometry[:, :3] for one in maps], dim=1)
        by_speed = (by_centers * offsets).sum(1)
        by_delay = -torch.stack(gradients).sum(0)[:, 3]
        return torch.column_stack([by_speed, by_delay, by_centers])

    @property
    def _spreading(self) -> float:
        return (self.dimensions - 1) / 2
