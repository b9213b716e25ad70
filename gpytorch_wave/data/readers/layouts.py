"""Which layout a table has, and the tables with a row for each sample or each sensor."""

import re
from dataclasses import replace
from functools import partial
from itertools import chain, filterfalse
from pathlib import Path

import numpy as np

from ..._choices import AXES
from ..account import refuse_levels
from ..parsing.body import RowFilter, read_table
from ..parsing.plain import bare_numbers
from ..parsing.table import Labels, Table
from ..parsing.text import looks_numeric, parse_number
from ..parsing.units import Headings, is_unit, parse_heading, values_to_si
from ..request import Request
from ..sensor_data import SensorData
from .assembly import from_rows, from_traces
from .five_columns import check_five_columns, from_five_columns
from .matching import Geometry, natural_order, place, rows_by_name
from .matrix import Matrix, from_matrix, given_times
from .position_tables import coordinate_columns, coordinates
from .positions import find_geometry, is_regular_layout, locate
from .times import clock_times, is_counter, is_ramp, labelled_times, nearly_wanted
from .wide import Channels, clock_columns, instants, read_channels, row_per_instant, sensor_columns

_AT_TIME = re.compile(r"\s*@\s*(?=t\s*=)")  # as in COMSOL's "p (Pa) @ t=0.5"


def from_text(path: Path, request: Request) -> SensorData:
    """Read a text table or a workbook."""
    table = read_table(path, request, keep=sifter(request))
    request.refuse("a table has no variables; see `columns`", "variable")
    if not table.headings:  # No argument that a later refusal might ask for would help.
        refuse_levels(request, table.sample[-1])
    return from_table(table, request)


def sifter(request: Request) -> RowFilter | None:
    """What chooses the rows in the window, if there is one."""
    return partial(_rows_in_window, request) if request.window else None


def from_table(table: Table, request: Request) -> SensorData:
    """Recognise the layout from the headings, and account for the columns that it leaves."""
    data = _by_layout(_headed(table, request) if table.is_cut else table, request)
    table.pass_over_unused(request)
    return data


def channels_of(table: Table, request: Request) -> Channels:
    """The channels of a table that is known to have a row for each instant."""
    if {"x", "y", "value"} <= set(table.headings.roles) or _is_long(table, []):
        raise ValueError("it has a row for each sample; join such tables into one, which needs no folder")
    first = table.sample[0][np.isfinite(table.sample[0])]
    if not (table.headings or request.has_rate or is_ramp(first) or (np.diff(first) > 0).all()):
        raise ValueError("its first column does not rise, as times would; give `sample_rate`")
    table = _headed(table, request)
    clocks, counters = clock_columns(table, request)
    if not (columns := sensor_columns(table, clocks + counters)):
        raise ValueError("it has no column of samples beside its times")
    channels = read_channels(table, clocks, counters, columns, request)
    table.pass_over_unused(request)
    return channels


def _by_layout(table: Table, request: Request) -> SensorData:
    places = _places(table, request)
    label = None if places else _row_names(table, request)
    if table.headings and not (places or label is not None or _is_long(table, places)):
        return row_per_instant(table, request)
    request.refuse("only a table with a header and a column for each sensor can hold several takes", "index")
    if label is not None:
        return _row_per_sensor(table, [], label, request)
    if not table.headings:
        return _unlabelled(table, request)
    if _is_long(table, places):
        return _row_per_sample(table, places, request)
    labels = _name_columns(table) or list(filter(table.is_text, range(min(places))))
    return _row_per_sensor(table, places, labels[0] if labels else None, request)


def _places(table: Table, request: Request) -> list[int]:
    """The columns x, y, z. Channels of a wide table may have those names; given positions say that they do."""
    if table.headings and _AT_TIME.search(table.headings.texts[-1]):
        return coordinate_columns(table)
    is_placed = request.positions is None or {"value", "x", "y"} <= set(table.headings.roles)
    places = coordinate_columns(table) if is_placed else []
    if places:
        request.refuse("the table has its own columns x and y", "positions")
    return places


def _is_long(table: Table, places: list[int]) -> bool:
    """Whether a row is one sample."""
    roles = table.headings.roles
    has_times = "t" in roles or len(_likely_times(table)) == 1
    if places:
        return has_times or "value" in roles
    return (has_times or "counter" in roles) and bool(_name_columns(table))


