"""How many spline cells a base kernel needs."""

import warnings

import torch
from torch import Tensor

from .waveforms import Covariance

_CHOICES = (32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
# The variance of the profile's fourth difference over one cell, relative to its own variance.
# A cubic spline's error variance is some hundreds of times smaller.
_TOLERANCE = 2e-4
_ROUGH = 3e-2


@torch.no_grad()
def choose_cells(covariance: Covariance, extent: Tensor, squared: bool, at_least: int) -> int:
    """The fewest cells in [0, `extent`] that resolve the prior, measured on the prior itself."""
    choices = [count for count in _CHOICES if count >= at_least] or [_CHOICES[-1]]
    for counts in filter(None, (choices[:3], choices[3:])):  # one of the first few mostly does
        errors = _roughness(covariance, extent, squared, counts)
        for count, error in zip(counts, errors, strict=True):
            if error <= _TOLERANCE:
                return count
    if errors[-1] > _ROUGH:
        warnings.warn(
            f"{_CHOICES[-1]} spline cells do not resolve this base kernel: it is too rough, or its "
            "lengthscale too short, for the distances. Give the kernel a radius, or set grid_size.",
            stacklevel=2,
        )
    return _CHOICES[-1]


def _roughness(covariance: Covariance, extent: Tensor, squared: bool, counts: list[int]) -> list[float]:
    """For each number of cells, the largest relative variance of a fourth difference, at three places."""
    places = [step / cells + probe * (1 - 4 / cells) for cells in counts for probe in (0, 0.5, 1) for step in range(5)]
    points, stencil = extent.new_tensor(places)[:, None] * extent[..., None, None], extent.new_tensor([1, -4, 6, -4, 1])
    matrix = covariance(points.square() if squared else points).reshape(-1, len(places), len(places))
    variance = matrix.diagonal(dim1=1, dim2=2).amax(-1, keepdim=True)
    blocks = (matrix.view(-1, len(places) // 5, 5, len(places) // 5, 5) @ stencil).diagonal(dim1=1, dim2=3)
    return (stencil @ blocks / variance).view(-1, len(counts), 3).amax((0, 2)).tolist()
