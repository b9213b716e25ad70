"""From positions, times and values to SensorData: the window, missing samples, names, and the account of it."""

import re

import numpy as np

from ..parsing.table import Labels, factorize
from ..request import Request, check_samples
from ..sensor_data import SensorData, with_gaps
from .matching import Geometry
from .times import usual_step, wanted

_OVERRANGE = 9.9e37  # what SCPI instruments send in place of a sample; 9.91e37 is their NaN
_NETCDF_FILL = 9.969209968386869e36  # what netCDF, and so SOFA, leaves where nothing was written
_LISTED = 16


def from_rows(
    points: np.ndarray, times: np.ndarray, values: np.ndarray, request: Request, labels: Labels | None = None
) -> SensorData:
    """Build from one sample a row, dropping and counting those that are incomplete."""
    columns = [*points.T, times, values]
    codes = None if labels is None else labels.codes
    if request.window is not None:
        keep = wanted(times, request)
        columns = [column[keep] for column in columns]
        codes = None if codes is None else codes[keep]
    check_samples(len(columns[4]))
    if not all(map(_is_whole, columns)):
        keep = _usable(columns[4]) & np.logical_and.reduce([np.isfinite(column) for column in columns[:4]])
        _count_dropped(keep, request)
        columns = [column[keep] for column in columns]
        if labels is not None and codes is not None:
            lost = set(np.unique(codes).tolist()) - set(np.unique(codes[keep]).tolist())
            _name_dropped([labels.names[code] for code in sorted(lost) if labels.names[code]], request)
            codes = codes[keep]
    data = SensorData(_interleaved(columns[:4]), columns[4].copy())
    first, clash = _first_rows(columns[:3], codes)
    if labels is not None and codes is not None:
        data._names = _printable([labels.names[code] for code in codes[first]])
        if clash is not None and all(pair := [labels.names[code] for code in clash]):
            request.warnings.append(f"sensors that share a position count as one, such as {pair[0]!r} and {pair[1]!r}")
    _describe(np.column_stack([column[first] for column in columns[:3]]), data._names, columns[3], len(data), request)
    return data


def from_traces(geometry: Geometry, times: np.ndarray, traces: np.ndarray, request: Request) -> SensorData:
    """Build from traces (q, N), with times (N,) or (q, N)."""
    points = geometry.points
    count = len(traces)
    if len(points) != count:
        raise ValueError(f"`positions` has {len(points)} sensors, but the file has {count} traces")
    if times.shape not in (traces.shape[1:], traces.shape):
        raise ValueError(f"`times` has shape {times.shape}, but each trace has {traces.shape[1]} samples")
    if not (finite := np.isfinite(points).all(axis=1)).all():
        raise ValueError(f"the position of sensor {int(np.argmin(finite))} is missing, NaN or infinite")
    names = _printable(geometry.names or [""] * count)
    if times.ndim == 2 and (times == times[0]).all():
        times = times[0]
    if times.ndim == 1 and request.window is not None and not (inside := wanted(times, request)).all():
        times = times[inside]
        traces = traces[:, inside]
    if times.ndim == 2 or len(_first_rows(list(points.T), None)[0]) < count:
        labels = Labels(np.arange(count).repeat(traces.shape[1]), names)
        times = np.broadcast_to(times, traces.shape).ravel()
        return from_rows(points.repeat(traces.shape[1], axis=0), times, traces.ravel(), request, labels)
    check_samples(traces.size)
    if (times[1:] <= times[:-1]).any() and len(np.unique(times)) < len(times):
        request.warnings.append("some times occur twice: the file may join several takes, or have too few digits")
    keep: np.ndarray | None = None
    if not (_is_whole(traces) and _is_whole(times)):
        keep = _usable(traces) & np.isfinite(times)
        _count_dropped(keep, request)
        alive = keep.any(axis=1)
        heard = keep.any(axis=0)
        _name_dropped([names[sensor] for sensor in np.flatnonzero(~alive)], request)
        names = [names[sensor] for sensor in np.flatnonzero(alive)]
        if not (alive.all() and heard.all()):
            kept = np.ix_(np.flatnonzero(alive), np.flatnonzero(heard))
            points = points[alive]
            times = times[heard]
            traces = traces[kept]
            keep = keep[kept]
    if keep is None or keep.all():
        data = SensorData.from_traces(points, times, traces)
    else:
        data = with_gaps(points, times, traces, keep)
    data._names = names
    _describe(points, names, times, len(data), request)
    return data