def _likely_times(table: Table) -> list[int]:
    return [at for at, heading in enumerate(table.headings.first(16)) if heading.role is None and heading.suggests_time]


def _name_columns(table: Table) -> list[int]:
    """The columns that name each row's sensor, a name before a number. A channel may be called "mic" too."""
    has_values = "value" in table.headings.roles

    def holds_names(column: int) -> bool:
        numbers = table.sample[column]
        are_few = has_values or 2 * len(np.unique(numbers)) <= len(numbers) or table.find("x") is not None
        return table.is_text(column) or (are_few and (column in table.labels or bool((numbers % 1 == 0).all())))

    found = list(filter(holds_names, table.headings.roles.get("sensor", [])))
    return sorted(found, key=lambda column: column not in table.complaints)


def _row_names(table: Table, request: Request) -> int | None:
    """The first column, if it names a different sensor in each row and samples follow it."""
    filled = table.filled
    if len(filled) < 3 or filled[0] not in table.labels or request.axes == AXES[1] or table.is_cut:
        return None
    column = filled[0]
    names = table.labels[filled[0]].names
    is_dated = any(re.search(r"\d[-:/]\d\d?[-:/]\d|\d:\d\d", name) for name in names[:5])
    if is_dated or len(names) < len(table.places):
        return None
    if not table.headings:
        return column
    corner = table.headings[column]
    rest = [table.headings[at] for at in filled[1:9]]
    if corner.text == "-" or any(heading.role in ("t", "value") for heading in rest):
        return None
    if request.axes or request.positions is None:
        return column if request.axes else None
    if not is_regular_layout(request.positions):  # The names or the count of the positions tell.
        given = find_geometry(request.scratch(), [len(names), len(filled) - 1])
        if given.names and None not in rows_by_name(names, given.names):
            return column
        if len(names) != len(filled) - 1:
            return column if len(given.points) == len(names) and _likely_times(table) != filled[1:2] else None
    are_numbers = all(re.match(r"(t\s*=\s*)?[-+.]?\d", heading.text) for heading in rest)
    is_series = all(re.search(r"\d", heading.text) for heading in rest)
    return column if are_numbers or (is_series and corner.role == "sensor") else None


def _rows_in_window(request: Request, table: Table) -> np.ndarray:
    """Which rows to keep of a table that is too large to hold."""
    trial = request.scratch()
    table = _headed(table, trial)
    places = _places(table, trial)
    if _is_long(table, places):
        return nearly_wanted(_sample_times(table, trial)[0], request)
    if places or request.axes == AXES[0] or request.times is not None:
        return np.ones(len(table.places), bool)
    clocks, counters = clock_columns(table, trial)
    times = instants(table, clocks, counters, sensor_columns(table, clocks + counters), trial)
    return np.logical_or.reduce(np.atleast_2d(nearly_wanted(times, request)))


def _headed(table: Table, request: Request) -> Table:
    """Give headings to a table without any, whose rows are known to be samples or instants."""
    if table.headings or request.axes == AXES[0]:
        return table
    if request.positions is None:
        check_five_columns(Matrix.of(table.sample[-5 if table.frame.has_index else 0 :].T), request)
        names = ["-"] * table.frame.has_index + ["x", "y", "z", "t", "value"]
    else:
        first = table.sample[0]
        lead = ["sample" if is_counter(first) and request.has_rate else "t"] * (is_ramp(first) or not request.has_rate)
        hints = (table.frame.hints or [])[len(lead) :]
        names = lead + (hints or [str(number) for number in range(len(table.cells) - len(lead))])
    return replace(table, frame=replace(table.frame, headings=Headings(names), hints=names))


