"""Waves as sensors with an impulse response record them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..._storable import storable
from ..features import Basis, Design, FeatureMap
from ..splines.basis import SplineBasis, coefficients_through, cubics
from .planar import PlanarBasis

Pair = tuple[Tensor | Sequence[float], Tensor | Sequence[float]]
"""Lags and taps."""

_FEW_TAPS = 8  # up to so many are summed one by one
_MOST_CELLS = 384
_COARSEST = 1.5  # a filtered waveform's cells, over the waveform's own
_FINER = 4  # the factor on their number, where the filter keeps little but the ripple between knots


@storable("response")
@dataclass(frozen=True)
class ResponseBasis(Basis):
    """The sum over k of taps[k] × the waves of `inner` at t − lags[k]."""

    inner: Basis
    lags: tuple[float, ...]
    taps: tuple[float, ...]

    def rank(self, root: Tensor) -> int:
        return self.inner.rank(root)

    def size(self, root: Tensor) -> int:
        return self.inner.size(root)

    @property
    def has_fast_products(self) -> bool:
        return self._folded is not None and self._folded.has_fast_products

    def design(self, x: Tensor, geometry: Tensor, root: Tensor, is_precise: bool) -> Design:
        assert self._folded is not None
        return self._folded.design(x, geometry, root, is_precise)

    @property
    def _folded(self) -> Basis | None:
        return self.inner.with_response(self.lags, self.taps)

    def combine_width(self, root: Tensor) -> int:
        if self._folded is not None:
            return self._folded.combine_width(root)
        return (8 if self._spline(root) else len(self.lags)) * (self.inner.combine_width(root) + 4)

    def features(self, x: Tensor, geometry: Tensor, root: Tensor, rate: bool) -> Tensor:
        if self._folded is not None:
            return self._folded.features(x, geometry, root, rate)
        spline = self._spline(x, geometry, root)
        if spline is None:
            return self._summed(x, lambda early: self.inner.features(early, geometry, root, rate))
        speed, extent = geometry[0, 3:5].tolist()
        needed = spline.cells * (1 + speed * (max(self.lags) - min(self.lags)) / 2 / extent)
        if needed > _COARSEST * _MOST_CELLS:
            earliest, latest = (half.features(x, geometry, root, rate) for half in self._halves())
            return earliest + latest
        if self._passes_mostly_ripple(extent / spline.cells / speed):
            needed *= _FINER
        waves = self._filtered(spline, geometry, root, needed)
        features = waves.basis.features(x, waves.geometry, waves.root, rate)
        if not spline.causal:
            return features
        # The filtered wave also runs backwards. Rows that read both sides of the start need the sum itself.
        since = x[:, 3] - geometry[0, 5]
        is_near = (x[:, :2] - geometry[0, :2]).norm(dim=1) < geometry[0, 4] + geometry[0, 3] * (since - min(self.lags))
        rows = ((since < max(self.lags)) & (since >= min(self.lags)) & is_near).nonzero()[:, 0]
        features = features * (since >= max(self.lags))[:, None]
        if not len(rows):
            return features
        each = spline.features(torch.cat([earlier(x[rows], lag) for lag in self.lags]), geometry, root, rate)
        summed = torch.tensordot(x.new_tensor(self.taps), each.unflatten(0, (-1, len(rows))), 1)
        return features.index_copy(0, rows, summed)

    @property
    def has_functions(self) -> bool:
        return isinstance(self.inner, SplineBasis) and len(self.lags) <= _FEW_TAPS

    def summed_functions(self, x: Tensor, geometry: Tensor, factors: Tensor, row: Tensor, count: int) -> Tensor:
        early = torch.cat([earlier(x, lag) for lag in self.lags])
        factors = torch.cat([tap * factors for tap in self.taps])
        return self.inner.summed_functions(early, geometry, factors, row.repeat(len(self.lags)), count)

    def slopes(self, x: Tensor, direction: Tensor, geometry: Tensor, root: Tensor) -> Tensor:
        return self._summed(x, lambda early: self.inner.slopes(early, direction, geometry, root))

    def combine(self, x: Tensor, geometry: Tensor, root: Tensor, weights: Tensor, rate: bool) -> Tensor:
        if self._folded is not None:
            return self._folded.combine(x, geometry, root, weights, rate)
        if self._spline(x, geometry, root, weights):
            return self.features(x, geometry, root @ weights, rate)
        # One call for all lags lets the inner basis share its work among them.
        early = torch.cat([earlier(x, lag) for lag in self.lags], dim=-2)
        waves = self.inner.combine(early, geometry, root, weights, rate).unflatten(-2, (len(self.lags), x.shape[-2]))
        return waves.movedim(-3, -1) @ x.new_tensor(self.taps)

    def _spline(self, *tensors: Tensor) -> SplineBasis | PlanarBasis | None:
        """The inner basis, if filtering its waveform once is the faster way."""
        inner = self.inner
        # A tap costs a planar wave a whole pass over its waveform.
        few = 2 if isinstance(inner, PlanarBasis) else _FEW_TAPS
        is_worth_it = len(self.lags) > few and all(one.dim() == 2 for one in tensors)
        if isinstance(inner, PlanarBasis) or (isinstance(inner, SplineBasis) and inner.reach is None):
            return inner if is_worth_it else None
        return None

    def _passes_mostly_ripple(self, step: float) -> bool:
        """Whether it passes far less of the periods of eight cells or more than of others. A cell lasts `step`."""
        frequencies = np.arange(129) / 128 / step
        gains = np.abs(np.exp(2j * math.pi * np.outer(frequencies, self.lags)) @ self.taps)
        return bool(gains[:17].max() < gains.max() / 4)

    def _halves(self) -> list["ResponseBasis"]:
        pairs = sorted(zip(self.lags, self.taps, strict=True))
        middle = len(self.lags) // 2
        return [ResponseBasis(self.inner, *zip(*half, strict=True)) for half in (pairs[:middle], pairs[middle:])]

    def _filtered(self, spline: SplineBasis | PlanarBasis, geometry: Tensor, root: Tensor, needed: float) -> FeatureMap:
        """The waves whose waveform is the filtered one, interpolated on about `needed` cells on each side."""
        speed, extent, delay = geometry[0, 3:]
        middle = (max(self.lags) + min(self.lags)) / 2
        half = (max(self.lags) - min(self.lags)) / 2
        wider = extent + speed * half
        cells = min(16 * math.ceil(needed / 16), _MOST_CELLS)
        knots = torch.linspace(-1, 1, 2 * cells + 1, dtype=root.dtype, device=root.device)[:, None] * wider
        places = (knots - speed * (root.new_tensor(self.lags) - middle)) * (spline.cells / extent) + spline.cells
        cell = places.detach().floor().clamp(0, 2 * spline.cells - 1)
        u = places - cell
        taps = root.new_tensor(self.taps) * ((places >= 0) & (places <= 2 * spline.cells))
        values = torch.stack([taps, taps * u, taps * u * u, taps * u * u * u], dim=-1) @ cubics(root.device).T
        index = cell.long()[..., None] + torch.arange(4, device=root.device)
        at_knots = root.new_zeros(len(knots), len(root)).scatter_add(1, index.flatten(1), values.flatten(1)) @ root
        moved = torch.cat([geometry[0, :4], torch.stack([wider, delay + middle])])[None]
        coefficients = coefficients_through(cells, root.device) @ at_knots
        return FeatureMap(type(spline)(cells), moved, coefficients)

    def _summed(self, x: Tensor, wave: Callable[[Tensor], Tensor]) -> Tensor:
        total = self.taps[0] * wave(earlier(x, self.lags[0]))
        for lag, tap in zip(self.lags[1:], self.taps[1:], strict=True):
            total = total + tap * wave(earlier(x, lag))
        return total


def through_response(waves: FeatureMap, response: Pair | None) -> FeatureMap:
    """The same weights' waves as they are recorded."""
    if response is None:
        return waves
    pairs = zip(*(part.tolist() if isinstance(part, Tensor) else part for part in response), strict=True)
    lags, taps = zip(*(pair for pair in pairs if pair[1]), strict=True)
    # Filtering commutes with mirroring, and inside it the waveform is filtered once for all images.
    return replace(waves, basis=waves.basis.inside_mirrors(lambda basis: ResponseBasis(basis, lags, taps)))


def without_response(waves: FeatureMap) -> FeatureMap:
    basis = waves.basis.inside_mirrors(lambda basis: basis.inner if isinstance(basis, ResponseBasis) else basis)
    return replace(waves, basis=basis)


def earlier(x: Tensor, lag: float) -> Tensor:
    return torch.cat([x[..., :3], x[..., 3:4] - lag, x[..., 4:]], dim=-1)
