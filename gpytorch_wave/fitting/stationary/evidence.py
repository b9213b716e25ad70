"""The marginal likelihood of a few rows, maximised."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from ..._checks import InfeasibleError
from ...scene.domain import NOISE_FLOOR

_FAR_WORSE = 1e3  # nats, by which a point that cannot be evaluated turns the line search back


class Levels(NamedTuple):
    """The best factor on a covariance, and the best standard deviation of white noise beside it."""

    log_likelihood: float
    factor: float
    noise: float


class Bounded(NamedTuple):
    """A parameter of one number, its bounds, and a change of it that is large."""

    parameter: Tensor
    low: float
    high: float
    scale: float = 1.0


def best_levels(covariance: Tensor, values: Tensor) -> Levels:
    """In the covariance's eigenvectors the factor is in closed form, for each ratio of noise to signal."""
    variances, vectors = torch.linalg.eigh(covariance)
    typical = variances.mean().clamp_min(1e-300)
    ratios = torch.logspace(2 * math.log10(NOISE_FLOOR), 4, 241, dtype=values.dtype, device=values.device)
    totals = variances.clamp_min(0) / typical + ratios[:, None]
    sizes = ((values @ vectors).square() / totals).mean(1)
    scores = -(len(values) * (1 + (2 * math.pi * sizes).log()) + totals.log().sum(1)) / 2
    best = int(scores.argmax())
    return Levels(float(scores[best]), float(sizes[best] / typical), math.sqrt(sizes[best] * ratios[best]))


def maximize(log_likelihood: Callable[[], Tensor], unknowns: Sequence[Bounded], steps: int) -> float:
    """By L-BFGS-B, from the parameters' present values. They are left at the best point, whose value is returned."""
    free = [one for one in unknowns if one.low < one.high]
    scales = np.array([one.scale for one in free])
    bounds = np.array([(one.low, one.high) for one in free]) / scales[:, None]
    best = (-math.inf, (np.array([one.parameter.item() for one in free]) / scales).clip(*bounds.T))

    def move_to(point: np.ndarray) -> None:
        for one, value in zip(free, point * scales, strict=True):
            one.parameter.data.fill_(value)

    def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        move_to(point)
        try:
            with torch.enable_grad():
                value = log_likelihood()
                slopes = torch.autograd.grad(value, [one.parameter for one in free])
        except (torch.linalg.LinAlgError, InfeasibleError):
            return _FAR_WORSE - max(best[0], -1e100), np.zeros_like(point)
        if value.item() > best[0]:
            best = value.item(), point.copy()
        return -value.item(), -np.array([slope.item() for slope in slopes]) * scales

    history: list[float] = []

    def stop_once_flat(_: np.ndarray) -> None:
        history.append(best[0])
        if len(history) > 2 and history[-1] - history[-3] < 0.3:
            raise StopIteration

    options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 0}
    minimize(cost, best[1], jac=True, method="L-BFGS-B", bounds=bounds, callback=stop_once_flat, options=options)
    move_to(best[1])
    return best[0]
