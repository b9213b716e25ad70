"""What every kind of source gives, and what a user sees of a source."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..._storable import storable
from ...kernels import WaveSpeed
from ..directions import angle_errors, angles_of
from ..motion import SourcePath

if TYPE_CHECKING:
    from ..request import Request

KINDS: dict[str, type["Kind"]] = {}
UNKNOWN_DIRECTION: dict[str, Any] = dict.fromkeys(("direction_stderr", "azimuth_stderr", "elevation_stderr"), math.inf)


@storable("source")
@dataclass(frozen=True)
class Source:
    """One estimated source.

    Attributes:
        kind: The name of its kind, as `fit` takes it.
        center: Its centre, (3,).
        radius: The radius beyond which it is zero. This bounds the source, and often exceeds its size.
        center_stderr: The centre's standard errors, (3,).
        direction: The unit vector to the centre from the mean of the sensors' positions, (3,).
        direction_stderr: The root mean square of its error, in radians.
        azimuth_stderr: The standard error of `azimuth`. The mirror image in a level array leaves it alone.
        elevation_stderr: That of `elevation`.
        span: When it starts and stops sounding, at the source, on the recording's clock.
        path: Its places over time if it moves, and else None. Its centre is then its place half way through.
    """

    kind: str
    center: Tensor
    radius: float
    center_stderr: Tensor
    direction: Tensor | None = field(default=None, kw_only=True)
    direction_stderr: float = field(default=math.inf, kw_only=True)
    azimuth_stderr: float = field(default=math.inf, kw_only=True)
    elevation_stderr: float = field(default=math.inf, kw_only=True)
    span: tuple[float, float] | None = field(default=None, kw_only=True)
    path: SourcePath | None = field(default=None, kw_only=True, repr=False)

    @property
    def azimuth(self) -> float:
        """The angle of `direction` about z, from x towards y, in radians from −π to π."""
        return math.nan if self.direction is None else float(angles_of(self.direction.cpu().numpy())[0])

    @property
    def elevation(self) -> float:
        """The angle of `direction` above the plane of x and y, in radians."""
        return math.nan if self.direction is None else float(angles_of(self.direction.cpu().numpy())[1])

    @property
    def _fields(self) -> tuple[str, ...]:
        """The initial conditions that it has. One event among others is a point, and has none."""
        return KINDS[self.kind].fields if self.radius else ()

    def _seen_from(self, middle: Tensor, covariance: Tensor | None = None) -> Self:
        """With its direction. Without the centre's `covariance`, its errors count as independent."""
        ray = self.center - middle.to(self.center)
        distance = float(ray.norm()) or math.inf
        direction = ray / distance
        covariance = self.center_stderr.square().diag() if covariance is None else covariance
        if not (covariance.isfinite().all() and distance < math.inf):
            return replace(self, direction=direction, **UNKNOWN_DIRECTION)
        sideways = (covariance.trace() - direction @ covariance @ direction).clamp_min(0).sqrt()
        turns = (
            min(float(sideways) / distance, math.pi),
            *angle_errors(ray.cpu().numpy(), covariance.cpu().numpy()).tolist(),
        )
        return replace(self, direction=direction, **dict(zip(UNKNOWN_DIRECTION, turns, strict=True)))

    def _to(self, dtype: torch.dtype) -> Self:
        direction = None if self.direction is None else self.direction.to(dtype)
        span = self.span and (float(self.span[0]), float(self.span[1]))
        return replace(
            self,
            center=self.center.to(dtype),
            center_stderr=self.center_stderr.to(dtype),
            direction=direction,
            span=span,
        )


class Kind:
    """A kind of source.

    Attributes:
        kind: Its name.
        solver: What solves for its weights: "sums" over the rows, "spectra", an "image" or a "field".
        options: The arguments of `fit` that it takes, of those that not every kind does.
        fields: The initial conditions that it has, of "position" and "velocity".
        is_located: Whether its place is what matters, so that a map of the likelihood joins the figures.
        is_heard: Whether it is located by its arrival times.
        source_type: Its entry in `FitResult.sources`, whose fields a saved fit holds.
    """

    kind: ClassVar[str]
    solver: ClassVar[str]
    options: ClassVar[tuple[str, ...]] = ()
    fields: ClassVar[tuple[str, ...]] = ("position", "velocity")
    is_located: ClassVar[bool] = False
    is_heard: ClassVar[bool] = False
    source_type: ClassVar[type[Source]] = Source

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            KINDS[cls.kind] = cls

    @classmethod
    def check(cls, request: "Request") -> None:
        """Raise if this kind cannot be fitted as asked."""

    @classmethod
    def kernels(cls, sources: Sequence[Source], posterior: Any, speed: WaveSpeed) -> list[Kernel]:
        """The priors in open space of a fit's sources of this kind, if its posterior and not its scene holds them."""
        return []
