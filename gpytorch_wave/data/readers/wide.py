"""Tables with a row for each instant: which columns are times, counts and sensors."""

import re
from typing import NamedTuple

import numpy as np

from ..._choices import AXES
from ..parsing import labview
from ..parsing.header import REMARKS
from ..parsing.table import Table
from ..parsing.text import parse_number
from ..parsing.units import is_count, parse_heading, values_to_si
from ..request import Request
from ..sensor_data import SensorData
from .assembly import from_traces
from .matching import Geometry, numbers_in, place, rows_by_name
from .matrix import check_ramps, given_times
from .points import finish_points
from .positions import find_geometry, is_regular_layout
from .times import clock_times, counted_times, is_counter, is_ramp, labelled_times, segment_times

_ANNOTATION = re.compile(
    r"comment|note|remark|stat(us|e)|date|datum|time|zeit|label|event|mark|flag|unit|quality|valid|operator|user"
    r"|name|file|type|mode|info|desc|text|unnamed|^$",
    re.IGNORECASE,
)
_FAULT = re.compile(r"unplug|disconn|dead|broken|fail|fault|err|off$|open$|n\.?c\.?$|no ?(signal|data)", re.IGNORECASE)
_PROBE = re.compile(r"Point: ?\(([^,()]+),([^,()]+)(?:,([^,()]+))?\)")


class Channels(NamedTuple):
    """Traces (q, N) with their headings, and times (N,) or (q, N)."""

    names: list[str]
    times: np.ndarray
    traces: np.ndarray


def row_per_instant(table: Table, request: Request) -> SensorData:
    """Read a table with a header, in which each sensor has a column."""
    if request.axes == AXES[0]:
        request.refuse("under a header without x and y, each column is a sensor", "axes")
    texts = table.headings.texts
    clocks, counters = clock_columns(table, request)
    columns = sensor_columns(table, clocks + counters)
    geometry = _geometry_in_header(table, columns, request) if request.positions is None else None
    if not columns or (geometry is None and request.positions is None):
        raise ValueError(
            f"the header {texts[:8]} has no columns x, y, z. "
            "Name the columns with `columns` or, if each column is a sensor, give `positions`"
        )
    request.has_hash_names = any(texts[at].startswith("#") for at in columns)
    given = None
    if geometry is None and not is_regular_layout(request.positions):
        given = find_geometry(request, [len(columns), len(columns) - 1])
        first = table.sample[columns[0]]
        if not (clocks or counters or table.is_cut) and len(columns) == len(given.points) + 1 and is_ramp(first):
            (counters if is_counter(first) and request.has_rate else clocks).append(columns.pop(0))
    if geometry is None:
        slots = sorted(columns + _dead_columns(table, columns, clocks + counters, given, request))
        names = [texts[at] for at in slots]
        given = given or find_geometry(request, [len(slots)])
        geometry = place(given, len(slots), names, request, table.frame.hints is not None)
        geometry = geometry.take(np.searchsorted(slots, columns).tolist())
    channels = read_channels(table, clocks, counters, columns, request)
    return from_traces(geometry, channels.times, channels.traces, request)


def sensor_columns(table: Table, others: list[int]) -> list[int]:
    """The columns that hold samples, given those that hold times and counts."""
    return [at for at in table.filled if at not in others and _may_be_sensor(table, at)]


def read_channels(
    table: Table, clocks: list[int], counters: list[int], columns: list[int], request: Request
) -> Channels:
    """The samples in these columns, and their times."""
    texts = table.headings.texts
    table.used[counters] = True
    _report_guesses(table, clocks, request)
    check_ramps({f"the column '{texts[at]}'": table.sample[at] for at in (*columns[:3], columns[-1])}, request)
    is_counted = request.times is not None and np.size(request.times) == len(table.places)
    if not (clocks or counters or is_counted or _has_segments(table, request)):
        table = table.unbroken(request)
    told = f"times from {[texts[at] for at in clocks or counters[-1:]][:4]}; " if clocks or counters else ""
    request.notes.append(f"a row an instant: {told}{len(columns)} columns of sensors")
    times = instants(table, clocks, counters, columns, request)
    traces = values_to_si(table.numbers(columns), [table.headings[column] for column in columns], request)
    if clocks:
        rows = _take(times if times.ndim == 1 else times[0], request)
        times = times[..., rows]
        traces = traces[:, rows]
    else:
        request.refuse("the table has no time labels that start again", "index")
    return Channels([texts[at] for at in columns], times, traces)


