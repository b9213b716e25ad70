"""Numbers without headings: which axis is time, and whether a line of them is no sensor."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._choices import AXES
from ..parsing.containers import Variables
from ..parsing.table import SAMPLE_ROWS
from ..parsing.units import Heading, values_to_si
from ..request import Request, check_samples
from ..sensor_data import SensorData
from .assembly import from_traces
from .matching import Geometry, place
from .positions import as_numbers, find_geometry, is_regular_layout
from .times import TIME_NAMES, counted_times, is_counter, is_ramp, labelled_times, span_of

_ALL = slice(None)


@dataclass(frozen=True)
class Matrix:
    """Two axes of numbers, of which `load` fetches a span of rows and a span of columns.

    Attributes:
        further: The length of the array's longest other axis, unless that is known not to be time.
    """

    shape: tuple[int, int]
    load: Callable[[slice, slice], np.ndarray]
    further: int = 0

    @classmethod
    def of(cls, array: np.ndarray) -> "Matrix":
        return cls((len(array), array.shape[1]), lambda rows, columns: array[rows, columns])

    def transposed(self) -> "Matrix":
        return Matrix(self.shape[::-1], lambda rows, columns: self.load(columns, rows).T)

    def without_first_row(self) -> "Matrix":
        def load(rows: slice, columns: slice) -> np.ndarray:
            span = range(1, self.shape[0])[rows]
            return self.load(slice(span.start, span.stop), columns)

        return Matrix((self.shape[0] - 1, self.shape[1]), load)

    def start_of(self, row: int) -> np.ndarray:
        """The first numbers of a row."""
        return self.load(slice(row, row + 1), slice(0, SAMPLE_ROWS))[0]


def given_times(request: Request, variables: Variables | None = None, near: str = "") -> np.ndarray | None:
    """The `times` argument or, without a `sample_rate`, the file's own vector of times."""
    times = request.times
    if times is None and variables is not None and request.sample_rate is None:
        times = variables.find(TIME_NAMES, "times", lambda shape: len(shape) == 1, near)
    if isinstance(times, str):
        if variables is None:
            raise ValueError("`times` names a variable, but this file has none; see `columns`")
        request.notes.append(f"times from the variable {times}")
        return labelled_times(variables.load(times), variables.unit(times, "time", request), request)
    if times is None:
        return None
    request.refuse("`times` already gives each sample its time", "sample_rate")
    own = replace(request, stated=replace(request.stated, units={}))  # The file's unit is not the caller's.
    return labelled_times(as_numbers(times, "times"), None, own)


