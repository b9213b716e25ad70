"""Hadamard's method of descent: a wave in two dimensions is one in three, integrated along z."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor


def along_z(
    wave: Callable[[Tensor], Tensor], squared: Tensor, travel: Tensor, reach: float | Tensor, nodes: int
) -> Tensor:
    """∫ wave(r² + z²) dz over all z, given `squared` = r², for a wave that fills the shell abs(ρ - travel) < reach.

    The rule covers only the shell. The wave vanishes at its ends, so they need no derivatives.
    """
    low, high = _shell(squared, travel, reach)
    parts = (weight * wave(squared + low.lerp(high, place).square()) for place, weight in gauss_legendre(nodes))
    return 2 * (high - low) * sum(parts)


@torch.no_grad()
def _shell(squared: Tensor, travel: Tensor, reach: float | Tensor) -> tuple[Tensor, Tensor]:
    """The heights z ≥ 0 at which a line enters and leaves the shell."""
    inner = (travel.abs() - reach).clamp_min(0)
    outer = travel.abs() + reach
    return (inner.square() - squared).clamp_min(0).sqrt(), (outer.square() - squared).clamp_min(0).sqrt()


@cache
def gauss_legendre(nodes: int) -> list[tuple[float, float]]:
    """Places and weights on [0, 1]."""
    places, weights = np.polynomial.legendre.leggauss(nodes)
    return list(zip(((places + 1) / 2).tolist(), (weights / 2).tolist(), strict=True))