def _is_whole(numbers: np.ndarray) -> bool:
    """Whether nothing can be missing, judged without a temporary."""
    return numbers.size > 0 and bool(numbers.min() > -1e36 and numbers.max() < 1e36)


def _usable(values: np.ndarray) -> np.ndarray:
    keep = np.abs(values) < 0.999 * _OVERRANGE
    rest = np.abs(values[~keep])
    keep[~keep] = np.isfinite(rest) & (rest > 1.011 * _OVERRANGE)
    return keep & (values != _NETCDF_FILL)


def _count_dropped(keep: np.ndarray, request: Request) -> None:
    if not keep.any():
        raise ValueError("no sample is complete: each has a missing, NaN or infinite number")
    if dropped := keep.size - np.count_nonzero(keep):
        request.warnings.append(
            f"dropped {dropped} of {keep.size} samples with a missing, NaN, infinite or overrange number"
        )


def _name_dropped(names: list[str], request: Request) -> None:
    if names:
        request.warnings.append(f"dropped {len(names)} sensor(s) with no complete sample: {names[:8]}")


def _interleaved(columns: list[np.ndarray]) -> np.ndarray:
    """The columns side by side, written in pieces that stay in the cache."""
    rows = np.empty((len(columns[0]), len(columns)))
    for start in range(0, len(rows), 8192):
        for place, column in enumerate(columns):
            rows[start : start + 8192, place] = column[start : start + 8192]
    return rows


def _first_rows(axes: list[np.ndarray], codes: np.ndarray | None) -> tuple[np.ndarray, list[int] | None]:
    """The first row at each distinct position, and the codes of two rows that share one but differ, if any do."""
    columns = axes if codes is None else [*axes, codes]
    # Rows mostly come trace by trace or instant by instant, and those that repeat an earlier one tell nothing.
    period = np.flatnonzero(np.logical_and.reduce([column[1:10000] == column[0] for column in columns]))
    lag = int(period[0]) + 1 if len(period) else 1
    is_new = np.ones(len(axes[0]), bool)
    is_new[lag:] = np.logical_or.reduce([column[lag:] != column[:-lag] for column in columns])
    rows = np.flatnonzero(is_new)
    sensor = np.zeros(len(rows), np.int64)
    for column in axes:
        level, levels = factorize(column[rows] + 0.0)  # -0.0 is the same place as 0.0
        sensor = factorize(sensor * len(levels) + level)[0]
    first = rows[np.flatnonzero(np.diff(np.maximum.accumulate(sensor), prepend=-1))]
    if codes is None or not len(clashes := np.flatnonzero(codes[rows] != codes[first][sensor])):
        return first, None
    return first, [codes[first[sensor[clashes[0]]]], codes[rows[clashes[0]]]]


def _printable(names: list[str]) -> list[str]:
    """Names end up in terminals, where control codes would act. A sensor without one gets its index."""
    return [
        re.sub(r"\x1b\[[\d;]*m|[\x00-\x1f\x7f-\x9f]", " ", name).strip() or str(at) for at, name in enumerate(names)
    ]


def _describe(points: np.ndarray, names: list[str] | None, times: np.ndarray, count: int, request: Request) -> None:
    span = f"from {times.min():g} to {times.max():g}"
    step = usual_step(times)
    if "time" in request.units:
        span += f" s, {1 / step:.6g} Hz" if step else " s"
    else:
        span += f" in steps of {step:g}, without a unit" if step else ", without a unit"
    request.notes.append(f"{count:,} samples of {len(points):,} sensors, at times {span}")
    places = []
    for row in range(len(points)) if len(points) <= _LISTED else [*range(_LISTED // 2), len(points) - 1]:
        point = ", ".join(f"{x + 0:.10g}" for x in _rounded(points, row))
        places.append(f"{names[row] if names else row} ({point})")
    if len(points) > _LISTED:
        places.insert(-1, "...")
    unit = "in m" if "length" in request.units else "without a unit"
    request.notes.append(f"sensors at x, y, z {unit}: {', '.join(places)}")


def _rounded(points: np.ndarray, row: int) -> np.ndarray:
    """A point to a millionth of the first sensors' spread, so that 6e-17 shows as 0."""
    spread = float(np.ptp(points[:_LISTED], axis=0).max())
    return points[row].round(6 - int(np.log10(spread))) if 1e-30 < spread < 1e30 else points[row]
