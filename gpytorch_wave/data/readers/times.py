"""The times of samples: from labels, or from a rate and a start; and the span of them that is wanted."""

import math
from dataclasses import replace

import numpy as np
import torch

from ..file_units import SECOND
from ..parsing import labview
from ..parsing.table import Table
from ..parsing.units import is_count, to_si
from ..request import Request, Stated, check_samples
from ..sensor_data import in_window

TIME_NAMES = ("t", "time", "times", "timeaxis", "tarray", "timevector", "tvec")
_JUDGED = 20000  # labels that are enough to tell the step
_FARTHEST_START = 1e8  # in samples; beyond it a start is a date, and would cost the times their digits


def _rate(request: Request) -> float:
    """The caller's rate, else the file's."""
    rate = request.sample_rate
    stated = request.stated.rates
    if rate is None and not stated:
        raise ValueError("the file holds no times or sample rate; give `sample_rate`")
    if rate is None:
        rate = next(iter(stated.values()))
        if not all(math.isclose(rate, other, rel_tol=1e-3) for other in stated.values()):
            raise ValueError(f"any of the rates {stated} could be meant; choose with `sample_rate`")
    if isinstance(rate, str) or not 0 < rate < math.inf:
        raise ValueError(f"`sample_rate` must be a positive number; got {rate!r}")
    if stated and not any(math.isclose(rate, other, rel_tol=1e-6) for other in stated.values()):
        request.warnings.append(f"used the sample rate {rate:g} in place of the file's {next(iter(stated.values())):g}")
    return rate


def _clock(request: Request) -> tuple[float, float]:
    """The sample rate and the time of sample 0."""
    rate = _rate(request)
    start = request.start_time
    stated = request.stated.starts
    if request.time_unit not in (None, "s"):
        request.refuse("`sample_rate` is in hertz and `start_time` in seconds", "time_unit")
    if start is None and len(set(stated.values())) == 1 and abs(max(stated.values())) * rate < _FARTHEST_START:
        start = max(stated.values())
    if stated and not any(math.isclose(start or 0, other) for other in stated.values()):
        request.warnings.append(f"times start at {start or 0:g}; the file's {stated} was not used as `start_time`")
    request.units["time"] = SECOND
    request.account.clock.update([rate, 1 / rate, start or 0.0])
    origin = "as given" if request.sample_rate is not None else f"from the file's {next(iter(request.stated.rates))}"
    request.notes.append(f"sample rate {rate:.9g} Hz, {origin}; sample 0 at {start or 0:g} s")
    return rate, start or 0.0


def clock_times(counts: np.ndarray, request: Request) -> np.ndarray:
    """The times of numbered samples."""
    rate, start = _clock(request)
    return start + counts / rate


def labelled_times(labels: np.ndarray, unit: str | None, request: Request) -> np.ndarray:
    """Time labels, in seconds if their unit is known. A rate beside them must agree with them."""
    if is_count(unit):
        return clock_times(labels, request)
    request.refuse("the samples already have time labels", "start_time")
    times = to_si(labels, [unit], "time", request)
    if request.has_rate:
        rate = _rate(request.scratch()) if request.sample_rate is not None else max(request.stated.rates.values())
        times = _unrounded(times, rate, list(request.stated.starts.values()))
        _compare_with_rate(times, usual_step(labels), rate, request)
    _compare_with_start(times, request)
    return times


def _unrounded(times: np.ndarray, rate: float, starts: list[float]) -> np.ndarray:
    """The times that a rate gives, if the labels are just those, rounded to too few decimals. Else the labels."""
    for start in [*starts, times[0]] if times.ndim == 1 and len(times) > 2 else []:
        exact = start + np.arange(len(times)) / rate
        error = np.abs(times - exact).max()
        if not 1e-6 / rate < error < math.inf:
            continue
        digit = 10.0 ** np.ceil(np.log10(1.999 * error))
        if np.ptp(np.diff(times)) > digit / 2 and np.abs(times / digit - np.round(times / digit)).max() < 1e-3:
            return exact
    return times


def _compare_with_rate(times: np.ndarray, written_step: float | None, rate: float, request: Request) -> None:
    if not (step := usual_step(times)):
        return
    if math.isclose(step * rate, 1, rel_tol=0.02):
        request.units.setdefault("time", SECOND)
        return
    clash = f"the time labels step by {step:g}, which is not a rate of {rate:g} Hz"
    request.refuse(f"{clash}; leave it out, or skip the labels with `columns`", "sample_rate")
    # A step without a unit of its own may be in that of the labels.
    is_alike = any(math.isclose(one, written_step or 0, rel_tol=0.02) for one in request.stated.bare_steps)
    if not (is_alike and "time" in request.units):
        request.warnings.append(f"{clash} as the file states; the labels were used, see `time_unit`")