def _take(times: np.ndarray, request: Request) -> slice:
    """The rows to read, where the times may start again, as those of an oscilloscope's segments do."""
    falls = np.flatnonzero(times[1:] < times[:-1]) + 1
    edges = [0, len(times)]
    if 0 < 4 * len(falls) <= len(times):  # More falls are rows out of order.
        span = np.nanmax(times) - np.nanmin(times)
        low = np.nanmin(times[: falls[0]])
        edges[1:1] = [int(row) for row in falls if times[row - 1] - times[row] > span / 4]
        if len(edges) > 2 and np.nanmax(times[edges[1] :]) < low:  # Only their order is not that of time.
            edges = [0, len(times)]
    count = len(edges) - 1
    if count == 1:
        request.refuse("the table holds one take", "index")
    elif request.index is None:
        doubt = f"the times start again, so the table holds {count} segments or takes; choose one with `index`"
        if request.stated.counts.get("segments", 1) > 1:
            raise ValueError(doubt)
        request.warnings.append(f"{doubt}, or all are read as one")
    elif len(request.index) == 1 and 0 <= request.index[0] < count:
        request.notes.append(f"take {request.index[0]} of {count}")
        return slice(*edges[request.index[0] : request.index[0] + 2])
    else:
        raise ValueError(f"`index` must be one take, from 0 to {count - 1}")
    return slice(None)


def _dead_columns(
    table: Table, columns: list[int], others: list[int], given: Geometry | None, request: Request
) -> list[int]:
    """The columns of text, or that `columns` skips, which are channels all the same and keep their places."""
    texts = table.headings.texts
    names = [texts[at] for at in columns]
    idle = sorted(set(range(min([*others, columns[0]]) if others else 0, len(texts))) - {*columns, *others})
    skipped = [at for at in idle if texts[at] == "-" and request.columns and not is_ramp(table.sample[at])]
    worded = [at for at in idle if table.is_text(at) and texts[at] != "-" and not _ANNOTATION.search(texts[at])]
    dead = [
        at
        for at in worded
        if columns[0] < at < columns[-1]
        or numbers_in([*names, texts[at]])
        or (at in table.labels and _FAULT.match(table.labels[at].names[0]))
    ]
    if given is None:
        if any(not table.is_text(at) for at in skipped):
            request.warnings.append(
                "a column that `columns` skips has no place in the generated positions; "
                "if it is a sensor, list all the `positions`"
            )
    elif given.names and None not in rows_by_name(names, given.names):
        dead = []
    else:
        spare = len(given.points) - len(columns)
        dead = next((found for found in (dead, worded, skipped, worded + skipped) if len(found) == spare), [])
    for column in dead:
        table.used[column] = True
        cause = "was skipped" if column in skipped else f"('{texts[column]}') holds text"
        request.warnings.append(f"column {column + 1} {cause}, so that channel was dropped; it keeps its place")
    return dead


def clock_columns(table: Table, request: Request) -> tuple[list[int], list[int]]:
    """The columns that hold times, and those that count the rows.

    A heading alone cannot tell, since a sensor may be called N or "mic s"; the numbers must agree with it.
    """
    clocks = []
    counters = []
    filled = table.filled
    for column in filled:
        heading = table.headings[column]
        sample = table.sample[column]
        known = sample[np.isfinite(sample)]
        if heading.text == "-" or not len(known):
            continue
        leads = column == filled[0] and (known[1:] >= known[:-1]).all() and known[-1] > known[0]
        may_count = heading.role == "counter" or heading.text in ("", "#") or is_count(heading.unit)
        may_count |= leads and heading.role == "x" and bool(request.stated.rates) and is_counter(known)
        if leads and heading.suggests_spectrum and request.columns is None:
            raise ValueError(f"the column '{heading.text}' is the axis of a spectrum; a fit needs waveforms in time")
        if heading.role == "t" or (heading.suggests_time and (leads or is_ramp(sample))):
            clocks.append(column)
        elif may_count and (known % 1 == 0).all() and (np.diff(known) >= 1).all():
            counters.append(column)
        elif leads and not heading.text:
            clocks.append(column)
    return clocks, counters


