"""The stationary priors of a field and of an image, as plain numbers."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel

from .._storable import storable
from ..kernels import ModalKernel, StationaryPositionKernel, StationaryVelocityKernel, VolumePositionKernel, WaveSpeed
from ..kernels._parameters import log_positive
from ..kernels._turned import TurnedKernel
from ..kernels.base import WaveSum
from ..kernels.modal import count_modes
from ..operators.bases.turned import Axes
from .media import Medium, Refracting
from .sources.component import scaled

BROAD_SMOOTHNESS = 2.5
Box = tuple[tuple[float, ...], ...]


def correlation(smoothness: float | None, lengthscale: float, device: torch.device) -> Kernel:
    """Matérn's or, without a `smoothness`, the RBF kernel, in float64."""
    with device:  # GPyTorch's modules take no device argument
        options = {"lengthscale_constraint": log_positive()}
        kernel = RBFKernel(**options) if smoothness is None else MaternKernel(smoothness, **options)
    kernel.double().lengthscale = torch.tensor(lengthscale, dtype=torch.float64, device=device)
    return kernel


def two_scales(
    smoothness: float | None, lengthscale: float, broad: tuple[float, float] | None, device: torch.device
) -> Kernel:
    """That correlation, of which a `broad` Matérn part with its own (share, lengthscale) takes some."""
    fine = correlation(smoothness, lengthscale, device)
    if broad is None:
        return fine
    share = torch.tensor(broad[0], dtype=torch.float64, device=device).clamp(1e-12, 1 - 1e-12)
    with device:
        return scaled(fine, 1 - share) + scaled(correlation(BROAD_SMOOTHNESS, broad[1], device), share)


@dataclass(frozen=True)
class StationaryPrior(ABC):
    """An isotropic correlation.

    Attributes:
        smoothness: Matérn's ν; None for the RBF kernel.
    """

    smoothness: float | None
    lengthscale: float

    @abstractmethod
    def kernel(self, medium: Medium, device: torch.device) -> Kernel:
        """The waves in this medium, from the public kernels, in float64."""

    @property
    def family(self) -> str:
        return "an RBF" if self.smoothness is None else f"a Matérn {round(2 * self.smoothness)}/2"

    def correlation(self, device: torch.device) -> Kernel:
        return correlation(self.smoothness, self.lengthscale, device)


@storable("field prior")
@dataclass(frozen=True)
class FieldPrior(StationaryPrior):
    """Initial conditions everywhere.

    Attributes:
        variances: Those of u0 and of v0. One may be zero.
        box: With `duration` and `tolerance`, as for `ModalKernel`.
    """

    variances: tuple[float, float]
    box: Box
    duration: float
    tolerance: float | None = None

    def closed_form(self, medium: Medium, device: torch.device) -> Kernel:
        """Its terms share their speed and their lengthscale."""
        like = torch.zeros((), dtype=torch.float64, device=device)
        correlation = self.correlation(device)
        with device:
            speed = WaveSpeed(like + medium.speed, dtype=torch.float64)
            kinds = zip((StationaryPositionKernel, StationaryVelocityKernel), self.variances, strict=True)
            return WaveSum(
                *(
                    kind(scaled(correlation, like + own), speed, dimensions=medium.dimensions)
                    for kind, own in kinds
                    if own
                )
            )

    def count_modes(self, medium: Medium) -> float:
        """Roughly, without building them."""
        nu = self.smoothness or math.inf
        length = self.lengthscale / math.sqrt(2 * nu if self.smoothness else 1)
        sides = [high - low + 2 * medium.speed * self.duration for low, high in zip(*self.box, strict=True)]
        return sum(map(bool, self.variances)) * count_modes(nu, length, sides[: medium.dimensions], self.tolerance)

    def kernel(self, medium: Medium, device: torch.device) -> Kernel:
        with device:
            return ModalKernel(self.closed_form(medium, device), self.box, self.duration, tolerance=self.tolerance)


@storable("image prior")
@dataclass(frozen=True)
class ImagePrior(StationaryPrior):
    """An initial position inside a region.

    Attributes:
        variance: That of the blobs' heights.
        axes: Those along which the region is a box, if they are not x, y and z.
        broad: As for `two_scales`.
    """

    variance: float
    region: Box
    spacing: float
    axes: Axes | None = None
    broad: tuple[float, float] | None = None

    def correlation(self, device: torch.device) -> Kernel:
        return two_scales(self.smoothness, self.lengthscale, self.broad, device)

    def kernel(self, medium: Medium, device: torch.device) -> Kernel:
        speed = medium.speed_map().to(device) if isinstance(medium, Refracting) else medium.speed
        options = {"variance": self.variance, "base_kernel": self.correlation(device), "dimensions": medium.dimensions}
        with device:
            kernel = VolumePositionKernel(self.region, self.spacing, speed, **options)
        return kernel if self.axes is None else TurnedKernel(kernel, self.axes)
