"""The prior of the heights of blobs on a lattice, as a linear map from standard normal weights."""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Heights(NamedTuple):
    """How a root turns weights into the heights of m blobs.

    Without a `band`, the root is a matrix (m, m), or a column of independent standard deviations. With one, the
    heights are a corner of a stationary field on a larger torus (Dietrich and Newsam 1997), which is a sum of
    Hartley's waves cos + sin. The root is then one column: each blob's standard deviation, then each wave's
    amplitude, of which only the ratios count.

    Attributes:
        shape: That of the lattice.
        torus: The nodes around each axis.
        band: The most cycles around each axis that a wave has.
    """

    shape: tuple[int, ...]
    torus: tuple[int, ...] = ()
    band: tuple[int, ...] = ()

    @property
    def blobs(self) -> int:
        return math.prod(self.shape)

    @property
    def rank(self) -> int:
        return math.prod(2 * most + 1 for most in self.band) if self.band else self.blobs

    def forward(self, root: Tensor, weights: Tensor) -> Tensor:
        """Weights (..., rank, k) to heights (..., m, k), in the weights' dtype."""
        if not self.band:
            return root.to(weights) * weights if root.shape[-1] == 1 else root.to(weights) @ weights
        deviations, amplitudes = self._parts(root, weights)
        return deviations * self._transformed(amplitudes * weights, is_adjoint=False)

    def adjoint(self, root: Tensor, heights: Tensor) -> Tensor:
        if not self.band:
            return root.to(heights) * heights if root.shape[-1] == 1 else root.mT.to(heights) @ heights
        deviations, amplitudes = self._parts(root, heights)
        return amplitudes * self._transformed(deviations * heights, is_adjoint=True)

    def _parts(self, root: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
        deviations, amplitudes = root.split([self.blobs, self.rank], dim=-2)
        return deviations.to(like), (amplitudes / amplitudes.norm(dim=-2, keepdim=True)).to(like)

    def _transformed(self, columns: Tensor, is_adjoint: bool) -> Tensor:
        """One axis at a time. Each product moves its axis from the front to the back."""
        others = (*columns.shape[:-2], columns.shape[-1])
        waves = columns.movedim(-2, 0)
        waves = torch.complex(waves, -waves)  # the real part of (1 − i) exp(iθ) is cos θ + sin θ
        for nodes, period, most in zip(self.shape, self.torus, self.band, strict=True):
            turns = torch.arange(nodes, device=waves.device)[:, None] * torch.arange(
                -most, most + 1, device=waves.device
            )
            phases = (turns % period).to(columns) * (2 * math.pi / period)
            table = torch.complex(phases.cos(), phases.sin())
            table = table if is_adjoint else table.T
            waves = waves.reshape(len(table), waves.numel() // len(table)).T @ table
        return waves.real.reshape(*others, self.rank if is_adjoint else self.blobs).mT
