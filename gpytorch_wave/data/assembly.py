"""From numbers in a file to SensorData: time labels, axis order and missing samples."""

import math
import re
from collections.abc import Sequence

import numpy as np

from .._choices import AXES
from .containers import Variables
from .geometry import Geometry, as_numbers, find_geometry, is_regular_layout
from .request import Request, check_samples
from .sensor_data import SensorData
from .units import to_si

TIME_NAMES = ("t", "time", "times", "timeaxis", "tarray")
_RATE_NAMES = ("fs", "samplerate", "samplingrate", "samplingfrequency", "samplefrequency", "sr")


def from_rows(
    points: np.ndarray,
    times: np.ndarray,
    values: np.ndarray,
    request: Request,
    labels: Sequence[str] | np.ndarray | None = None,
) -> SensorData:
    """Build from one sample a row, dropping and counting those that are incomplete."""
    check_samples(len(values))
    inputs = np.column_stack([points, times])
    keep = np.isfinite(inputs).all(axis=1) & np.isfinite(values)
    if not keep.any():
        raise ValueError("no sample is complete: each has a missing, NaN or infinite number")
    if not keep.all():
        request.notes.append(
            f"dropped {int((~keep).sum())} of {len(keep)} samples with a missing, NaN or infinite number"
        )
        inputs, values = inputs[keep], values[keep]
    data = SensorData(inputs, values)
    if labels is not None:
        kept, index = np.asarray(labels, dtype=object)[keep], data.sensor_index.numpy()
        first = np.full(len(data.positions), len(index))
        np.minimum.at(first, index, np.arange(len(index)))
        data.names = [_printable(name) or str(sensor) for sensor, name in enumerate(kept[first])]
        if not keep.all() and (lost := sorted(set(labels) - set(kept) - {""})):
            request.notes.append(f"dropped {len(lost)} sensor(s) with no complete sample: {lost[:8]}")
        if len(clashes := np.flatnonzero((kept != kept[first][index]) & (kept != ""))):
            pair = f"{kept[first][index[clashes[0]]]!r} and {kept[clashes[0]]!r}"
            request.notes.append(f"sensors that share a position count as one, such as {pair}")
    return data


def _printable(name: str) -> str:
    """Names end up in terminals, where control codes would act."""
    return re.sub(r"\x1b\[[\d;]*m|[\x00-\x1f\x7f-\x9f]", " ", name).strip()


def from_traces(geometry: Geometry, times: np.ndarray, traces: np.ndarray, request: Request) -> SensorData:
    """Build from traces (q, N), with times (N,) or (q, N)."""
    count, length = traces.shape
    check_samples(traces.size)
    if len(geometry.points) != count:
        raise ValueError(f"`positions` has {len(geometry.points)} sensors, but the file has {count} traces")
    if times.shape not in ((length,), traces.shape):
        raise ValueError(f"`times` has shape {times.shape}, but each trace has {length} samples")
    if not (finite := np.isfinite(geometry.points).all(axis=1)).all():
        raise ValueError(f"the position of sensor {int(np.argmin(finite))} is missing, NaN or infinite")
    names = np.array(geometry.names or [str(index) for index in range(count)], dtype=object)
    is_whole = times.ndim == 1 and np.isfinite(times).all() and np.isfinite(traces).all()
    if is_whole and len(np.unique(geometry.points, axis=0)) == count:
        data = SensorData.from_traces(geometry.points, times, traces)
        data.names = [_printable(name) or str(sensor) for sensor, name in enumerate(names)]
        return data
    times = np.broadcast_to(times, traces.shape).ravel()
    return from_rows(geometry.points.repeat(length, 0), times, traces.ravel(), request, names.repeat(length))


def stored_times(times: np.ndarray, unit: str | None, request: Request) -> np.ndarray:
    """Time labels from the file, in seconds if their unit is known."""
    if unit and unit.lower() in ("sample", "samples"):
        return clock_times(times, request)
    request.refuse("the samples already have time labels", "sample_rate", "start_time")
    return to_si(times, [unit], "time", request)