def from_matrix(
    matrix: Matrix,
    request: Request,
    variables: Variables | None = None,
    name: str = "",
    hints: list[str] | None = None,
    geometry: Geometry | None = None,
) -> SensorData:
    """Build from bare traces, whose axis order comes from `axes` or from the only way they fit.

    Args:
        name: The variable that holds the matrix.
        hints: What may be the names of its columns.
        geometry: The positions, if they have been read.
    """
    if request.window is None:
        check_samples(math.prod(matrix.shape) - max(matrix.shape))  # One line may be times.
    if geometry is None and not is_regular_layout(request.positions):
        geometry = find_geometry(request, [length - less for length in matrix.shape for less in (0, 1)], variables)
    times = given_times(request, variables, name)
    readings = {
        axes: own for axes, own in zip(AXES, [matrix, matrix.transposed()], strict=True) if request.axes in (None, axes)
    }

    def fits(traces: Matrix) -> bool:
        has_times = times is None or times.ndim != 1 or traces.shape[1] == len(times)
        return has_times and (geometry is None or traces.shape[0] == len(geometry.points))

    fitting = [axes for axes, traces in readings.items() if fits(traces)]
    if hints and geometry and geometry.names and set(hints) <= set(geometry.names) and AXES[1] in readings:
        fitting = [AXES[1]]
    if times is None and (not request.has_rate or not fitting or geometry is None):
        for axes in reversed(readings):
            traces = readings[axes]
            is_spare = traces.shape[0] > 1 and fits(traces.without_first_row())
            if is_spare and _leads_with_times(traces, request, geometry, is_column=axes == AXES[1]):
                times = _leading_times(traces, request)
                readings = {axes: traces.without_first_row()}
                fitting = [axes]
                hints = hints and hints[1:]
                break
    if (
        len(fitting) == 2 and min(matrix.shape) == 1 and max(matrix.shape) >= 8
    ):  # One sample of each sensor is no recording.
        fitting = [AXES[matrix.shape[1] == 1]]
    if len(fitting) == 2:
        raise ValueError(f"either axis of the {matrix.shape} array could be time; give `axes` as {' or '.join(AXES)}")
    if not fitting:
        known = [f"{len(geometry.points)} `positions`"] if geometry else []
        known += [f"{len(times)} `times`"] if times is not None and times.ndim == 1 else []
        known += [f"`axes` {request.axes}"] if request.axes else []
        raise ValueError(f"the traces have shape {matrix.shape}, which does not fit {' and '.join(known)}")
    traces = readings[fitting[0]]
    is_transposed = fitting[0] == AXES[1]
    count = traces.shape[0]
    check_samples(count)
    if times is None:
        _check_time_axis(traces.shape[1], matrix.further, request)
    request.notes.append(f"traces{f' from {name}' if name else ''}: a {'column' if is_transposed else 'row'} a sensor")
    check_ramps({f"trace {row}": traces.start_of(row) for row in {0, min(1, count - 1), count - 1}}, request)
    if count > 2 and traces.shape[1] > 1:
        first, second = traces.load(_ALL, slice(0, 2)).T
        if first.min() in (0, 1) and is_counter(np.sort(first)) and not (second % 1 == 0).all():
            request.warnings.append(
                "the traces' first numbers count the sensors, yet were read as samples; see `columns`"
            )
    steps = request.stated.counts.get("steps", 0)
    if times is None and steps > traces.shape[1] + 1 and request.start_time is None and not request.stated.starts:
        request.warnings.append(
            f"the file states {steps:g} time steps, but the traces have {traces.shape[1]} samples and were taken to "
            f"start at 0; if they are the last ones, give {steps - traces.shape[1]:g} steps as `start_time`"
        )
    span, times = span_of(traces.shape[1], times.T if times is not None and is_transposed else times, request)
    check_samples(count * (span.stop - span.start - 2))
    geometry = geometry or find_geometry(request, [count])
    geometry = place(geometry, count, hints if is_transposed else None, request, is_loose=True)
    values = values_to_si(traces.load(_ALL, span), [Heading(name, None, None)], request)
    return from_traces(geometry, times, values, request)


def _check_time_axis(length: int, further: int, request: Request) -> None:
    """Object where another axis is longer than the one taken for time, which may then be wavelengths or frames."""
    if further > length:
        doubt = f"the axis of {length} would be time, and not that of {further}"
        doubt += "; name all in `axes`, such as frames,sensors,time"
        if length < 32 and further >= 3 * length:
            raise ValueError(doubt)
        request.warnings.append(doubt)


def _leads_with_times(traces: Matrix, request: Request, geometry: Geometry | None, is_column: bool) -> bool:
    """Whether the first line of a matrix labels the samples."""
    first = traces.start_of(0)
    if not request.has_rate:
        rises = (np.diff(first[np.isfinite(first)]) > 0).all() and np.isfinite(first).sum() > 1
        return is_ramp(first) or (is_column and bool(rises))
    if not is_ramp(first) or geometry is not None:
        return is_ramp(first)
    try:  # Generated positions suit any count, so only labels that agree with the rate are beyond doubt.
        trial = request.scratch()
        labelled_times(first, None, trial)
        return not trial.warnings
    except ValueError:
        return False


def _leading_times(traces: Matrix, request: Request) -> np.ndarray:
    labels = traces.load(slice(0, 1), _ALL)[0]
    start = traces.start_of(0)
    request.notes.append("the first line of numbers labels the samples")
    if is_counter(start) and request.time_unit is None:
        if request.has_rate:
            return counted_times(labels, start[0], request)
        request.warnings.append(
            "the first column was read as times, but may count samples; give `time_unit` or `sample_rate`"
        )
    elif not is_ramp(start) and len(start) < 12 and request.time_unit is None:
        request.warnings.append("the first column rises and was read as times; if it is a sensor, give `sample_rate`")
    return labelled_times(labels, None, request)


def check_ramps(starts: dict[str, np.ndarray], request: Request) -> None:
    """Object to a trace that rises evenly while others do not: it is more likely a time or an index."""
    ramps = [name for name, numbers in starts.items() if is_ramp(numbers)]
    if ramps and len(ramps) < len(starts) and request.columns is None:
        doubt = f"{ramps[0]} rises evenly, like a time or an index"
        if is_regular_layout(request.positions):
            raise ValueError(f"{doubt}; say what it is with `columns`, such as t,a,b or -,a,b")
        request.warnings.append(f"{doubt}, but was read as a sensor; see `columns`")
