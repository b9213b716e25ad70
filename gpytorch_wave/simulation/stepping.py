"""One step of the leapfrog scheme, in place: with plain tensor operations, or compiled."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .grid import Grid
from .walls import Wall, apply_walls, blank_memory, layer, layers, make_wall

# The eager path makes a pass over the field for each neighbour. On a CPU, pieces of this size stay in the cache.
_PIECE_BYTES = 1 << 21
# Reads of a node: in about so many, the eager path loses the time that compiling takes.
_WORTH_COMPILING = 1.2e11
_NEGLIGIBLE = 1e8  # likewise. A smaller job is never compiled unasked.

_reads_so_far: Counter[Hashable] = Counter()


class EagerStepper:
    """Steps a batch of padded fields, which lie end to end in one flat tensor. Each neighbour is then one slice.

    Args:
        grid: Where the fields live.
        travel: The distance that the fastest wave covers in a step.
        walls: One of `WALLS`.
        like: Gives the dtype and device.
        relative: The squared speed on the grid's nodes, over that of the fastest wave. None if it is uniform.

    Attributes:
        coefficients: `relative` on the padded grid, then each wall's filter, with their gradients. Empty if the
            speed is uniform.
    """

    def __init__(self, grid: Grid, travel: float, walls: str, like: Tensor, relative: Tensor | None = None) -> None:
        self.grid = grid
        self.like = like
        dimensions = len(grid.cells)
        reach = grid.stencil.reach
        strides = [math.prod(grid.padded_shape[axis + 1 :]) for axis in range(dimensions)]
        self.strides = tuple(strides[:-1])
        self.guard = reach * strides[0]
        courants = [travel / spacing for spacing in grid.spacings]
        self.scale = courants[0] ** 2 * grid.stencil.weights[0]
        # Rounded so that the stencil's weights sum to exactly zero: else a constant field would grow.
        unit = 8 * torch.finfo(like.dtype).eps
        self.neighbours = [
            (distance * stride, round(courant**2 * weight / self.scale / unit) * unit)
            for stride, courant in zip(strides, courants, strict=True)
            for distance, weight in enumerate(grid.stencil.weights, 1)
        ]
        self.middle_weight = 2 * sum(weight for _, weight in self.neighbours)

        if relative is not None:
            # Ghosts take the speed of the nodes that set them, so the adjoint walls need no factor for it.
            mode = "reflect" if walls == "rigid" else "replicate"
            relative = functional.pad(relative[None], [grid.margin] * (2 * dimensions), mode)
        made = []
        for axis, (courant, cells) in enumerate(zip(courants, grid.cells, strict=True)):
            squares = torch.ones((), device="cpu") if relative is None else layer(relative, axis, 0, reach)[0].cpu()
            made.append(make_wall(walls, courant * squares.double().sqrt(), cells, dimensions, reach))
        self.coefficients = () if relative is None else (relative, *(wall.matrix.to(like) for wall in made))
        self.walls = [Wall(wall.matrix.detach().to(like).contiguous(), wall.reads) for wall in made]
        self.relative = None if relative is None else relative.detach()
        self._tiled: dict[int, Tensor] = {}

    def new_field(self, batch: int = 1) -> Tensor:
        size = batch * math.prod(self.grid.padded_shape) + 2 * self.guard
        if self.like.is_cpu:
            # NumPy asks Linux for huge pages, which speed up the walls' strided reads.
            return torch.from_numpy(np.empty(size, self.like.numpy().dtype)).zero_()
        return self.like.new_zeros(size)

    def block(self, field: Tensor) -> Tensor:
        """The view of a flat field with shape (batch, *padded shape)."""
        return field[self.guard : -self.guard].view(-1, *self.grid.padded_shape)

    def leap(self, current: Tensor, previous: Tensor) -> None:
        """Overwrite `previous` with the next level. Its ghosts are left for the walls to set."""
        end = len(current) - self.guard
        piece = _PIECE_BYTES // current.element_size() if current.is_cpu else end
        scratch = current.new_empty(min(piece, end))
        relative = self._relative_for(current)
        (first, _), *others = self.neighbours
        for start in range(self.guard, end, piece):
            stop = min(start + piece, end)
            middle = current[start:stop]
            total = scratch[: stop - start]
            torch.add(current[start - first : stop - first], current[start + first : stop + first], out=total)
            for shift, weight in others:
                total.add_(current[start - shift : stop - shift], alpha=weight)
                total.add_(current[start + shift : stop + shift], alpha=weight)
            total.sub_(middle, alpha=self.middle_weight)
            target = previous[start:stop].lerp_(middle, 2)
            if relative is None:
                target.add_(total, alpha=self.scale)
            else:
                target.addcmul_(total, relative[start - self.guard : stop - self.guard], value=self.scale)

    def new_walls(self, *fields: Tensor) -> Callable[[Tensor], None]:
        """Walls that no wave has reached: a function that sets the ghosts of each new level, in one of `fields`."""
        nodes = {id(field): layers(self.block(field), self.walls) for field in fields}
        memory = blank_memory(nodes[id(fields[0])], self.walls)
        return lambda field: apply_walls(nodes[id(field)], self.walls, memory)

    def _relative_for(self, field: Tensor) -> Tensor | None:
        """`relative`, once for each member of the field's batch, flat."""
        if self.relative is None:
            return None
        if len(field) not in self._tiled:
            self._tiled = {len(field): self.relative.expand_as(self.block(field)).flatten()}
        return self._tiled[len(field)]