def clock_times(counts: np.ndarray, request: Request, stored_rate: float | None = None) -> np.ndarray:
    """The times of numbered samples. A rate given by the caller overrides the file's."""
    rate = stored_rate if request.sample_rate is None else request.sample_rate
    if rate is None:
        raise ValueError("the file holds no times or sample rate; give `sample_rate`")
    if isinstance(rate, str) or not 0 < rate < math.inf:
        raise ValueError(f"`sample_rate` must be a positive number; got {rate!r}")
    if request.time_unit not in (None, "s"):
        request.refuse("`sample_rate` is in hertz and `start_time` in seconds", "time_unit")
    if stored_rate is not None and not math.isclose(rate, stored_rate, rel_tol=1e-6):
        request.notes.append(f"used the sample rate {rate:g} in place of the file's {stored_rate:g}")
    request.time_scale = 1.0
    return (request.start_time or 0.0) + counts / rate


def given_times(request: Request, variables: Variables | None = None) -> np.ndarray | None:
    """The `times` argument or, without a `sample_rate`, the file's own vector of times."""
    times = request.times
    if times is None and variables is not None and request.sample_rate is None:
        times = variables.find(TIME_NAMES, "times", lambda shape: len(shape) == 1)
    if isinstance(times, str):
        if variables is None:
            raise ValueError("`times` names a variable, but this file has none; see `columns`")
        return stored_times(variables.load(times), None, request)
    return None if times is None else stored_times(as_numbers(times, "times"), None, request)


def _stored_rate(request: Request, variables: Variables | None) -> float | None:
    if variables is None:
        return None
    if isinstance(name := request.sample_rate, str):
        if variables.shape(name):
            raise ValueError(f"`sample_rate` must be one number; '{name}' has shape {variables.shape(name)}")
        request.sample_rate = float(variables.load(name))
    if request.sample_rate is not None:
        return None
    if found := variables.find(_RATE_NAMES, "sample_rate", lambda shape: not shape):
        return float(variables.load(found))
    step = variables.find(("dt",), "sample_rate", lambda shape: not shape)
    return 1 / float(variables.load(step)) if step and variables.load(step) else None


def from_matrix(matrix: np.ndarray, request: Request, variables: Variables | None = None) -> SensorData:
    """Build from unlabelled traces, whose axis order comes from `axes` or from the only way they fit."""
    geometry = None if is_regular_layout(request.positions) else find_geometry(request, variables)
    times = given_times(request, variables)
    readings = {AXES[0]: matrix, AXES[1]: matrix.T}
    fitting = [
        axes
        for axes, traces in readings.items()
        if request.axes in (None, axes)
        and (geometry is None or len(traces) == len(geometry.points))
        and (times is None or times.ndim != 1 or traces.shape[1] == len(times))
    ]
    if len(fitting) == 2:
        raise ValueError(f"either axis of the {matrix.shape} array could be time; give `axes` as {' or '.join(AXES)}")
    if not fitting:
        known = [f"{len(geometry.points)} `positions`"] if geometry else []
        known += [f"{len(times)} `times`"] if times is not None and times.ndim == 1 else []
        known += [f"`axes` {request.axes}"] if request.axes else []
        raise ValueError(f"the traces have shape {matrix.shape}, which does not fit {' and '.join(known)}")
    traces = readings[fitting[0]]
    if times is None:
        times = clock_times(np.arange(traces.shape[1]), request, _stored_rate(request, variables))
        has_start = variables and variables.find(("t0", "starttime"), "start_time", lambda shape: not shape)
        if has_start and request.start_time is None:
            request.notes.append(f"times start at 0; the file's '{has_start}' was not used as `start_time`")
    elif times.ndim == 2 and fitting[0] == AXES[1]:
        times = times.T
    return from_traces(geometry or find_geometry(request, count=len(traces)), times, traces, request)
