"""The kinds that the search finds: a few features about one centre."""

from dataclasses import asdict, dataclass, fields
from typing import Any, ClassVar, Self

from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

from ...kernels import WaveSpeed
from ...kernels._parameters import log_positive
from ...operators.features import FeatureMap
from .base import KINDS, Kind

RADIUS, LENGTH, AMPLITUDE = range(3, 6)  # places among a source's parameters, after its centre
PER_SOURCE = 6
ODD = 0
EVEN = 1
ANY = 2


@dataclass(frozen=True)
class Component(Kind):
    """One source, as plain numbers. A subclass must give `features` and `kernel`.

    Attributes:
        length: The profile's correlation length, as a distance.
        amplitude: The size of the waveform F, so a field value times a distance.
        longest: A bound on radius over speed, for the search.
        symmetry: That of F about the middle of an arrival, which the scan looks for.
        surcharge: The log likelihood that it must gain over other kinds for "auto" to choose it. None: never.
        substitutes: The kinds that "auto" tries in its place.
        marks_start: Whether its traces tell when the wave started.
        probes: For each size that is estimated, a step in its logarithm that measures the curvature.
    """

    center: tuple[float, ...]
    radius: float
    length: float
    amplitude: float
    longest: float | None = None

    solver = "sums"
    options: ClassVar[tuple[str, ...]] = ("walls", "response", "dimensions", "wind")
    symmetry: ClassVar[int] = ANY
    surcharge: ClassVar[float | None] = None
    substitutes: ClassVar[tuple[str, ...]] = ()
    marks_start: ClassVar[bool] = True
    probes: ClassVar[dict[int, float]] = {RADIUS: 0.01}

    def features(self, geometry: Tensor, length: Tensor, amplitude: Tensor, causal: bool) -> FeatureMap:
        """The features, differentiable in the arguments. `geometry` is x, y, z, speed, radius, delay: (1, 6)."""
        raise NotImplementedError

    def kernel(self, speed: WaveSpeed, like: Tensor) -> Kernel:
        """The same prior from the public kernels."""
        raise NotImplementedError

    @classmethod
    def trial_width(cls, half_width: float, period: float) -> float:
        """The half-duration to start from, if the scan found this one in traces of this period."""
        return half_width

    def length_bounds(self, speed: float, step: float) -> tuple[float, float] | None:
        """The least and the most of `length` over the speed, if it is estimated."""
        return None

    def other_priors(self) -> list[Self]:
        """The same source under other families of prior."""
        return []

    def resolved(self, most: int, shrink: bool) -> Self:
        """With enough features, up to `most`, for its correlation length; with no more, if `shrink`."""
        return self

    def refinements(self) -> list[Self]:
        """With ever more features."""
        return []

    def as_kind(self, kind: str) -> "Component":
        """A source of that kind with the same centre and sizes."""
        return Component.from_stored(self.stored() | {"kind": kind})

    def stored(self) -> dict[str, Any]:
        return {"kind": self.kind, **asdict(self)}

    @staticmethod
    def from_stored(stored: dict[str, Any]) -> "Component":
        """The inverse of `stored`. Entries that the kind has no use for are passed over."""
        cls = component_type(stored["kind"])
        own = {field.name: stored[field.name] for field in fields(cls) if field.name in stored}
        return cls(**{**own, "center": tuple(stored["center"])})


def component_type(kind: str) -> type[Component]:
    cls = KINDS[kind]
    if not issubclass(cls, Component):
        raise TypeError(f"a source of kind {kind!r} has no centre to search for")
    return cls


def scaled(kernel: Kernel, variance: Tensor) -> Kernel:
    outer = ScaleKernel(kernel, outputscale_constraint=log_positive()).double()
    outer.outputscale = variance
    return outer