def instants(table: Table, clocks: list[int], counters: list[int], columns: list[int], request: Request) -> np.ndarray:
    """The times of the rows, or of each of the `columns` of sensors: by the columns of times, else by the rate."""
    labels = clocks * len(columns)
    if clocks:
        request.refuse("the table has a time column", "times")
    if len(clocks) > 1:  # Each channel has its own times, in the column before it.
        owners = np.searchsorted(clocks, columns) - 1
        if sorted(set(owners)) != list(range(len(clocks))):
            texts = [table.headings[at].text for at in clocks]
            raise ValueError(f"the columns {texts} could each be 't'; name all with `columns`")
        labels = [clocks[owner] for owner in owners]
    if _has_segments(table, request):
        labview.check_alike(table.segments)
        try:
            return segment_times(table, columns, labels, request)
        except ValueError as error:
            if not clocks:
                raise
            request.warnings.append(f"only the time labels were used, and not the stated starts and steps: {error}")
    if clocks:
        found = {at: labelled_times(table.numbers([at])[0], table.headings[at].unit, request) for at in clocks}
        return found[clocks[0]] if len(clocks) == 1 else np.stack([found[at] for at in labels])
    if (times := given_times(request)) is not None:
        if not labview.have_one_clock(table.segments):
            request.warnings.append("`times` was used in place of the starts and steps that the file states")
        return times
    if counters:
        return counted_times(table.numbers(counters[-1:])[0], np.nanmin(table.sample[counters[-1]]), request)
    return clock_times(table.places, request)


def _has_segments(table: Table, request: Request) -> bool:
    return request.times is None and not labview.have_one_clock(table.segments)


def _may_be_sensor(table: Table, column: int) -> bool:
    """A column that is named and empty is a dead channel, unless its name shows it to be something else."""
    heading = table.headings[column]
    if heading.role == "t" or heading.text == "-" or table.is_text(column):
        return False
    is_filler = heading.text.lower() in REMARKS or heading.text.startswith("Unnamed: ")
    return not (is_filler and table.is_empty(column))


def _report_guesses(table: Table, clocks: list[int], request: Request) -> None:
    """Say where a column was taken for time without being called so, or was left out for holding text."""
    is_confirmed = request.has_rate or request.time_unit is not None
    for heading in (table.headings[column] for column in clocks):
        if not (heading.role == "t" or heading.suggests_time or is_confirmed):
            request.warnings.append(f"the column '{heading.text}' rises and was read as times; see `columns`")
    for column in filter(table.is_text, table.complaints):
        heading = table.headings[column]
        if heading.role == "t" and not (clocks or request.has_rate or request.times is not None):
            raise ValueError(f"{table.complaints[column]}; times must be bare numbers, else give `sample_rate`")
        if heading.text != "-" and not table.used[column]:
            may_matter = not clocks if heading.role == "t" else is_regular_layout(request.positions)
            said = request.warnings if may_matter else request.notes
            ending = "" if heading.role == "t" else ", and has no place among the positions"
            said.append(f"the column '{heading.text}' holds text and was not read{ending}")


def _geometry_in_header(table: Table, columns: list[int], request: Request) -> Geometry | None:
    """Positions in the headings of COMSOL's probes, or in rows labelled x, y and z above the data."""
    names = [table.headings[column].text for column in columns]
    probes = [match for name in names if (match := _PROBE.search(name))]
    if names and len(probes) == len(names):
        points = np.array([[parse_number((x or "0").strip(), ".") for x in probe.groups()] for probe in probes], float)
        request.notes.append("positions from the headings")
        return Geometry(finish_points(points, [None], request), names)
    labelled = {parse_heading(row[0]).role: row for row in table.frame.above if len(row) > max(columns, default=0)}
    if "x" not in labelled or "y" not in labelled or not columns:
        return None
    rows = [labelled[axis] for axis in "xyz" if axis in labelled]
    points = np.array([[parse_number(row[column], table.decimal) for row in rows] for column in columns], float)
    request.notes.append("positions from the rows above the data")
    points = finish_points(points, [parse_heading(row[0]).unit for row in rows], request)
    return Geometry(points, names)
