"""What the columns of a table mean: a row for each sample, each instant or each sensor."""

import re

import numpy as np

from .assembly import AXES, clock_times, from_matrix, from_rows, from_traces, given_times, stored_times
from .geometry import Geometry, coordinate_columns, find_geometry, finish_points, match_names
from .request import Request
from .sensor_data import SensorData
from .table import Table
from .text import looks_numeric, parse_number
from .units import Heading, is_unit, parse_heading, value_scales


def from_table(table: Table, request: Request) -> SensorData:
    """Recognise the layout from the headings."""
    request.refuse("a table has no variables; see `columns`", "variable", "index")
    if table.headings is None:
        return from_unlabelled(table.numbers(table.filled()), request)
    headings = table.headings
    roles = [heading.role for heading in headings]
    # Channels of a wide table may be called x, y, z, u or p; given positions say that they are.
    places = coordinate_columns(table) if request.positions is None or "value" in roles else []
    if places:
        request.refuse("the table has its own columns x and y", "positions")
    if places and "t" not in roles and "value" not in roles:
        return _row_per_sensor(table, headings, places, request)
    if places or ("sensor" in roles and "t" in roles):
        return _row_per_sample(table, headings, places, request)
    return _row_per_instant(table, headings, request)


def from_unlabelled(matrix: np.ndarray, request: Request) -> SensorData:
    """Read numbers without headings: x, y, z, t, value, or traces if the caller gave positions."""
    if request.positions is None:
        if matrix.shape[1] != 5:
            raise ValueError(
                f"found {matrix.shape[1]} columns without names. Five are read as x, y, z, t, value; "
                "otherwise name them with `columns`, or give `positions` and `sample_rate` for bare traces"
            )
        _check_column_order(matrix, request)
        request.refuse("each row has its own time", "times", "axes")
        points = finish_points(matrix[:, :3], [None], request)
        return from_rows(points, stored_times(matrix[:, 3], None, request), matrix[:, 4], request)
    if request.sample_rate is None and request.times is None and (np.diff(matrix[:, 0]) > 0).all():
        request.times, request.axes, matrix = matrix[:, 0], request.axes or AXES[1], matrix[:, 1:]
    return from_matrix(matrix, request)


def _check_column_order(matrix: np.ndarray, request: Request) -> None:
    """Refuse five columns that are plainly in another order than x, y, z, t, value."""
    rows = matrix[np.isfinite(matrix).all(axis=1)][:20000]
    if len(rows) < 8:
        return
    distinct = [len(np.unique(rows[:, first : first + 3], axis=0)) for first in range(3)]
    steps = np.diff(rows, axis=0)
    within = steps[(steps[:, :3] == 0).all(axis=1)]
    scattered = distinct[0] == len(rows)
    if len(within) >= 8 and (within[:, 4] > 0).all() and 0.2 < (within[:, 3] > 0).mean() < 0.8:
        hint = "the last column looks like time"
    elif scattered and 2 * min(distinct[1:]) <= len(rows):
        hint = "later columns repeat like positions, and the first three do not"
    elif scattered and steps[0, 0] > 0 and np.allclose(steps[:, 0], steps[0, 0], rtol=0.05, atol=0):
        hint = "the first column looks like time, as in a wide table, which needs `positions`"
    else:
        if scattered and len(rows) == len(matrix):
            request.notes.append("no position occurs twice: check that the columns are x, y, z, t, value")
        return
    raise ValueError(f"five columns without names must be x, y, z, t, value, but {hint}; give `columns`")


def _row_per_sample(table: Table, headings: list[Heading], places: list[int], request: Request) -> SensorData:
    request.refuse("each row has its own time", "times", "axes")
    time, value = table.find("t"), table.find("value")
    labels = [index for index, head in enumerate(headings) if head.role == "sensor"]
    labels.sort(key=lambda column: column not in table.complaints)  # A name says more than a number.
    unknown = [column for column in table.filled() if headings[column].role is None and headings[column].text]
    numeric = [column for column in unknown if not np.isnan(table.cells[:, column]).all()]
    texts = [heading.text for heading in headings]
    if value is None and len(numeric) == 1 and len(places) != 2:
        value = numeric.pop()
    if time is None and request.sample_rate is not None and (counter := table.find("counter")) is not None:
        times = clock_times(table.numbers([counter])[:, 0], request)
    elif time is None:
        raise ValueError(f"the header {texts} has no time column 't'; name the columns with `columns`")
    else:
        times = stored_times(table.numbers([time])[:, 0], headings[time].unit, request)
    if value is None or (len(places) == 2 and numeric):
        lacking = "value" if value is None else "z"
        raise ValueError(f"the header {texts} has no column '{lacking}'; name the columns with `columns`")
    if numeric and request.columns is None:
        ignored = [texts[column] for column in numeric]
        request.notes.append(f"read the values from column '{texts[value]}' and ignored {ignored}")
    names = table.texts(labels[0]) if labels else None
    if places:
        points = finish_points(table.numbers(places), [headings[column].unit for column in places], request)
    else:
        points = _look_up(names or [], request)
    return from_rows(points, times, table.numbers([value])[:, 0] * value_scales([headings[value]]), request, names)


