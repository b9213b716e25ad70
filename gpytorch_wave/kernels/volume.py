"""Kernels for an initial condition of any shape."""

import math
from typing import Any, ClassVar, Self

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor

from .._checks import ArrayLike, as_box, as_dimensions, as_float_tensor, as_points
from ..operators.bases import image  # noqa: F401  (a saved image, or its model's state, names its basis)
from ..operators.blobs.basis import WIDTH, BlobBasis, blob_geometry, lattice_axes
from ..operators.features import FeatureMap
from ..operators.statistics import cholesky
from ._parameters import Constrained, log_positive, register
from .base import FeatureKernel, WaveKernel
from .profiles.base_values import evaluate_base
from .speed import WaveSpeed

_MOST_BLOBS = 2**24
_MOST_CORRELATED = 2**14


class _VolumeKernel(FeatureKernel, WaveKernel):
    _kind: ClassVar[str]
    centers: Tensor
    widths: Tensor
    dimensions = 3  # for kernels that were pickled without it

    variance = Constrained("The prior variance of each blob's height, (..., m), or of all, (..., 1).")

    def __init__(
        self,
        region: ArrayLike,
        spacing: float,
        speed: ArrayLike | WaveSpeed = 1.0,
        *,
        variance: ArrayLike = 1.0,
        ard: bool = False,
        base_kernel: Kernel | None = None,
        variance_prior: Prior | None = None,
        variance_constraint: Interval | None = None,
        dimensions: int = 3,
        _blobs: tuple[Tensor, Tensor] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(speed=speed, base_kernel=base_kernel, **kwargs)
        self.dimensions = as_dimensions(dimensions)
        centers, widths = _blobs or _lattice(region, float(spacing), self.dimensions)
        like = self.wave_speed.raw_speed
        # Far from the origin, float32 would put neighbours in one place.
        self.register_buffer("centers", centers.detach().to(like.device, torch.float64, copy=True))
        self.register_buffer("widths", widths.detach().to(like, copy=True))
        shape = (*self.batch_shape, len(centers) if ard else 1)
        register(self, "variance", variance, shape, like, variance_constraint or log_positive(), variance_prior)

    @classmethod
    def from_blobs(
        cls, centers: ArrayLike, widths: ArrayLike, speed: ArrayLike | WaveSpeed = 1.0, **kwargs: Any
    ) -> Self:
        """The kernel of blobs at any `centers` (m, 3), with one standard deviation in `widths` or one each."""
        centers = as_points(centers, "centers")
        widths = as_float_tensor(widths, "widths")
        if len(centers) == 0:
            raise ValueError("centers is empty")
        if widths.shape not in ((), (len(centers),)) or not ((widths > 0) & widths.isfinite()).all():
            raise ValueError(f"widths must be one positive number, or {len(centers)} of them")
        return cls(None, math.nan, speed, _blobs=(centers, widths.expand(len(centers))), **kwargs)

    def feature_maps(self, *inputs: Tensor) -> list[FeatureMap]:
        root = self.variance.double().sqrt().expand(*self.batch_shape, len(self.centers)).unsqueeze(-1)
        if hasattr(self, "base_kernel"):
            root = root * self._correlation_root()
        basis = BlobBasis(self._kind, dimensions=self.dimensions)
        return [FeatureMap(basis, blob_geometry(self.centers, self.widths, self.speed), root)]

    def _correlation_root(self) -> Tensor:
        if len(self.centers) > _MOST_CORRELATED:
            raise ValueError(f"with a base_kernel, at most {_MOST_CORRELATED} blobs fit; got {len(self.centers)}")
        matrix = evaluate_base(self.base_kernel, self.centers, self.centers)
        diagonal = matrix.diagonal(dim1=-2, dim2=-1)
        return cholesky(matrix + torch.diag_embed(diagonal * torch.finfo(self.widths.dtype).eps ** 0.6))


def _lattice(corners: ArrayLike, spacing: float, dimensions: int) -> tuple[Tensor, Tensor]:
    box = as_box(corners, "region", allow_flat=True)
    region = torch.cat([box[:, :dimensions], box[:1, dimensions:].expand(2, -1)], dim=1)
    if not 0 < spacing < math.inf:
        raise ValueError(f"spacing must be positive and finite; got {spacing}")
    count = float(((region[1] - region[0]) / spacing + 1).prod())
    if count > _MOST_BLOBS:
        raise ValueError(f"spacing {spacing:g} puts {count:.3g} blobs in the region; are both in the same units?")
    centers = torch.cartesian_prod(*lattice_axes(region, spacing))
    return centers, centers.new_full((len(centers),), WIDTH * spacing)


class VolumePositionKernel(_VolumeKernel):
    r"""The wave of an initial position of any shape inside a box, with zero initial velocity.

    .. math::

        u_0(x) = \sum_j a_j \exp(-|x - x_j|^2 / 2\sigma^2), \qquad a_j \sim N(0, \gamma_j)

    The centres lie on a lattice, and σ is 0.7 of its spacing. Each blob spreads in closed form, so every
    sample solves the wave equation exactly. With m blobs the likelihood costs O(nm² + m³), which suits a few
    thousand of them; `fit(data, ["volume"])` handles far more.

    Args:
        region: (low corner, high corner). It may be flat.
        spacing: The distance between neighbouring centres.
        speed: c, a number or a shared `WaveSpeed`.
        variance: The initial γ.
        ard: Whether each blob learns a variance of its own.
        base_kernel: A kernel on the centres that correlates the heights. By default they are independent.
        variance_prior: A prior on γ.
        variance_constraint: The default is positivity, on a log scale.
        dimensions: 3, or 2 for the wave equation in x and y, which ignores z.
        **kwargs: The speed's prior and constraint, `batch_shape` and `active_dims`, as for `RadialPositionKernel`.
    """

    _kind = "position"


class VolumeVelocityKernel(_VolumeKernel):
    """The wave of an initial velocity of any shape inside a box. The arguments are `VolumePositionKernel`'s."""

    _kind = "velocity"
