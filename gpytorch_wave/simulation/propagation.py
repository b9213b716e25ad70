"""The time loop, as a linear map from the initial state to what is recorded, and its transpose.

The map is linear and its coefficients are constants, so the backward pass is the transposed loop. It
needs no field of the forward pass, which makes it cheaper than any schedule of checkpoints.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from .stepping import EagerStepper
from .walls import apply_adjoint_walls, blank_memory


@dataclass(frozen=True, eq=False)
class Propagator:
    """Maps u0 and Δt·v0 on the nodes to traces (levels, q) and frames (k, nx, ny, nz).

    Attributes:
        stepper: Advances the field.
        level_count: The number of time levels, t = 0 included; at least two.
        sensor_nodes: Flat indices, shape (q, m), of the nodes that each sensor reads.
        sensor_weights: Their weights.
        frame_levels: Shape (k, j), the time levels that are summed into each frame.
        frame_weights: Their weights.
        progress: Whether to show a bar; None shows one on a terminal.
    """

    stepper: EagerStepper
    level_count: int
    sensor_nodes: Tensor
    sensor_weights: Tensor
    frame_levels: Tensor
    frame_weights: Tensor
    progress: bool | None

    def __call__(self, position: Tensor, kick: Tensor) -> tuple[Tensor, Tensor]:
        return _LinearMap.apply(self, False, position, kick)

    def forward(self, position: Tensor, kick: Tensor) -> tuple[Tensor, Tensor]:
        stepper = self.stepper
        grid = self.stepper.grid
        shares = self._frame_shares()
        current = stepper.new_field()
        previous = stepper.new_field()
        close = stepper.new_walls(current, previous)
        traces = current.new_empty(self.level_count, len(self.sensor_nodes))
        frames = current.new_zeros(len(self.frame_levels), *grid.shape)
        grid.inside(current).copy_(position)
        grid.inside(previous).sub_(kick, alpha=2)
        for level in self._bar(range(self.level_count), "simulating"):
            if level > 0:
                stepper.leap(current, previous)
                current, previous = previous, current
            if level == 1:
                # Half a leap from -2Δt·v0 is the Taylor start u0 + Δt·v0 + ½(cΔt)²·Δu0.
                current.mul_(0.5)
            close(current)
            torch.sum(current.take(self.sensor_nodes) * self.sensor_weights, dim=1, out=traces[level])
            for frame, weight in shares[level]:
                frames[frame].add_(grid.inside(current), alpha=weight)
        return traces, frames

    def transpose(self, traces: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        stepper = self.stepper
        grid = self.stepper.grid
        shares = self._frame_shares()
        current = stepper.new_field()
        later = stepper.new_field()
        memory = blank_memory(current.view(grid.padded_shape), stepper.filters)
        for level in self._bar(range(self.level_count - 1, -1, -1), "differentiating"):
            stepper.leap(current, later)
            current, later = later, current
            block = current.view(grid.padded_shape)
            later_block = later.view(grid.padded_shape)
            # The stencil is its own transpose, but a leap does not reach the first and last planes.
            block[0] = stepper.scale * later_block[1]
            block[-1] = stepper.scale * later_block[-2]
            injected = traces[level, :, None] * self.sensor_weights
            current.index_add_(0, self.sensor_nodes.flatten(), injected.flatten())
            for frame, weight in shares[level]:
                grid.inside(current).add_(frames[frame], alpha=weight)
            apply_adjoint_walls(block, stepper.filters, memory)
            if level == 1:
                current.mul_(0.5)
        return grid.inside(current).contiguous(), 2 * grid.inside(later)

    def _frame_shares(self) -> dict[int, list[tuple[int, float]]]:
        shares = defaultdict(list)
        for frame, levels in enumerate(self.frame_levels.tolist()):
            for level, weight in zip(levels, self.frame_weights[frame].tolist(), strict=True):
                shares[level].append((frame, weight))
        return shares

    def _bar(self, levels: range, label: str) -> Iterable[int]:
        disable = None if self.progress is None else not self.progress
        return tqdm(levels, desc=label, unit="step", disable=disable, leave=False, delay=0 if self.progress else 1)


class _LinearMap(torch.autograd.Function):
    """A propagator or its transpose. Each is the other's backward pass, to any order of derivative."""

    @staticmethod
    def forward(ctx: Any, propagator: Propagator, transposed: bool, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        ctx.propagator = propagator
        ctx.transposed = transposed
        with torch.autocast(inputs[0].device.type, enabled=False):
            return (propagator.transpose if transposed else propagator.forward)(*inputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *_LinearMap.apply(ctx.propagator, not ctx.transposed, *gradients)
