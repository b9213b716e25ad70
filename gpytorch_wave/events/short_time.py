"""The local Gaussian model of short-time spectra (Duong, Vincent and Gribonval 2010).

The channels of a bin are y ~ CN(0, s (C + v a aᴴ)) if a source's direct sound fills it, and CN(0, s C) if not. The
level s is each bin's own, and a holds the source's phases. C is the steady background plus a diffuse field. The direct
sound is likely to fill a bin as far as that is louder than its own past, since reverberation only follows.
"""

import copy
import math
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn import functional

from ..scene.traces import DYNAMIC_RANGE, faded, interpolated, oversampled

MOST_SENSORS = 12
"""Of a spread array, that count the sources. All of them measure."""

BAND = 17
"""The bins over which the level of a frame is measured."""

_BINS = 200  # that the sound's band should span, so that a frame holds many independent looks at its direction
_CROSSINGS = 3  # in a frame, so that all sensors hear much the same stretch of a source
_QUIET = 0.3  # the share of the frames from which the steady background is learned
_FILLED = 0.9  # the most that the chance can be that direct sound fills a bin
_BANDS = 8  # in each of which a source may be silent
_UNCORRELATED = 0.1  # the share of a diffuse field that even close sensors do not share, as their gains differ
# v over the rest at one sensor: beyond the critical distance or within it, with equal chances. A compact array is
# usually put near its sources, while most sensors of a spread one are far from each.
_DIRECT_IF_COMPACT = (0.35, 3.0)
_DIRECT_IF_SPREAD = (0.12, 1.5)
_ABOVE_NOISE = 6.0  # times its power, which a bin of noise alone next to never reaches
_HANN_BANDWIDTH = 1.5  # correlated bins per independent bin
_SLOWEST_DECAY = 0.1  # of the logarithm of the power in a frame: a reverberation time of 140 frames
_RISE = 0.7  # of that logarithm: 3 dB
_GROUPS = 24  # of frequencies, whose errors count as independent
_IN_PHASE = 1.3  # radians between two sensors, within which a wave from any direction correlates them
_COMPACT = 8  # periods of the highest frequency across the array, below which its sensors share a diffuse field

Frames = np.ndarray | slice


def frame_size(values: Tensor, crossing: float) -> int:
    """An even number of samples, for traces (q, N) that a wave crosses in `crossing` samples."""
    power = power_of(short_time_spectra(_standardised(values[:4]), 256))
    loud = power.kthvalue(math.ceil(0.98 * power.shape[1]), dim=1).values
    is_loud = loud > torch.maximum(3 * loud.min(), 1e-4 * loud.max())
    top = (1 + int(is_loud.nonzero().max())) / 256 if is_loud.any() else 0.5
    return 2 * next_fast_len(math.ceil(max(_BINS / max(top, 0.1), _CROSSINGS * crossing) / 2), real=True)


def is_compact(crossing: float, size: int) -> bool:
    """Whether an array that a wave crosses in so many samples spans only a few wavelengths, for frames of `size`."""
    return crossing * _BINS / size < _COMPACT


