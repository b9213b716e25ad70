"""How many spline cells a base kernel needs."""

import warnings
from functools import lru_cache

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
    choices = tuple(count for count in _CHOICES if count >= at_least) or _CHOICES[-1:]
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


def _roughness(covariance: Covariance, extent: Tensor, squared: bool, counts: tuple[int, ...]) -> list[float]:
    """For each number of cells, the largest relative variance of a fourth difference, at three places."""
    places, differences = _probes(counts, extent.device)
    points = places * extent[..., None, None]
    matrix = covariance(points.square() if squared else points)
    errors = torch.linalg.vecdot(differences @ matrix, differences) / matrix.diagonal(0, -2, -1).amax(-1, keepdim=True)
    return errors.view(-1, len(counts), 3).amax((0, 2)).tolist()


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _probes(counts: tuple[int, ...], device: torch.device) -> tuple[Tensor, Tensor]:
    """Runs of five knots in [0, 1], and the matrix that takes each run's fourth difference."""
    places = [step / cells + probe * (1 - 4 / cells) for cells in counts for probe in (0, 0.5, 1) for step in range(5)]
    stencil = torch.tensor([1, -4, 6, -4, 1], dtype=torch.float64, device=device)
    return stencil.new_tensor(places)[:, None], torch.block_diag(*[stencil] * (3 * len(counts)))
