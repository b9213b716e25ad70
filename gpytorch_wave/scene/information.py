"""How sharply the data fix the speed, the delay, the centres and the medium, with the profiles integrated out."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..operators.features import FeatureMap
from ..operators.statistics import Statistics, statistics
from .recording import Recording
from .scene import Scene


@dataclass(frozen=True)
class Information:
    """A linearisation in the parameters θ that `Scene.geometric` lists.

    A source that is farther away and louder gives nearly the same traces. Its prior amplitude must not
    tell the two apart, so the amplitudes are integrated out as well.

    Attributes:
        joint: The Gauss-Newton curvature of the negative log marginal likelihood in θ and the log amplitudes.
        matrix: The same in θ alone.
        drift: The derivative of the weights' posterior mean in θ, (rank, p).
    """

    maps: list[FeatureMap]
    statistics: Statistics
    joint: Tensor
    matrix: Tensor
    drift: Tensor


@torch.no_grad()
def information(recording: Recording, scene: Scene) -> Information:
    maps = scene.maps(recording.device)
    sums = recording.statistics(scene, maps)
    size = len(scene.geometric())
    each_source = torch.block_diag(*sums.mean.split([one.rank for one in maps]))
    direct = sums.gram.new_zeros(size, size)
    overlap = sums.gram.new_zeros(len(sums.mean), size)
    for (x, _, precision), _ in recording.pieces(scene, maps, 2**16):
        jacobian = scene.jacobian(maps, sums.mean, x)
        direct.addmm_(jacobian.T, jacobian if precision is None else jacobian * precision)
        overlap += statistics(maps, x, jacobian, precision).projection
    variance = scene.noise**2
    overlap = recording.total(overlap) / variance
    drift = -torch.cholesky_solve(overlap, sums.factor)
    alone = recording.total(direct) / variance + overlap.T @ drift
    # Scaling a source moves the field along its own features, so those columns need no pass over the rows.
    kept = torch.cholesky_solve(each_source, sums.factor)
    cross = overlap.T @ kept
    scaling = each_source.T @ (each_source - kept)
    scaling = scaling + 1e-6 * torch.eye(len(maps), dtype=scaling.dtype, device=scaling.device)
    joint = torch.cat([torch.cat([alone, cross], dim=1), torch.cat([cross.T, scaling], dim=1)])
    follow = -torch.linalg.solve(scaling, cross.T)
    matrix = alone + cross @ follow
    return Information(maps, sums, (joint + joint.T) / 2, (matrix + matrix.T) / 2, drift + kept @ follow)
