"""Radial waves in two dimensions.

By descent, such a wave is the integral along z of a spherical one, whose waveform F is a spline as in 3D:

    w(r, t) = ∫ [F(ct + ρ) − F(ct − ρ)] dθ,   ρ = r cosh θ,   θ from 0 to ∞

There is no Huygens shell: a row reads every cell of F that has passed it.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from numpy.polynomial import chebyshev
from scipy.interpolate import BSpline
from torch import Tensor
from torch.nn.functional import pad

from ..._storable import storable
from ..features import Basis, FeatureMap
from ..splines.basis import AT_THE_START, SplineBasis, coefficients_through, cubics
from .descent import gauss_legendre

_SMALLEST_RADIUS = 0.02  # of a cell. The wave is even in r, and is held constant within that.
# From a quarter of a radius behind the shell on, interpolation at these many nodes is right to 1e-10.
_WAKE = 1.25
_NODES = 32


@storable("planar")
@dataclass(frozen=True)
class PlanarBasis(Basis):
    """The geometry, the root and the attributes are those of a `SplineBasis`. z is ignored."""

    cells: int
    causal: bool = False

    def combine_width(self, root: Tensor) -> int:
        return 4 * root.shape[-2]

    @property
    def has_functions(self) -> bool:
        return True

    def features(self, x: Tensor, geometry: Tensor, root: Tensor, rate: bool) -> Tensor:
        return self._splines(x, geometry, rate) @ root

    def summed_functions(self, x: Tensor, geometry: Tensor, factors: Tensor, row: Tensor, count: int) -> Tensor:
        splines = self._splines(x, geometry, rate=False) * factors[:, None]
        return splines.new_zeros(count, splines.shape[1]).index_add(0, row, splines)

    def _splines(self, x: Tensor, geometry: Tensor, rate: bool) -> Tensor:
        speed, extent, delay = geometry[..., 3:].unbind(-1)
        step = extent / self.cells
        squared = (x[..., :2] - geometry[..., :2]).square().sum(-1) / step.square()
        r = squared.clamp_min(_SMALLEST_RADIUS**2).sqrt()
        front = (x[..., 3] - delay) * (speed / step)
        is_alive = (front >= -AT_THE_START) | (not self.causal)
        # The wave that converges on the centre is the one that leaves it, mirrored in time.
        converging = self._passed(r, -front, is_alive, rate).flip(-1)
        leaving = self._passed(r, front, is_alive, rate)
        return (converging + leaving) * -(speed / step).unsqueeze(-1) if rate else converging - leaving

    def combine(self, x: Tensor, geometry: Tensor, root: Tensor, weights: Tensor, rate: bool) -> Tensor:
        return self.features(x, geometry, root @ weights, rate)

    def _passed(self, r: Tensor, front: Tensor, is_alive: Tensor, rate: bool) -> Tensor:
        """∫ B(front − r cosh θ) dθ for each B-spline B, or for its slope. Lengths are in cells."""
        is_wake = is_alive & (front - r > _WAKE * self.cells)
        is_shell = is_alive & (front - r > -self.cells) & ~is_wake
        result = r.new_zeros(*r.shape, 2 * self.cells + 3)
        for rows, integrals in ((is_shell, self._in_shell), (is_wake, self._in_wake)):
            if not r.is_cpu:  # finding the rows would make the device wait for the host
                harmless = front.where(rows, r + 2 * _WAKE * self.cells)
                result = result + integrals(r[..., None], harmless[..., None], rate) * rows[..., None]
            else:
                result[rows] = integrals(r[rows][:, None], front[rows][:, None], rate)
        return result

    def _in_wake(self, r: Tensor, front: Tensor, rate: bool) -> Tensor:
        """Far behind the front, dθ/dρ = 1 / √(ρ² − r²) is smooth across the waveform, and a few values of it serve."""
        nodes, weights = _product_rule(self.cells, r.device)
        ranges = front - nodes
        density = ((ranges - r) * (ranges + r)).rsqrt()
        return (-ranges * density**3 if rate else density) @ weights

    def _in_shell(self, r: Tensor, front: Tensor, rate: bool) -> Tensor:
        """By a Gauss rule in θ on each cell."""
        ranges = front - torch.arange(-self.cells, self.cells + 1, dtype=r.dtype, device=r.device)
        has_passed = ranges > r * (1 + 1e-14)
        angles = (ranges / r).where(has_passed, 2).acosh() * has_passed
        spans = -angles.diff()
        places, weights = r.new_tensor(gauss_legendre(3)).T
        offsets = ranges[..., :-1] - r * torch.addcmul(angles[..., 1:], spans, places.view(3, *[1] * r.dim())).cosh()
        squares = offsets.square()
        moments = [spans, *(torch.tensordot(weights, one, 1) * spans for one in (offsets, squares, squares * offsets))]
        if rate:
            moments = [torch.zeros_like(spans), moments[0], 2 * moments[1], 3 * moments[2]]
        pieces = torch.tensordot(cubics(r.device), torch.stack(moments), 1)
        first, *others = (pad(piece, (k, 3 - k)) for k, piece in enumerate(pieces))
        return sum(others, first)


@lru_cache(maxsize=32)
@torch.inference_mode(False)
def _product_rule(cells: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Chebyshev nodes in [−cells, cells], and the weights (nodes, splines) for a function times each spline."""
    nodes = chebyshev.chebpts1(_NODES)
    places, weights = np.array(gauss_legendre(6)).T
    s = (np.arange(-cells, cells)[:, None] + places).ravel()
    splines = BSpline(np.arange(-cells - 3, cells + 4), np.eye(2 * cells + 3), 3)(s)
    moments = (chebyshev.chebvander(s / cells, _NODES - 1).T * np.tile(weights, 2 * cells)) @ splines
    rule = np.linalg.solve(chebyshev.chebvander(nodes, _NODES - 1).T, moments)
    return torch.tensor(cells * nodes, device=device), torch.tensor(rule, device=device)


