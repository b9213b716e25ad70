"""An initial position of any shape inside a region: an image."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from gpytorch.kernels import AdditiveKernel, Kernel, RBFKernel
from torch import Tensor

from ...kernels import VolumePositionKernel, VolumeVelocityKernel, WaveSpeed
from ...kernels._parameters import log_positive
from ...kernels._turned import TurnedKernel
from ...operators.bases.turned import TurnedBasis
from ...operators.blobs.basis import BlobBasis, is_velocity
from ...operators.features import FeatureMap
from ..media import Refracting
from ..sensors.response import is_estimated
from .base import Kind, Source
from .component import scaled

if TYPE_CHECKING:
    from ..request import Request


FLAT = "The image is flat, so its values are those of u0 integrated across it: the traces' unit times a length."


@dataclass(frozen=True)
class VolumeSource(Source):
    """An image. Its centre is that of its energy.

    Attributes:
        region: The box that it fills, (2, 3).
        spacing: The distance between neighbouring blobs.
        correlation: The prior's RBF parts, each as its share and its lengthscale; zero stands for white. Only
            fits of release 0.1 have any.
        prior: "gaussian" or "edges".
        axes: For an oblique plane, the rows of this matrix (3, 3) are the axes along which `region` is a box.
    """

    region: Tensor
    spacing: float
    correlation: list[list[float]]
    prior: str = "edges"
    axes: Tensor | None = None

    def _grid(self, counts: Sequence[int] | None = None) -> tuple[list[Tensor], Tensor]:
        """Even coordinates along each axis of the region, by default a spacing apart, and their points in x, y, z."""
        region = self.region.double()
        corners = region.T.tolist()
        counts = counts or [round((high - low) / self.spacing) + 1 for low, high in corners]
        lines = [
            region.new_tensor(np.linspace(low, high, count) if low < high and count > 1 else [(low + high) / 2])
            for (low, high), count in zip(corners, counts, strict=True)
        ]
        points = torch.cartesian_prod(*lines)
        return lines, points if self.axes is None else points @ self.axes.to(points)


class Volume(Kind):
    kind = "volume"
    solver = "image"
    fields = ("position",)
    source_type = VolumeSource
    options = ("spacing", "nonnegative", "response", "dimensions", "prior", "aperture", "absorption")

    @classmethod
    def check(cls, request: "Request") -> None:
        if request.is_variational or not request.is_at_hand:
            raise ValueError("a volume is fitted exactly, with Gaussian noise, to rows in the memory of one process")
        if request.kinds != (cls.kind,):
            raise ValueError(
                f"'volume' must be the only kind of source; got {list(request.kinds)}. It takes any number of "
                "initial positions inside the region, radial or not"
            )
        if request.spacing is not None and not 0 < request.spacing < math.inf:
            raise ValueError(f"spacing must be positive and finite; got {request.spacing}")
        if isinstance(request.medium, Refracting):
            options = {"delay=None": request.delay is None, "nonnegative": request.nonnegative}
            options |= {"response='auto'": is_estimated(request.response), "prior='edges'": request.prior == "edges"}
            for name, is_given in options.items():
                if is_given:
                    raise ValueError(f"an image through a SpeedMap is linear in the traces, so it does not take {name}")
            if request.aperture or request.absorption or request.axes is not None:
                raise ValueError("the simulator of a SpeedMap has no aperture, no absorption and no oblique region")
        if request.delay is None and (request.speeds is None or request.speeds[0] < request.speeds[1]):
            raise ValueError("in an image the speed and the delay trade off against its size: give one of the two")

    @classmethod
    def kernels(cls, sources: Sequence[Source], posterior: Any, speed: WaveSpeed) -> list[Kernel]:
        (source,) = sources
        assert isinstance(source, VolumeSource)
        return [_kernel(source, blobs, speed) for blobs in posterior.maps]


def _kernel(source: VolumeSource, blobs: FeatureMap, speed: WaveSpeed) -> Kernel:
    geometry = blobs.geometry
    parts = []
    for share, length in source.correlation:
        rbf = RBFKernel(lengthscale_constraint=log_positive()).double()
        rbf.lengthscale = geometry.new_tensor(length or source.spacing / 10)
        parts.append(scaled(rbf, geometry.new_tensor(share)))
    cls = VolumeVelocityKernel if is_velocity(blobs) else VolumePositionKernel
    variance = blobs.root[:, 0].square()
    basis = blobs.basis.innermost
    assert isinstance(basis, BlobBasis)
    options = {"base_kernel": AdditiveKernel(*parts) if parts else None, "dimensions": basis.dimensions}
    kernel = cls.from_blobs(geometry[:, :3], geometry[:, 3], speed, variance=variance, ard=True, **options)
    return TurnedKernel(kernel, blobs.basis.axes) if isinstance(blobs.basis, TurnedBasis) else kernel
