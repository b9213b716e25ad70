"""Kernels of waves that spread from one centre."""

from typing import Any, ClassVar

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from .._checks import ArrayLike, as_dimensions, as_float_tensor
from ..operators.bases.planar import in_plane
from ..operators.chunking import broadcast
from ..operators.features import FeatureMap
from ..operators.splines.basis import spline_geometry
from ._parameters import Constrained, log_positive, register
from .base import WaveKernel


class CenteredKernel(WaveKernel):
    """A wave kernel with a learned centre x0 and, optionally, a learned radius R of its support."""

    center = Constrained("The centre x0, of shape (..., 3).")
    radius = Constrained("The radius R of the initial condition's support, or None.")
    # For kernels that were pickled without these two.
    dimensions = 3
    causal = False
    _settings: ClassVar[dict[str, Any]] = {"causal": (False, True), "dimensions": int}

    def __init__(
        self,
        *,
        center: ArrayLike = (0.0, 0.0, 0.0),
        radius: ArrayLike | None = None,
        center_prior: Prior | None = None,
        center_constraint: Interval | None = None,
        radius_prior: Prior | None = None,
        radius_constraint: Interval | None = None,
        dimensions: int = 3,
        causal: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.dimensions = as_dimensions(dimensions)
        self.causal = bool(causal)
        if dimensions == 2 and radius is None:
            raise ValueError("a radial kernel with dimensions=2 needs a radius")
        center = as_float_tensor(center, "center")
        if center.shape[-1:] != (3,):
            raise ValueError(f"center must have shape (..., 3); got {tuple(center.shape)}")
        radius_shape = () if radius is None else as_float_tensor(radius, "radius").shape
        batch = self._batch_shape = broadcast(self.batch_shape, center.shape[:-1], radius_shape)
        like = self.wave_speed.raw_speed
        register(self, "center", center, (*batch, 3), like, center_constraint, center_prior)
        if radius is not None:
            register(self, "radius", radius, batch, like, radius_constraint or log_positive(), radius_prior)
        elif radius_prior is not None or radius_constraint is not None:
            raise ValueError("a prior or a constraint on the radius needs an initial radius")

    def in_support(self, x: Tensor) -> Tensor:
        """Whether each row lies in the Huygens shell, abs(r - c abs(t)) < R, or in 2D in its wake too; (..., n)."""
        has_started = (x[..., 3] >= 0) | (not self.causal)
        if self.radius is None:
            return has_started
        r, front = self._distances(x.double())
        ahead = r - front.abs()
        return has_started & ((ahead.abs() if self.dimensions == 3 else ahead) < self.radius.unsqueeze(-1))

    def _distances(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """r and ct for each row."""
        r = torch.linalg.vector_norm((x[..., :3] - self.center.unsqueeze(-2))[..., : self.dimensions], dim=-1)
        return r, x[..., 3] * self.speed.unsqueeze(-1)

    def _in_medium(self, spherical: FeatureMap) -> FeatureMap:
        return spherical if self.dimensions == 3 else in_plane(spherical)

    def _geometry(self, extent: Tensor) -> Tensor:
        return spline_geometry(self.center, self.speed, extent, torch.zeros_like(extent))
