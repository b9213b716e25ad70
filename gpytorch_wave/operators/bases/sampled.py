"""Outgoing waves whose signal is held as samples: w = s(t − r/c) / r."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._storable import storable
from ..features import Basis

REACH = 16  # samples on each side; the interpolation holds up to 0.8 of the Nyquist frequency


@storable("sampled")
@dataclass(frozen=True)
class SampledBasis(Basis):
    """A windowed sinc for each of `count` samples. Beyond its ends the signal stays at its last value.

    The geometry is x, y, z, c, the step and the time of the first sample. The root is one common factor, (1, 1).
    """

    count: int

    def rank(self, root: Tensor) -> int:
        return self.count

    def combine_width(self, root: Tensor) -> int:
        return 8 * REACH

    def features(self, x: Tensor, geometry: Tensor, root: Tensor, rate: bool) -> Tensor:
        index, taps = self._read(x, geometry, rate)
        return taps.new_zeros(*taps.shape[:-1], self.count).scatter_add(-1, index, taps * root)

    def combine(self, x: Tensor, geometry: Tensor, root: Tensor, weights: Tensor, rate: bool) -> Tensor:
        index, taps = self._read(x, geometry, rate)
        return (taps.unsqueeze(-2) @ weights[index]).squeeze(-2) * root

    def emitted(self, times: Tensor, geometry: Tensor, root: Tensor, weights: Tensor) -> Tensor:
        index, taps = self._taps((times[:, None] - geometry[0, 5]) / geometry[0, 4], False)
        return (taps.unsqueeze(-2) @ weights[index]).squeeze(-2) * root

    def _read(self, x: Tensor, geometry: Tensor, rate: bool) -> tuple[Tensor, Tensor]:
        speed, step, start = geometry[0, 3:]
        # Within half a sample's travel, the point source is held at a finite size.
        r = (x[..., :3] - geometry[0, :3]).square().sum(-1, keepdim=True).clamp_min((speed * step / 2) ** 2).sqrt()
        index, taps = self._taps((x[..., 3:] - start - r / speed) / step, rate)
        return index, taps / (r * step if rate else r)

    def _taps(self, places: Tensor, rate: bool) -> tuple[Tensor, Tensor]:
        places = places.clamp(-REACH, self.count + REACH)
        index = places.detach().floor().long() + torch.arange(1 - REACH, 1 + REACH, device=places.device)
        angle = math.pi * (places - index)
        is_small = angle.abs() < 1e-2
        safe = angle.masked_fill(is_small, 1)
        squared = angle.square()
        sinc = torch.where(is_small, 1 - squared / 6 * (1 - squared / 20), safe.sin() / safe)
        cosine = (angle / (2 * REACH)).cos()
        if rate:
            slope = torch.where(is_small, angle / -3 * (1 - squared / 10), (safe.cos() - sinc) / safe)
            sinc = math.pi * (slope - 2 / REACH * sinc * (angle / (2 * REACH)).tan())
        return index.clamp(0, self.count - 1), sinc * cosine.square().square()