def short_time_spectra(values: Tensor, size: int) -> Tensor:
    """(F, T, q), under a Hann window. Frame t is centred on sample t × size / 2."""
    window = torch.hann_window(size, dtype=values.dtype, device=values.device)
    padded = functional.pad(values, (size // 2, size - 1))
    return torch.stft(padded, size, size // 2, window=window, center=False, return_complex=True).permute(1, 2, 0)


def power_of(spectra: Tensor) -> Tensor:
    """The mean over the last dimension of the squared size."""
    return (spectra.real.square() + spectra.imag.square()).mean(-1)


def across_bins(power: Tensor, width: int) -> Tensor:
    """The mean of (F, T) over an odd number of neighbouring frequencies."""
    return functional.avg_pool1d(power.T[None], width, 1, width // 2, count_include_pad=False)[0].T


class Scores(NamedTuple):
    """The derivatives of the evidence in a source's arrival times.

    Attributes:
        by_frame: The gradient, (frames, q).
        by_band: The same, summed over the frames and split by frequency, (groups, q).
        curvature: The observed information, (frames, q, q).
        directness: The share of the power in the source's own bins that is its direct sound.
        period: That of the mean frequency of those bins, in samples.
    """

    by_frame: np.ndarray
    by_band: np.ndarray
    curvature: np.ndarray
    directness: float
    period: float


class ShortTime:
    """The model of some traces. Arrival times, or `lags`, are in samples: (1, q), or a row for each frame in question.

    Args:
        values: The traces, (q, N).
        size: The samples in a frame. Frames overlap by half.
        distances: Between the sensors, in samples of travel, (q, q).

    Attributes:
        omega: The bins' angular frequencies, in radians a sample, (F,).
        signs: −1 for a channel that its neighbours show to be inverted, (q,). The model has put those right.
        steady: The covariance of the quietest bins, (F, q, q).
        diffuse: That of a diffuse field.
        precision: C⁻¹.
        level: yᴴC⁻¹y, (F, T).
        filtered: C⁻¹y over the root of that, (F, T, q).
        prior: The chance that direct sound fills each bin, (F, T).
        onsets: For each frame, how far it rises above its past, (T,).
        is_fading: Whether it may lie in the tail of a louder one, (T,).
    """

    def __init__(self, values: Tensor, size: int, distances: np.ndarray) -> None:
        self.hop = size // 2
        self._values = _standardised(values)
        spectra = short_time_spectra(self._values, size)[1:-1].contiguous()
        self.omega = torch.arange(1, self.hop, dtype=torch.float32, device=values.device) * (math.pi / self.hop)
        phases = self.omega[:, None, None] * self.omega.new_tensor(distances)
        is_small = is_compact(distances.max(), size)
        self._direct = _DIRECT_IF_COMPACT if is_small else _DIRECT_IF_SPREAD
        signs = _polarities(spectra, phases) if is_small else self.omega.new_ones(len(values))
        self.signs = signs.double().cpu().numpy()
        self._factors = signs * _limits(spectra)
        spectra = spectra * self._factors
        power = power_of(spectra)
        floor = DYNAMIC_RANGE * power.mean(1).max() + 1e-20
        identity = torch.eye(len(values), dtype=power.dtype, device=power.device)
        diffuse = torch.sinc(phases / math.pi) + _UNCORRELATED * identity
        is_quiet = _quiet_bins(power)
        steady, reverberant = _backgrounds(spectra, is_quiet, diffuse)
        self._spectra = spectra
        self._is_quiet = is_quiet
        self.diffuse = diffuse
        self.steady = steady
        rest = steady + reverberant[:, None, None] * diffuse + floor * identity
        self.precision = torch.linalg.inv(rest.to(torch.complex128)).to(rest)
        self.filtered, self.level = self._whitened(spectra)
        # Where C is mostly reverberation, it does not describe the bins that hold only the sensors' own noise. Those
        # are faint, and their direction is likelier under the identity than under C.
        noise = steady.diagonal(dim1=1, dim2=2).real.mean(1)
        faint = (_ABOVE_NOISE * noise * (reverberant / (reverberant + noise + floor)).square() + floor)[:, None]
        power = power.clamp_min(1e-30)
        whiteness = torch.linalg.slogdet(rest)[1][:, None] + len(values) * (self.level / power / len(values)).log()
        new = _novelty(across_bins(self.level, 3)) * torch.sigmoid(2 * (power / faint).log() - whiteness)
        self.prior = _FILLED * new
        self.onsets = (-torch.log1p(-0.99 * new)).mean(0).double().cpu().numpy()
        self.is_fading = _is_fading((power + floor).log().mean(0).double().cpu().numpy())
        self._band = (_BANDS * (self.omega / math.pi).sqrt()).long()
        self._bands = functional.one_hot(self._band, _BANDS).T.to(power)

    @property
    def frames(self) -> int:
        return self.prior.shape[1]

    def evidence(self, lags: np.ndarray, frames: Frames = slice(None)) -> np.ndarray:
        """For each of the frames, the log likelihood with this source over that without any."""
        by_band = self._by_band(self.odds(lags, frames), frames)
        return (functional.softplus(by_band) - math.log(2)).sum(0).double().cpu().numpy()

    def steered(self, lags: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """The `evidence` of each of k still sources, whose lags are (k, q), in each of the frames: (k, frames)."""
        steering = self._steering(lags)[0]
        columns = []
        for frame in frames[:, None]:
            far, near = self._parts(power_of(steering.conj() @ self.filtered[:, frame].mT), frame)
            columns.append(functional.softplus(self._by_band(far + near, frame)).sum(0) - _BANDS * math.log(2))
        return torch.stack(columns, 1).double().cpu().numpy()

    def odds(self, lags: np.ndarray, frames: Frames) -> Tensor:
        """The prior times the density of each bin if this source fills it, over that if none does, (F, frames)."""
        far, near = self._parts(power_of(self._beam(self._steering(lags)[0], frames)[..., None]), frames)
        return far + near

    def rise(self, lags: np.ndarray, frames: Frames) -> float:
        """How many times louder than in C the sound from there is in these frames, in the band where it is most so."""
        power = self._beam(self._steering(lags)[0], frames).abs().square() * self.level[:, frames]
        return float((self._bands @ power / self._bands.sum(1, keepdim=True).clamp_min(_BANDS)).amax(0).median())

    def scores(self, lags: np.ndarray, frames: Frames, others: Tensor | float = 0.0) -> Scores:
        """`others` is the sum of the `odds` of the other sources."""
        steering, filters = self._steering(lags)
        beam = self._beam(steering, frames)
        share = beam.abs().square()
        parts = self._parts(share, frames)
        odds = parts[0] + parts[1]
        owned = odds / (odds + others + 1 - self.prior[:, frames]) * self._by_band(odds, frames).sigmoid()[self._band]
        sensors = lags.shape[1]
        rates = (part / (1 + 1 / (direct * sensors) - share) for part, direct in zip(parts, self._direct, strict=True))
        steepness = sensors * sum(rates) / odds.clamp_min(1e-30)
        weights = owned * steepness / _HANN_BANDWIDTH
        gaps = beam.conj()[..., None] * self.filtered[:, frames] - share[..., None] * filters
        slopes = (steering.conj() * gaps).imag * (-2 * self.omega[:, None, None])
        gradients = slopes * weights[..., None]
        sharpness = 2 * weights * share * self.omega[:, None].square()
        if len(lags) == 1:
            own = steering.conj() * filters
            forms = (steering.conj().mT * self.precision * steering - own.mT * own.conj()).real
            curvature = (sharpness.T @ forms.flatten(1)).view(-1, sensors, sensors)
        else:
            own = (steering.conj() * filters).transpose(0, 1)
            whole = torch.einsum("fti,fij,ftj->tij", steering.conj() * sharpness[..., None], self.precision, steering)
            curvature = (whole - (own * sharpness.T[..., None]).mT @ own.conj()).real
        # Doubt about who owns a bin takes from the information (Louis 1982).
        lost = (weights * steepness * (1 - owned + 1 / sensors) * slopes.square().sum(-1)).sum()
        kept = (1 - lost / curvature.diagonal(dim1=1, dim2=2).sum().clamp_min(1e-30)).clamp(0.2, 1)
        spectrum = sharpness.sum(1) + 1e-30
        groups = (spectrum.cumsum(0) * (_GROUPS / spectrum.sum())).long().clamp_max(_GROUPS - 1)
        by_band = gradients.new_zeros(_GROUPS, sensors).index_add_(0, groups, gradients.sum(1))
        by_frame, bands, information = (
            one.double().cpu().numpy() for one in (gradients.sum(0), by_band, kept * curvature)
        )
        directness = float((owned * share).sum() / owned.sum().clamp_min(1e-30))
        spectrum = owned.sum(1) + 1e-30
        return Scores(
            by_frame, bands, information, directness, 2 * math.pi * float(spectrum.sum() / (spectrum @ self.omega))
        )

    def of_the_background(self, others: Tensor | float) -> Self:
        """The model of the quietest bins, in which a steady source shows. C is the diffuse field plus `others`."""
        model = copy.copy(self)
        model._direct = _DIRECT_IF_SPREAD  # it may stand anywhere
        model.precision = torch.linalg.inv(self.diffuse + others).to(self.precision)
        model.filtered, model.level = model._whitened(self._spectra)
        model.prior = _FILLED * self._is_quiet.to(self.prior)
        return model

    def steady_share(self, lags: np.ndarray) -> float:
        """The share of the traces' power that is the direct sound of a source which is as loud as in the quiet bins."""
        sensors = len(self.signs)
        shares = self._beam(self._steering(lags)[0], slice(None)).abs().square()
        power = power_of(self._spectra)
        direct = (power * (sensors * shares - 1) * self._is_quiet).sum(1) / self._is_quiet.sum(1) / (sensors - 1)
        return float(direct.sum() / power.mean(1).sum())

    def heard(self, lags: np.ndarray) -> Tensor:
        """The whitened sound from there, (N,), in a scale that gives its direct part a variance of one."""
        beam = self._beam(self._steering(lags)[0], slice(None))
        power = beam.abs().square().mean()
        direct = (1 - 1 / (len(self.signs) * power)).clamp_min(1e-3)
        window = torch.hann_window(2 * self.hop, dtype=power.dtype, device=power.device)
        sound = torch.istft(functional.pad(beam, (0, 0, 1, 1)), 2 * self.hop, self.hop, window=window)
        return sound / (sound.std() * direct.sqrt()).clamp_min(1e-30)

    def waves(self, lags: np.ndarray) -> Tensor:
        """a for each row of lags, (F, rows, q)."""
        phases = -self.omega[:, None, None] * self.omega.new_tensor(lags - lags.mean(-1, keepdims=True))
        return torch.complex(phases.cos(), phases.sin())

    def stretched(self, rates: np.ndarray, frames: np.ndarray) -> Self:
        """The model with these frames read at `rates` (frames, q) samples a step, which undoes a Doppler shift."""
        steps = torch.arange(-self.hop, self.hop, dtype=torch.float64, device=self.omega.device)
        places = steps.new_tensor(self.hop * frames)[:, None] + steps.new_tensor(rates.T)[..., None] * steps
        pieces = interpolated(self._fine, places.flatten(1)).view(places.shape)
        window = torch.hann_window(2 * self.hop, dtype=pieces.dtype, device=pieces.device)
        spectra = torch.fft.rfft(pieces * window)[..., 1:-1].permute(2, 1, 0) * self._factors[frames]
        model = copy.copy(self)
        model.filtered = self.filtered.clone()
        model.filtered[:, frames] = self._whitened(spectra)[0]
        return model

    @cached_property
    def _fine(self) -> Tensor:
        return oversampled(self._values)

    def _whitened(self, spectra: Tensor) -> tuple[Tensor, Tensor]:
        filtered = spectra @ self.precision.mT
        level = (filtered * spectra.conj()).real.sum(-1).clamp_min(1e-20)
        return filtered * level.rsqrt()[..., None], level

    def _steering(self, lags: np.ndarray) -> tuple[Tensor, Tensor]:
        """a and C⁻¹a, scaled so that aᴴC⁻¹a is one, (F, 1 or frames, q)."""
        waves = self.waves(lags)
        filters = waves @ self.precision.mT
        scale = (filters * waves.conj()).real.sum(-1, keepdim=True).rsqrt()
        return waves * scale, filters * scale

    def _beam(self, steering: Tensor, frames: Frames) -> Tensor:
        if steering.shape[1] == 1:
            return (self.filtered[:, frames] @ steering.mH)[..., 0]
        return (self.filtered[:, frames] * steering.conj()).sum(-1)

    def _parts(self, share: Tensor, frames: Frames) -> list[Tensor]:
        """The odds for each v. With s integrated out, y has the angular central Gaussian density (Tyler 1987)."""
        sensors = len(self.signs)
        ratios = (direct * sensors for direct in self._direct)
        prior = self.prior[:, frames] / len(self._direct)
        return [prior / (1 + ratio) * (-sensors * (1 - ratio / (1 + ratio) * share).log()).exp() for ratio in ratios]

    def _by_band(self, odds: Tensor, frames: Frames) -> Tensor:
        return self._bands @ (odds - self.prior[:, frames]).log1p() / _HANN_BANDWIDTH


def _standardised(values: Tensor) -> Tensor:
    centred = values - values.mean(1, keepdim=True)
    return faded((centred / centred.std(1, keepdim=True).clamp_min(1e-300).double()).float())


def _novelty(power: Tensor) -> Tensor:
    """The share of each bin's power (F, T) that the frames before it do not account for."""
    frames = power.T.contiguous()
    past = [frames.median(0).values]
    for frame in frames[:-1]:
        past.append((past[-1] + frame) / 2)
    return (1 - torch.stack(past, 1) / power.clamp_min(1e-30)).clamp_min(0)


def _is_fading(loudness: np.ndarray) -> np.ndarray:
    """From each frame's mean logarithm of the power: far below a recent peak, above the floor, and not rising."""
    decay = _SLOWEST_DECAY * np.arange(len(loudness))
    tails = np.maximum.accumulate(loudness + decay) - decay
    rises = loudness - np.minimum(np.roll(loudness, 1), np.roll(loudness, 2))
    return (loudness < tails - 1) & (loudness > np.quantile(loudness, 0.1) + 1) & (rises < _RISE)


def _polarities(spectra: Tensor, phases: Tensor) -> Tensor:
    """−1 for each channel that is clearly opposed to the others, at wavelengths far longer than their distances."""
    spectra = spectra * (power_of(spectra) + 1e-30)[..., None] ** -0.25  # or one loud frame would decide
    is_close = (phases < _IN_PHASE) & (phases > 0)
    products = (spectra.mT @ spectra.conj()).real
    sizes = products.diagonal(dim1=1, dim2=2).sqrt().clamp_min(1e-15)
    coherence = (products / sizes[:, :, None] / sizes[:, None] * is_close).sum(0)
    counts = is_close.sum((0, 2))
    signs = torch.ones_like(coherence[0])
    for _ in range(len(signs) // 2):
        agreement = signs * (coherence @ signs) / (counts + 2 * len(signs))
        signs = signs * (1 - 2 * ((agreement == agreement.min()) & (agreement < -0.1)))
    return signs


def _limits(spectra: Tensor) -> Tensor:
    """Factors (T, q) that turn down a sensor while it is far louder than the rest, since a has equal sizes."""
    power = spectra.real.square() + spectra.imag.square()
    levels = (power / power.mean((1, 2), keepdim=True).clamp_min(1e-30)).mean(0).sqrt()
    return (1.5 * levels.median(1, keepdim=True).values / levels.clamp_min(1e-30)).clamp_max(1)


def _quiet_bins(power: Tensor) -> Tensor:
    """Whether each bin (F, T) is among the quietest of its band."""
    smooth = across_bins(power / power.mean(1, keepdim=True).clamp_min(1e-30), BAND)
    return smooth <= smooth.kthvalue(math.ceil(_QUIET * smooth.shape[1]), dim=1, keepdim=True).values


def _backgrounds(spectra: Tensor, is_quiet: Tensor, diffuse: Tensor) -> tuple[Tensor, Tensor]:
    """The covariance of the quiet bins, and the level of a diffuse field that the typical direction holds."""
    steady = (spectra * is_quiet[..., None]).mT @ spectra.conj() / is_quiet.sum(1)[:, None, None]
    root = torch.linalg.cholesky(diffuse).to(spectra)
    white = torch.linalg.solve_triangular(root, spectra.mT, upper=False)
    level = torch.linalg.eigvalsh(white @ white.mH).median(1).values.clamp_min(0) / spectra.shape[1]
    return steady, level
