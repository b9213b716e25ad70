"""Five columns without names: whether they are x, y, z, t, value, and reading them so."""

import numpy as np

from ..parsing.units import Heading, values_to_si
from ..request import Request, check_samples
from ..sensor_data import SensorData
from .assembly import from_rows
from .matrix import Matrix
from .points import finish_points
from .times import is_ramp, labelled_times, nearly_wanted

_CHUNK_ROWS = 2**21
_JUDGED_ROWS = 20000


def from_five_columns(matrix: Matrix, request: Request, units: tuple[str | None, ...] = (None,) * 4) -> SensorData:
    """Read rows of x, y, z, t, value, a piece at a time if only a window of them is wanted."""
    request.refuse("each row has its own time", "times", "axes")
    if request.window is None:
        check_samples(matrix.shape[0])
    parts: list[np.ndarray] = []
    for start in range(0, matrix.shape[0], _CHUNK_ROWS):
        part = matrix.load(slice(start, start + _CHUNK_ROWS), slice(None))
        if request.window is not None and matrix.shape[0] > _CHUNK_ROWS:
            part = part[nearly_wanted(labelled_times(part[:, 3], units[3], request.scratch()), request)]
        parts.append(part)
        check_samples(sum(map(len, parts)))
    rows = parts.pop() if len(parts) == 1 else np.concatenate(parts)
    del parts
    request.notes.append("a row a sample: x, y, z, t, value")
    points = finish_points(rows[:, :3], list(units[:3]), request)
    values = values_to_si(rows[None, :, 4], [Heading("value", "value", None)], request)[0]
    return from_rows(points, labelled_times(rows[:, 3], units[3], request), values, request)


def check_five_columns(matrix: Matrix, request: Request) -> None:
    """Refuse unnamed numbers that are plainly not x, y, z, t, value, and warn if they may not be."""
    if matrix.shape[1] != 5:
        raise ValueError(
            f"found {matrix.shape[1]} columns without names. Five are read as x, y, z, t, value; "
            "otherwise name them with `columns`, or give `positions` and `sample_rate` for bare traces"
        )
    if request.window is None:
        check_samples(matrix.shape[0])
    rows = matrix.load(slice(0, _JUDGED_ROWS), slice(None))
    rows = rows[(np.abs(rows) < 1e150).all(axis=1)]
    if len(rows) < 8:
        return
    keys = [(rows[:, first : first + 3] * [1, np.pi, np.e]).sum(axis=1) for first in range(3)]
    distinct = [len(np.unique(key)) for key in keys]
    order = keys[0].argsort(kind="stable")
    within = np.diff(rows[order, 3:], axis=0)[np.diff(keys[0][order]) == 0]
    rising = (within > 0).mean(axis=0) if len(within) else np.zeros(2)
    is_scattered = 2 * distinct[0] > len(rows)
    if rising[0] > 0.8 and (not is_scattered or len(rows) < 16):
        return  # Positions repeat, and at each the times rise.
    spreads = rows.std(axis=0)
    is_centred = (rows < 0).any(axis=0) & (rows > 0).any(axis=0) & (np.abs(rows.mean(axis=0)) < spreads)
    is_like_sound = (is_centred[3] and (is_centred | (spreads == 0)).all()) or (rows % 1 == 0).all()
    is_shuffled = not is_scattered and len(np.unique(keys[0] + np.sqrt(2) * rows[:, 3])) > 0.9 * len(rows)
    if len(within) >= 8 and rising[1] > 0.95 and rising[0] < 0.8:
        hint = "the last column looks like time"
    elif is_scattered and 2 * min(distinct[1:]) <= len(rows) and not is_like_sound:
        hint = "later columns repeat like positions, and the first three do not"
    elif is_scattered and is_ramp(rows[:, 0]) and not is_ramp(rows[:, 3]):
        hint = "the first column looks like time, as in a wide table, which needs `positions`"
    elif (is_like_sound and not is_shuffled) or (request.has_rate and is_scattered):
        hint = "these look like five channels, which need `positions`"
    else:
        is_by_instant = (np.diff(rows[:, 3]) >= 0).all() and 10 * len(np.unique(rows[:, 3])) <= len(rows)
        if not (is_shuffled or is_by_instant):
            request.warnings.append("few positions have a run of times: check that the columns are x, y, z, t, value")
        return
    raise ValueError(f"five columns without names must be x, y, z, t, value, but {hint}; or give `columns`")