def in_plane(waves: FeatureMap) -> FeatureMap:
    """The 2D waves whose initial conditions are the same functions of r as those of these spherical ones."""
    basis = waves.basis
    assert isinstance(basis, SplineBasis) and basis.reach is None
    root = _inverse_abel(basis.cells, waves.root.device) @ waves.root / waves.geometry[..., 4:5]
    return FeatureMap(PlanarBasis(basis.cells, basis.causal), waves.geometry, root)


@lru_cache(maxsize=32)
@torch.inference_mode(False)
def _inverse_abel(cells: int, device: torch.device) -> Tensor:
    """From the coefficients of F to those of the waveform whose integral along z starts as F's wave does, for R = 1.

    The odd part of F is ρ u0 and the even part's slope is ρ v0 / c. So the new waveform at s is
    −∫ (s u0′ + F_even′) dρ / π√(ρ² − s²), for ρ from abs(s) to 1.
    """
    splines = BSpline(np.arange(-cells - 3, cells + 4) / cells, np.eye(2 * cells + 3), 3)
    knots = np.arange(cells + 1) / cells
    places, weights = np.array(gauss_legendre(4)).T
    even, odd = np.zeros((2, cells + 1, 2 * cells + 3))
    for index, s in enumerate(np.maximum(knots[:-1], 1e-3 / cells)):
        angles = np.arccosh(np.maximum(knots[index:] / s, 1))
        angles = np.concatenate([np.linspace(0, angles[1], 4)[:-1], angles[1:]])
        rho = s * np.cosh(angles[:-1, None] + np.diff(angles)[:, None] * places).ravel()
        measure = -(np.diff(angles)[:, None] * weights).ravel() / math.pi
        slope = measure @ splines(rho, 1)
        profile = measure / rho @ splines(rho, 1) - measure / rho**2 @ splines(rho)
        even[index] = (slope + slope[::-1]) / 2
        odd[index] = knots[index] * (profile - profile[::-1]) / 2
    values = np.vstack([(even - odd)[:0:-1], even + odd])
    return coefficients_through(cells, device) @ torch.tensor(values, device=device)
