"""Where a moving source was."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._storable import storable
from ..operators.bases.moving import along


@storable("source path")
@dataclass(frozen=True)
class SourcePath:
    """A source's places at even times of emission.

    Attributes:
        times: (K,).
        mean: (K, 3).
        stddev: That of each coordinate, (K, 3).
    """

    times: Tensor
    mean: Tensor
    stddev: Tensor

    def at(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation at any times (p,). Beyond its ends the source may have turned any way."""
        instants = times.to(self.times)[:, None]
        step = self.times[1] - self.times[0]
        mean = along(self.mean - self.mean[0], (instants - self.times[0]) / step)[0] + self.mean[0]
        within = instants.clamp(self.times[0], self.times[-1])
        stddev = along(self.stddev, (within - self.times[0]) / step)[0].abs()
        pace = self.mean.diff(dim=0).norm(dim=1).mean() / step
        return mean.to(times), torch.hypot(stddev, pace * (instants - within) / 2).to(times)
