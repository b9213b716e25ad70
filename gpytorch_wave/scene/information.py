"""How sharply the data fix the speed, the delay and the centres, with the profiles integrated out."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..operators.features import FeatureMap, Maps, combine
from ..operators.statistics import Statistics, statistics
from .hypothesis import Hypothesis
from .recording import Recording


@dataclass(frozen=True)
class Information:
    """A linearisation in the parameters θ that `Hypothesis.geometric` lists.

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


def field_jacobian(maps: Maps, weights: Tensor, x: Tensor, delay: float, fixed_in_time: bool = False) -> Tensor:
    """The derivative of the field at `x` in log speed, delay and each centre.

    The waveforms are held fixed in space or, as in `Hypothesis.vector`, `fixed_in_time`.
    """
    gradients = []
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        for one, block in zip(maps, weights.split([one.rank for one in maps]), strict=True):
            gradients.append(torch.autograd.grad(combine([one], x, block).sum(), x)[0])
    x, rate = x.detach(), torch.stack(gradients).sum(0)[:, 3:]
    # Moving a centre is moving the sensors the other way. A faster wave is a faster clock, or nearer sensors.
    slopes = [-gradient[:, :3] for gradient in gradients]
    if fixed_in_time:
        pairs = zip(slopes, maps, strict=True)
        by_speed = torch.cat([slope * (x[:, :3] - one.geometry[:, :3]) for slope, one in pairs], 1).sum(1, True)
    else:
        by_speed = rate * (x[:, 3:] - delay)
    return torch.cat([by_speed, -rate, *slopes], dim=1)


@torch.no_grad()
def information(recording: Recording, hypothesis: Hypothesis) -> Information:
    maps = hypothesis.maps(recording.device)
    sums = recording.statistics(hypothesis, maps)
    size = len(hypothesis.geometric())
    each_source = torch.block_diag(*sums.mean.split([one.rank for one in maps]))
    direct, overlap = sums.gram.new_zeros(size, size), sums.gram.new_zeros(len(sums.mean), size)
    for (x, _, precision), _ in recording.pieces(hypothesis.calibration, maps, 2**16):
        jacobian = field_jacobian(maps, sums.mean, x, hypothesis.delay, fixed_in_time=True)
        direct.addmm_(jacobian.T, jacobian if precision is None else jacobian * precision)
        overlap += statistics(maps, x, jacobian, precision).projection
    variance = hypothesis.noise**2
    overlap = recording.total(overlap) / variance
    drift = -torch.cholesky_solve(overlap, sums.factor)
    alone = recording.total(direct) / variance + overlap.T @ drift
    # Scaling a source moves the field along its own features, so those columns need no pass over the rows.
    kept = torch.cholesky_solve(each_source, sums.factor)
    cross, scaling = overlap.T @ kept, each_source.T @ (each_source - kept)
    scaling = scaling + 1e-6 * torch.eye(len(maps), dtype=scaling.dtype, device=scaling.device)
    joint = torch.cat([torch.cat([alone, cross], dim=1), torch.cat([cross.T, scaling], dim=1)])
    follow = -torch.linalg.solve(scaling, cross.T)
    matrix = alone + cross @ follow
    return Information(maps, sums, (joint + joint.T) / 2, (matrix + matrix.T) / 2, drift + kept @ follow)
