"""Which of a file's variables are the recording."""

import numpy as np

from .assembly import TIME_NAMES, from_matrix, from_rows, stored_times
from .containers import Variables
from .geometry import POSITION_NAMES, finish_points
from .layouts import from_unlabelled
from .request import Request
from .sensor_data import SensorData

_VALUE_NAMES = ("value", "values", "p", "u", "pressure", "amplitude", "signal")


def from_variables(variables: Variables, request: Request) -> SensorData:
    """Read rows (inputs and values; x, y, z, t and value) or one array of traces."""
    if request.positions is None and (data := _from_columns(variables, request)) is not None:
        return data
    name = request.variable or _only_matrix(variables, request)
    matrix = np.atleast_2d(load_traces(variables, name, request))
    if len(variables.arrays) == 1:
        return from_unlabelled(matrix, request)
    has_positions = request.positions is not None or variables.find(
        POSITION_NAMES, "positions", lambda shape: len(shape) == 2
    )
    if matrix.shape[1] == 5 and not has_positions:
        return from_unlabelled(matrix, request)
    return from_matrix(matrix, request, variables)


def load_traces(variables: Variables, name: str, request: Request) -> np.ndarray:
    """Load the first two axes of a variable, at `index` along the others."""
    shape = variables.shape(name)
    extra, index = shape[2:], request.index or ()
    if len(index) != len(extra) or any(not 0 <= at < size for at, size in zip(index, extra, strict=True)):
        need = f"one number from 0 for each further axis, of lengths {extra}" if extra else "nothing"
        raise ValueError(f"'{name}' has shape {shape}, of which two axes are read; `index` must give {need}")
    return variables.load(name, index)


def _only_matrix(variables: Variables, request: Request) -> str:
    taken = [name for name in (request.positions, request.times) if isinstance(name, str)]
    if request.positions is None:
        taken.append(variables.find(POSITION_NAMES, "positions", lambda shape: len(shape) == 2) or "")
    taken = [name.strip("/").replace("/", ".") for name in taken]
    found = [name for name in variables.arrays if len(variables.shape(name)) >= 2 and name not in taken]
    if len(found) > 1:  # Stored positions that the caller overrides are still not traces.
        found = [name for name in found if name.rsplit(".")[-1].lower() not in POSITION_NAMES] or found
    if len(found) != 1:
        problem = "several arrays could be the traces" if found else "found no array of traces"
        raise ValueError(f"{problem}; choose with `variable` among {variables.describe()}")
    return found[0]


def _from_columns(variables: Variables, request: Request) -> SensorData | None:
    def is_vector(shape: tuple[int, ...]) -> bool:
        return len(shape) == 1

    inputs = variables.find(("inputs",), "variable", lambda shape: shape[1:] == (4,))
    parts = [variables.find((axis,), "positions", is_vector) for axis in "xyz"]
    if not inputs and None in parts:
        return None
    value = request.variable or variables.find(_VALUE_NAMES, "variable", is_vector)
    if value is None or not is_vector(variables.shape(value)):
        request.positions = None if inputs else ",".join(map(str, parts))
        return None
    if not inputs:
        parts.append(request.times or variables.find(TIME_NAMES, "times", is_vector))
    names = [name for name in ([inputs] if inputs else parts) if name] + [value]
    if (not inputs and len(names) < 5) or len({variables.shape(name)[:1] for name in names}) > 1:
        raise ValueError(f"x, y, z, t and the values must be equally long; found {variables.describe()}")
    rows = np.column_stack([variables.load(name) for name in names])
    points = finish_points(rows[:, :3], [None], request)
    return from_rows(points, stored_times(rows[:, 3], None, request), rows[:, 4], request)
