"""Radially symmetric initial conditions."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._checks import ArrayLike, as_float_tensor, require_finite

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
    center: ArrayLike
    profile: Profile
    radius: float

    def __post_init__(self) -> None:
        if self.kind not in ("position", "velocity"):
            raise ValueError(f"kind must be 'position' or 'velocity'; got {self.kind!r}")
        center = as_float_tensor(self.center, "center")
        if center.shape != (3,):
            raise ValueError(f"center must have shape (3,); got {tuple(center.shape)}")
        require_finite(center, "center")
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


def initial_value(sources: Sequence[RadialSource], kind: str, points: ArrayLike) -> Tensor:
    """Return the sum of the sources of one kind at points of shape (..., 3)."""
    points = _as_coordinates(points)
    zero = points.new_zeros(points.shape[:-1])
    return sum((source(points) for source in sources if source.kind == kind), zero)


def ring(inner: float, outer: float, amplitude: float = 1.0) -> Profile:
    """Return the profile amplitude·(1 + cos(2π(r − middle)/(outer − inner))), zero outside [inner, outer].

    Its peak, midway between the two radii, is twice `amplitude`.
    """
    if not 0 <= inner < outer < math.inf:
        raise ValueError(f"a ring needs 0 <= inner < outer; got inner {inner} and outer {outer}")
    return partial(_raised_cosine, (inner + outer) / 2, (outer - inner) / 2, amplitude)


def bump(radius: float, amplitude: float = 1.0) -> Profile:
    """Return the profile amplitude·(1 + cos(πr/radius)), zero beyond `radius`.

    Its peak, at the centre, is twice `amplitude`.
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
