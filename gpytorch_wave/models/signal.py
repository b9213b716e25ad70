"""The posterior of sources that sound throughout."""

from dataclasses import dataclass, field
from typing import Any

import torch
from gpytorch.kernels import Kernel, SpectralMixtureKernel
from gpytorch.models import GP
from linear_operator import to_linear_operator
from torch import Tensor
from torch.nn import functional

from .._storable import storable
from ..kernels import SignalKernel, WaveSpeed
from ..kernels._parameters import log_positive
from ..kernels.base import WaveSum
from ..operators.bases.sampled import REACH
from ..operators.distribution import WaveNormal
from ..operators.features import combine
from ..operators.statistics import Statistics
from .exact import gaussian_likelihood
from .posterior import WavePosterior, WaveSamples

_MIXTURES = 24


@storable("signal posterior")
@dataclass(frozen=True)
class SignalPosterior(WavePosterior):
    """The weights are the emitted samples, whose errors are stationary noise times a local level.

    For each source, `covariance_root` has two columns: that level times a cosine and a sine. They give the right
    variance at any one place and time, and no covariances.

    Attributes:
        spectra: For each source, the variance of the signal and that of its error in equal bands, (sources, 2, bands).
    """

    spectra: Tensor = field(kw_only=True)

    def sample(self, count: int, seed: int = 0) -> WaveSamples:
        generator, draws = torch.Generator(self.mean.device).manual_seed(int(seed)), []
        levels = self.covariance_root.norm(dim=1).split([one.rank for one in self.maps])
        for level, errors in zip(levels, self.spectra[:, 1], strict=True):
            white = torch.fft.rfft(level.new_empty(count, len(level)).normal_(generator=generator))
            power = functional.interpolate(errors[None, None], white.shape[1])[0]
            draws.append(torch.fft.irfft(white * (power / power.mean().clamp_min(1e-300)).sqrt(), len(level)) * level)
        return WaveSamples(self.maps, self.mean + torch.cat(draws, 1).T, self.delay)

    def samples(self, index: int) -> tuple[Tensor, float, float]:
        """The mean of what a source emitted, the time of its first sample, and the time step."""
        one, own = self.maps[index], self.mean[:, 0].split([one.rank for one in self.maps])[index]
        step, start = one.geometry[0, 4:].tolist()
        return own[REACH:-REACH] * one.root[0], start + REACH * step, step

    def _statistics(self, *arguments: Any) -> Statistics:
        raise ValueError("a fit of steady sources cannot be updated: fit all the traces together")

    def as_model(self, hypothesis: Any, sources: Any) -> GP:
        return SignalGP(self, hypothesis.noise).eval()

    def kernels(self, row: int) -> list[Kernel]:
        """A `SignalKernel` for each source, with the spectrum of its signal (row 0) or of its error (row 1)."""
        with self.mean.device:  # GPyTorch's modules take no device argument
            speed = WaveSpeed(self.maps[0].geometry[0, 3], dtype=torch.float64)
            return [
                SignalKernel(_mixture(spectra[row], one.geometry[0, 4]), one.geometry[0, :3], speed)
                for one, spectra in zip(self.maps, self.spectra, strict=True)
            ]


class SignalGP(GP):
    """A `SignalPosterior` as a model. `covar_module` is the prior, and a call gives the posterior at fixed geometry."""

    def __init__(self, posterior: SignalPosterior, noise: float) -> None:
        super().__init__()
        self.covar_module = WaveSum(*posterior.kernels(0))
        self.error_modules = torch.nn.ModuleList(posterior.kernels(1))
        self.likelihood, self.posterior = gaussian_likelihood(posterior.mean.new_tensor(noise)), posterior

    def forward(self, x: Tensor) -> WaveNormal:
        posterior, rows = self.posterior, x.to(self.posterior.mean)
        levels = combine(posterior.maps, rows, posterior.covariance_root).unflatten(-1, (-1, 2)).norm(dim=-1)
        covariance = rows.new_zeros(())
        for level, kernel in zip(levels.unbind(-1), self.error_modules, strict=True):
            own = kernel.forward(*[x.to(next(kernel.parameters()))] * 2).to_dense().to(rows)
            scale = level / own.diagonal(dim1=-2, dim2=-1).sqrt()
            covariance = covariance + own * scale.unsqueeze(-1) * scale.unsqueeze(-2)
        mean = combine(posterior.maps, rows, posterior.mean)[..., 0]
        return WaveNormal(mean.to(x), to_linear_operator(covariance.to(x)))


def _mixture(variances: Tensor, step: Tensor) -> Kernel:
    count = min(_MIXTURES, len(variances))
    constraints = {f"mixture_{name}_constraint": log_positive() for name in ("weights", "means", "scales")}
    kernel, width = SpectralMixtureKernel(count, **constraints).double(), 0.5 / step / count
    weights = functional.adaptive_avg_pool1d(variances[None], count)[0] * (len(variances) / count)
    kernel.mixture_weights = weights + 1e-12 * weights.max() + 1e-100
    kernel.mixture_means = (torch.arange(count, device=step.device) + 0.5).view(-1, 1, 1).to(step) * width
    kernel.mixture_scales = (width / 2).expand(count, 1, 1)
    return kernel
