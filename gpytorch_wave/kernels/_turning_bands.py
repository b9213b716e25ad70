"""An isotropic field in a plane as a mean of fields on lines (Matheron 1973).

If the plane's correlation is k and g(s) = s·k(|s|), a line's is q(s) = ∫ g′(s sin φ) sin φ dφ, over [0, π/2].
"""

import math
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._isotropic import moment

_CELLS_PER_FOLD = 512  # of the tables, which are regular in log(1 + s)
_FOLDS = 14


def line_correlation(s: Tensor, nu: float, order: int) -> Tensor:
    """The derivative of q of this order; -1 and -2 are the antiderivatives that vanish at zero."""
    return _LineCorrelation.apply(s, nu, order)


class _LineCorrelation(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, s: Tensor, nu: float, order: int) -> Tensor:
        ctx.save_for_backward(s)
        ctx.nu = nu
        ctx.order = order
        place = s.abs().log1p_().mul_(_CELLS_PER_FOLD).clamp_max_(_CELLS_PER_FOLD * _FOLDS - 1)
        cell = place.long()
        within = place.sub_(cell)
        highest, *lower = _cubics(nu, order, s.device)
        value = highest.take(cell)
        for coefficients in lower:
            value = torch.addcmul(coefficients.take(cell), value, within)
        return value.mul_(s.sign()) if order % 2 else value

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return upstream * line_correlation(ctx.saved_tensors[0], ctx.nu, ctx.order + 1), None, None


@cache
@torch.inference_mode(False)
def _cubics(nu: float, order: int, device: torch.device) -> Tensor:
    """The coefficients of Hermite's cubic in each cell, highest first."""
    values = _at_the_knots(nu, order)
    slopes = _at_the_knots(nu, order + 1) * (1 + _knots()) / _CELLS_PER_FOLD
    rise = values.diff()
    left = slopes[:-1]
    right = slopes[1:]
    return torch.stack([left + right - 2 * rise, 3 * rise - 2 * left - right, left, values[:-1]]).to(device)


def _knots() -> Tensor:
    folds = torch.arange(_CELLS_PER_FOLD * _FOLDS + 1, dtype=torch.float64, device="cpu") / _CELLS_PER_FOLD
    return folds.expm1().clamp_min(1e-300)  # just right of zero, where a Matérn kernel has its kink


@cache
def _at_the_knots(nu: float, order: int) -> Tensor:
    """By Gauss's rule on panels that halve towards φ = 0, where the integrand of a large s lies."""
    nodes, weights = np.polynomial.legendre.leggauss(14)
    edges = np.append(0, math.pi / 2 * 0.5 ** np.arange(22, -1, -1))
    halves = np.diff(edges)[:, None] / 2
    sines = torch.from_numpy(np.sin(edges[:-1, None] + halves * (nodes + 1)).ravel())
    shares = torch.from_numpy((halves * weights).ravel())
    return moment(_knots()[:, None] * sines, nu, order + 1) @ (shares * sines ** (order + 1))
