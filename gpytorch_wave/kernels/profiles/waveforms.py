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
PARITY = {"position": -1, "velocity": 1, "pulse": 0}  # that of F


def taper(fraction: Tensor, plateau: float) -> Tensor:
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
    plateau: float | None,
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
    knots, coefficients = _profile_rule(kind, coordinate, cells, plateau, extent.device)
    extent, speed = (one.view(*one.shape, 1, 1) for one in (extent, speed))
    matrix = covariance((knots * extent).square() if coordinate == "r2" and kind != "pulse" else knots * extent)
    size = coefficients.shape[1]
    if size < len(knots):  # the profile is [f(r) + f(-r)] / √2, which is smooth through the centre
        matrix = matrix.reshape(*matrix.shape[:-2], 2, size, 2, size).sum((-4, -2)) / 2
    level = matrix.detach().diagonal(dim1=-2, dim2=-1).mean(-1, keepdim=True)
    root = coefficients @ cholesky(matrix + torch.diag_embed((_JITTER * level).expand(*level.shape[:-1], size)))
    if kind == "velocity":
        return root * (0.5 / speed if coordinate == "r2" else extent.square() / speed)
    return root * extent if kind == "position" else root


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _profile_rule(
    kind: str, coordinate: str, cells: int, plateau: float | None, device: torch.device
) -> tuple[Tensor, Tensor]:
    """For R = 1: the points at which the base kernel is read, and the matrix from the profile to F's coefficients."""
    knots = torch.linspace(-1, 1, 2 * cells + 1, dtype=torch.float64, device=device)[0 if kind == "pulse" else cells :]
    if kind == "velocity" and coordinate == "r2":
        return knots[:, None], _interpolation("even", cells, False, device)
    rule = {"position": "odd", "velocity": "integral", "pulse": "whole"}[kind]
    coefficients = _interpolation(rule, cells, plateau is not None, device)
    if plateau is not None:
        coefficients = coefficients * taper(knots, plateau)
    if kind == "pulse":
        return knots[:, None], coefficients
    return (knots if coordinate == "r2" else torch.cat([knots, -knots]))[:, None], coefficients * knots


def point_waveform(s: Tensor, radius: Tensor, speed: Tensor) -> Tensor:
    """F for the initial velocity (1 - r²/R²)⁴, scaled to have integral one."""
    return -693 / (1024 * math.pi) * (1 - (s / radius).square()).clamp_min(0) ** 5 / (radius * speed)


def point_root(radius: Tensor, speed: Tensor) -> Tensor:
    """The B-spline coefficients of `point_waveform`, (..., 2 POINT_CELLS + 3, 1)."""
    radius = radius[..., None, None]
    speed = speed[..., None, None]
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
    spline = interpolate(values)
    centers = np.linspace(-1 - 1 / cells, 1 + 1 / cells, 2 * cells + 3)
    return torch.tensor(spline(centers) - spline(centers, 2) / (6 * cells**2), device=device)