def _compare_with_start(times: np.ndarray, request: Request) -> None:
    """Enter the labels' clock in the account, and warn if the file states another start."""
    if not (step := usual_step(times)):
        return
    first = float(np.nanmin(times.ravel()[:_JUDGED]))
    account = request.account
    account.clock.update([step, 1 / step, first])
    account.has_labels = True
    account.has_offset = abs(first) > step
    for name, start in request.stated.starts.items():
        is_cut_off = request.window is not None and first > max(start, 0)
        if start and not (is_cut_off or math.isclose(start, first, rel_tol=1e-4, abs_tol=step / 100)):
            request.warnings.append(f"the labels start at {first:g}, so the file's {name} = {start:g} was not used")


def usual_step(times: np.ndarray) -> float | None:
    """The usual gap between distinct times."""
    first = times.ravel()[:_JUDGED]
    distinct = np.unique(first[np.isfinite(first)])
    return float(np.median(np.diff(distinct))) if len(distinct) > 1 else None


def wanted(times: np.ndarray, request: Request) -> np.ndarray:
    """Which times lie in the window. Unknown ones are kept, so that they are counted as missing."""
    assert request.window is not None
    return in_window(torch.from_numpy(np.array(times, float)), *request.window).numpy() | np.isnan(times)


def nearly_wanted(times: np.ndarray, request: Request) -> np.ndarray:
    """Like `wanted` for a part of a recording, which may well lie outside the window."""
    assert request.window is not None
    slack = 1e-12 * np.abs(times)
    return (times + slack >= request.window[0]) & (times - slack <= request.window[1])


def span_of(length: int, times: np.ndarray | None, request: Request) -> tuple[slice, np.ndarray]:
    """The run of a trace's samples that covers the window, and their times: from `times`, else from the rate."""
    if times is not None:
        if times.shape[-1:] != (length,):
            raise ValueError(f"`times` has shape {times.shape}, but each trace has {length} samples")
        if request.window is None:
            return slice(0, length), times
        inside = np.flatnonzero(wanted(times, request).reshape(-1, length).any(axis=0))
        span = slice(int(inside[0]), int(inside[-1]) + 1)
        return span, times[..., span]
    rate, start = _clock(request)
    first = 0
    last = length - 1
    if request.window is not None:
        if request.window[1] < start - 1 / rate or request.window[0] > start + length / rate:
            wanted(np.array([start, start + last / rate]), request)  # raises, naming the whole span
        low, high = (min(max((edge - start) * rate, 0), last) for edge in request.window)
        first = math.floor(low)
        last = math.ceil(high)
    check_samples(last - first - 1)
    return slice(first, last + 1), start + np.arange(first, last + 1) / rate


def is_ramp(numbers: np.ndarray) -> bool:
    """Whether numbers rise evenly, as times and counters do and sensors do not."""
    places = np.flatnonzero(np.isfinite(numbers))
    if len(places) < 4:
        return False
    numbers = numbers[places]
    steps = np.diff(numbers) / np.diff(places)
    mean = (numbers[-1] - numbers[0]) / (places[-1] - places[0])
    if not mean > 0 or (steps < 0).any():
        return False
    if len(places) < 20:
        return bool((np.abs(steps - mean) < 0.05 * mean).all())
    # Labels may jitter, or have so few digits that they rise in stairs.
    jitters = (steps > 0).all() and np.mean(np.abs(steps - mean) < 0.5 * mean) > 0.95
    deviation = np.abs(numbers - numbers[0] - mean * (places - places[0])).max()
    return bool(jitters or ((steps > 0).sum() >= 10 and deviation <= steps.max()))


def is_counter(numbers: np.ndarray) -> bool:
    """Whether numbers are whole and rise by one."""
    return len(numbers) > 1 and bool(numbers[0] % 1 == 0 and (np.diff(numbers) == 1).all())


def counted_times(counts: np.ndarray, first: float, request: Request) -> np.ndarray:
    """The times of a column of counts. The `first` count is sample 0 if it is 1, or if `start_time` dates it."""
    return clock_times(counts - first if first == 1 or request.start_time is not None else counts, request)


