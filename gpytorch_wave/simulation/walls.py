"""Boundary conditions, as small linear filters that run along the normal of each wall.

A filter is a matrix. It maps the layers of nodes nearest the wall, followed by its memory of earlier
steps, to the value of the ghost node, followed by its new memory. Its transpose is the adjoint wall.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

# Higdon's factors (cos α ∂t + c ∂n + k·c/side), as (cos α, k). Each lets out a plane wave at the angle α.
# The terms in k fit a spherical wave from within the box, as in Bayliss and Turkel's condition, and
# remove the drift that a product of undamped factors has. A third factor drifts in float32 even so.
_FACTORS = {"absorbing": ((0.95, 1.0), (0.7, 3.0)), "engquist-majda": ((1.0, 0.0),)}
# Less damping per step would be lost in the float32 rounding of the coefficients.
_LEAST_DAMPING = 1.4e-3


def wall_margin(walls: str) -> int:
    """Return how many layers of nodes to keep outside the box, the ghosts included.

    A second-order filter amplifies initial values in the two layers that it reads, so those start empty.
    """
    return 3 if walls == "absorbing" else 1


def wall_filter(walls: str, courant: float, cells: int, dimensions: int = 3) -> Tensor:
    """Return the filter for the two walls across an axis with this Courant number and count of cells."""
    if walls == "rigid":
        return torch.tensor([[0.0, 1.0]], dtype=torch.float64)
    recurrence = higdon_recurrence(walls, courant, cells, dimensions)
    order = len(recurrence) - 1
    rows = np.hstack([recurrence[:, 1:], np.eye(order + 1, order)])
    ghost = -rows[0]
    return torch.from_numpy(np.vstack([ghost, rows[1:] + recurrence[1:, :1] * ghost]))


def higdon_recurrence(walls: str, courant: float, cells: int, dimensions: int = 3) -> np.ndarray:
    """Return p such that Σ p[i, j]·u(i steps ago, j nodes inside the ghost) = 0, with p[0, 0] = 1."""
    from scipy.signal import convolve2d  # which is slow to import

    mean = np.array([0.5, 0.5])
    difference = np.array([1.0, -1.0])
    product = np.ones((1, 1))
    damping = max(courant / cells, _LEAST_DAMPING)
    for cosine, multiple in _FACTORS[walls]:
        # A wave in a plane falls off half a power of the distance more slowly.
        in_time = cosine * difference + max(multiple - (3 - dimensions) / 2, 0) * damping * mean
        factor = np.outer(in_time, mean) + courant * np.outer(mean, difference)
        product = convolve2d(product, factor / factor[0, 0])
    return product


def layer(field: Tensor, axis: int, depth: int) -> Tensor:
    """Return the view of a padded field that lies `depth` nodes inside both walls across `axis`.

    The edges of the ghost shell are left out, because the seven-point stencil never reads them.
    """
    last = field.shape[axis] - 1
    both = slice(depth, last - depth + 1, last - 2 * depth)
    return field[tuple(both if each == axis else slice(1, -1) for each in range(field.dim()))]


def layers(field: Tensor, axis: int, matrix: Tensor) -> list[Tensor]:
    """Return the ghosts across `axis`, then each layer that the filter reads."""
    depth = matrix.shape[1] - matrix.shape[0] + 1
    return [layer(field, axis, j) for j in range(depth + 1)]


def blank_memory(field: Tensor, filters: Sequence[Tensor]) -> list[list[Tensor]]:
    """Return the memory of walls that no wave has reached."""
    return [[field.new_zeros(layer(field, axis, 0).shape) for _ in matrix[1:]] for axis, matrix in enumerate(filters)]


def apply_walls(field: Tensor, filters: Sequence[Tensor], memory: list[list[Tensor]]) -> None:
    """Set the ghosts of a newly stepped field, and advance the memory."""
    for axis, matrix in enumerate(filters):
        ghosts, *inner = layers(field, axis, matrix)
        values, *memory[axis] = torch.tensordot(matrix, torch.stack(inner + memory[axis]), dims=1)
        ghosts.copy_(values)


def apply_adjoint_walls(field: Tensor, filters: Sequence[Tensor], memory: list[list[Tensor]]) -> None:
    """Apply the transpose of `apply_walls`: hand what the ghosts hold back to the nodes that set them."""
    for axis, matrix in enumerate(filters):
        ghosts, *inner = layers(field, axis, matrix)
        shares = torch.tensordot(matrix.T, torch.stack([ghosts, *memory[axis]]), dims=1)
        memory[axis] = list(shares[len(inner) :])
        for nodes, share in zip(inner, shares, strict=False):
            nodes.add_(share)
        ghosts.zero_()
