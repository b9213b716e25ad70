"""What belongs to single sensors: their errors, and their offsets and hum."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from ..features import Basis, FeatureMap

_SAME_PLACE = 1e-6  # of the array's size
_COLUMNS = 8  # of a table of sensors: x, y, z, the gain, and what to add to x, y, z and t


def which_sensor(x: Tensor, positions: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's nearest sensor, and whether the row is at it; both (..., n, 1)."""
    with torch.no_grad():
        distances, index = torch.cdist(x[..., :3], positions, p=math.inf).min(-1, keepdim=True)
        size = (positions.amax(-2) - positions.amin(-2)).amax(-1)[..., None, None]
        # Far from the origin, float32 moves a small array by more than that.
        own = positions.expand(*index.shape[:-2], -1, -1).gather(-2, index.expand(*index.shape[:-1], 3))
        is_rounded = ((x[..., :3] == own.float()) | (x[..., :3].float() == own)).all(-1, keepdim=True)
        return index, (distances <= _SAME_PLACE * size) | is_rounded


def as_recorded(x: Tensor, table: Tensor) -> tuple[Tensor, Tensor]:
    """Where and when each row really reads the field, and with what gain. Rows at no sensor stay as they are."""
    index, is_at = which_sensor(x, table[..., :3])
    own = table.expand(*index.shape[:-2], -1, -1).gather(-2, index.expand(*index.shape[:-1], _COLUMNS))
    return x + functional.pad(own[..., 4:] * is_at, (0, x.shape[-1] - 4)), own[..., 3:4].where(is_at, 1)


@dataclass(frozen=True)
class SensedBasis(Basis):
    """The waves of `inner` through imperfect sensors. The geometry has `rows` rows of its own, and then the table."""

    inner: Basis
    rows: int
    sensors: int

    @classmethod
    def wrap(cls, one: FeatureMap, table: Tensor) -> FeatureMap:
        rows, columns = one.geometry.shape[-2:]
        flat = table.flatten(-2)
        lines = functional.pad(flat, (0, -flat.shape[-1] % (columns - 1))).unflatten(-1, (-1, columns - 1))
        folded = functional.pad(lines, (0, 1))  # the last column is for the start time
        batch = torch.broadcast_shapes(one.geometry.shape[:-2], table.shape[:-2])
        geometry = torch.cat([part.expand(*batch, -1, -1) for part in (one.geometry, folded)], -2)
        return FeatureMap(cls(one.basis, rows, table.shape[-2]), geometry, one.root)

    def rank(self, root: Tensor) -> int:
        return self.inner.rank(root)

    def feature_width(self, root: Tensor) -> int:
        return super().feature_width(root) + self.sensors

    def features(self, x: Tensor, geometry: Tensor, root: Tensor, rate: bool) -> Tensor:
        x, gains = as_recorded(x, self._table(geometry))
        return gains * self.inner.features(x, geometry[..., : self.rows, :], root, rate)

    def slopes(self, x: Tensor, direction: Tensor, geometry: Tensor, root: Tensor) -> Tensor:
        x, gains = as_recorded(x, self._table(geometry))
        return gains * self.inner.slopes(x, direction, geometry[..., : self.rows, :], root)

    def _table(self, geometry: Tensor) -> Tensor:
        flat = geometry[..., self.rows :, :-1].flatten(-2)[..., : _COLUMNS * self.sensors]
        return flat.unflatten(-1, (self.sensors, _COLUMNS))


def line_basis(times: Tensor, frequencies: Tensor, rate: bool = False) -> Tensor:
    """One, each cosine and each sine at `times` (...), or their derivatives in time: (..., 1 + 2L)."""
    angular = 2 * math.pi * frequencies
    phases = times[..., None] * angular
    if rate:
        return torch.cat([torch.zeros_like(phases.sum(-1, True)), -angular * phases.sin(), angular * phases.cos()], -1)
    return torch.cat([torch.ones_like(phases.sum(-1, True)), phases.cos(), phases.sin()], -1)


@dataclass(frozen=True)
class HumBasis(Basis):
    """For each sensor a constant, and a cosine and a sine at each frequency.

    The geometry has a row for each sensor: x, y, z, the frequencies and the time of zero phase. The root is (1, 1).
    """

    sensors: int
    lines: int

    def rank(self, root: Tensor) -> int:
        return self.sensors * (1 + 2 * self.lines)

    def features(self, x: Tensor, geometry: Tensor, root: Tensor, rate: bool) -> Tensor:
        index, is_at = which_sensor(x, geometry[..., :3])
        waves = line_basis(x[..., 3] - geometry[..., :1, -1], geometry[..., :1, 3:-1], rate)
        is_own = (index == torch.arange(self.sensors, device=x.device)) & is_at
        return (is_own.unsqueeze(-1) * waves.unsqueeze(-2)).flatten(-2) * root

    def slopes(self, x: Tensor, direction: Tensor, geometry: Tensor, root: Tensor) -> Tensor:
        return torch.zeros_like(self.features(x, geometry, root, False))