def _unlabelled(table: Table, request: Request) -> SensorData:
    frame = table.frame
    filled = table.filled
    if request.positions is None:
        matrix = Matrix.of(table.numbers(filled[frame.has_index :]).T)
        check_five_columns(matrix, request)
        return from_five_columns(matrix, request)
    if frame.has_index and not (is_counter(table.sample[0]) and table.sample[0, 0] in (0, 1)):
        return row_per_instant(_headed(table, request), request)  # pandas' index tells the times.
    # A column without a number is a dead channel, unless it comes before the times or the positions leave no room.
    columns = list(range(frame.has_index, len(table.cells)))
    filled = filled[frame.has_index :]
    if not filled:
        raise ValueError("no sample is complete: each has a missing, NaN or infinite number")
    has_labels = is_ramp(table.sample[filled[0]]) or not (request.has_rate or request.times is not None)
    columns = columns[columns.index(filled[0]) :] if has_labels and not frame.has_index else columns
    geometry = None
    is_by_sensor = request.axes == AXES[0]
    if not is_regular_layout(request.positions):
        geometry = find_geometry(request, [len(filled), len(filled) - 1, len(columns), len(table.places)])
        count = len(geometry.points)
        if len(columns) not in (count, count + has_labels):
            is_by_sensor = count == len(table.places)
            columns = columns if is_by_sensor else filled
    elif frame.ends_in_separator and not is_by_sensor:
        request.warnings.append("each row ends in a separator; if a dead channel follows it, name all in `columns`")
    is_counted = np.size(request.times) == len(table.places)
    if not (has_labels or is_counted or (is_by_sensor and geometry)):
        table = table.unbroken(request)
    hints = [frame.hints[column] for column in columns if column < len(frame.hints)] if frame.hints else None
    is_named = bool(hints and geometry and geometry.names and None not in rows_by_name(hints, geometry.names))
    if hints and (len(hints) < len(columns) or (not is_named and (hints[0] == "0" or frame.delimiter is None))):
        hints = None  # pandas' numbers name no sensor, and a few words may be prose.
    return from_matrix(Matrix.of(table.numbers(columns).T), request, hints=hints, geometry=geometry)


def _sample_times(table: Table, request: Request) -> tuple[np.ndarray, int]:
    """The time of each row of a long table, and the column that tells it."""
    time = table.find("t")
    likely = _likely_times(table)
    if time is None and request.has_rate and (counter := table.find("counter")) is not None:
        return clock_times(table.numbers([counter])[0], request), counter
    if time is None and len(likely) != 1:
        texts = table.headings.texts
        raise ValueError(f"the header {texts} has no time column 't'; name the columns with `columns`")
    time = likely[0] if time is None else time
    return labelled_times(table.numbers([time])[0], table.headings[time].unit, request), time


def _row_per_sample(table: Table, places: list[int], request: Request) -> SensorData:
    request.refuse("each row has its own time", "times", "axes")
    headings = table.headings
    value = table.find("value")
    texts = headings.texts
    times, time = _sample_times(table, request)
    unknown = [at for at in table.filled if headings[at].role is None and texts[at] not in ("", "-")]
    unknown = [at for at in unknown if at not in (time, *places)]
    numeric = [column for column in unknown if not table.is_empty(column)]
    if value is None and len(numeric) == 1 and len(places) != 2:
        value = numeric.pop()
    if value is None or (len(places) == 2 and numeric):
        lacking = "value" if value is None else "z"
        raise ValueError(f"the header {texts} has no column '{lacking}'; name the columns with `columns`")
    if numeric and request.columns is None:
        table.used[numeric] = True
        ignored = [texts[column] for column in numeric]
        request.warnings.append(f"read the values from column '{texts[value]}' and ignored {ignored}")
    named = _name_columns(table)[:1]
    request.notes.append(f"a row a sample, from the columns {[texts[at] for at in (*named, *places, time, value)]}")
    labels = table.names(named[0]) if named else None
    points = coordinates(table, places, request) if places else _look_up(table.names(named[0]), request)
    values = values_to_si(table.numbers([value]), [headings[value]], request)[0]
    return from_rows(points, times, values, request, labels)


def _look_up(labels: Labels, request: Request) -> np.ndarray:
    """The position of each row's sensor."""
    names = [name for name in labels.names if name]
    request.has_hash_names = any(name.startswith("#") for name in names)
    geometry = find_geometry(request, [len(names)])
    placed = place(geometry, len(names), names, request)
    is_matched = geometry.names is not None and None not in rows_by_name(names, geometry.names)
    if not is_matched and names != sorted(names, key=natural_order):
        raise ValueError(
            f"the sensors appear in the order {names[:6]}, so the order of `positions` is unclear; "
            "give a positions file with a 'sensor' column"
        )
    points = np.full((3, len(labels.names)), np.nan)
    points[:, [bool(name) for name in labels.names]] = placed.points.T
    return points.take(labels.codes, axis=1).T


