"""Radially symmetric initial conditions, and points that emit a signal."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._checks import ArrayLike, Vector, as_float_tensor, require_finite
from .grid import time_interpolation

Profile = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class RadialSource:
    """An initial position or velocity that depends only on the distance to a centre.

    Calling it on points of shape (..., 3) gives its initial value there, of shape (...).

    Args:
        kind: `"position"` for u0 or `"velocity"` for v0.
        center: Three coordinates.
        profile: Maps a tensor of distances r to the values at those distances.
        radius: The source is zero beyond this distance, whatever `profile` returns there.
    """

    kind: str
    center: Vector
    profile: Profile
    radius: float

    def __post_init__(self) -> None:
        if self.kind not in ("position", "velocity"):
            raise ValueError(f"kind must be 'position' or 'velocity'; got {self.kind!r}")
        _check_center(self.center)
        if not callable(self.profile):
            raise ValueError(f"profile must be a function of r; got {type(self.profile).__name__}")
        if not 0 < self.radius < math.inf:
            raise ValueError(f"radius must be positive and finite; got {self.radius}")

    def __call__(self, points: ArrayLike) -> Tensor:
        return self.at_distance(self.distance(points))

    def distance(self, points: ArrayLike) -> Tensor:
        """Return the distance from the centre to points of shape (..., 3)."""
        points = _as_coordinates(points)
        return torch.linalg.vector_norm(points - as_float_tensor(self.center, "center").to(points), dim=-1)

    def at_distance(self, r: Tensor) -> Tensor:
        """Return the profile at distances `r`, and zero beyond the radius."""
        return torch.where(r > self.radius, 0.0, self.profile(r.clamp(max=self.radius)))


@dataclass(frozen=True)
class PointSource:
    """A point that emits a signal s from t = 0 on. In a uniform space its wave is s(t − r/c) / r.

    In two dimensions it is a line of such points, half a point to each unit of length.

    Args:
        center: Three coordinates.
        signal: A function from a tensor of times to the values of s. Or samples, (times, values), at equal steps:
            they are interpolated by cubics, and s is zero outside them.
    """

    center: ArrayLike
    signal: Callable[[Tensor], ArrayLike] | tuple[ArrayLike, ArrayLike]

    def __post_init__(self) -> None:
        _check_center(self.center)
        if not callable(self.signal):
            _as_samples(self.signal)

    def at_times(self, times: Tensor) -> Tensor:
        """Return s at `times`, shape (n,)."""
        if callable(self.signal):
            values = as_float_tensor(self.signal(times.clamp(min=0)), "the signal").to(times)
            if values.shape != times.shape:
                raise ValueError(
                    f"the signal must return one value for each of {len(times)} times; got {tuple(values.shape)}"
                )
            require_finite(values, "the signal")
            return values.where(times >= 0, 0)
        instants, samples = (part.to(times) for part in _as_samples(self.signal))
        steps = (times - instants[0]) / (instants[-1] - instants[0]) * (len(samples) - 1)
        levels, weights = time_interpolation(steps.clamp(0, len(samples) - 1))
        values = (samples[levels.clamp(max=len(samples) - 1)] * weights).sum(dim=1)
        return values.where((times >= 0) & (times >= instants[0]) & (times <= instants[-1]), 0)


def _as_samples(signal: object) -> tuple[Tensor, Tensor]:
    if not isinstance(signal, list | tuple) or len(signal) != 2:
        raise ValueError(f"signal must be a function of time, or a pair (times, values); got {type(signal).__name__}")
    times, values = (as_float_tensor(part, "the signal") for part in signal)
    if times.dim() != 1 or times.shape != values.shape or len(times) < 3:
        shapes = f"{tuple(times.shape)} and {tuple(values.shape)}"
        raise ValueError(f"the signal needs three or more times, and a value for each; got shapes {shapes}")
    require_finite(values, "the signal")
    steps = times.detach().diff()
    if not (steps.mean() > 0 and (steps - steps.mean()).abs().max() < 0.01 * steps.mean()):
        raise ValueError("the signal's times must rise in equal steps")
    return times, values


def _check_center(value: ArrayLike) -> None:
    center = as_float_tensor(value, "center")
    if center.shape != (3,):
        raise ValueError(f"center must have shape (3,); got {tuple(center.shape)}")
    require_finite(center, "center")


def initial_value(sources: Sequence[RadialSource], kind: str, points: ArrayLike) -> Tensor:
    """Return the sum of the sources of one kind at points of shape (..., 3)."""
    points = _as_coordinates(points)
    zero = points.new_zeros(points.shape[:-1])
    return sum((source(points) for source in sources if source.kind == kind), zero)


def ring(inner: float, outer: float, amplitude: float = 1.0) -> Profile:
    """Return the profile amplitude·(1 + cos(2π(r − middle)/(outer − inner))), zero outside [inner, outer].

    Its peak, midway between the two radii, is twice `amplitude`.

    Raises:
        ValueError: Unless 0 ≤ inner < outer.
    """
    if not 0 <= inner < outer < math.inf:
        raise ValueError(f"a ring needs 0 <= inner < outer; got inner {inner} and outer {outer}")
    return partial(_raised_cosine, (inner + outer) / 2, (outer - inner) / 2, amplitude)


def bump(radius: float, amplitude: float = 1.0) -> Profile:
    """Return the profile amplitude·(1 + cos(πr/radius)), zero beyond `radius`.

    Its peak, at the centre, is twice `amplitude`.

    Raises:
        ValueError: If the radius is not positive and finite.
    """
    if not 0 < radius < math.inf:
        raise ValueError(f"a bump's radius must be positive and finite; got {radius}")
    return partial(_raised_cosine, 0.0, radius, amplitude)


def _raised_cosine(middle: float, half_width: float, amplitude: float, r: ArrayLike) -> Tensor:
    phase = ((as_float_tensor(r, "r") - middle) / half_width).clamp(-1, 1)
    return amplitude * (1 + torch.cos(math.pi * phase))


def _as_coordinates(points: ArrayLike) -> Tensor:
    coordinates = as_float_tensor(points, "points")
    if coordinates.shape[-1:] != (3,):
        raise ValueError(f"points must have shape (..., 3); got {tuple(coordinates.shape)}")
    return coordinates
