"""Preconditioned conjugate gradients (Hestenes and Stiefel 1952).

Some solves are cut short on purpose. `linear_operator`'s would warn of that, and takes at least ten steps.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


def conjugate_gradients(product: Map, right: Tensor, precondition: Map, steps: int, tolerance: float = 1e-5) -> Tensor:
    """Solve product(x) = right, from zero. The last two dimensions hold one system's unknowns."""
    solution = torch.zeros_like(right)
    direction = torch.zeros_like(right)
    first = None
    last = right.new_full((), math.inf)
    for _ in range(steps):
        eased = precondition(right)
        size = (right * eased).sum((-2, -1), keepdim=True)
        first = size if first is None else first
        is_open = size > tolerance**2 * first
        if not is_open.any():
            break
        direction = eased + (size / last).where(is_open, 0) * direction
        last = size
        pushed = product(direction)
        length = (size / (direction * pushed).sum((-2, -1), keepdim=True)).where(is_open, 0)
        solution = solution + length * direction
        right = right - length * pushed
    return solution
