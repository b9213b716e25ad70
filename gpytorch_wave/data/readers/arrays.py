"""Which of a file's variables are the recording."""

import math
import re

import numpy as np

from ..._choices import AXES
from ..account import pass_over
from ..parsing.containers import UNIT_KEYS, Variables, dotted
from ..parsing.damage import COMPLEX
from ..parsing.statements import rate_in
from ..parsing.table import Table
from ..parsing.units import Headings, bare, is_unit, parse_heading
from ..request import NeedsIndex, Request
from ..sensor_data import SensorData
from .five_columns import check_five_columns, from_five_columns
from .layouts import from_table
from .matching import natural_order, numbers_in
from .matrix import Matrix, from_matrix
from .positions import POSITION_NAMES, stored_positions
from .times import TIME_NAMES

_VALUE_NAMES = ("value", "values", "p", "u", "pressure", "amplitude", "signal")


def from_variables(variables: Variables, request: Request) -> SensorData:
    """Read rows (inputs and values; x, y, z, t and value), one array of traces, or a vector for each channel."""
    if request.positions is None and (data := _from_columns(variables, request)) is not None:
        return data
    names = _trace_names(variables, request)
    data = _from_traces(variables, names, request)
    _pass_over_vectors(variables, names, request)
    variables.pass_over_unused(names[0], request)
    return data


def _from_traces(variables: Variables, names: list[str], request: Request) -> SensorData:
    variables.state(names[0], request)
    if isinstance(request.sample_rate, str):
        _take_named_rate(variables, request.sample_rate, request)
    if len(names) > 1 or len(variables.shape(names[0])) < 2:
        matrix = _stacked(variables, names, request)
        hints = [name.rsplit(".")[-1] for name in names]
    else:
        matrix = _two_axes(variables, names[0], request)
        hints = None
    if request.columns is not None:
        if len(request.columns) != matrix.shape[1]:
            raise ValueError(f"`columns` has {len(request.columns)} names, but the array has shape {matrix.shape}")
        cells = matrix.load(slice(None), slice(None)).T
        return from_table(Table.of(cells, Headings.of(map(parse_heading, request.columns))), request)
    has_positions = request.positions is not None or stored_positions(variables)
    if not (has_positions or hints) and (matrix.shape[1] == 5 or len(variables.arrays) == 1):
        check_five_columns(matrix, request)
        return from_five_columns(matrix, request)
    return from_matrix(matrix, request, variables, ", ".join(names[:8]), hints)


def _pass_over_vectors(variables: Variables, names: list[str], request: Request) -> None:
    """Account for unused times, for channels of another length, and for units in the names of what was used."""
    for name in sorted(variables.used):
        unit = re.fullmatch(r".+(?:_([^\W_]+)|[a-z]([A-Z][A-Za-z]*))", name.rsplit(".")[-1])
        if unit and variables.shape(name) and is_unit(unit[1] or unit[2]):
            pass_over(request, f"the name of '{name}':", f"({unit[1] or unit[2]})")
    for name in sorted(set(variables.arrays) - variables.used):
        shape = variables.shape(name)
        own = name.rsplit(".")[-1]
        if len(shape) != 1 or variables.arrays[name].dtype.kind == "c":
            continue
        heading = parse_heading(own)
        is_clock = bare(own) in TIME_NAMES or heading.role == "t" or heading.suggests_time
        if is_clock and shape[0] in variables.shape(names[0]) and request.times is None:
            first, second = variables.load(name, slice(0, 2)).tolist()
            if request.start_time is None and first not in (0, 1):
                pass_over(request, f"the variable '{name}':", f"start = {first!r}")
            if second - first != 1:
                pass_over(request, f"the variable '{name}':", f"interval = {second - first:.6g}")
        elif request.variable is None and len(variables.shape(names[0])) == 1 and _is_series([*names, name]):
            pass_over(request, f"the variable '{name}'", "it is not as long as the others", is_data=True)


def _take_named_rate(variables: Variables, name: str, request: Request) -> None:
    if name not in variables.attributes and variables.shape(name):
        raise ValueError(f"`sample_rate` must be one number; '{name}' has shape {variables.shape(name)}")
    request.sample_rate = request.stated.rates.get(name) or rate_in(name, variables.text(name))
    if math.isnan(request.sample_rate):
        raise ValueError(f"`sample_rate` names '{name}', but {variables.text(name)!r} is no rate in a known unit")
    request.stated.rates.clear()


