"""Gains, noise levels and the other choices that are made between rounds of polishing."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..scene.background import Lines, line_basis, solve_normal
from ..scene.domain import NOISE_FLOOR, Domain
from ..scene.hypothesis import Hypothesis
from ..scene.kinds.radial import CELLS
from ..scene.recording import Recording
from ..scene.sensor_sums import SensorSums
from .polish import polish
from .reverberation import with_reverberation

_SMALLEST_GAIN = 1e-3  # values are divided by their gain


def first_levels(recording: Recording) -> Tensor | None:
    """Noise levels from the traces' second differences, if some sensors are far noisier than the rest."""
    if not recording.has_traces:
        return None
    data = recording.table
    traces = data.values.split(data.sensor_index.bincount().tolist())
    levels = torch.stack(
        [trace.diff(n=2).abs().median() if len(trace) > 4 else trace.new_zeros(()) for trace in traces]
    )
    levels = levels / levels.median()
    return levels.where(levels > 3, 1) if levels.isfinite().all() and levels.max() > 3 else None


def with_polarity(recording: Recording, hypothesis: Hypothesis) -> Hypothesis:
    """A gain of −1 for each sensor whose trace is as like the field's negative as the others are like the field."""
    if recording.sensors is None or not hypothesis.components:
        return hypothesis
    count, total, power, overlap, *_ = SensorSums.of(recording, hypothesis)
    overlap = overlap * hypothesis.sensor_gains(overlap)
    likeness = overlap / (power * total).sqrt().clamp_min(1e-300)
    slope = overlap / power.clamp_min(1e-300)
    is_clear = (likeness < -0.8 * likeness.abs().median()) & (likeness * count.sqrt() < -4)
    is_inverted = is_clear & (slope < -0.5 * slope.abs().median())
    gains = 1 - 2 * is_inverted.to(power) if 0 < is_inverted.sum() <= len(count) / 2 else None
    return replace(hypothesis, calibration=replace(hypothesis.calibration, gains=gains))


def with_background(
    recording: Recording, hypothesis: Hypothesis, lines: Lines | None, fitted: bool = True
) -> Hypothesis:
    """Each sensor's offset and its lines at the frequencies of `lines`: in the residual, or else in the values."""
    if lines is None or recording.sensors is None:
        return hypothesis
    calibration, frequencies = hypothesis.calibration, lines.frequencies.to(recording.device)
    wave, size, old = recording.mean(hypothesis) if fitted else None, 1 + 2 * len(frequencies), calibration.background
    sums = frequencies.new_zeros(len(recording.counts), size, size + 1)
    for rows in recording.chunks():
        inputs, left, index = recording.read(calibration, rows, with_index=True)
        left = left if wave is None else left - wave(inputs)[0] * hypothesis.sensor_gains(sums)[index]
        times = inputs[:, 3] if calibration.shifts is None else inputs[:, 3] - calibration.shifts[index, 3]
        basis = weighted = line_basis(times - lines.origin, frequencies)
        weighted = weighted if calibration.weights is None else weighted * calibration.weights[rows, None]
        weighted = weighted if calibration.spikes is None else weighted * ~calibration.spikes[rows, None]
        sums.index_add_(0, index, weighted[:, :, None] * torch.column_stack([basis, left])[:, None])
    sums = recording.total(sums)
    step = solve_normal(sums[..., :-1], sums[..., -1:])[..., 0]
    lines = Lines(frequencies, step if old is None else old.coefficients + step, lines.origin)
    return replace(hypothesis, calibration=replace(calibration, background=lines))


def with_gains(recording: Recording, hypothesis: Hypothesis) -> Hypothesis:
    """Each sensor's gain by regression on the fitted field, scaled so that the median is one."""
    sums, old = SensorSums.of(recording, hypothesis), hypothesis.sensor_gains(recording.counts)
    overlap, power = sums.weighted_overlap / old, sums.weighted_predicted / old.square()
    # A sensor that the wave hardly reaches says nothing of its gain, which then stays near one.
    prior = 1e-3 * power.median() + 1e-300
    gains = (overlap + prior) / (power + prior)
    scale = float(gains.abs().median()) or 1.0
    gains = gains / (scale if gains.sum() >= 0 else -scale)
    gains = gains.abs().clamp_min(_SMALLEST_GAIN).copysign(gains)
    parts = tuple(replace(part, amplitude=part.amplitude * scale) for part in hypothesis.components)
    return replace(hypothesis, components=parts, calibration=replace(hypothesis.calibration, gains=gains))


def with_levels(recording: Recording, hypothesis: Hypothesis, domain: Domain, forced: bool) -> Hypothesis:
    """A noise level for each sensor, if `forced` or if the data are worth that many more parameters."""
    counts, sums = recording.counts, SensorSums.of(recording, hypothesis).misfit
    typical = (sums / counts).median().clamp_min((NOISE_FLOOR * domain.rms) ** 2)
    # A few imagined samples at the typical level keep a short or silent trace from taking over.
    variance = (sums + 4 * typical) / (counts + 4)
    pooled = (sums.sum() / counts.sum()).clamp_min((NOISE_FLOOR * domain.rms) ** 2)
    gain = counts @ (pooled.log() + sums / counts / pooled - variance.log() - sums / counts / variance) / 2
    if not forced and gain <= counts.log().sum() / 2:
        calibration = replace(hypothesis.calibration, levels=None)
        return replace(hypothesis, calibration=calibration, noise=float(pooled.sqrt()))
    calibration = replace(hypothesis.calibration, levels=(variance / typical).sqrt())
    return replace(hypothesis, calibration=calibration, noise=float(typical.sqrt()))


def with_resolution(hypothesis: Hypothesis, most: int = CELLS[-1], shrink: bool = False) -> Hypothesis:
    """Enough spline cells for each source's correlation length."""
    return replace(hypothesis, components=tuple(part.resolved(most, shrink) for part in hypothesis.components))


def with_causality(recording: Recording, hypothesis: Hypothesis) -> Hypothesis:
    """Whether rows before the start hold silence, as in a recording, or the wave run backwards."""
    if hypothesis.response is not None:  # its lags reach back before the start
        return replace(hypothesis, causal=True)
    if float(recording.table.inputs[:, 3].min()) >= hypothesis.delay:
        return replace(hypothesis, causal=False)
    return max((replace(hypothesis, causal=causal) for causal in (True, False)), key=recording.score)


def settle(recording: Recording, start: Hypothesis, domain: Domain, iterations: int, tolerance: float) -> Hypothesis:
    """Polish, with the resolution, the causality and the calibration brought up to date first."""
    try:
        start = with_causality(recording, with_resolution(start, most=64, shrink=True))
        if domain.gains:
            start = with_gains(recording, with_gains(recording, start))
        if domain.pulse_width is not None:
            start = with_reverberation(recording, start, domain.pulse_width)
    except torch.linalg.LinAlgError:
        return replace(start, score=-math.inf)
    return polish(recording, start, domain, iterations, tolerance)
