"""The signals of several sources together, by one small system a frequency:

    Y = A s + noise,    s ~ N(0, diag S),    noise ~ N(0, diag N)

A holds each source's gains and delays. S and N are constant over bands, and are learned by MacKay's update.
"""

import math
from dataclasses import replace

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from .emission import Emission

_ROUNDS = 5
_BINS = 48  # in a band, at the least
_MOST_BANDS = 192
_STUDIED = 256


def separated(residual: Tensor, emissions: list[Emission]) -> list[Emission]:
    """Better emissions, given what the present ones leave of the traces. Those also fill in beyond the traces' ends."""
    length = residual.shape[1]
    like = emissions[0].mean
    size = next_fast_len(2 * max(len(one.mean) for one in emissions) - length + 64, real=True)
    count = size // 2 + 1
    bands = min(max(length // 2 // _BINS, 2), _MOST_BANDS)
    width = math.ceil(count / bands)

    def banded(rows: list[Tensor]) -> Tensor:
        spectra = torch.stack([torch.fft.rfft(row.double(), size) for row in rows], 1) / math.sqrt(length)
        return torch.nn.functional.pad(spectra, (0, 0, 0, bands * width - count)).view(bands, width, -1, 1)

    left, signals = banded(list(residual)), banded([one.mean for one in emissions])
    bins = torch.arange(bands * width, dtype=like.dtype, device=like.device).view(bands, width)
    omega = bins * (2 * math.pi / size)
    spectra = like.new_empty(bands, 2, len(emissions))
    for part in torch.arange(bands, device=like.device).split(max(1, 2**16 // width)):
        steering = torch.stack([one.transfer(omega[part]) for one in emissions], dim=-1)
        heard = left[part] + steering @ signals[part]
        stride = 1 + width // _STUDIED
        source, noise = _levels(steering[:, ::stride], heard[:, ::stride])
        signals[part], covariance = _posterior(steering, heard, source, noise)
        spectra[part] = torch.stack([source[:, 0, :, 0], covariance.diagonal(dim1=-2, dim2=-1).real.mean(1)], 1) / bands
    means = torch.fft.irfft(signals.flatten(0, 1)[:count, :, 0].T * math.sqrt(length), size)

    def renewed(one: Emission, mean: Tensor, own: Tensor) -> Emission:
        ratio = (own[1].sum() / one.spectra[1].sum().clamp_min(1e-300)).clamp_min(1)
        stddev = (one.stddev * ratio.sqrt()).minimum(one.stddev.maximum(own[0].sum().sqrt()))
        return replace(one, mean=mean[: len(one.mean)].clone(), stddev=stddev, spectra=own)

    return [renewed(*each) for each in zip(emissions, means, spectra.permute(2, 1, 0), strict=True)]


def _posterior(steering: Tensor, heard: Tensor, source: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and covariance of s in each bin."""
    weighted = (steering / noise).mH
    root = source.sqrt()
    identity = torch.eye(steering.shape[-1], device=steering.device)
    covariance = root * torch.linalg.inv(identity + root * (weighted @ steering) * root.mT) * root.mT
    return covariance @ (weighted @ heard), covariance


def _levels(steering: Tensor, heard: Tensor) -> tuple[Tensor, Tensor]:
    """S (bands, 1, k, 1) and N (bands, 1, q, 1)."""
    power = heard.abs().square().mean(1, keepdim=True)
    power = power + 1e-12 * power.max() + 1e-200
    noise = power / 2
    source = (power.sum(2, True) / steering[:, :1].abs().square().sum(2, True)).mT
    for _ in range(_ROUNDS):
        mean, covariance = _posterior(steering, heard, source, noise)
        leverage = ((steering @ covariance) * steering.conj()).real.sum(-1, True).mean(1, True) / noise
        known = 1 - covariance.diagonal(dim1=-2, dim2=-1).real.mean(1, True)[..., None] / source
        source = mean.abs().square().mean(1, True) / known.clamp_min(1e-6) + 1e-9 * source
        noise = (heard - steering @ mean).abs().square().mean(1, True) / (1 - leverage).clamp_min(1e-3)
        # No sensor is trusted far beyond the rest, or a source would be made of its noise.
        noise = noise.clamp(0.1 * (noise / power).median(2, True).values.clamp_min(1e-9) * power, power)
    return source, noise
