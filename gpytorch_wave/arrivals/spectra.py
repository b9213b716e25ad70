"""A steady source, a frequency at a time. With the traces aligned on it, their spectra have the covariance

    Cov Y(ω) = S(ω) g gᵀ + diag N_i(ω) + D(ω) Γ(ω)

S is the source's spectrum, g the gains, and N_i all else that sensor i hears: noise, reverberation, other sources.
Γ = sinc(ω|x_i − x_j|/c) is what neighbouring sensors share of a diffuse field, which matters in a compact array.
D, S and N_i are constant over bands. Frequencies are taken as independent, which is Whittle's approximation.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.fft import next_fast_len
from scipy.spatial.distance import cdist
from torch import Tensor

from ..scene.traces import DYNAMIC_RANGE, smoothed

_BLOCK = 2**14
_BINS = 24  # independent bins in a band
_MOST_BANDS = 192


@dataclass(frozen=True)
class Spectra:
    """Transforms of blocks of the traces, scaled so that white noise has its variance as its power.

    Attributes:
        values: (q, blocks, F).
        size: The length of the transform.
        band: Each bin's band, (F,).
        crowding: The number of correlated frequency bins per independent bin.
    """

    values: Tensor
    size: int
    band: Tensor
    crowding: float

    @classmethod
    def of(cls, traces: Tensor, times: np.ndarray, reach: int) -> "Spectra":
        """The span that all traces share once each is moved earlier by its time. Lags up to `reach` do not wrap."""
        whole = np.round(times - times.min()).astype(int)
        length = traces.shape[1] - int(whole.max())
        if length < traces.shape[1] // 8:
            whole = 0 * whole
            length = traces.shape[1]
        blocks = max(1, length // max(_BLOCK, 8 * reach))
        length = length // blocks
        dtype = torch.cfloat if blocks > 4 else torch.cdouble
        size = next_fast_len(length + reach, real=True)
        steps = torch.arange(length, dtype=torch.float64, device=traces.device)
        taper = torch.sin((steps.minimum(steps.flip(0)) / (0.05 * length)).clamp(max=1) * (math.pi / 2)).square()
        omega = 2 * math.pi * torch.fft.rfftfreq(size, dtype=torch.float64, device=traces.device)
        values = omega.new_empty(len(traces), blocks, len(omega), dtype=dtype)
        for sensor, (first, rest) in enumerate(zip(whole, times - times.min() - whole, strict=True)):
            own = traces[sensor, first : first + blocks * length].double().view(blocks, length)
            own = (own - own.mean(1, keepdim=True)) * (taper / taper.norm())
            values[sensor] = torch.fft.rfft(own, size) * torch.exp(1j * float(rest) * omega)
        crowding = size * float(taper.pow(4).sum() / taper.square().sum() ** 2)
        bands = int(np.clip(blocks * len(omega) / crowding / _BINS, 2, _MOST_BANDS))
        return cls(values, size, torch.arange(len(omega), device=traces.device) * bands // len(omega), crowding)

    @property
    def omega(self) -> Tensor:
        """ω, in radians a sample."""
        return 2 * math.pi * torch.fft.rfftfreq(self.size, dtype=torch.float64, device=self.band.device)

    def band_sums(self, values: Tensor) -> Tensor:
        """Add up (..., F) within each band."""
        return values.new_zeros(*values.shape[:-1], int(self.band[-1]) + 1).index_add_(-1, self.band, values)

    def covariances(self) -> Tensor:
        """The mean of Y Yᴴ in each band, (bands, q, q)."""
        parts = (part.flatten(1) for part in self.values.split(self.band.bincount().tolist(), -1))
        return torch.stack([(part @ part.mH).cdouble() / part.shape[1] for part in parts])

    def coherence(self, places: np.ndarray, times: np.ndarray) -> Tensor:
        """Γ without its diagonal, (bands, q, q), once the traces are moved by `times`. `places` are in samples."""
        omega = self.band_omega[:, None, None]
        apart = omega.new_tensor(cdist(places, places))
        lags = omega.new_tensor(times[:, None] - times)
        return torch.sinc(omega * apart / math.pi) * (apart > 0) * torch.exp(1j * omega * lags)

    @property
    def band_omega(self) -> Tensor:
        return self.band_sums(self.omega) / self.band.bincount()


@dataclass(frozen=True)
class Levels:
    """S (bands, 1), g (q,), N (bands, q), the standard error by which S is too low, and D Γ if it was fitted."""

    source: Tensor
    gains: Tensor
    noise: Tensor
    doubt: Tensor
    shared: Tensor | None = None

    @classmethod
    def fit(
        cls, spectra: Spectra, gains: Tensor, fixed_gains: bool = False, coherence: Tensor | None = None
    ) -> "Levels":
        """Factor analysis, from these gains. Each sensor is judged against the stack of the others."""
        whole = spectra.covariances()
        shared = None if coherence is None else _diffuse_part(whole, gains, coherence)
        covariances = (whole if shared is None else whole - shared).real
        powers = covariances.diagonal(dim1=1, dim2=2)
        powers = powers + 1e-10 * powers.amax(0) + 1e-30 * powers.max()
        noise = powers
        counts = spectra.band.bincount()[:, None] * (spectra.values.shape[1] / spectra.crowding)
        for _ in range(8):
            weights = gains / noise
            shares = weights * gains
            pulled = (covariances @ weights[..., None])[..., 0]
            total = shares.sum(1, keepdim=True)
            stacked = (weights * pulled).sum(1, keepdim=True)
            # Products of a trace with itself hold its noise, so only those between traces count.
            crossed = pulled - weights * powers
            others = (total - shares).clamp_min(1e-9 * total)
            pairs = (shares * others).sum(1, keepdim=True)
            source = (weights * crossed).sum(1, keepdim=True) / pairs
            doubt = (pairs * counts).rsqrt()
            source = (source - doubt).clamp_min(0)
            left = (powers - 2 * gains * pulled / total + gains.square() * stacked / total.square()) * total / others
            floor = 0.05 * (left / powers).median(1, keepdim=True).values.clamp_min(1e-9)
            noise = left.clamp(floor * powers, 1.5 * powers) + DYNAMIC_RANGE * powers.amax(0)
            if fixed_gains:
                continue
            trust = cls(source, gains, noise, doubt).trust + 1e-300
            heard = (trust * source).sum(0)
            gains = torch.where(heard > 0, (gains + (trust * crossed / others).sum(0) / heard) / 2, gains)
        return cls(source, gains, noise, doubt, shared)

    @property
    def weights(self) -> Tensor:
        return self.gains / self.noise

    @property
    def precision(self) -> Tensor:
        """That of the stack of all sensors, (bands, 1)."""
        return (self.weights * self.gains).sum(1, keepdim=True)

    @property
    def others(self) -> Tensor:
        """The precision of the stack of all sensors but one, (bands, q)."""
        total = self.precision
        return (total - self.weights * self.gains).clamp_min(1e-9 * total + 1e-300)

    @property
    def trust(self) -> Tensor:
        """The likelihood's weight on the product of a trace with the stack of the others, (bands, q)."""
        error = self.source / (1 + self.source * self.others)
        return error * self.others / (self.noise + self.gains.square() * error)


def _diffuse_part(covariances: Tensor, gains: Tensor, coherence: Tensor) -> Tensor:
    """D Γ, by regression on the products between sensors.

    At low frequencies a source looks just like it, so its share of the power is pooled over many bands.
    """
    sizes = covariances.diagonal(dim1=1, dim2=2).real.sqrt().clamp_min(1e-150)
    scale = sizes[:, :, None] * sizes[:, None]
    is_pair = 1 - torch.eye(len(gains), device=gains.device)
    coherence = coherence * gains.sign() * gains.sign()[:, None]
    direct = gains * gains[:, None] * is_pair / scale
    direct = direct / direct.norm(dim=(1, 2), keepdim=True).clamp_min(1e-300)
    distinct = coherence - direct * (direct * coherence.real).sum((1, 2), keepdim=True)
    sums = torch.stack([(distinct.conj() * one).real.sum((1, 2)) for one in (covariances / scale, distinct)])
    overlap, size = smoothed(sums, len(scale) / 8)
    return (overlap / size.clamp_min(1e-12)).clamp(0, 1)[:, None, None] * scale * coherence