def _trace_names(variables: Variables, request: Request) -> list[str]:
    """One array, or the vectors that are the channels."""
    given = [
        name.strip() for text in (request.positions, request.times) if isinstance(text, str) for name in text.split(",")
    ]
    taken = set(map(dotted, given))
    if request.positions is None:
        taken.add(stored_positions(variables) or "")
    pool = [name for name in variables.arrays if name not in taken]
    if request.variable is not None:
        if request.variable in variables:
            return [request.variable]
        names = [name.strip() for name in request.variable.split(",")]
        if len(names) > 1 or names[0] in variables:
            return names
        if names[0].endswith(".1") and names[0][:-2] in variables:  # A cell of one entry goes by its own name.
            return [names[0][:-2]]
        pool = [name for name in pool if name.startswith(dotted(names[0]) + ".")]
        if not pool:
            variables.shape(names[0])  # raises, listing what there is
    shapes = {name: variables.shape(name) for name in pool}
    # Stored positions that the caller overrides are still not traces.
    found = [name for name, shape in shapes.items() if len(shape) >= 2 and not _is_geometry(name, shape)]
    vectors = [name for name in pool if len(shapes[name]) == 1 and bare(name.rsplit(".")[-1]) not in TIME_NAMES]
    length = max((shapes[name][0] for name in vectors), default=0)
    vectors = sorted((name for name in vectors if shapes[name] == (length,)), key=natural_order)
    are_channels = bool(vectors) and (_is_series(vectors) or request.variable is not None)
    _refuse_unreadable(variables, found or vectors, request)
    if len(found) == 1 and not (are_channels and len(vectors) > 1 and length > max(shapes[found[0]])):
        return found
    if not found and are_channels:
        return vectors
    problem = "several arrays could be the traces" if found else "found no array of traces"
    listing = ", or list a vector for each channel, with commas between" if len(vectors) > 1 else ""
    raise ValueError(f"{problem}; choose with `variable` among {variables.describe()}{listing}")


def _refuse_unreadable(variables: Variables, candidates: list[str], request: Request) -> None:
    """Name the cause if the traces are most likely a variable that cannot be read, lest another be read for them."""
    reasons = {name: COMPLEX for name in candidates if variables.arrays[name].dtype.kind == "c"}
    others = [name for name in candidates if name not in reasons]
    if request.variable is None:
        largest = max((math.prod(variables.shape(name)) for name in others), default=0)
        for name, unread in sorted(variables.unread.items(), key=lambda entry: -entry[1].size):
            if not others or (_is_named_as_traces(name) and largest <= unread.size < math.inf):
                reasons[name] = unread.reason
    if reasons and not any(map(_is_named_as_traces, others)):
        name, reason = next(iter(reasons.items()))
        advice = f"; only if one of {others[:8]} holds the traces, choose it with `variable`" if others else ""
        raise ValueError(f"'{name}' {reason}{advice}")


def _is_named_as_traces(name: str) -> bool:
    own = bare(name.rsplit(".")[-1])
    return (
        own in _VALUE_NAMES
        or re.fullmatch(r"(raw|sensor|rf|mic|binarytimeseries)?(data|traces?|signals?|rf|samples)", own) is not None
    )


def _is_geometry(name: str, shape: tuple[int, ...]) -> bool:
    own = bare(name.rsplit(".")[-1])
    if own in POSITION_NAMES and own != "positions":  # "sensors" may as well be their traces
        return len(shape) == 2 and min(shape) <= 3
    return (
        len(shape) == 2
        and min(shape) <= 7
        and re.search(r"(pos|positions?|geometry|coords?)([mc]?m)?$", own) is not None
    )


def _is_series(names: list[str]) -> bool:
    """Whether names are numbered or lettered, which gives them an order."""
    is_lettered = len({name[:-1] for name in names}) == 1 and names[-1][-1].lower() < "q"
    return is_lettered or numbers_in(names) is not None or len(names) == 1


def _stacked(variables: Variables, names: list[str], request: Request) -> Matrix:
    """Vectors as the columns of a matrix."""
    shapes = {name: variables.shape(name) for name in names}
    if len(set(shapes.values())) > 1 or len(shapes[names[0]]) != 1:
        raise ValueError(f"the channels in `variable` must be vectors of one length; their shapes are {shapes}")
    request.refuse("a vector has no further axes", "index")
    request.axes = AXES[1]
    units = [variables.attribute(name, *UNIT_KEYS) or "" for name in names]
    request.stated.value_units = units if any(units) else request.stated.value_units

    def load(rows: slice, columns: slice) -> np.ndarray:
        return np.stack([variables.load(name, rows) for name in names[columns]]).T

    return Matrix((shapes[names[0]][0], len(names)), load)