def _row_per_sensor(table: Table, places: list[int], label: int | None, request: Request) -> SensorData:
    headings = table.headings
    first = min(places, default=label or 0)
    columns = list(range(first + 1, len(table.cells)))
    if headings:  # A column without a heading is a row counter before the positions, and samples after them.
        others = {label, *places, *chain(*table.headings.roles.values())}
        others.update(at for at in range(first) if not headings[at].text)
        if "-" in headings.texts:
            others.update(at for at, text in enumerate(headings.texts) if text == "-")
        columns = list(filterfalse(others.__contains__, table.filled))
    if len(columns) < (3 if places else 2):
        texts = headings.texts
        raise ValueError(f"the header {texts} has no columns 't' and 'value'; name them with `columns`")
    request.notes.append(f"a row a sensor, with {len(columns)} columns of samples")
    texts = list(map(headings.texts.__getitem__, columns)) if headings else []
    quantity = ""
    if texts and _AT_TIME.search(texts[-1]):
        quantity, texts = _quantity_and_times(texts)
    names = None if label is None else table.names(label).tolist()
    request.has_hash_names = any(name.startswith("#") for name in names or [])
    traces = table.numbers(columns).T
    times = given_times(request)
    if not headings and names and len(traces) > 1 and is_ramp(traces[0]) and not is_ramp(traces[1]):
        request.warnings.append(f"the row '{names[0]}' rises evenly, so it was read as the header and not as a sensor")
        texts = " ".join(map(repr, traces[0].tolist())).replace(".", table.decimal).split()
        names = names[1:]
        traces = traces[1:]
    if times is None and (request.has_rate or not texts):
        times = clock_times(np.arange(len(columns)), request)
        _check_unused_times(texts, times, table.decimal, request)
    elif times is None:
        unit = headings[label].unit if headings and label is not None and headings[label].role == "t" else None
        times = _times_in_header(texts, unit, table.decimal, request)
    if places and request.positions is None:
        geometry = Geometry(coordinates(table, places, request), names)
    else:
        geometry = locate(request, len(traces), names)
        if places:
            table.used[places] = True
            request.warnings.append("`positions` was used in place of the table's own columns x and y")
    traces = values_to_si(traces, [parse_heading(quantity)], request)
    return from_traces(geometry, times, traces, request)


def _quantity_and_times(texts: list[str]) -> tuple[str, list[str]]:
    """Cut headings such as `p (Pa) @ t=0.5` into what they share and their times."""
    parts = [_AT_TIME.split(text, maxsplit=1) for text in texts]
    quantities = list(dict.fromkeys(part[0] for part in parts))
    if len(quantities) > 1:
        raise ValueError(f"the table holds several quantities, {quantities[:4]}; export only one")
    return quantities[0], [part[-1] for part in parts]


def _check_unused_times(texts: list[str], times: np.ndarray, decimal: str, request: Request) -> None:
    """Warn if the headings are times, and other ones than the rate gives."""
    try:
        stated = _times_in_header(texts[:100], None, decimal, Request())
    except ValueError:
        return
    if not np.allclose(stated, times[:100], rtol=0, atol=0.5 * (times[1] - times[0])):
        request.warnings.append(f"the headings {texts[:3]} look like times, but the sample rate was used")


def _times_in_header(texts: list[str], unit: str | None, decimal: str, request: Request) -> np.ndarray:
    """Headings such as 0.5, t=0.5 or 0.5 ms."""
    numbers = bare_numbers("\n".join(texts).replace("t=", ""), decimal)
    units = {unit}
    if numbers is None:
        numbers, units = _numbers_with_units(texts, unit, decimal)
    if units == {None} and request.time_unit is None and (np.diff(numbers) == 1).all():
        raise ValueError(f"the headings {texts[:3]} may be times or counts; give `sample_rate` or `time_unit`")
    return labelled_times(numbers, units.pop(), request)


def _numbers_with_units(texts: list[str], unit: str | None, decimal: str) -> tuple[np.ndarray, set[str | None]]:
    numbers = []
    units = set()
    for text in texts:
        match = re.fullmatch(r"(?:t\s*=\s*)?(.*\d)\s*[(\[]?([^\W\d]*)[)\]]?", text)
        if not match or not looks_numeric(match[1]) or (match[2] and not is_unit(match[2])):
            raise ValueError(f"there is no time column, and the heading '{text}' is no time; give `sample_rate`")
        numbers.append(parse_number(match[1], decimal))
        units.add(match[2] or unit)
    if len(units) != 1 or None in numbers:
        raise ValueError("the times in the header must share one unit and the table's decimal mark")
    return np.array(numbers), units
