"""When each sensor hears a source that sounds throughout: the peaks of its correlation with all the others."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..scene.background.lines import Lines
from ..scene.traces import DYNAMIC_RANGE
from .picks import INVERTED, Picks
from .spectra import Levels, Spectra

_FINER = 4
_PEAKS = 8
_REFERENCES = 3
_BLOCKS = 8
_RAYS = 48  # directions that are tried
_ECHOES = 6  # a room is about as uneven as the first echoes from its six walls
_GROUPS = 32  # of bands, whose errors count as independent
# A band whose mean correlation stands z errors above zero gets the weight w = max(z − 1, 0). For noise, E[wz] / √E[w²]
# is 0.58, and about this with the gains fitted too. It adds up over the bands, and one sensor's score has √(2/q) of it.
_SELECTION = 0.8


@dataclass(frozen=True)
class Correlation:
    """The picks, and what tells how far to trust them.

    Attributes:
        scores: How many standard deviations each pick's peak stands above chance, (q, P).
        influences: Each group of bands' part in the error of the aligned times, (q, groups).
        bias: What the scores of pure noise gain from the spectrum being fitted to that same noise.
    """

    picks: Picks
    scores: np.ndarray
    influences: np.ndarray
    bias: float


def whitened_spectra(traces: Tensor, reach: int) -> tuple[Tensor, Tensor, Spectra]:
    """The loudest blocks, flat in the bands that stand out; how loud each trace is there; and the plain spectra."""
    spectra = Spectra.of(traces, np.zeros(len(traces)), 2 * reach)
    powers = torch.stack([spectra.band_sums(own.abs().square().mean(0).double()) for own in spectra.values])
    powers = powers / spectra.band.bincount()
    empty = DYNAMIC_RANGE * powers.amax(1, keepdim=True) + 1e-30 * powers.max()
    is_filled = (powers / (powers + empty)).median(0).values
    powers = powers + empty
    typical = powers.median(0).values
    # Bands at the floor count a little, since the source may fill them all.
    share = (1 - typical[is_filled >= is_filled.max() / 2].quantile(0.1) / typical).clamp_min(0.1) * is_filled
    # The source may sound for only a part of a long recording.
    weights = ((share / powers)[:, spectra.band]).to(spectra.values.real)
    loudness = torch.stack([own.abs().square() @ weight for own, weight in zip(spectra.values, weights, strict=True)])
    flat = spectra.values[:, loudness.median(0).values.argsort(descending=True)[:_BLOCKS]]
    flat = (flat * (share / powers).sqrt()[:, None, spectra.band]).to(torch.cfloat)
    return flat, (powers / typical * share).sum(1).sqrt(), spectra


def first_alignment(traces: Tensor, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Times and signed gains that line the traces up well, found without the geometry."""
    flat, loudness, spectra = whitened_spectra(traces, reach)
    omega = spectra.omega
    found = []
    for reference in loudness.argsort(descending=True)[:_REFERENCES].tolist():
        others = flat[reference].expand_as(flat)
        for _ in range(3):
            lags, heights = _peaks((flat * others.conj()).sum(1), spectra.size, reach, 1)
            moves = (torch.exp(1j * lags * omega) * heights.sign()).to(flat)[:, None]
            stack = (flat * moves).sum(0)
            others = stack - flat * moves
        found.append((float(stack.abs().square().sum()), lags[:, 0], heights[:, 0].sign() * loudness))
        if len(found) > 1 and abs(found[-1][0] / found[-2][0] - 1) < 0.01:
            break
    _, times, gains = max(found, key=lambda one: one[0])
    return times.cpu().numpy(), gains.cpu().numpy()


