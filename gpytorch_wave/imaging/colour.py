"""The spectrum of the noise in an image's traces. In tissue most of it is sound that no image explains."""

import math

import torch
from torch import Tensor

from .rows import Rows

_LONGEST = 4096  # samples
_BANDS = 20
_FEWEST = 6  # cosines in a band


class Cosines:
    """The discrete cosine transform of each trace, in which stationary noise is nearly independent.

    Attributes:
        band: The band of each cosine, (T,).
    """

    def __init__(self, rows: Rows) -> None:
        count = len(rows.times)
        steps = torch.arange(count, dtype=torch.float64, device=rows.times.device)
        matrix = torch.cos(math.pi / count * steps[:, None] * (steps + 0.5))
        self._matrix = torch.nn.functional.normalize(matrix, dim=1).float()
        first = (steps // _FEWEST * _FEWEST).clamp_max(count - _FEWEST)
        self.band = (_BANDS * (first / count).sqrt()).long().unique(return_inverse=True)[1]

    @classmethod
    def of(cls, rows: Rows) -> "Cosines | None":
        """None unless the rows are whole traces on one even grid."""
        count = len(rows.times)
        is_even = bool(((rows.times.diff() - rows.step).abs() < 0.01 * rows.step).all())
        is_whole = len(rows) == count * len(rows.sensors) and rows.time[:count].equal(rows.times)
        return cls(rows) if is_even and is_whole and 4 * _FEWEST <= count <= _LONGEST else None

    def power(self, values: Tensor, sensors: Tensor) -> Tensor:
        """That of the `values` (n, 1) in each band, at a mean one of the chosen `sensors`."""
        each = (values.view(len(sensors), -1)[sensors] @ self._matrix.T).square().mean(0).double()
        return self.band.bincount(each) / self.band.bincount()

    def filter(self, gains: Tensor) -> Tensor:
        """The symmetric matrix (T, T) with these gains at the middles of the bands."""
        return self._matrix.T @ (self.between(gains).float()[:, None] * self._matrix)

    def between(self, values: Tensor) -> Tensor:
        """Positive values for each band, interpolated to each cosine."""
        steps = torch.arange(len(self.band), dtype=values.dtype, device=values.device)
        middles = self.band.bincount(steps) / self.band.bincount()
        upper = torch.searchsorted(middles, steps).clamp(1, len(middles) - 1)
        share = ((steps - middles[upper - 1]) / (middles[upper] - middles[upper - 1])).clamp(0, 1)
        return torch.lerp(values.log()[upper - 1], values.log()[upper], share).exp()


def filtered(matrix: Tensor | None, values: Tensor) -> Tensor:
    """Rows (n, k) with each trace multiplied by the matrix, if there is one."""
    if matrix is None:
        return values
    traces = values.T.reshape(-1, len(matrix)) @ matrix
    return traces.view(values.shape[1], -1).T
