"""Boundary conditions, as small linear filters that run along the normal of each wall.

A filter is a matrix. It maps some layers of nodes further in, followed by its memory of earlier steps, to one layer
of ghost nodes, followed by its new memory. Its transpose is the adjoint wall. A wide stencil needs several layers of
ghosts, which are set one after another, from the inside out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

# Higdon's factors (cos α ∂t + c ∂n + k·c/side), as (cos α, k). Each lets out a plane wave at the angle α.
# The terms in k fit a spherical wave from within the box, as in Bayliss and Turkel's condition, and
# remove the drift that a product of undamped factors has. A third factor drifts in float32 even so.
_FACTORS = {"absorbing": ((0.95, 1.0), (0.7, 3.0)), "engquist-majda": ((1.0, 0.0),)}
# Less damping per step would be lost in the float32 rounding of the coefficients.
_LEAST_DAMPING = 1.4e-3


class Wall(NamedTuple):
    """The two faces across one axis.

    Attributes:
        matrix: The filter. Where the speed varies, it has the further axes of a layer, (2, ...).
        reads: For each layer of ghosts, outermost first, the depths of the layers that set it.
    """

    matrix: Tensor
    reads: tuple[tuple[int, ...], ...]

    @property
    def depth(self) -> int:
        """How many layers it touches."""
        return max(map(max, self.reads)) + 1


def wall_margin(walls: str, ghosts: int = 1) -> int:
    """Return how many layers of nodes to keep outside the box, the ghosts included.

    A second-order filter amplifies initial values in the two layers that it reads, so those start empty.
    """
    return ghosts + 2 if walls == "absorbing" else ghosts


def make_wall(walls: str, courant: Tensor, cells: int, dimensions: int, ghosts: int) -> Wall:
    """Return the walls across an axis of so many cells. `courant` is one number, or one for each node of a layer."""
    if walls == "rigid":
        return Wall(courant.new_ones(1, 1), tuple((2 * ghosts - depth,) for depth in range(ghosts)))
    recurrence = higdon_recurrence(walls, courant, cells, dimensions).movedim((-2, -1), (0, 1))
    order = len(recurrence) - 1
    delay = torch.eye(order + 1, order, dtype=courant.dtype, device=courant.device)
    delay = delay.view(*delay.shape, *[1] * courant.dim()).expand(-1, -1, *courant.shape)
    rows = torch.cat([recurrence[:, 1:], delay], dim=1)
    ghost = -rows[:1]
    matrix = torch.cat([ghost, rows[1:] + recurrence[1:, :1] * ghost])
    return Wall(matrix, tuple(tuple(range(depth + 1, depth + 1 + order)) for depth in range(ghosts)))


def higdon_recurrence(walls: str, courant: Tensor, cells: int, dimensions: int = 3) -> Tensor:
    """Return p such that Σ p[..., i, j]·u(i steps ago, j nodes inside the ghost) = 0, with p[..., 0, 0] = 1."""
    courant = courant[..., None, None]
    mean = courant.new_tensor([0.5, 0.5])
    difference = courant.new_tensor([1.0, -1.0])
    product = torch.ones_like(courant)
    damping = (courant / cells).clamp(min=_LEAST_DAMPING)
    for cosine, multiple in _FACTORS[walls]:
        # A wave in a plane falls off half a power of the distance more slowly.
        in_time = cosine * difference[:, None] + max(multiple - (3 - dimensions) / 2, 0) * damping * mean[:, None]
        factor = in_time * mean + courant * mean[:, None] * difference
        factor = factor / factor[..., :1, :1]
        terms = [
            functional.pad(product * factor[..., i, j, None, None], (j, 1 - j, i, 1 - i))
            for i in (0, 1)
            for j in (0, 1)
        ]
        product = torch.stack(terms).sum(dim=0)
    return product


def layer(block: Tensor, axis: int, depth: int, ghosts: int) -> Tensor:
    """Return the view, (batch, 2, ...), of padded fields that lies `depth` nodes inside both walls across `axis`.

    The edges of the ghost shell are left out, because the stencil never reads them.
    """
    block = block.movedim(1 + axis, 1)
    last = block.shape[1] - 1
    both = slice(depth, last - depth + 1, last - 2 * depth)
    return block[(slice(None), both, *[slice(ghosts, -ghosts)] * (block.dim() - 2))]


def layers(block: Tensor, walls: Sequence[Wall]) -> list[list[Tensor]]:
    """For each axis, the layers that its walls touch, outermost first."""
    return [[layer(block, axis, j, len(wall.reads)) for j in range(wall.depth)] for axis, wall in enumerate(walls)]


def blank_memory(nodes: list[list[Tensor]], walls: Sequence[Wall]) -> list[list[Tensor]]:
    """For each axis and each layer of ghosts, the memory of a wall that no wave has reached."""
    return [
        [own[0].new_zeros(len(wall.matrix) - 1, *own[0].shape) for _ in wall.reads]
        for own, wall in zip(nodes, walls, strict=True)
    ]


def apply_walls(nodes: list[list[Tensor]], walls: Sequence[Wall], memory: list[list[Tensor]]) -> None:
    """Set the ghosts among the `layers` of a newly stepped field, and put the new memory in the place of the old."""
    for own, wall, past in zip(nodes, walls, memory, strict=True):
        for depth in reversed(range(len(wall.reads))):
            outputs = _product(wall.matrix, filter_inputs(own, wall, depth, past[depth]))
            own[depth].copy_(outputs[0])
            past[depth] = outputs[1:]


def filter_inputs(nodes: list[Tensor], wall: Wall, depth: int, memory: Tensor) -> Tensor:
    """What the filter of the ghosts at `depth` takes, stacked."""
    return torch.stack([*(nodes[j] for j in wall.reads[depth]), *memory])


def apply_adjoint_walls(
    nodes: list[list[Tensor]], walls: Sequence[Wall], memory: list[list[Tensor]]
) -> list[list[Tensor]]:
    """Apply the transpose of `apply_walls`: hand what the ghosts hold back to the nodes that set them.

    Returns the adjoint of each filter's outputs, arranged as the memory is.
    """
    adjoints: list[list[Tensor]] = []
    for own, wall, past in zip(nodes, walls, memory, strict=True):
        adjoints.append([])
        for depth, read in enumerate(wall.reads):
            adjoints[-1].append(torch.cat([own[depth][None], past[depth]]))
            shares = _product(wall.matrix.transpose(0, 1), adjoints[-1][-1])
            past[depth] = shares[len(read) :]
            for j, share in zip(read, shares, strict=False):
                own[j].add_(share)
            own[depth].zero_()
    return adjoints


def _product(matrix: Tensor, stacked: Tensor) -> Tensor:
    if matrix.dim() == 2:
        return (matrix @ stacked.flatten(1)).view(-1, *stacked.shape[1:])
    return (matrix[:, :, None] * stacked).sum(dim=1)