def cross_correlate(
    traces: Tensor, times: np.ndarray, gains: np.ndarray, reach: int, places: np.ndarray | None = None
) -> Correlation | None:
    """Measure each sensor's arrivals against the stack that `times` and `gains` give. None if that is noise.

    With the `places` of the sensors (q, 3), in samples, what they share of a diffuse field is taken out first.
    """
    spectra = Spectra.of(traces, times, 2 * reach)
    signed = spectra.omega.new_tensor(gains * (1 if np.sign(gains).sum() >= 0 else -1))
    levels = Levels.fit(spectra, signed, coherence=None if places is None else spectra.coherence(places, times))
    if not levels.source.any():
        return None
    omega = spectra.omega
    crossed, expected = _cross_spectra(spectra, levels)
    energy = expected.sum(1, keepdim=True)
    sharpness = (expected * omega.square()).sum(1, keepdim=True)
    mean_omega = float((expected * omega).sum() / energy.sum())
    width = float((expected * (omega - mean_omega).square()).sum() / energy.sum() + 1e-12) ** -0.5

    lags, heights = _peaks(crossed, spectra.size, 2 * reach, _PEAKS)
    scores = heights.abs() / (spectra.crowding * energy / 2).sqrt()
    costs = _costs(lags, heights, scores, width).cpu().numpy()
    gain_errors = 1 / scores[:, 0].clamp_min(1e-9)
    time_errors = gain_errors * (energy / sharpness).sqrt()[:, 0]
    is_heard = scores[:, 0] > 3

    nearest = lags.gather(1, lags.abs().argmin(1, keepdim=True))
    slopes = (crossed * torch.exp(1j * nearest * omega)).imag * omega / (sharpness * levels.gains[:, None] + 1e-300)
    groups = (expected * omega.square() / sharpness).mean(0).cumsum(0).mul(_GROUPS).long().clamp_max(_GROUPS - 1)
    influences = slopes.new_zeros(len(slopes), _GROUPS).index_add_(1, groups, slopes) * is_heard[:, None]
    if places is not None:
        influences = torch.cat(
            [influences, _echo_influences(spectra, levels, places, times) / sharpness * is_heard[:, None]], 1
        )
    errors = (one.where(is_heard, torch.inf) for one in (time_errors, gain_errors))
    late, sizes, time_stderr, gain_stderr = (one.cpu().numpy() for one in (lags, heights / energy, *errors))
    upright = np.log(sizes.max(1).clip(1e-300) / (-sizes).max(1).clip(1e-300)).clip(-3, 3)
    period = 2 * math.pi / mean_omega
    picks = Picks(times[:, None] + late, costs, sizes, time_stderr, gain_stderr, period, uprightness=upright)
    # In a band so narrow that even the last peak in the list is plausible, so are all the others.
    if width > 2 * picks.period and np.median(costs.max(1)) < 2 * INVERTED:
        picks = replace(picks, costs=np.where(costs > 0, np.inf, 0), repeats=True)
    bias = _SELECTION * math.sqrt(2 * len(levels.source) / len(traces))
    return Correlation(picks, scores.cpu().numpy(), influences.cpu().numpy(), bias)


def _cross_spectra(spectra: Spectra, levels: Levels) -> tuple[Tensor, Tensor]:
    """Each trace times the stack of the others, as the likelihood weighs it, and that at unit gain, both (q, F)."""
    band = spectra.band
    blocks = spectra.values.shape[1]
    weights = levels.weights[band].T.to(spectra.values.real)
    trust = levels.trust[band].T
    pairs = list(zip(spectra.values, weights, strict=True))
    stack = sum(own * weight for own, weight in pairs)
    products = torch.stack([(own * (stack - own * weight).conj()).sum(0) for own, weight in pairs])
    diffuse = 0 if levels.shared is None else blocks * (levels.shared * levels.weights[:, None]).sum(-1)[band].T
    return (products - diffuse) * trust / levels.others[band].T, blocks * trust * levels.source[band, 0] + 1e-300


