"""The square root of a stationary kernel on a lattice, by embedding it in a torus (Dietrich and Newsam 1997)."""

import math

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..operators.blobs.heights import Heights
from .profiles.base_values import evaluate_base

_TOLERANCE = 1e-3  # of the variance, for the covariance of any two heights
_LEFT_OUT = 1e-6  # of the variance, along each axis
_MOST_NODES = 2**25


def circulant_root(
    kernel: Kernel, shape: tuple[int, ...], spacing: float, like: Tensor
) -> tuple[Heights, Tensor] | None:
    """The prior of `Heights` and its waves' amplitudes, (rank,). None unless the kernel is stationary, and fades."""
    with torch.no_grad():
        if (
            not _is_stationary(kernel, spacing, like)
            or (torus := _smallest_torus(kernel, shape, spacing, like)) is None
        ):
            return None
    spectrum = torch.fft.fftshift(_spectrum(kernel, torus, spacing, like))
    band = []
    for axis, period in enumerate(torus):
        along = spectrum.detach().movedim(axis, 0).flatten(1).sum(1)
        unneeded = int((2 * along[: period // 2].cumsum(0) < _LEFT_OUT * along.sum()).sum())
        band.append(period // 2 - unneeded)
        spectrum = spectrum.narrow(axis, unneeded, period - 2 * unneeded)
    is_real = spectrum > 1e-14 * spectrum.detach().max()  # and not rounding, whose root has a wild gradient
    return Heights(shape, torus, tuple(band)), (spectrum.where(is_real, 1).sqrt() * is_real).flatten()


def _smallest_torus(kernel: Kernel, shape: tuple[int, ...], spacing: float, like: Tensor) -> tuple[int, ...] | None:
    """The first of a growing series whose covariances are right. Its periods are odd, so each wave has its opposite."""
    lags = [torch.arange(1 - count, count, device=like.device) for count in shape]
    wanted = _at_lags(kernel, lags, spacing, like)
    for power in range(4, 30):
        torus = tuple((count + round(2 ** (power / 2))) | 1 if count > 1 else 1 for count in shape)
        if math.prod(torus) > _MOST_NODES:
            break
        found = torch.fft.ifftn(_spectrum(kernel, torus, spacing, like), norm="forward").real
        for axis, own in enumerate(lags):
            found = found.index_select(axis, own % torus[axis])
        if (found - wanted).abs().max() < _TOLERANCE * wanted.max():
            return torus
    return None


def _spectrum(kernel: Kernel, torus: tuple[int, ...], spacing: float, like: Tensor) -> Tensor:
    """The variance of each wave, in the order of the FFT."""
    lags = [(torch.arange(period, device=like.device) + period // 2) % period - period // 2 for period in torus]
    return torch.fft.fftn(_at_lags(kernel, lags, spacing, like), norm="forward").real.clamp_min(0)


def _at_lags(kernel: Kernel, lags: list[Tensor], spacing: float, like: Tensor) -> Tensor:
    offsets = torch.cartesian_prod(*(spacing * own.to(like) for own in lags))
    return evaluate_base(kernel, offsets.new_zeros(1, 3), offsets).view(*map(len, lags))


def _is_stationary(kernel: Kernel, spacing: float, like: Tensor) -> bool:
    """GPyTorch's own flag is true of any kernel with a lengthscale, and false of many that are stationary."""
    points = spacing * like.new_tensor([[0, 0, 0], [1, 0, 0], [0, 2, 1], [-3, 1, 5]])
    here, there = (evaluate_base(kernel, own, own) for own in (points, points + spacing * like.new_tensor([17, -9, 5])))
    return bool((here - there).abs().max() <= 1e-6 * here.max())
