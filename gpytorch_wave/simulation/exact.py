"""The free-space wave of radial sources, by d'Alembert's formula for r·w."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._checks import ArrayLike, as_float_tensor, as_points
from .sources import PointSource, RadialSource

Source = RadialSource | PointSource

_CHUNK_ROWS = 1 << 16
_TABLE_CELLS = 1 << 15
# Within this share of the radius from a centre, dividing by r would cost more digits than the limit does.
_NEAR_CENTER = 1e-6


def exact_solution(sources: Source | Sequence[Source], inputs: ArrayLike, speed: float) -> Tensor:
    """Return the wave that `sources` start at t = 0 in unbounded space.

    The arithmetic is in float64, and the result takes the dtype and device of `inputs`. For a smooth
    profile the error is about 1e-9 of the peak. Negative times give the wave run backwards.

    Args:
        sources: Initial positions and velocities, and point sources, which add.
        inputs: Shape (n, 4), with columns x, y, z, t.
        speed: The wave speed.

    Returns:
        The field at each row, shape (n,).

    Raises:
        ValueError: If the speed is not positive and finite, or the rows have another shape.
    """
    inputs = as_points(inputs, "inputs", columns=4)
    if not 0 < speed < math.inf:
        raise ValueError(f"speed must be positive and finite; got {speed}")
    field = inputs.new_zeros(len(inputs))
    for source in [sources] if isinstance(sources, Source) else sources:
        if isinstance(source, PointSource):
            rows = inputs.double()
            r = (rows[:, :3] - as_float_tensor(source.center, "center").to(rows)).norm(dim=1)
            field += source.at_times(rows[:, 3] - r / speed) / r
            continue
        table = _MomentTable(source, inputs.device) if source.kind == "velocity" else None
        for start in range(0, len(inputs), _CHUNK_ROWS):
            rows = inputs[start : start + _CHUNK_ROWS].double()
            r = source.distance(rows[:, :3])
            travel = speed * rows[:, 3]
            wave = _position_wave(source, r, travel) if table is None else table.wave(r, travel) / speed
            field[start : start + _CHUNK_ROWS] += wave
    return field


def _odd_moment(source: RadialSource, s: Tensor) -> Tensor:
    return s * source.at_distance(s.abs())


def _position_wave(source: RadialSource, r: Tensor, travel: Tensor) -> Tensor:
    # The formula is a central difference of half-width r, so a floor on r gives its limit at the centre.
    width = r.clamp(min=_NEAR_CENTER * source.radius)
    wave = (_odd_moment(source, travel + width) - _odd_moment(source, travel - width)) / (2 * width)
    return torch.where(travel == 0, source.at_distance(r), wave)


class _MomentTable:
    """G(s) = ∫₀ˢ σ v0(σ) dσ, as a cubic Hermite spline through Gauss–Legendre sums."""

    def __init__(self, source: RadialSource, device: torch.device) -> None:
        self.source = source
        self.step = source.radius / _TABLE_CELLS
        knots = torch.linspace(0, source.radius, _TABLE_CELLS + 1, dtype=torch.float64, device=device)
        nodes, weights = (torch.from_numpy(part).to(knots) for part in np.polynomial.legendre.leggauss(4))
        rise = _odd_moment(source, knots[:-1, None] + self.step * (nodes + 1) / 2) @ weights * (self.step / 2)
        slope = _odd_moment(source, knots) * self.step
        left = slope[:-1]
        right = slope[1:]
        self.coefficients = torch.stack(
            [rise.cumsum(0) - rise, left, 3 * rise - 2 * left - right, left + right - 2 * rise], dim=1
        )

    def __call__(self, s: Tensor) -> Tensor:
        place = (s.abs() / self.step).clamp(max=_TABLE_CELLS)
        cell = place.long().clamp(max=_TABLE_CELLS - 1)
        a, b, c, d = self.coefficients[cell].unbind(-1)
        x = place - cell
        return a + x * (b + x * (c + x * d))

    def wave(self, r: Tensor, travel: Tensor) -> Tensor:
        """The velocity source's wave, times the speed."""
        floor = _NEAR_CENTER * self.source.radius
        wave = (self(r + travel) - self(r - travel)) / (2 * r.clamp(min=floor))
        return torch.where(r < floor, _odd_moment(self.source, travel), wave)
