"""Waves as sensors with an impulse response record them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._storable import storable
from ..features import Basis, FeatureMap


@storable("response")
@dataclass(frozen=True)
class ResponseBasis(Basis):
    """The sum over k of taps[k] × the waves of `inner` at t − lags[k]."""

    inner: Basis
    lags: tuple[float, ...]
    taps: tuple[float, ...]

    def rank(self, root: Tensor) -> int:
        return self.inner.rank(root)

    def combine_width(self, root: Tensor) -> int:
        return len(self.lags) * (self.inner.combine_width(root) + 4)

    def features(self, x: Tensor, geometry: Tensor, root: Tensor, rate: bool) -> Tensor:
        return self._summed(x, lambda early: self.inner.features(early, geometry, root, rate))

    def slopes(self, x: Tensor, direction: Tensor, geometry: Tensor, root: Tensor) -> Tensor:
        return self._summed(x, lambda early: self.inner.slopes(early, direction, geometry, root))

    def combine(self, x: Tensor, geometry: Tensor, root: Tensor, weights: Tensor, rate: bool) -> Tensor:
        # One call for all lags lets the inner basis share its work among them.
        early = torch.cat([_earlier(x, lag) for lag in self.lags], dim=-2)
        waves = self.inner.combine(early, geometry, root, weights, rate).unflatten(-2, (len(self.lags), x.shape[-2]))
        return waves.movedim(-3, -1) @ x.new_tensor(self.taps)

    def _summed(self, x: Tensor, wave: Callable[[Tensor], Tensor]) -> Tensor:
        total = self.taps[0] * wave(_earlier(x, self.lags[0]))
        for lag, tap in zip(self.lags[1:], self.taps[1:], strict=True):
            total = total + tap * wave(_earlier(x, lag))
        return total


def through_response(waves: FeatureMap, response: tuple[Tensor, Tensor] | None) -> FeatureMap:
    """The same weights' waves as they are recorded."""
    if response is None:
        return waves
    lags, taps = (tuple(part[response[1] != 0].tolist()) for part in response)
    return replace(waves, basis=ResponseBasis(waves.basis, lags, taps))


def _earlier(x: Tensor, lag: float) -> Tensor:
    return torch.cat([x[..., :3], x[..., 3:4] - lag, x[..., 4:]], dim=-1)