class CompiledStepper(EagerStepper):
    """The same step in two fused kernels, which serve every size of grid."""

    def __init__(self, grid: Grid, travel: float, walls: str, like: Tensor, relative: Tensor | None = None) -> None:
        super().__init__(grid, travel, walls, like, relative)
        self.weights = like.new_tensor([self.scale, self.middle_weight, *(weight for _, weight in self.neighbours)])
        torch._dynamo.mark_static(self.weights)
        for wall in self.walls:
            torch._dynamo.mark_static(wall.matrix, [0, 1])

    def leap(self, current: Tensor, previous: Tensor) -> None:
        target = previous[self.guard : -self.guard]
        _compiled(_fused_leap)(current, target, self.strides, self.weights, self._relative_for(current))

    def new_walls(self, *fields: Tensor) -> Callable[[Tensor], None]:
        def apart(field: Tensor) -> list[list[Tensor]]:
            # The compiler would copy the whole field to write to a view of it. Through DLPack the layers pass for
            # tensors of their own, which is safe, as no axis reads the ghosts of another.
            return [[torch.from_dlpack(view) for view in own] for own in layers(self.block(field), self.walls)]

        nodes = {id(field): apart(field) for field in fields}
        blank = blank_memory(nodes[id(fields[0])], self.walls)
        memory = [[[term.clone() for term in past] for past in own] for own in blank]
        matrices = [wall.matrix for wall in self.walls]
        return lambda field: _compiled(_fused_walls)(matrices, nodes[id(field)], memory)


def make_stepper(
    grid: Grid, travel: float, walls: str, like: Tensor, relative: Tensor | None, compiled: bool | None, steps: int
) -> EagerStepper:
    """Return the compiled stepper if it is wanted and this machine can build it, else the eager one.

    With `compiled=None` it is wanted once this process, with these `steps`, has spent on one kind of run what
    compiling costs. However many runs follow, that takes at most twice as long as the best choice in hindsight.
    """
    kind = (grid.stencil, len(grid.cells), walls, relative is None, like.dtype, like.device.type)
    reads = steps * math.prod(grid.padded_shape) * (2 + 2 * grid.stencil.reach * len(grid.cells))
    if reads > _NEGLIGIBLE:
        _reads_so_far[kind] += reads
    if compiled is None:
        compiled = reads > _NEGLIGIBLE and _reads_so_far[kind] >= _WORTH_COMPILING
    if compiled:
        try:
            stepper = CompiledStepper(grid, travel, walls, like, relative)
            current = stepper.new_field()
            previous = stepper.new_field()
            with torch.no_grad(), torch._dynamo.config.patch(cache_size_limit=256):  # a kernel for each kind
                stepper.leap(current, previous)
                stepper.new_walls(previous)(previous)
            _reads_so_far[kind] += int(_WORTH_COMPILING)
            return stepper
        except (RuntimeError, BufferError) as error:
            _reads_so_far[kind] = 0
            reason = str(error).strip().partition("\n")[0]
            warnings.warn(f"torch.compile failed, so the slower eager path runs: {reason}", stacklevel=3)
    return EagerStepper(grid, travel, walls, like, relative)


@cache
def _compiled(function: Callable) -> Callable:
    # Without dynamic_threads, a kernel first built for a small grid would stay on one thread for good.
    return torch.compile(function, dynamic=True, options={"cpp.dynamic_threads": True})


def _fused_leap(
    current: Tensor, target: Tensor, strides: tuple[int, ...], weights: Tensor, relative: Tensor | None
) -> None:
    scale, middle_weight, *neighbour_weights = weights
    reach = len(neighbour_weights) // (len(strides) + 1)

    def shifted(shift: int) -> Tensor:
        return current.narrow(0, reach * strides[0] + shift, target.shape[0])

    middle = shifted(0)
    shifts = [distance * stride for stride in (*strides, 1) for distance in range(1, reach + 1)]
    pairs = [
        weight * (shifted(-shift) + shifted(shift)) for shift, weight in zip(shifts, neighbour_weights, strict=True)
    ]
    push = scale * (sum(pairs[1:], pairs[0]) - middle_weight * middle)
    target.copy_(middle + (middle - target) + (push if relative is None else relative * push))


def _fused_walls(matrices: Sequence[Tensor], nodes: list[list[Tensor]], memory: list[list[list[Tensor]]]) -> None:
    """`apply_walls`, term by term. Layers are told from their count, as the compiler would take depths for sizes."""
    for matrix, own, pasts in zip(matrices, nodes, memory, strict=True):
        for depth in reversed(range(len(pasts))):
            past = pasts[depth]
            inner = own[depth + 1 : depth + 1 + len(past)] if past else [own[-1 - depth]]
            products = [[row[j] * term for j, term in enumerate(inner + past)] for row in matrix]
            for target, row in zip([own[depth], *past], products, strict=True):
                target.copy_(sum(row[1:], row[0]))
