"""What sort of sound the traces hold: one short arrival and its echoes, or something that goes on."""

from dataclasses import dataclass, replace

import torch

from ..proposals.lines import first_lines
from ..scene.background.lines import Lines, without_lines
from ..scene.traces import BLOCK, Traces, shortest_periods, smoothed
from .impulse import Impulse, Onsets, find_onsets, measure_impulse

_FINEST = 24  # samples in a period; more only add work
_EXCERPT = 4 * BLOCK
_SUSTAINED = 6.0  # periods


@dataclass(frozen=True)
class SignalFeatures:
    """The traces without their background, and their first arrivals if those are impulses.

    Attributes:
        excerpt: The part around the loudest sample, at no higher a rate than the sound needs.
        is_sustained: Whether the sound lasts for many periods.
        has_tones: Whether lines were taken out that last for many periods. They may be hum, or a source's.
        background: The offsets and lines that were taken out, as they are at the start.
    """

    traces: Traces
    excerpt: Traces
    onsets: Onsets
    impulse: Impulse | None
    is_sustained: bool
    has_tones: bool
    notes: list[str]
    background: Lines | None

    @classmethod
    @torch.no_grad()
    def of(cls, traces: Traces, is_clipped: bool = False) -> "SignalFeatures":
        lines = first_lines(traces)
        notes = traces.notes()
        if lines.coefficients.any():
            if traces.values.shape[1] <= BLOCK:
                values = traces.values - lines.table(traces.times)
            else:
                values = without_lines(traces, lines.frequencies, is_impulsive=True)
            traces = replace(traces, values=values)
            notes = [*notes, lines.describe()]
        period, shortest = shortest_periods(traces.values[:: 1 + len(traces.values) // 16], 0.5, 0.9)
        excerpt = whole = traces.averaged(int(shortest / _FINEST))
        loudest = int(torch.stack([row.abs().argmax() for row in excerpt.values]).median())
        excerpt = excerpt.span(max(0, min(loudest - _EXCERPT // 2, excerpt.values.shape[1] - _EXCERPT)), _EXCERPT)
        if excerpt.values.shape != whole.values.shape:
            span = f"{excerpt.start:.6g} to {float(excerpt.times[-1]):.6g}"
            notes.append(f"Only the span from {span}, about the loudest sound, was used.")
        onsets = find_onsets(excerpt.values, is_clipped)
        impulse = measure_impulse(onsets) if onsets.is_impulse else None
        has_tones = bool((lines.frequencies * traces.step * traces.values.shape[1] > 2 * _SUSTAINED).any())
        is_sustained = _periods_of_sound(excerpt, period * traces.step / excerpt.step) > _SUSTAINED
        background = lines if lines.coefficients.any() else None
        return cls(traces, excerpt, onsets, impulse, is_sustained, has_tones, notes, background)


def _periods_of_sound(traces: Traces, period: float) -> float:
    """For how many periods a typical trace is about as loud as it gets."""
    power = smoothed(smoothed(traces.values, period / 16).square(), period / 2)
    return float((power > 0.2 * power.amax(1, keepdim=True)).sum(1).median()) / period
