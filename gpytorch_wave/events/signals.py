"""What each event emitted. Each is estimated within its own span, from what the others leave of the traces."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from ..arrivals.emission import Emission
from ..arrivals.paths import SLOWNESS
from ..arrivals.separation import separated
from ..scene.traces import interpolated, oversampled
from .event import Event, Moving, Still

_MARGIN = 96  # samples on each side of an event's span
_COARSE = 16  # samples, over which a moving source's delays and gains are taken as linear


@dataclass(frozen=True)
class MovingEmission(Emission):
    """The signal of a moving source. Its `first` sample leaves at that sample of the recording.

    Attributes:
        arrivals: The sample at which each sensor hears every `_COARSE`th of its own, (q, K).
        spreading: The gains then, (q, K).
    """

    arrivals: np.ndarray = field(kw_only=True)
    spreading: np.ndarray = field(kw_only=True)

    @classmethod
    def along(cls, event: Moving, traces: Tensor, signs: np.ndarray) -> "MovingEmission":
        """From the traces read at the times at which its samples arrive, which makes it a still source."""
        emitted = np.maximum.accumulate(event.times - event.flights) + 1e-6 * np.arange(len(event.times))
        clock = np.arange(math.floor(emitted[0]), emitted[-1] + _COARSE, _COARSE)
        trials = CubicSpline(emitted, event.trials)(clock)
        delays = event.paths.distances(trials) * np.exp(event.trials[0, SLOWNESS])
        arrivals = (clock[:, None] + delays + event.lateness).T
        spreading = signs[:, None] * event.paths.gains(trials).T / np.gradient(arrivals, _COARSE, axis=1)
        is_heard = (arrivals.min(0) >= 0) & (arrivals.max(0) < traces.shape[1])
        arrivals, spreading = arrivals[:, is_heard], spreading[:, is_heard]
        samples = np.arange(_COARSE * (arrivals.shape[1] - 1) + 1)
        gains = spreading.mean(1)
        aligned = traces.new_empty(len(traces), len(samples))
        for sensor, trace in enumerate(traces):
            places, sizes = (np.interp(samples, samples[::_COARSE], one[sensor]) for one in (arrivals, spreading))
            first = max(math.floor(places[0]) - _MARGIN, 0)
            fine = oversampled(trace[None, first : math.ceil(places[-1]) + _MARGIN])
            aligned[sensor] = interpolated(fine, fine.new_tensor(places - first, dtype=torch.float64)[None])[
                0
            ] * fine.new_tensor(gains[sensor] / sizes)
        still = replace(Emission.of(aligned, np.zeros(len(traces)), gains), first=float(clock[is_heard][0]))
        return cls(**vars(still), arrivals=arrivals, spreading=spreading)

    def add_to(self, traces: Tensor, factor: float) -> None:
        fine = oversampled(self.mean[None])
        knots = _COARSE * np.arange(self.arrivals.shape[1])
        for trace, arrivals, spreading in zip(traces, self.arrivals, self.spreading, strict=True):
            samples = np.arange(math.ceil(arrivals[0]), math.floor(arrivals[-1]) + 1)
            places, gains = (fine.new_tensor(np.interp(samples, arrivals, one)) for one in (knots, spreading))
            trace[samples[0] : samples[-1] + 1] += factor * gains * interpolated(fine, places[None])[0]


def emissions_of(events: list[Event], residual: Tensor, signs: np.ndarray) -> list[Emission]:
    """They are taken out of the `residual` (q, N), in place. `signs` are the channels' polarities.

    Events that share most of their spans are separated by one small system a frequency. Any others that overlap are
    fitted in turn, the shortest first, and then once more.
    """
    windows = [_window(event, residual.shape[1]) for event in events]
    groups: list[tuple[slice, list[int]]] = []
    for index in sorted(range(len(events)), key=lambda k: windows[k].start - windows[k].stop):
        for place, (window, members) in enumerate(groups):
            is_still = isinstance(events[index], Still) and isinstance(events[members[0]], Still)
            if is_still and 4 * _overlap(window, windows[index]) > window.stop - window.start:
                both = slice(min(window.start, windows[index].start), max(window.stop, windows[index].stop))
                groups[place] = both, [*members, index]
                break
        else:
            groups.append((windows[index], [index]))
    emissions: dict[int, Emission] = {}
    again = [group for group in groups if sum(_overlap(group[0], other) > 0 for other, _ in groups) > 1]
    for window, members in groups[::-1] + again[::-1]:
        for index in members:
            if index in emissions:
                emissions[index].add_to(residual, 1)
            emissions[index] = _emission(events[index], residual, window, signs)
            emissions[index].add_to(residual, -1)
        if len(members) > 1:
            for index, new in zip(
                members, separated(residual[:, window], [emissions[k] for k in members]), strict=True
            ):
                emissions[index].add_to(residual, 1)
                new.add_to(residual, -1)
                emissions[index] = new
    return [emissions[index] for index in range(len(events))]


def _window(event: Event, length: int) -> slice:
    """The samples in which some sensor hears it."""
    reach = _MARGIN + (np.abs(event.arrivals).max() if isinstance(event, Still) else 0)
    reach += np.ptp(event.arrivals) / 4 if isinstance(event, Still) else 0
    return slice(max(math.floor(event.first - reach), 0), min(math.ceil(event.last + reach), length))


def _overlap(first: slice, second: slice) -> int:
    return min(first.stop, second.stop) - max(first.start, second.start)


def _emission(event: Event, residual: Tensor, window: slice, signs: np.ndarray) -> Emission:
    if isinstance(event, Moving):
        return MovingEmission.along(event, residual, signs)
    assert isinstance(event, Still)
    return Emission.within(window, residual, event.arrivals, event.found.heard_gains())
