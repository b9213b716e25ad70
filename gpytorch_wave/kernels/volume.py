"""Kernels for an initial condition of any shape."""

import math
from typing import Any, ClassVar, Self

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor
from torch.nn import functional

from .._checks import ArrayLike, InfeasibleError, as_box, as_dimensions, as_float_tensor, as_points
from ..operators.blobs.basis import WIDTH, BlobBasis, blob_geometry, lattice_axes
from ..operators.blobs.heights import Heights
from ..operators.blobs.lattice import LatticeBasis
from ..operators.blobs.simulated import SimulatedBasis
from ..operators.features import FeatureMap
from ..operators.lazy.choice import most_exact
from ..operators.statistics import cholesky
from ..simulation.speed_map import SpeedMap
from ._circulant import circulant_root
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
    _settings = {"dimensions": int, "refinement": int}
    # For kernels that were pickled without them.
    dimensions = 3
    refinement = 2
    _is_pinned = False

    variance = Constrained("The prior variance of each blob's height, (..., m), or of all, (..., 1).")

    def __init__(
        self,
        region: ArrayLike,
        spacing: float,
        speed: ArrayLike | WaveSpeed | SpeedMap = 1.0,
        *,
        variance: ArrayLike = 1.0,
        ard: bool = False,
        base_kernel: Kernel | None = None,
        variance_prior: Prior | None = None,
        variance_constraint: Interval | None = None,
        dimensions: int = 3,
        refinement: int = 2,
        _blobs: tuple[Tensor, Tensor] | None = None,
        **kwargs: Any,
    ) -> None:
        own_speed: ArrayLike | WaveSpeed
        if isinstance(speed, SpeedMap):  # the kernel's own speed then only carries the dtype and the device
            values = speed.values.detach()
            own_speed = WaveSpeed(values.new_ones(()), dtype=values.dtype).requires_grad_(False)
        else:
            own_speed = speed
        super().__init__(speed=own_speed, base_kernel=base_kernel, **kwargs)
        self.dimensions = as_dimensions(dimensions)
        centers, widths = _blobs or _blobs_in(region, float(spacing), self.dimensions)
        like = self.wave_speed.raw_speed
        # Far from the origin, float32 would put neighbours in one place.
        self.register_buffer("centers", centers.detach().to(like.device, torch.float64, copy=True))
        self.register_buffer("widths", widths.detach().to(like, copy=True))
        shape = (*self.batch_shape, len(centers) if ard else 1)
        register(self, "variance", variance, shape, like, variance_constraint or log_positive(), variance_prior)
        if refinement not in range(1, 17):
            raise ValueError(f"refinement must be a whole number from 1 to 16; got {refinement}")
        self.refinement = int(refinement)
        if isinstance(speed, SpeedMap):
            if self._lattice() is None or self.batch_shape:
                raise ValueError("with a SpeedMap, the blobs must be those of a region and a spacing, without batches")
            self.speed_map = speed

    @property
    def speed(self) -> Any:
        """The wave speed c, or its map."""
        return self.speed_map if hasattr(self, "speed_map") else self.wave_speed.speed

    @speed.setter
    def speed(self, value: ArrayLike) -> None:
        if hasattr(self, "speed_map"):
            raise ValueError("this kernel's speed is a SpeedMap: change that map's values or parameters")
        self.wave_speed.speed = value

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
        return cls((), math.nan, speed, _blobs=(centers, widths.expand(len(centers))), **kwargs)

    def feature_maps(self, *inputs: Tensor) -> list[FeatureMap]:
        deviations = self.variance.double().sqrt().expand(*self.batch_shape, len(self.centers)).unsqueeze(-1)
        is_large = len(self.centers) > most_exact() and not (self.batch_shape or self._is_pinned)
        lattice = self._lattice() if is_large or hasattr(self, "speed_map") else None
        if lattice is None:
            basis = BlobBasis(self._kind, dimensions=self.dimensions)
            return [FeatureMap(basis, self._geometry(), self._dense_root(deviations))]

        shape, spacing = lattice
        found = None
        if is_large and hasattr(self, "base_kernel"):
            found = circulant_root(self.base_kernel, shape, spacing, deviations)
        if found is None:
            heights = Heights(shape)
            root = self._dense_root(deviations)
        else:
            heights, amplitudes = found
            root = torch.cat([deviations * amplitudes.norm(), amplitudes[:, None]])
        if not hasattr(self, "speed_map"):
            return [FeatureMap(LatticeBasis(self._kind, False, self.dimensions, *heights), self._geometry(), root)]

        speeds = self.speed_map.on_nodes()
        corners = tuple(map(tuple, self.speed_map.box.tolist()))
        origin = tuple(self.centers[0].tolist())
        medium = corners, tuple(speeds.shape), self.refinement
        simulated = SimulatedBasis(self._kind, self.dimensions, origin, spacing, shape, *medium, *heights[1:])
        return [FeatureMap(simulated, functional.pad(speeds.flatten(), (0, 1))[None], root)]

    def _pin_rank(self) -> None:
        self._is_pinned = True

    def _geometry(self) -> Tensor:
        return blob_geometry(self.centers, self.widths, self.speed)

    def _lattice(self) -> tuple[tuple[int, ...], float] | None:
        """The shape and the spacing, if the blobs are those of a lattice, in its order and of its width."""
        centers = self.centers.double()
        width = float(self.widths[0])
        sides = (centers[-1] - centers[0]).tolist()
        shape = tuple(round(side * WIDTH / width) + 1 for side in sides)
        if min(shape) < 1 or math.prod(shape) != len(centers):
            return None
        spacing = max(sides) / (max(shape) - 1) if len(centers) > 1 else width / WIDTH
        nodes = torch.cartesian_prod(*(torch.arange(count).to(centers) for count in shape))
        gaps = torch.cat([centers - centers[0] - spacing * nodes, self.widths[:, None] - WIDTH * spacing], dim=1)
        return (shape, spacing) if gaps.abs().max() < 1e-3 * spacing else None

    def _dense_root(self, deviations: Tensor) -> Tensor:
        return deviations * self._correlation_root() if hasattr(self, "base_kernel") else deviations

    def _correlation_root(self) -> Tensor:
        if len(self.centers) > _MOST_CORRELATED:
            raise InfeasibleError(
                f"with a base_kernel, at most {_MOST_CORRELATED} blobs fit; got {len(self.centers)}. More need a "
                "lattice, no batches, and a stationary kernel that fades within some hundred spacings"
            )
        matrix = evaluate_base(self.base_kernel, self.centers, self.centers)
        diagonal = matrix.diagonal(dim1=-2, dim2=-1)
        return cholesky(matrix + torch.diag_embed(diagonal * torch.finfo(self.widths.dtype).eps ** 0.6))


