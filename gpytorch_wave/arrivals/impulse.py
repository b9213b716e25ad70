"""The first arrival of an impulse at each sensor.

    y_i(t) = g_i f(t − τ_i) + noise of variance σ_i², and of σ_i² + ρ_i once the reverberation has set in

The waveform f is free. Each sensor has its own time at which the reverberation sets in, its initial time gap.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..scene.background.colour import filtered, whitening_filter
from ..scene.background.reverberation import change_points
from ..scene.traces import smoothed
from .picks import INVERTED, Picks

_ONSET = 0.04  # of a trace's peak power
_CONTRAST = 12.0  # the power over the noise's at which an onset counts
_MARGIN = 16  # samples at each end of a segment, which absorb the error of shifting it
_LONGEST = 16  # periods
_REVERBERANT = 0.03  # of the power at the onset: a tail that no few initial conditions leave
_UNLIKE = 0.5  # the error of the logarithm of such a sound's amplitude
_TWELFTHS = 18  # of a period, by which an onset may miss


@dataclass(frozen=True)
class Onsets:
    """Where each trace first stands out from its noise.

    Attributes:
        values: The traces (q, N), whitened if that makes the onsets stand out more.
        places: The sample of each onset.
        heard: Which sensors have one.
        noise: The variance before it.
        period: That of the mean frequency, in samples.
        contrast: The typical ratio of peak power to noise.
        crest: The typical ratio of the power at the onset to that a while later. It is large for an impulse.
        lead: The typical ratio of the power at the onset to the trace's peak power.
        tail: That of the power a while later to the power at the onset.
    """

    values: Tensor
    places: np.ndarray
    heard: np.ndarray
    noise: np.ndarray
    period: float
    contrast: float
    crest: float
    lead: float
    tail: float

    @property
    def is_impulse(self) -> bool:
        """Whether most traces are quiet, and then hold an arrival that is short beside the recording."""
        is_short = 8 * self.period <= self.values.shape[1]
        return is_short and self.heard.sum() >= max(4, 0.6 * len(self.heard)) and self.crest > 4 and self.lead > 0.15


@dataclass(frozen=True)
class Impulse:
    """The first arrivals. Times in the waveform are in samples.

    Attributes:
        picks: Their times are those of the waveform's first sample.
        onset: When the waveform sets in.
        end: When it has died down. It is known for about as long again.
        clarity: The noise's share in the variance at each sensor and time of the waveform; the rest is reverberation.
    """

    picks: Picks
    waveform: np.ndarray
    onset: int
    end: int
    clarity: np.ndarray

    @property
    def middle(self) -> float:
        power = np.square(self.waveform[: self.end]) ** 2
        return float(power @ np.arange(len(power)) / power.sum())

    @property
    def is_symmetric(self) -> bool:
        """Whether it is odd or even about some time, as the wave of an initial position or velocity is."""
        size = 2 * len(self.waveform)
        folded = 8 * np.fft.irfft(np.fft.rfft(self.waveform, size) ** 2, 8 * size)
        return bool(np.abs(folded).max() > 0.9 * self.waveform @ self.waveform)

    def later_arrivals(self, onsets: Onsets) -> float:
        """How many more a typical trace holds: the later peaks of its correlation with the waveform."""
        values = onsets.values
        width = round(self.end - self.onset)
        tensor = onsets.values.new_tensor
        size = values.shape[1] + self.end
        pulse = tensor(self.waveform[: self.end])
        crossed = torch.fft.rfft(values, size) * torch.fft.rfft(pulse / pulse.norm(), size).conj()
        matched = torch.fft.irfft(crossed, size)
        power = smoothed(matched[:, : values.shape[1]].square(), onsets.period / 2)
        is_late = torch.arange(power.shape[1], device=power.device) > tensor(self.picks.times) + width
        is_peak = power >= functional.max_pool1d(power[None], 2 * (width // 2) + 1, 1, width // 2)[0]
        floor = torch.maximum(10 * tensor(onsets.noise), 0.005 * power.amax(1))
        return float((is_late & is_peak & (power > floor[:, None])).sum(1).median())


def find_onsets(values: Tensor, is_clipped: bool = False) -> Onsets:
    """If the traces are clipped, a loud sound is level for a while, however soon it dies away."""
    onsets = _clearest_onsets(values)
    return replace(onsets, crest=math.inf) if is_clipped else onsets


def _clearest_onsets(values: Tensor) -> Onsets:
    plain = _onsets(values)
    power = smoothed(values.square(), max(values.shape[1] / 100, 4.0))
    typical = power.median(1, keepdim=True).values.clamp_min(1e-300)
    if (taps := whitening_filter(values, (power <= 1.5 * typical) / typical)) is None:
        return plain
    if plain.is_impulse and np.quantile(plain.places[plain.heard], 0.1) < len(taps) + 3 * plain.period:
        return plain  # the filter would be that of the reverberation, and has no time to settle
    whitened = filtered(values, taps)
    whitened[:, : len(taps) - 1] = 0
    other = _onsets(whitened)
    return other if other.contrast > 2 * plain.contrast else plain


def _onsets(values: Tensor) -> Onsets:
    count, length = values.shape
    # The loudest samples tell the pulse's period even where noise holds most of the power.
    loud = smoothed(values.square(), 2.0).clamp_min(0)
    loud = (loud / loud.amax(1, keepdim=True).clamp_min(1e-300))[:, 1:] ** 2
    slopes = (loud * values.diff().square()).sum(1)
    sizes = (loud * (values[:, 1:] + values[:, :-1]).square()).sum(1)
    period = min(math.pi / math.atan(math.sqrt(float((slopes / sizes.clamp_min(1e-300)).median())) + 1e-9), length)
    power = smoothed(smoothed(values, period / 16).square(), max(period / 4, 1.0)).clamp_min(1e-300)
    peaks = power.amax(1)
    steps = torch.arange(length, device=values.device)
    floor = smoothed(power, 2 * period).kthvalue(1 + length // 10).values.clamp_min(1e-300)

    def first_above(floor: Tensor) -> Tensor:
        return (power > torch.maximum(_ONSET * peaks, _CONTRAST * floor)[:, None]).int().argmax(1)

    # A trace with a short lead-in and a long reverberation is nowhere quiet for long, so the others tell its noise.
    lowest = floor.minimum(floor.kthvalue(1 + count // 4).values)
    floor = lowest.where((first_above(lowest) > period / 2) & (_CONTRAST * floor > _ONSET * peaks), floor)
    for _ in range(2):
        places = first_above(floor)
        before = steps < (places - 2 * period)[:, None]
        early = (power * before).sum(1) / before.sum(1).clamp_min(1)
        floor = torch.where(before.sum(1) > 4 * period, early, floor)
    since = (steps - places[:, None]) / period
    first = (since >= 0) & (since < 4)
    at_onset = (power * first).amax(1)
    spans = [(since > start * _LONGEST) & (since < 5 * start * _LONGEST) for start in (0.5, 2.5)]
    later, latest = ((power * span).sum(1) / span.sum(1).clamp_min(1) for span in spans)
    # A clap, or a click in a hard room, takes longer to die away.
    crest = at_onset / later.minimum(2 * latest.where(spans[1].sum(1) > _LONGEST * period, later)).maximum(floor)
    heard = (peaks > 1.5 * _CONTRAST * floor) & (places > 0)
    before = steps < (places - 2 * period).clamp_min(2)[:, None]
    sums = (values.square() * before).sum(1)
    counts = before.sum(1)
    noise = (sums + 6 * (sums / counts).median()) / (counts + 6)
    noise = noise.maximum(1e-8 * peaks)
    ratios = (peaks / floor, crest * heard, at_onset / peaks, (later - floor) / at_onset.clamp_min(1e-300))
    contrast, typical_crest, lead, tail = (float(ratio.median()) for ratio in ratios)
    sample, is_heard, variance = (one.cpu().numpy() for one in (places, heard, noise))
    return Onsets(values, sample, is_heard, variance, period, contrast, typical_crest, lead, tail)


def measure_impulse(onsets: Onsets) -> Impulse | None:
    """Align each first arrival with the stack of the others. None if they share no short waveform, and are no clap."""
    heard = onsets.heard
    period = onsets.period
    lead = math.ceil(3 * period)
    longest = math.ceil(_LONGEST * period)
    margin = _MARGIN + math.ceil(2 * period)
    starts = onsets.places[heard] - lead
    segments, inside = _segments(onsets.values[torch.as_tensor(heard)], starts - margin, lead + longest + 2 * margin)
    spectra = np.fft.rfft(segments)
    inside = inside[:, margin:-margin]
    omega = 2j * np.pi * np.fft.rfftfreq(segments.shape[1])

    def shifted(lags: np.ndarray, order: int = 0) -> np.ndarray:
        moved = np.fft.irfft(spectra * omega**order * np.exp(omega * lags[:, None]), segments.shape[1])
        return moved[:, margin:-margin]

    length = _pulse_length(segments[:, margin:-margin], lead, period)
    lags, gains, upright = _coarse(shifted, segments[:, margin : margin + length], length, period)
    noise = onsets.noise[heard, None]
    used = min(2 * length, lead + longest)
    inside = inside[:, :used]
    weights = inside * (np.arange(used) < length) / np.square(gains[:, None])
    for turn in range(8):
        aligned, slopes = shifted(lags)[:, :used], shifted(lags, 1)[:, :used]
        others, rates = (_stack_of_others(one, gains, weights) for one in (aligned, slopes))
        if turn >= 2:
            weights = inside / _variances(aligned - gains[:, None] * others, gains, weights, noise, period)
            others, rates = (_stack_of_others(one, gains, weights) for one in (aligned, slopes))
        # The stack of the others is noisy too, which matters for the loudest sensor.
        shares = weights * gains[:, None] ** 2
        trust = weights * (1 - shares / (shares.sum(0) + 1e-300))
        trust = trust * _signal_share(aligned, gains, weights, period)
        gaps = aligned - gains[:, None] * others
        sharpness = (trust * rates**2).sum(1) + 1e-300
        power = (trust * others**2).sum(1) + 1e-300
        damping = 1 - shares.sum(1) / shares.sum()
        lags = lags - damping * ((trust * gaps * rates).sum(1) / sharpness / gains).clip(-period / 8, period / 8)
        gains = gains * (1 + damping * ((trust * gaps * others).sum(1) / power / gains).clip(-0.5, 0.5))
    shapes = aligned[:, :length], (gains[:, None] * others)[:, :length]
    likeness = (shapes[0] * shapes[1]).sum(1) / np.prod(np.linalg.norm(shapes, axis=2) + 1e-300, axis=0)
    if np.median(likeness) < 0.6:
        return _by_envelopes(onsets, lead, longest) if onsets.tail > _REVERBERANT else None

    def each(values: np.ndarray, missing: float) -> np.ndarray:
        full = np.full(len(heard), missing, dtype=float)
        full[heard] = values
        return full

    # These are errors of each sensor alone; the geometry's own start and level take the stack's.
    own = weights * _signal_share(aligned, gains, weights, period)
    errors = [1 / np.abs(gains) / np.sqrt((own * one**2).sum(1) + 1e-300) for one in (rates, others)]
    times, gains = each(starts + lags, 0)[:, None], each(gains, 0)[:, None]
    picks = Picks(
        times, 0 * times, gains, each(errors[0], np.inf), each(errors[1], np.inf), period, uprightness=each(upright, 0)
    )
    clarity = np.ones((len(heard), used))
    clarity[heard] = weights * noise
    return Impulse(picks, others.mean(0), lead, length, clarity)


def _by_envelopes(onsets: Onsets, lead: int, length: int) -> Impulse:
    """For a sound such as a clap, whose waveform differs from sensor to sensor: align the rises of their levels."""
    heard = onsets.heard
    period = onsets.period
    reach = length // 2
    starts = onsets.places - lead
    segments, _ = _segments(onsets.values, starts - length - _MARGIN, 3 * length + 2 * _MARGIN)
    power = smoothed(torch.from_numpy(segments).square(), period).numpy()[:, _MARGIN:-_MARGIN].clip(1e-300)
    peaks = power[:, length:].max(1, keepdims=True)
    windows = np.lib.stride_tricks.sliding_window_view(
        np.log(power / peaks + _ONSET / 4), 3 * length - 2 * reach, axis=1
    )
    shifts = np.full(len(heard), reach)
    for _ in range(3):
        template = np.median(windows[np.arange(len(heard)), shifts][heard], axis=0)
        shifts = np.var(windows - template, axis=-1).argmin(1)
    times = 1.0 * (starts + shifts - round(np.median(shifts[heard])))[:, None]
    errors = np.where(heard, period / 2, np.inf), np.where(heard, _UNLIKE, np.inf)
    picks = Picks(times, 0 * times, np.sqrt(peaks), *errors, period, is_rough=True)
    clearest = int((peaks[:, 0] / onsets.noise * heard).argmax())
    waveform = segments[clearest, _MARGIN + length :][: lead + length] / picks.gains[clearest, 0]
    return Impulse(picks, waveform, lead, lead + length // 2, np.ones((len(heard), lead + length)))


def _segments(values: Tensor, starts: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """A stretch of each trace, faded out in its margins, and which of its samples were recorded."""
    index = torch.as_tensor(starts, device=values.device)[:, None] + torch.arange(length, device=values.device)
    clamped = index.clamp(0, values.shape[1] - 1)
    fade = np.sin(np.pi / 2 * (np.minimum(np.arange(length), np.arange(length)[::-1]) / _MARGIN).clip(max=1)) ** 2
    inside = functional.avg_pool1d((index == clamped).double()[None], 5, 1, 2, count_include_pad=False)[0] > 0.99
    return values.gather(1, clamped).cpu().numpy() * fade, inside.cpu().numpy()


def _pulse_length(segments: np.ndarray, lead: int, period: float) -> int:
    """The samples up to where the quieter traces have died down. The louder ones may hold echoes."""
    power = smoothed(torch.from_numpy(segments).square(), period / 3).numpy()
    power = np.quantile(power / power[:, : lead + math.ceil(3 * period)].max(1, keepdims=True), 0.3, axis=0)
    peak = int(power[: lead + math.ceil(3 * period)].argmax())
    level = max(0.05 * power[peak], 2 * np.quantile(power[peak:], 0.5))
    return min(peak + int(np.argmax(np.append(power[peak:], 0) <= level)) + math.ceil(period), len(power))


def _coarse(
    shifted: Callable[[np.ndarray], np.ndarray], windows: np.ndarray, length: int, period: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each trace's lag, to a twelfth of a period, its signed gain and its uprightness. Most are upright."""
    trials = period * np.arange(-_TWELFTHS, _TWELFTHS + 1) / 12
    copies = np.stack([shifted(np.full(len(windows), lag))[:, :length] for lag in trials], 1)
    norms = np.linalg.norm(copies, axis=2) + 1e-300
    rows = np.arange(len(windows))
    # A window that slides off the pulse must not gain by it.
    units = copies / np.maximum(norms, norms[:, _TWELFTHS, None])[..., None]
    some = units[:: 1 + len(units) // 16, _TWELFTHS]
    template = some[np.abs(units @ some.T).max(1).sum(0).argmax()]
    for _ in range(3):
        likeness = units @ template
        signs = np.where(likeness.max(1) > -likeness.min(1), 1, -1)
        likeness *= 1 if signs.sum() >= 0 else -1
        misfits = 1 - np.square(likeness.clip(-1, 1)) + 1e-6
        # Half a period's shift can pass for an inversion, so that must fit clearly better.
        columns = (np.log(misfits) * 4 + INVERTED * (likeness < 0)).argmin(1)
        signs = np.sign(likeness[rows, columns]) + (likeness[rows, columns] == 0)
        template = signs @ units[rows, columns]
        template /= np.linalg.norm(template)
    upright = np.log(likeness.max(1).clip(1e-3) / (-likeness).max(1).clip(1e-3))
    return trials[columns], signs * norms[rows, columns], upright


def _stack_of_others(aligned: np.ndarray, gains: np.ndarray, weights: np.ndarray) -> np.ndarray:
    terms = weights * gains[:, None] * aligned
    shares = weights * gains[:, None] ** 2
    return (terms.sum(0) - terms) / (shares.sum(0) * (1 + 1e-12) - shares + 1e-300)


def _signal_share(aligned: np.ndarray, gains: np.ndarray, weights: np.ndarray, period: float) -> np.ndarray:
    """Wiener's factor at each time: where the stack is mostly noise, it says nothing of lags."""
    precision = (weights * gains[:, None] ** 2).sum(0)
    stack = (weights * gains[:, None] * aligned).sum(0)
    ratio = smoothed(torch.from_numpy(stack**2 / (precision + 1e-300)), period / 2).numpy()
    scale = np.median((weights * np.square(aligned - gains[:, None] * stack / (precision + 1e-300)))[weights > 0])
    return (1 - 6 * scale / np.maximum(ratio, 1e-300)).clip(0)


def _variances(
    gaps: np.ndarray, gains: np.ndarray, weights: np.ndarray, noise: np.ndarray, period: float
) -> np.ndarray:
    """Each sample's variance: the noise, and from the likeliest time on the reverberation too."""
    shares = gains[:, None] ** 2 / noise
    expected = noise * shares.sum() / (shares.sum() - shares + 1e-300)
    places, levels = change_points(torch.from_numpy(gaps**2 / expected), period / 2)
    # An echo has the pulse's own spectrum, so it harms as much as white noise of this many times its power.
    excess = (levels.numpy() - 1) * max(period / 2, 1)
    is_late = np.arange(gaps.shape[1]) >= places.numpy()[:, None]
    # Echoes build up, so where many sensors have them at once, the earliest samples are the least spoilt.
    relative = np.where(is_late, gaps**2 / expected / levels.numpy()[:, None], 0)
    sums, counts = (smoothed(torch.from_numpy(one.sum(0)), period / 6).numpy() for one in (relative, 1.0 * is_late))
    growth = np.maximum.accumulate((sums + 0.01) / (counts + 0.01) * (counts > 2))
    growth = np.where(counts > 2, growth.clip(0.01, 1), 1)
    return noise + expected * excess[:, None] * is_late * growth
