"""The spectra of the RBF and Matérn correlations, and how far they reach in wavenumber and in distance."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ._isotropic import moment


def spectral_density(wavenumbers: Tensor, nu: float, dimensions: int) -> Tensor:
    """The Fourier transform of a correlation of unit length (Rasmussen and Williams 2006, section 4.2)."""
    if nu == math.inf:
        return (2 * math.pi) ** (dimensions / 2) * (wavenumbers.square() / -2).clamp_min(-200).exp()
    power = nu + dimensions / 2
    return (4 * math.pi) ** (dimensions / 2) * math.gamma(power) / math.gamma(nu) * (1 + wavenumbers.square()) ** -power


@cache
def bandwidth(nu: float, dimensions: int, kind: str, tolerance: float) -> float:
    """The wavenumber beyond which the wave of a correlation of unit length has this share of its variance.

    An initial velocity's short waves are weak in the field, by 1/k, once they have gone half a length.
    """
    wavenumbers = torch.logspace(-2, 12, 4000, dtype=torch.float64, device="cpu")
    shares = spectral_density(wavenumbers, nu, dimensions) * wavenumbers**dimensions
    if kind == "velocity":
        shares = shares / (1 + wavenumbers.square() / 4)
    beyond = shares.flip(0).cumsum(0) / shares.sum()
    return float(np.interp(tolerance, beyond, wavenumbers.flip(0)))


@cache
def correlation_range(nu: float, tolerance: float) -> float:
    """The distance at which a correlation of unit length has fallen to `tolerance`."""
    distances = torch.linspace(60, 0.01, 6000, dtype=torch.float64, device="cpu")
    return float(np.interp(tolerance, moment(distances, nu, 0) / distances, distances))
