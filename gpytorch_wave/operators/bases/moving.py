"""The wave of a point source that moves: w = s(τ) / (r − v·r / c), at the retarded time τ = t − r(τ) / c.

It solves the wave equation exactly, for any path that is slower than the wave (Morse and Ingard 1968, section 11.2).
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._storable import storable
from .sampled import SampledBasis

_NEWTON_STEPS = 5


class Retarded(NamedTuple):
    """Each (..., n, 1): τ, r − v·r / c, and the derivatives of those two in t."""

    time: Tensor
    distance: Tensor
    doppler: Tensor
    receding: Tensor


def along(knots: Tensor, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A cubic B-spline near the `knots` (K, d), at `places` (..., 1) counted in knots, with two derivatives.

    It reproduces cubics, and beyond its ends it goes straight on.
    """
    first = 2 * knots[:1] - knots[1:2]
    last = 2 * knots[-1:] - knots[-2:-1]
    inner = knots - torch.cat([first, knots, last]).diff(n=2, dim=0) / 6
    controls = torch.cat([2 * inner[:1] - inner[1:2], inner, 2 * inner[-1:] - inner[-2:-1]])
    within = places.clamp(0, len(knots) - 1)
    cells = within.detach().floor().clamp_max(len(knots) - 2)
    a, b, c, d = (controls[cells[..., 0].long() + shift] for shift in range(4))
    u = within - cells
    jerk = d - a + 3 * (b - c)
    bend = a - 2 * b + c
    slope = (c - a) / 2 + u * (bend + u * jerk / 2)
    value = (a + 4 * b + c) / 6 + u * ((c - a) / 2 + u * (bend / 2 + u * jerk / 6))
    return value + slope * (places - within), slope, bend + u * jerk


def retarded(
    points: Tensor, times: Tensor, knots: Tensor, first: Tensor | float, step: Tensor | float, speed: Tensor
) -> Retarded:
    """For `points` (..., n, 3) at `times` (..., n, 1). The path has its `knots` every `step` from the time `first`."""
    emitted = times
    for _ in range(_NEWTON_STEPS + 1):
        place, slope, bend = along(knots, (emitted - first) / step)
        rays = points - place
        r = rays.square().sum(-1, keepdim=True).clamp_min(1e-300).sqrt()
        approach = (rays * slope).sum(-1, keepdim=True) / step
        distance = r - approach / speed
        emitted = emitted - (emitted + r / speed - times) * r / distance
    change = -approach / r - ((rays * bend).sum(-1, keepdim=True) - slope.square().sum(-1, keepdim=True)) / (
        step**2 * speed
    )
    return Retarded(emitted, distance, r / distance, change * r / distance)


@storable("moving")
@dataclass(frozen=True)
class MovingBasis(SampledBasis):
    """A sampled signal from a path. The geometry is that of `SampledBasis`.

    Attributes:
        knots: The source's places less the geometry's centre.
        first: When it is at the first of them, in samples of its signal.
        spacing: The samples between them.
    """

    knots: tuple[tuple[float, ...], ...]
    first: float
    spacing: float

    def path(self, geometry: Tensor) -> tuple[Tensor, Tensor]:
        """The knots' times and the knots, for one row of geometry."""
        samples = self.first + self.spacing * torch.arange(len(self.knots)).to(geometry)
        return geometry[5] + geometry[4] * samples, geometry.new_tensor(self.knots)

    def _read(self, x: Tensor, geometry: Tensor, rate: bool) -> tuple[Tensor, Tensor]:
        speed, step, start = geometry[0, 3:]
        rows = x[..., :3] - geometry[0, :3], x[..., 3:] - start
        seen = retarded(*rows, geometry.new_tensor(self.knots), step * self.first, step * self.spacing, speed)
        distance = seen.distance.clamp_min(speed * step / 2)
        index, taps = self._taps(seen.time / step, False)
        if rate:
            taps = self._taps(seen.time / step, True)[1] * (seen.doppler / step) - taps * (seen.receding / distance)
        return index, taps / distance
