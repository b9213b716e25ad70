"""From a prior on a radial profile to a prior on the spline coefficients of its waveform F.

With w = [F(ct + r) - F(ct - r)] / 2r, a position source has F(s) = s·u0(|s|), and a velocity source
has F(s) = -∫ σ v0(σ) dσ / c from |s| to R. Both vanish at ±R.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from ...operators.statistics import cholesky

Covariance = Callable[[Tensor], Tensor]
"""Takes points (..., m, 1) to their covariance matrix (..., m, m)."""

_JITTER = 1e-10  # relative to the mean variance
POINT_CELLS = 48


def taper(fraction: Tensor, plateau: float | Tensor) -> Tensor:
    """A C² step: one for |fraction| up to `plateau`, zero from one on."""
    rest = ((1 - fraction.abs()) / (1 - plateau)).clamp(0, 1)
    return rest**3 * (10 + rest * (6 * rest - 15))


def waveform_root(
    kind: str,
    coordinate: str,
    covariance: Covariance,
    extent: Tensor,
    speed: Tensor,
    cells: int,
    plateau: float | Tensor | None,
) -> Tensor:
    """A square root of the covariance of F's B-spline coefficients, (..., 2 cells + 3, rank).

    Args:
        kind: "position", "velocity" or "pulse".
        coordinate: "r2" or "r", what `covariance` takes. A pulse's takes signed distances.
        covariance: The base kernel.
        extent: R, of shape (...).
        speed: c, of shape (...).
        cells: The number of cells in [0, R].
        plateau: Where the taper starts, as a fraction of R. None for no taper.
    """
    extent, speed = extent[..., None, None], speed[..., None, None]
    knots = torch.linspace(-1, 1, 2 * cells + 1, dtype=torch.float64, device=extent.device).unsqueeze(-1)
    if kind == "pulse":
        matrix = covariance(knots * extent)
    elif coordinate == "r2":
        knots = knots[cells:]
        matrix = covariance((knots * extent).square())
    else:  # the profile is [f(r) + f(-r)] / √2, which is smooth through the centre
        matrix = covariance(knots * extent)
        matrix = matrix[..., cells:, :] + matrix[..., : cells + 1, :].flip(-2)
        matrix = (matrix[..., cells:] + matrix[..., : cells + 1].flip(-1)) / 2
        knots = knots[cells:]
    level = matrix.detach().diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
    values = cholesky(matrix + _JITTER * level * torch.eye(len(knots), dtype=knots.dtype, device=knots.device))

    if kind == "velocity" and coordinate == "r2":
        return _interpolation("even", cells, False, knots.device) @ values / (2 * speed)
    if plateau is not None:
        values = values * taper(knots, plateau)
    rule = {"position": "odd", "velocity": "integral", "pulse": "whole"}[kind]
    coefficients = _interpolation(rule, cells, plateau is not None, knots.device)
    if kind == "pulse":
        return coefficients @ values
    return coefficients @ (knots * values) * (extent if kind == "position" else extent.square() / speed)


def point_waveform(s: Tensor, radius: Tensor, speed: Tensor) -> Tensor:
    """F for the initial velocity (1 - r²/R²)⁴, scaled to have integral one."""
    return -693 / (1024 * math.pi) * (1 - (s / radius).square()).clamp_min(0) ** 5 / (radius * speed)


def point_root(radius: Tensor, speed: Tensor) -> Tensor:
    """The B-spline coefficients of `point_waveform`, (..., 2 POINT_CELLS + 3, 1)."""
    radius, speed = radius[..., None, None], speed[..., None, None]
    knots = torch.linspace(0, 1, POINT_CELLS + 1, dtype=torch.float64, device=radius.device).unsqueeze(-1)
    return _interpolation("even", POINT_CELLS, True, radius.device) @ point_waveform(knots * radius, radius, speed)


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _interpolation(rule: str, cells: int, flat_ends: bool, device: torch.device) -> Tensor:
    """The matrix from values at the knots to B-spline coefficients, for R = 1.

    "whole" takes values on [-1, 1]. The others take them on [0, 1]: "odd" and "even" mirror them, and
    "integral" gives the antiderivative of the odd function. Even functions are shifted to end at zero.
    """
    knots = np.linspace(-1, 1, 2 * cells + 1)

    def interpolate(values: np.ndarray) -> CubicSpline:
        return CubicSpline(knots, values, bc_type="clamped" if flat_ends else "not-a-knot")

    half = np.eye(cells + 1)
    values = np.eye(len(knots)) if rule == "whole" else np.vstack([half[:0:-1], half])
    if rule in ("odd", "integral"):
        values = values * np.sign(np.arange(-cells, cells + 1))[:, None]
    if rule == "integral":
        values = interpolate(values).antiderivative()(knots)
    if rule in ("even", "integral"):
        values = values - values[-1]
    # A cubic's coefficient at a knot is f - h² f″ / 6; the end pieces extend one knot beyond.
    spline, centers = interpolate(values), np.linspace(-1 - 1 / cells, 1 + 1 / cells, 2 * cells + 3)
    return torch.tensor(spline(centers) - spline(centers, 2) / (6 * cells**2), device=device)
