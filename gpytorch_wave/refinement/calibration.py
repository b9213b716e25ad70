"""Gains, noise levels and the other choices that are made between rounds of polishing."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from ..scene.domain import NOISE_FLOOR, Domain
from ..scene.line_sums import LineSums
from ..scene.recording import Recording
from ..scene.scene import Scene
from ..scene.sensor_sums import SensorSums
from ..scene.sources.radial import CELLS
from .polish import polish
from .reverberation import with_reverberation

_LAGS = 25  # that are tried over a period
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


def with_polarity(recording: Recording, scene: Scene) -> Scene:
    """A gain of −1 for each sensor whose trace is as like the field's negative as the others are like the field."""
    if recording.sensors is None or not scene.sources:
        return scene
    count, total, power, overlap, *_ = SensorSums.of(recording, scene)
    overlap = overlap * scene.sensor_gains(overlap)
    likeness = overlap / (power * total).sqrt().clamp_min(1e-300)
    slope = overlap / power.clamp_min(1e-300)
    is_clear = (likeness < -0.8 * likeness.abs().median()) & (likeness * count.sqrt() < -4)
    is_inverted = is_clear & (slope < -0.5 * slope.abs().median())
    gains = 1 - 2 * is_inverted.to(power) if 0 < is_inverted.sum() <= len(count) / 2 else None
    return scene.with_sensors(gains=gains)


def with_lines(recording: Recording, scene: Scene) -> Scene:
    """The coefficients of the scene's offsets and hum, solved together with the waveforms."""
    if scene.background.lines is None:
        return scene
    return scene.with_background(lines=LineSums.of(recording, scene).lines)


def with_gains(recording: Recording, scene: Scene) -> Scene:
    """Each sensor's gain by regression on the fitted field, scaled so that the median is one."""
    sums = SensorSums.of(recording, scene)
    old = scene.sensor_gains(recording.counts)
    overlap = sums.weighted_overlap / old
    power = sums.weighted_predicted / old.square()
    # A sensor that the wave hardly reaches says nothing of its gain, which then stays near one.
    prior = 1e-3 * power.median() + 1e-300
    gains = (overlap + prior) / (power + prior)
    scale = float(gains.abs().median()) or 1.0
    gains = gains / (scale if gains.sum() >= 0 else -scale)
    gains = gains.abs().clamp_min(_SMALLEST_GAIN).copysign(gains)
    parts = tuple(replace(part, amplitude=part.amplitude * scale) for part in scene.sources)
    return replace(scene, sources=parts).with_sensors(gains=gains)


@torch.no_grad()
def with_lags(recording: Recording, scene: Scene, domain: Domain, period: float) -> Scene:
    """Each sensor's clock moved to where its trace matches the field best, within half a `period`.

    Unlike a regression on the field's slope, this cross-correlation holds for lags of any size.
    """
    inputs, values = recording.corrected(scene)
    mean = recording.mean(scene)
    lags = period * torch.linspace(-0.5, 0.5, _LAGS).to(values)
    fields = torch.cat([mean(inputs + functional.pad(lag[None], (3, 0))) for lag in lags]).T
    fields = fields * scene.sensor_gains(recording.counts).sign()[recording.table.sensor_index, None]
    overlap = recording.sensor_sums(fields * values[:, None])
    power = recording.sensor_sums(fields.square()).clamp_min(1e-300)
    explained = overlap.clamp_min(0).square() / power if domain.gains else 2 * overlap - power
    # Where the wave is faint, a prior as wide as the search keeps the lag small.
    log_density = explained / scene.sensor_noise(recording.counts)[:, None].square() - (4 * lags / period).square()
    peaks = log_density.argmax(1).clamp(1, _LAGS - 2)
    before, peak, after = (log_density.gather(1, (peaks + step)[:, None])[:, 0] for step in (-1, 0, 1))
    within = ((after - before) / (2 * (2 * peak - before - after)).clamp_min(1e-300)).clamp(-1, 1)
    shifts = functional.pad((lags[peaks] + within * (lags[1] - lags[0]))[:, None], (3, 0))
    return scene.with_sensors(shifts=shifts if scene.sensors.shifts is None else scene.sensors.shifts + shifts)


def with_levels(recording: Recording, scene: Scene, domain: Domain, forced: bool) -> Scene:
    """A noise level for each sensor, if `forced` or if the data are worth that many more parameters."""
    counts = recording.counts
    sums = SensorSums.of(recording, scene).misfit
    typical = (sums / counts).median().clamp_min((NOISE_FLOOR * domain.rms) ** 2)
    # A few imagined samples at the typical level keep a short or silent trace from taking over.
    variance = (sums + 4 * typical) / (counts + 4)
    pooled = (sums.sum() / counts.sum()).clamp_min((NOISE_FLOOR * domain.rms) ** 2)
    gain = counts @ (pooled.log() + sums / counts / pooled - variance.log() - sums / counts / variance) / 2
    if not forced and gain <= counts.log().sum() / 2:
        return scene.with_background(noise=float(pooled.sqrt()), levels=None)
    return scene.with_background(noise=float(typical.sqrt()), levels=(variance / typical).sqrt())


def with_resolution(scene: Scene, most: int = CELLS[-1], shrink: bool = False) -> Scene:
    """Enough spline cells for each source's correlation length."""
    return replace(scene, sources=tuple(part.resolved(most, shrink) for part in scene.sources))


def with_causality(recording: Recording, scene: Scene, domain: Domain) -> Scene:
    """Whether rows before the start hold silence, as in a recording, or the wave run backwards."""
    if domain.empty_scene().causal:
        return replace(scene, causal=True)
    if float(recording.corrected(scene)[0][:, 3].min()) >= scene.delay:
        return replace(scene, causal=False)
    return max((replace(scene, causal=causal) for causal in (True, False)), key=recording.score)


def settle(recording: Recording, start: Scene, domain: Domain, iterations: int, tolerance: float) -> Scene:
    """Polish, with the resolution, the causality and the calibration brought up to date first."""
    try:
        if not start.sources:
            start = with_lines(recording, start)
            return replace(start, score=recording.score(start))
        start = with_causality(recording, with_resolution(start, most=64, shrink=True), domain)
        start = with_lines(recording, start)
        if domain.gains:
            start = with_gains(recording, with_gains(recording, start))
        if domain.pulse_width is not None:
            start = with_reverberation(recording, start, domain.pulse_width)
    except torch.linalg.LinAlgError:
        return replace(start, score=-math.inf)
    return polish(recording, start, domain, iterations, tolerance)