def segment_times(table: Table, columns: list[int], labels: list[int], request: Request) -> np.ndarray:
    """The times (columns, rows) of a LabVIEW file whose channels or segments have their own clocks.

    Args:
        labels: For each of the columns, the column of its time labels; empty if there are none.
    """
    segments = table.segments
    origins, steps = labview.clocks(segments, columns, table.decimal)
    unit_request = replace(request, time_unit=None)  # `time_unit` is that of the labels alone.
    origins, steps = (to_si(part[..., None], [None], "time", unit_request)[..., 0] for part in (origins, steps))
    if not labels:
        origins, steps = _overridden(origins, steps, request)
    shifts, delays = _stamped_shifts(segments, columns, origins, steps, request)
    times = np.empty((len(columns), len(table.places)))
    edges = [*np.searchsorted(table.places, [segment.first for segment in segments]), len(table.places)]
    for number, segment in enumerate(segments):
        rows = slice(*edges[number : number + 2])
        origin = origins[number, :, None]
        step = steps[number, :, None]
        own = origin + (table.places[rows] - segment.first) * step
        if labels and own.size:
            written = _segment_labels(table, labels, rows, origin, step, request)
            if abs(written[0, 0] - own[0, 0]) > step[0, 0] / 2:  # The labels run on through the segments.
                shifts[number] = 0
            for channel, label in enumerate(labels):
                owner = labels.index(label)  # Shared labels are those of the first channel.
                if step[channel] == step[owner]:
                    own[channel] = written[channel] + (origin[channel] - origin[owner])
        times[:, rows] = own + (shifts[number] + delays[number, :, None])
    if not labels:
        times += _gapless_shifts(segments, origins[:, 0] + shifts, steps[:, 0], request).repeat(np.diff(edges))
    request.units.setdefault("time", SECOND)
    request.account.has_labels = True
    request.notes.append(f"{len(segments)} segment(s), with the start and step that the file states for each channel")
    return times


def _overridden(origins: np.ndarray, steps: np.ndarray, request: Request) -> tuple[np.ndarray, np.ndarray]:
    """The stated starts and steps, after `start_time` and `sample_rate` have had their say as for one clock."""
    first = float(origins[0].min())
    stated = Stated(rates={"Delta_X": 1 / steps[0, 0]}, starts={"X0": first})
    rate, start = _clock(replace(request, stated=stated))
    return origins - first + start, steps if request.sample_rate is None else np.full_like(steps, 1 / rate)


def _stamped_shifts(
    segments: list[labview.Segment], columns: list[int], origins: np.ndarray, steps: np.ndarray, request: Request
) -> tuple[np.ndarray, np.ndarray]:
    """How much later than X0 each segment starts, and each channel within it, by their dates and times of day.

    Where X0 tells segments or channels apart, the time of day says the same and must not be added.
    """
    try:
        stamps = labview.stamps(segments, columns)
    except ValueError as error:
        request.warnings.append(f"the channels' dates and times of day were not used: {error}")
        stamps = np.zeros_like(origins)
    delays = stamps - stamps.min(axis=1, keepdims=True)
    by_origin = origins - origins.min(axis=1, keepdims=True)
    are_apart = by_origin.any(axis=1)
    if (np.abs(delays - by_origin) > steps)[are_apart & delays.any(axis=1)].any():
        request.warnings.append("the channels' X0 was used, although their times of day disagree with it")
    delays[are_apart] = 0
    return np.where(origins[:, 0] == origins[0, 0], stamps.min(axis=1), 0), delays


def _gapless_shifts(
    segments: list[labview.Segment], starts: np.ndarray, steps: np.ndarray, request: Request
) -> np.ndarray:
    """What puts each segment that states the same start as the one before it right after that one."""
    shifts = np.zeros(len(segments))
    for number, before in enumerate(segments[:-1]):
        if starts[number + 1] == starts[number]:
            shifts[number + 1] = shifts[number] + (before.end - before.first) * steps[number]
            request.warnings.append("segments that state the same start were taken to follow without a gap")
    return shifts


def _segment_labels(
    table: Table, labels: list[int], rows: slice, origin: np.ndarray, step: np.ndarray, request: Request
) -> np.ndarray:
    """Each channel's labels in one segment, read beside the clock of the first channel that has them."""
    found = {}
    for column in dict.fromkeys(labels):
        owner = labels.index(column)
        stated = replace(request.stated, rates={"Delta_X": 1 / step[owner, 0]}, starts={})
        times = labelled_times(table.numbers([column])[0, rows], None, replace(request, stated=stated))
        found[column] = _unrounded(times, 1 / step[owner, 0], [origin[owner, 0]])
    return np.stack([found[column] for column in labels])