def _blobs_in(corners: ArrayLike, spacing: float, dimensions: int) -> tuple[Tensor, Tensor]:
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

    The centres lie on a lattice, and σ is 0.7 of its spacing. At one speed each blob spreads in closed form,
    so every sample solves the wave equation exactly. Through a `SpeedMap` it is simulated. Up to 4096 blobs the
    likelihood and the posterior are exact. Beyond, they come from products in float32, and a `base_kernel` must be
    stationary.

    Args:
        region: (low corner, high corner). It may be flat.
        spacing: The distance between neighbouring centres.
        speed: c, a number, a shared `WaveSpeed` or a `SpeedMap`, whose parameters are then learned too.
        variance: The initial γ.
        ard: Whether each blob learns a variance of its own.
        base_kernel: A kernel on the centres that correlates the heights. By default they are independent.
        variance_prior: A prior on γ.
        variance_constraint: The default is positivity, on a log scale.
        dimensions: 3, or 2 for the wave equation in x and y, which ignores z.
        refinement: With a `SpeedMap`, the simulator's cells in a spacing. With 2 the waves are right to 1%; with 1,
            to a few percent under a smooth `base_kernel`.
        **kwargs: The speed's prior and constraint, `batch_shape` and `active_dims`, as for `RadialPositionKernel`.
    """

    _kind = "position"


class VolumeVelocityKernel(_VolumeKernel):
    """The wave of an initial velocity of any shape inside a box. The arguments are `VolumePositionKernel`'s."""

    _kind = "velocity"