def _look_up(labels: list[str], request: Request) -> np.ndarray:
    """The position of each row's sensor."""
    names = [name for name in dict.fromkeys(labels) if name]
    geometry = find_geometry(request, count=len(names))
    if geometry.names is None and names != sorted(names, key=natural_order):
        raise ValueError(
            f"the sensors appear in the order {names[:6]}, so the order of `positions` is unclear; "
            "give a positions file with a 'sensor' column"
        )
    points = np.vstack([match_names(geometry, names).points, np.full(3, np.nan)])
    rows = {name: row for row, name in enumerate(names)}
    return points[[rows.get(label, -1) for label in labels]]


def natural_order(name: str) -> list[int | str]:
    """A sort key under which mic2 comes before mic10."""
    return [int(part) if odd % 2 else part for odd, part in enumerate(re.split(r"(\d+)", name))]


def _row_per_instant(table: Table, headings: list[Heading], request: Request) -> SensorData:
    if request.axes == AXES[0]:
        request.refuse("under a header without x and y, each column is a sensor", "axes")
    time = table.find("t")
    counters = [column for column in table.filled() if _is_counter(headings[column], table.cells[:, column])]
    columns = [
        column
        for column in table.filled()
        if column != time
        and column not in counters
        and headings[column].text != "-"
        and (column not in table.complaints or not np.isnan(table.cells[:, column]).all())
    ]
    names = [headings[column].text for column in columns]
    geometry = _geometry_in_header(table, columns, names, request) if request.positions is None else None
    if not columns or (geometry is None and request.positions is None):
        raise ValueError(
            f"the header {[heading.text for heading in headings][:8]} has no columns x, y, z. "
            "Name the columns with `columns` or, if each column is a sensor, give `positions`"
        )
    times = given_times(request)
    if time is not None:
        request.refuse("the table has a time column", "times")
        times = stored_times(table.numbers([time])[:, 0], headings[time].unit, request)
    elif times is None:
        counts = table.cells[:, counters[-1]] if counters else np.arange(len(table.cells))
        times = clock_times(counts - np.nanmin(counts), request)
    geometry = geometry or match_names(find_geometry(request, count=len(names)), names)
    traces = table.numbers(columns) * value_scales([headings[column] for column in columns])
    return from_traces(geometry, times, traces.T, request)


def _is_counter(heading: Heading, cells: np.ndarray) -> bool:
    """Whether a column numbers the rows. The heading alone cannot tell: a sensor may be called N."""
    is_named_so = heading.role == "counter" or not heading.text
    return is_named_so and bool((np.diff(cells) >= 1).all() and (cells == np.round(cells)).all())


def _geometry_in_header(table: Table, columns: list[int], names: list[str], request: Request) -> Geometry | None:
    """Positions in rows labelled x, y and z above the data."""
    labelled = {parse_heading(row[0]).role: row for row in table.above if len(row) > max(columns, default=0)}
    if "x" not in labelled or "y" not in labelled:
        return None
    rows = [labelled[axis] for axis in "xyz" if axis in labelled]
    points = np.array([[parse_number(row[column], table.decimal) for row in rows] for column in columns], float)
    return Geometry(finish_points(points, [parse_heading(row[0]).unit for row in rows], request), names)


def _row_per_sensor(table: Table, headings: list[Heading], places: list[int], request: Request) -> SensorData:
    # A column without a heading is a row counter before the positions, and samples after them.
    columns = [
        column
        for column in table.filled()
        if headings[column].role is None and (headings[column].text or column > min(places))
    ]
    if len(columns) < 3:
        texts = [heading.text for heading in headings]
        raise ValueError(f"the header {texts} has no columns 't' and 'value'; name them with `columns`")
    times = given_times(request)
    if times is None and request.sample_rate is not None:
        times = clock_times(np.arange(len(columns)), request)
    elif times is None:
        times = _times_in_header([headings[column].text for column in columns], table.decimal, request)
    label = table.find("sensor")
    points = finish_points(table.numbers(places), [headings[column].unit for column in places], request)
    geometry = Geometry(points, None if label is None else table.texts(label))
    return from_traces(geometry, times, table.numbers(columns), request)


def _times_in_header(texts: list[str], decimal: str, request: Request) -> np.ndarray:
    """Headings such as 0.5, t=0.5 or 0.5 ms."""
    numbers, units = [], set()
    for text in texts:
        match = re.fullmatch(r"(?:t\s*=\s*)?(.*\d)\s*[(\[]?([^\W\d]*)[)\]]?", text)
        if not match or not looks_numeric(match[1]) or (match[2] and not is_unit(match[2])):
            raise ValueError(f"there is no time column, and the heading '{text}' is no time; give `sample_rate`")
        numbers.append(parse_number(match[1], decimal))
        units.add(match[2] or None)
    if len(units) > 1 or None in numbers:
        raise ValueError("the times in the header must share one unit and the table's decimal mark")
    if units == {None} and request.time_unit is None and (np.diff(np.array(numbers)) == 1).all():
        raise ValueError(f"the headings {texts[:3]} may be times or counts; give `sample_rate` or `time_unit`")
    return stored_times(np.array(numbers), units.pop(), request)
