"""The sums over rows with each sensor's offset and hum integrated out.

With B the lines' basis, V the prior variances of their coefficients and P the precision of the noise, the background
has the precision P − PB D⁻¹ BᵀP, where D = V⁻¹ + BᵀPB has one small block for each sensor (Woodbury's identity).
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..operators.bases.sensors import line_basis
from ..operators.chunking import chunk_rows, slices
from ..operators.features import Maps, dense_features
from ..operators.statistics import Statistics
from .background.lines import Lines
from .recording import Recording
from .scene import Scene


@dataclass(frozen=True)
class LineSums:
    """The sources' weights and the lines, solved together.

    Attributes:
        statistics: Those of the weights alone.
        lines: With the posterior mean of their coefficients. None if the scene has none.
    """

    statistics: Statistics
    lines: Lines | None

    @classmethod
    @torch.no_grad()
    def of(cls, recording: Recording, scene: Scene, maps: Maps | None = None) -> "LineSums":
        maps = maps or scene.maps(recording.device)
        # These are sums of what the present coefficients leave, so that large offsets cost no digits.
        sums = recording.statistics(scene, maps)
        lines = scene.background.lines
        if lines is None:
            return cls(sums, None)
        overlap, normal, pull = _products(recording, scene, maps, lines)
        deviations = lines.variances.sqrt()
        present = (lines.coefficients / deviations)[..., None]
        identity = torch.eye(len(deviations), dtype=normal.dtype, device=normal.device)
        factor = torch.linalg.cholesky(deviations[:, None] * normal * deviations + identity)
        overlap = torch.linalg.solve_triangular(factor, deviations[:, None] * overlap, upper=False)
        pull = torch.linalg.solve_triangular(factor, deviations[:, None] * pull - present, upper=False)

        features = overlap.flatten(0, 1)
        values = pull.flatten(0, 1)
        marginal = Statistics(
            sums.gram - features.T @ features,
            sums.projection - features.T @ values,
            sums.energy + present.square().sum() - values.square().sum(),
            sums.log_precision - 2 * factor.diagonal(dim1=1, dim2=2).log().sum(),
            sums.count,
        )
        step = torch.linalg.solve_triangular(factor.mT, pull - overlap @ marginal.mean, upper=True)[..., 0]
        return cls(marginal, replace(lines, coefficients=lines.coefficients + deviations * step))


def _products(recording: Recording, scene: Scene, maps: Maps, lines: Lines) -> tuple[Tensor, ...]:
    """For each sensor BᵀPΦ, BᵀPB and BᵀPy, where Φ includes the gain."""
    rank = sum(one.rank for one in maps)
    size = lines.coefficients.shape[1]
    gains = scene.sensor_gains(recording.counts)
    shifts = scene.sensors.shifts
    totals = gains.new_zeros(len(gains), size, rank + size + 1)
    width = totals[0].numel() + sum(one.root.shape[-2] for one in maps)
    for rows in slices(len(recording.data), chunk_rows(width, recording.device)):
        inputs, values, index = recording.read(scene, rows)
        times = inputs[:, 3] if shifts is None else inputs[:, 3] - shifts[index, 3]
        basis = line_basis(times - lines.origin, lines.frequencies)
        precision = scene.background.precision(rows, index)
        weighted = basis if precision is None else basis * precision[:, None]
        columns = torch.column_stack([dense_features(maps, inputs) * gains[index, None], basis, values])
        totals.index_add_(0, index, weighted[:, :, None] * columns[:, None])
    return (recording.total(totals) / scene.noise**2).split([rank, size, 1], dim=2)