def _costs(lags: Tensor, heights: Tensor, scores: Tensor, width: float) -> Tensor:
    """By how much each peak is less likely than its sensor's best. `width` is that of a peak's envelope."""
    costs = (scores[:, :1].square() - scores.square()) / 4
    # A peak beyond the main one's envelope may be the direct sound beside a louder echo or another source.
    apart = costs.minimum(2 + 10 * (scores[:, :1] / scores).log())
    costs = torch.where((lags - lags[:, :1]).abs() > 3 * width, apart, costs) + INVERTED * (heights < 0)
    return (costs - costs.amin(1, keepdim=True)).nan_to_num(torch.inf, torch.inf)


def _echo_influences(spectra: Spectra, levels: Levels, places: np.ndarray, times: np.ndarray) -> Tensor:
    """A room is not quite diffuse: much of its power comes from a few directions, and biases all bands alike."""
    assert levels.shared is not None
    omega = spectra.band_omega[:, None, None]
    rays = np.random.default_rng(0).standard_normal((3, _RAYS))
    lags = omega.new_tensor(times[:, None] - places @ (rays / np.linalg.norm(rays, axis=0)))
    waves = torch.exp(1j * omega * lags) * levels.gains.sign()[:, None]
    pattern = spectra.coherence(places, times).abs().square().sum((1, 2))
    power = (levels.shared.abs().square().sum((1, 2)) / pattern.clamp_min(1e-300)).sqrt()
    products = (waves * (waves * levels.weights[..., None]).sum(1, keepdim=True).conj()).imag
    factors = levels.trust / levels.others * (power * spectra.band.bincount() * spectra.values.shape[1])[:, None]
    influences = (products * omega * factors[..., None]).sum(0) / (levels.gains[:, None] + 1e-300)
    return (influences - influences.mean(1, keepdim=True)) / math.sqrt(_RAYS * _ECHOES)


def tone_picks(lines: Lines, index: int, residual: Tensor, step: float) -> Picks:
    """The phases and amplitudes of one line. `residual` is what all the lines leave of the traces."""
    length = residual.shape[1]
    frequency = float(lines.frequencies[index]) * step
    peak = round(frequency * length)
    noise = torch.fft.rfft(residual)[:, max(peak - 24, 1) : peak + 25].abs().square().mean(1) / length
    amplitudes = lines.amplitudes[:, index].cpu().numpy()
    errors = np.maximum(np.sqrt(2 * noise.cpu().numpy() / length) / (np.abs(amplitudes) + 1e-300), 1e-5)
    errors = np.where(np.abs(amplitudes) * (errors < 0.5) > 0, errors, np.inf)
    omega = 2 * math.pi * frequency
    times = -np.angle(amplitudes)[:, None] / omega
    return Picks(times, 0 * times, np.abs(amplitudes)[:, None], errors / omega, errors, 1 / frequency, repeats=True)


def _peaks(crossed: Tensor, size: int, reach: int, count: int) -> tuple[Tensor, Tensor]:
    """The lags and signed heights of the largest extremes of Re Σ crossed(ω) exp(iω lag), each (q, count)."""
    half = _FINER * min(reach, size // 2 - 1)
    curves = torch.fft.irfft(crossed, _FINER * size) * (_FINER * size / 2)
    curves = torch.cat([curves[:, -half - 1 :], curves[:, : half + 2]], 1).double()
    sizes = curves.abs()
    is_peak = sizes >= functional.max_pool1d(sizes[None], 3, 1, 1)[0]
    places = (sizes * is_peak)[:, 1:-1].topk(min(count, half)).indices + 1
    before, middle, after = (curves.gather(1, places + shift) for shift in (-1, 0, 1))
    # A cosine through the three points.
    angle = ((before + after) / (2 * middle + 1e-300)).clamp(-0.999, 1 - 1e-12).acos()
    phase = ((after - before) / (2 * middle * angle.sin() + 1e-300)).atan().clamp(-angle, angle)
    return (places - half - 1 + phase / angle) / _FINER, middle / phase.cos()