def _two_axes(variables: Variables, name: str, request: Request) -> Matrix:
    """The axes of sensors and time, at `index` along the others."""
    stored = variables.stored_shape(name)
    shape = variables.shape(name)
    words = request.axes.split(",") if request.axes else _labelled_axes(variables, name)
    kept = [0, 1]
    if len(words) > 2:
        if len(words) not in (len(shape), len(stored)):
            raise ValueError(f"`axes` names {len(words)} axes, but '{name}' has shape {stored}")
        if len(words) > len(shape):
            words = [word for word, length in zip(words, stored, strict=True) if length != 1]
        kept = [axis for axis, word in enumerate(words) if word in ("sensors", "time")]
        if len(kept) < 2:
            raise ValueError(f"'{name}' has shape {stored}, so `axes` leaves a single sensor or sample")
    if words:
        request.axes = ",".join(words[axis] for axis in kept)
    extra = tuple(length for axis, length in enumerate(shape) if axis not in kept)
    index = request.index or ()
    if len(index) != len(extra) or any(not 0 <= at < size for at, size in zip(index, extra, strict=True)):
        need = f"one number from 0 for each further axis, of lengths {extra}" if extra else "nothing"
        message = f"'{name}' has shape {shape}, of which two axes are read; `index` must give {need}"
        raise NeedsIndex(message, extra) if extra else ValueError(message)
    picks = dict(zip([axis for axis in range(len(shape)) if axis not in kept], index, strict=True))

    def load(rows: slice, columns: slice) -> np.ndarray:
        key = picks | {kept[0]: rows, kept[1]: columns}
        return variables.load(name, *(key[axis] for axis in range(len(shape))))

    return Matrix((shape[kept[0]], shape[kept[1]]), load, max(extra, default=0) if len(words) <= 2 else 0)


def _labelled_axes(variables: Variables, name: str) -> list[str]:
    """The axes as HDF5's dimension labels give them, if those tell sensors from time."""
    meanings = {"time": r"t$|time|sample", "sensors": r"sensor|chan|mic|detector|element|receiver"}
    labels = (variables.attribute(name, "axes") or "").lower().split(",")
    words = [
        next((word for word, form in meanings.items() if re.match(form, label.strip())), "other") for label in labels
    ]
    is_clear = words.count("time") == words.count("sensors") == 1 and len(words) == len(variables.stored_shape(name))
    return words if is_clear else []


def _from_columns(variables: Variables, request: Request) -> SensorData | None:
    def is_vector(shape: tuple[int, ...]) -> bool:
        return len(shape) == 1

    inputs = variables.find(("inputs",), "variable", lambda shape: shape[1:] == (4,))
    parts = [variables.find((axis,), "positions", is_vector) for axis in "xyz"]
    if not inputs and None in parts:
        return None
    value = request.variable or variables.find(_VALUE_NAMES, "variable", is_vector)
    if value is None or value not in variables or not is_vector(variables.shape(value)):
        request.positions = None if inputs else ",".join(map(str, parts))
        return None
    if not inputs and isinstance(request.times, str):
        parts.append(request.times)
        request.times = None
    elif not inputs:
        parts.append(variables.find(TIME_NAMES, "times", is_vector))
    names = [name for name in ([inputs] if inputs else parts) if name] + [value]
    if (not inputs and len(names) < 5) or len({variables.shape(name)[:1] for name in names}) > 1:
        raise ValueError(f"x, y, z, t and the values must be equally long; found {variables.describe()}")
    request.refuse("the variables have their own names", "columns")
    variables.state(value, request)
    units: tuple[str | None, ...] = (None,) * 4
    if not inputs:
        units = tuple(variables.unit(names[at], "time" if at == 3 else "length", request) for at in range(4))
    request.notes.append(f"the variables {', '.join(names)}")

    def load(rows: slice, columns: slice) -> np.ndarray:
        return np.column_stack([variables.load(name, rows) for name in names])[:, columns]

    data = from_five_columns(Matrix((variables.shape(value)[0], 5), load), request, units)
    variables.pass_over_unused(value, request)
    return data
