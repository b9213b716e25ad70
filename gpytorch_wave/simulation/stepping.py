"""One step of the seven-point leapfrog scheme, in place: with plain tensor operations, or compiled."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from .grid import Grid
from .walls import apply_walls, blank_memory, layers, wall_filter

# The eager path makes eight passes over the field. On a CPU, pieces of this size stay in the cache.
_PIECE_BYTES = 1 << 21


class EagerStepper:
    """Steps flat, padded fields. In a flat field each of the six neighbours is one contiguous slice.

    Args:
        grid: Where the fields live.
        travel: The distance that the wave covers in a step.
        walls: One of `WALLS`.
        like: Gives the dtype and device.
    """

    def __init__(self, grid: Grid, travel: float, walls: str, like: Tensor) -> None:
        self.grid = grid
        self.like = like
        self.plane = math.prod(grid.padded_shape[1:])
        self.row = math.prod(grid.padded_shape[2:])
        courants = [travel / spacing for spacing in grid.spacings]
        self.filters = [
            wall_filter(walls, courant, cells, len(courants)).to(like)
            for courant, cells in zip(courants, grid.cells, strict=True)
        ]
        self.scale = courants[0] ** 2
        # Rounded so that the stencil's weights sum to exactly zero: else a constant field would grow.
        unit = 8 * torch.finfo(like.dtype).eps
        self.ratios = [round(courant**2 / self.scale / unit) * unit for courant in courants[1:]]
        self.ratios += [0.0] * (3 - len(courants))  # in 2D the neighbours along z weigh nothing

    def new_field(self) -> Tensor:
        size = self.grid.padded_shape[0] * self.plane
        if self.like.is_cpu:
            # NumPy asks Linux for huge pages, which speed up the walls' strided reads.
            return torch.from_numpy(np.empty(size, self.like.numpy().dtype)).zero_()
        return self.like.new_zeros(size)

    def leap(self, current: Tensor, previous: Tensor) -> None:
        """Overwrite `previous` with the next level. Its ghosts are left for the walls to set."""
        end = len(current) - self.plane
        piece = _PIECE_BYTES // current.element_size() if current.is_cpu else end
        scratch = current.new_empty(min(piece, end))
        y_ratio, z_ratio = self.ratios
        others = ((-self.row, y_ratio), (self.row, y_ratio), (-1, z_ratio), (1, z_ratio))
        for start in range(self.plane, end, piece):
            stop = min(start + piece, end)
            middle = current[start:stop]
            total = scratch[: stop - start]
            behind = current[start - self.plane : stop - self.plane]
            torch.add(behind, current[start + self.plane : stop + self.plane], out=total)
            for shift, ratio in others:
                total.add_(current[start + shift : stop + shift], alpha=ratio)
            total.sub_(middle, alpha=2 * (1 + y_ratio + z_ratio))
            previous[start:stop].lerp_(middle, 2).add_(total, alpha=self.scale)

    def new_walls(self, *fields: Tensor) -> Callable[[Tensor], None]:
        """Walls that no wave has reached: a function that sets the ghosts of each new level, in one of `fields`."""
        memory = blank_memory(fields[0].view(self.grid.padded_shape), self.filters)
        return lambda field: apply_walls(field.view(self.grid.padded_shape), self.filters, memory)


class CompiledStepper(EagerStepper):
    """The same step in two fused kernels, which serve every size of grid."""

    def __init__(self, grid: Grid, travel: float, walls: str, like: Tensor) -> None:
        super().__init__(grid, travel, walls, like)
        self.weights = like.new_tensor([self.scale, *self.ratios, 2 * (1 + sum(self.ratios))])
        torch._dynamo.mark_static(self.weights)
        for matrix in self.filters:
            torch._dynamo.mark_static(matrix)

    def leap(self, current: Tensor, previous: Tensor) -> None:
        target = previous[self.plane : -self.plane]
        _compiled(_fused_leap)(current, target, self.plane, self.row, self.weights)

    def new_walls(self, *fields: Tensor) -> Callable[[Tensor], None]:
        def apart(field: Tensor, axis: int) -> list[Tensor]:
            # The compiler would copy the whole field to write to a view of it. Through DLPack the layers pass for
            # tensors of their own, which is safe, as no ghost is read.
            views = layers(field.view(self.grid.padded_shape), axis, self.filters[axis])
            return [torch.from_dlpack(view.movedim(axis, 0)) for view in views]

        nodes = {id(field): [apart(field, axis) for axis in range(len(self.filters))] for field in fields}
        ghosts = [own[0] for own in nodes[id(fields[0])]]
        memory = [
            [own.new_zeros(own.shape) for _ in matrix[1:]] for own, matrix in zip(ghosts, self.filters, strict=True)
        ]
        return lambda field: _compiled(_fused_walls)(self.filters, nodes[id(field)], memory)


def make_stepper(grid: Grid, travel: float, walls: str, like: Tensor, compiled: bool) -> EagerStepper:
    """Return the compiled stepper if it is asked for and this machine can build it, else the eager one."""
    if compiled:
        try:
            stepper = CompiledStepper(grid, travel, walls, like)
            current = stepper.new_field()
            previous = stepper.new_field()
            with torch.no_grad():
                stepper.leap(current, previous)
                stepper.new_walls(previous)(previous)
            return stepper
        except (RuntimeError, BufferError) as error:
            reason = str(error).strip().partition("\n")[0]
            warnings.warn(f"torch.compile failed, so the slower eager path runs: {reason}", stacklevel=3)
    return EagerStepper(grid, travel, walls, like)


@cache
def _compiled(function: Callable) -> Callable:
    # Without dynamic_threads, a kernel first built for a small grid would stay on one thread for good.
    return torch.compile(function, dynamic=True, options={"cpp.dynamic_threads": True})


def _fused_leap(current: Tensor, target: Tensor, plane: int, row: int, weights: Tensor) -> None:
    def shifted(shift: int) -> Tensor:
        return current.narrow(0, plane + shift, target.shape[0])

    scale, y_ratio, z_ratio, middle_weight = weights
    middle = shifted(0)
    total = shifted(-plane) + shifted(plane)
    total = total + y_ratio * (shifted(-row) + shifted(row)) + z_ratio * (shifted(-1) + shifted(1))
    target.copy_(middle + (middle - target) + scale * (total - middle_weight * middle))


def _fused_walls(filters: Sequence[Tensor], nodes: list[list[Tensor]], memory: list[list[Tensor]]) -> None:
    for matrix, (ghosts, *inner), past in zip(filters, nodes, memory, strict=True):
        products = [[row[j] * term for j, term in enumerate(inner + past)] for row in matrix]
        for target, row in zip([ghosts, *past], products, strict=True):
            target.copy_(sum(row[1:], row[0]))
