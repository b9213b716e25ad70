"""How many spline cells a base kernel needs."""

import warnings

import torch
from torch import Tensor

from ._waveforms import Covariance

_CHOICES = (32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
# The variance of the profile's fourth difference over one cell, relative to its own variance.
# A cubic spline's error variance is some hundreds of times smaller.
_TOLERANCE = 2e-4
_ROUGH = 3e-2


@torch.no_grad()
def choose_cells(covariance: Covariance, extent: Tensor, squared: bool, at_least: int) -> int:
    """The fewest cells in [0, `extent`] that resolve the prior, measured on the prior itself."""
    cells = extent.new_tensor(_CHOICES)[:, None, None]
    stencil = extent.new_tensor([1, -4, 6, -4, 1])
    steps = torch.arange(5, dtype=extent.dtype, device=extent.device) / cells
    probes = extent.new_tensor([0, 0.5, 1])[:, None]
    points = (steps + probes * (1 - 4 / cells)).reshape(-1, 1) * extent[..., None, None]
    matrix = covariance(points.square() if squared else points)
    groups = 3 * len(_CHOICES)
    blocks = matrix.reshape(-1, groups, 5, groups, 5).diagonal(dim1=1, dim2=3)
    variance = matrix.diagonal(dim1=-2, dim2=-1).amax(-1).reshape(-1, 1)
    roughness = torch.einsum("i,bijg,j->bg", stencil, blocks, stencil) / variance
    errors = roughness.reshape(-1, len(_CHOICES), 3).amax((0, 2)).tolist()
    for count, error in zip(_CHOICES, errors, strict=True):
        if count >= at_least and error <= _TOLERANCE:
            return count
    if errors[-1] > _ROUGH:
        warnings.warn(
            f"{_CHOICES[-1]} spline cells do not resolve this base kernel: it is too rough, or its "
            "lengthscale too short, for the distances. Give the kernel a radius, or set grid_size.",
            stacklevel=2,
        )
    return _CHOICES[-1]
