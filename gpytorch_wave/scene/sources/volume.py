"""An initial position of any shape inside a region: an image."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from gpytorch.kernels import AdditiveKernel, Kernel, RBFKernel
from torch import Tensor

from ...kernels import VolumePositionKernel, VolumeVelocityKernel, WaveSpeed
from ...kernels._parameters import log_positive
from ...operators.blobs.basis import BlobBasis, is_velocity
from ...operators.features import FeatureMap
from ..media import Refracting
from ..sensors.response import is_estimated
from .base import Kind, Source
from .component import scaled

if TYPE_CHECKING:
    from ..request import Request


@dataclass(frozen=True)
class VolumeSource(Source):
    """An image. Its centre is that of its energy.

    Attributes:
        region: The box that it fills, (2, 3).
        spacing: The distance between neighbouring blobs.
        correlation: The prior's RBF parts, each as its share and its lengthscale; zero stands for white. Only
            fits of release 0.1 have any.
    """

    region: Tensor
    spacing: float
    correlation: list[list[float]]


class Volume(Kind):
    kind = "volume"
    solver = "image"
    fields = ("position",)
    source_type = VolumeSource
    options = ("spacing", "nonnegative", "response", "dimensions")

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
            for name, is_given in (options | {"response='auto'": is_estimated(request.response)}).items():
                if is_given:
                    raise ValueError(f"an image through a SpeedMap is linear in the traces, so it does not take {name}")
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
    assert isinstance(blobs.basis, BlobBasis)
    options = {"base_kernel": AdditiveKernel(*parts) if parts else None, "dimensions": blobs.basis.dimensions}
    return cls.from_blobs(geometry[:, :3], geometry[:, 3], speed, variance=variance, ard=True, **options)
