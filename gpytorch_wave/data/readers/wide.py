"""Tables with a row for each instant: which columns are times, counts and sensors."""

import numpy as np

from ..._choices import AXES
from ..parsing.header import REMARKS
from ..parsing.table import Table
from ..parsing.text import parse_number
from ..parsing.units import is_count, parse_heading, values_to_si
from ..request import Request
from ..sensor_data import SensorData
from .assembly import from_traces
from .matching import Geometry, place
from .matrix import check_ramps, given_times
from .points import finish_points
from .positions import find_geometry, is_regular_layout, locate
from .times import clock_times, counted_times, is_counter, is_ramp, labelled_times


def row_per_instant(table: Table, request: Request) -> SensorData:
    """Read a table with a header, in which each sensor has a column."""
    if request.axes == AXES[0]:
        request.refuse("under a header without x and y, each column is a sensor", "axes")
    texts = [heading.text for heading in table.headings]
    clocks, counters = clock_columns(table, request)
    columns = [at for at in table.filled() if at not in clocks + counters and _may_be_sensor(table, at)]
    geometry = _geometry_in_header(table, columns, request) if request.positions is None else None
    if not columns or (geometry is None and request.positions is None):
        raise ValueError(
            f"the header {texts[:8]} has no columns x, y, z. "
            "Name the columns with `columns` or, if each column is a sensor, give `positions`"
        )
    if geometry is None and not is_regular_layout(request.positions):
        given = find_geometry(request, [len(columns), len(columns) - 1])
        first = table.sample[columns[0]]
        if not (clocks or counters or table.is_cut) and len(columns) == len(given.points) + 1 and is_ramp(first):
            (counters if is_counter(first) and request.has_rate else clocks).append(columns.pop(0))
        geometry = place(given, len(columns), [texts[at] for at in columns], request, table.frame.hints is not None)
    _report_guesses(table, clocks, request)
    check_ramps({f"the column '{texts[at]}'": table.sample[at] for at in (*columns[:3], columns[-1])}, request)
    if not (clocks or counters) and (request.times is None or np.size(request.times) != len(table.places)):
        table = table.unbroken(request)
    told = f"times from {[texts[at] for at in clocks or counters[-1:]][:4]}; " if clocks or counters else ""
    request.notes.append(f"a row an instant: {told}{len(columns)} columns of sensors")
    times = instants(table, clocks, counters, request)
    if len(clocks) > 1:  # Each channel has its own times, in the column before it.
        owners = np.searchsorted(clocks, columns) - 1
        if sorted(set(owners)) != list(range(len(clocks))):
            raise ValueError(f"the columns {[texts[at] for at in clocks]} could each be 't'; name all with `columns`")
        times = [np.stack([times[owner] for owner in owners])]
    geometry = geometry or locate(request, len(columns), [texts[at] for at in columns])
    traces = values_to_si(table.numbers(columns), [table.headings[column] for column in columns], request)
    return from_traces(geometry, times[0], traces, request)


def clock_columns(table: Table, request: Request) -> tuple[list[int], list[int]]:
    """The columns that hold times, and those that count the rows.

    A heading alone cannot tell, since a sensor may be called N or "mic s"; the numbers must agree with it.
    """
    clocks, counters = [], []
    filled = table.filled()
    for column in filled:
        heading, sample = table.headings[column], table.sample[column]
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


def instants(table: Table, clocks: list[int], counters: list[int], request: Request) -> list[np.ndarray]:
    """The times of the rows: by each column of times, else by the rate."""
    if clocks:
        request.refuse("the table has a time column", "times")
        return [labelled_times(table.numbers([at])[0], table.headings[at].unit, request) for at in clocks]
    if (times := given_times(request)) is not None:
        return [times]
    if counters:
        return [counted_times(table.numbers(counters[-1:])[0], np.nanmin(table.sample[counters[-1]]), request)]
    return [clock_times(table.places, request)]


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
            raise ValueError(f"{table.complaints[column]}; dates are not read, so give `sample_rate`")
        if heading.text != "-":
            may_matter = not clocks if heading.role == "t" else is_regular_layout(request.positions)
            said = request.warnings if may_matter else request.notes
            said.append(f"the column '{heading.text}' holds text and was not read")


def _geometry_in_header(table: Table, columns: list[int], request: Request) -> Geometry | None:
    """Positions in rows labelled x, y and z above the data."""
    labelled = {parse_heading(row[0]).role: row for row in table.frame.above if len(row) > max(columns, default=0)}
    if "x" not in labelled or "y" not in labelled or not columns:
        return None
    rows = [labelled[axis] for axis in "xyz" if axis in labelled]
    points = np.array([[parse_number(row[column], table.decimal) for row in rows] for column in columns], float)
    request.notes.append("positions from the rows above the data")
    points = finish_points(points, [parse_heading(row[0]).unit for row in rows], request)
    return Geometry(points, [table.headings[column].text for column in columns])
