"""Formats that fix the meaning of their contents: WAV, IPASC and SOFA."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .arrays import load_traces
from .assembly import clock_times, from_traces, given_times
from .containers import Variables
from .geometry import Geometry, find_geometry, to_cartesian
from .layouts import natural_order
from .request import Request, check_samples
from .sensor_data import SensorData
from .units import to_si

IPASC_TRACES = "binary_time_series_data"


def _times(length: int, rate: float | None, request: Request) -> np.ndarray:
    times = given_times(request)
    return clock_times(np.arange(length), request, rate) if times is None else times


def from_wav(path: Path, request: Request) -> SensorData:
    """Read a channel for each sensor. Integers are scaled so that full scale is 1."""
    from scipy.io import wavfile

    request.refuse("a WAV file has one channel a sensor", "variable", "index", "axes")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", wavfile.WavFileWarning)  # Chunks of metadata are harmless.
            warnings.filterwarnings("error", "Reached EOF")
            rate, samples = wavfile.read(path)
    except Exception as error:  # SciPy reports a damaged header through many kinds of exception.
        raise ValueError(f"the WAV file is truncated, damaged or not PCM or float: {error}") from None
    check_samples(samples.size)
    traces = np.atleast_2d(samples.T).astype(np.float64)
    if samples.dtype.kind in "iu":
        traces = traces / 2.0 ** (8 * samples.itemsize - 1) - (samples.dtype.kind == "u")
    geometry = find_geometry(request, count=len(traces))
    return from_traces(geometry, _times(traces.shape[1], rate, request), traces, request)


def from_ipasc(variables: Variables, request: Request) -> SensorData:
    """Read the IPASC photoacoustic format, whose axes are detectors, samples, wavelengths and frames."""
    request.refuse("IPASC fixes the order of the axes", "axes")
    stored = variables.arrays[IPASC_TRACES].shape
    if len(stored) < 2 or 1 in stored[:2]:
        raise ValueError(f"{IPASC_TRACES} must hold several detectors and samples; its shape is {stored}")
    if request.index is not None and len(request.index) == len(stored) - 2:
        pairs = zip(request.index, stored[2:], strict=True)
        request.index = tuple(at for at, length in pairs if length > 1 or at != 0)
    traces = load_traces(variables, IPASC_TRACES, request)
    prefix, suffix = "meta_data_device.detectors.", ".detector_position"
    keys = [name for name in variables.arrays if name.startswith(prefix) and name.endswith(suffix)]
    keys.sort(key=natural_order)
    if request.positions is None and keys:
        if any(variables.shape(key) != (3,) for key in keys):
            raise ValueError("each detector_position must be three numbers")
        points = to_si(np.array([variables.load(key) for key in keys]), ["m"], "length", request)
        geometry = Geometry(points, [key[len(prefix) : -len(suffix)] for key in keys])
    else:
        geometry = find_geometry(request, variables, len(traces))
    key = "meta_data.ad_sampling_rate"
    rate = float(variables.load(key)) if key in variables and not variables.shape(key) else None
    return from_traces(geometry, _times(traces.shape[1], rate, request), traces, request)


def _attribute(item: Any, name: str, default: str) -> str:
    value = item.attrs.get(name, default)
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip().lower()


def is_sofa(variables: Variables) -> bool:
    """Whether the file declares itself as SOFA (AES69)."""
    return variables.hdf5 is not None and _attribute(variables.hdf5, "Conventions", "") == "sofa"


def from_sofa(variables: Variables, request: Request) -> SensorData:
    """Read impulse responses, with the receivers placed in the room's coordinates.

    Measurements of one fixed source form a single recording. Otherwise `index` chooses one.
    """
    request.refuse("SOFA fixes the order of the axes", "axes")
    responses = variables.arrays.get("Data.IR")
    if responses is None or responses.ndim < 3 or responses.dtype.kind == "c":
        raise ValueError("only SOFA files of impulse responses (Data.IR) can be read, not spectra or filters")
    if responses.ndim > 3 and sum(length > 1 for length in responses.shape[2:]) > 1:
        raise ValueError("this SOFA file has several emitters; save one of them on its own")
    total, receivers = responses.shape[:2]
    try:
        check_samples(total * receivers)
        chosen = _measurements(variables, total, receivers, request)
        check_samples(responses.size // total * len(chosen))
        block = responses[chosen[0] : chosen[-1] + 1]
        traces = np.asarray(block, np.float64).reshape(len(chosen) * receivers, -1)
        if request.positions is None:
            points = _receivers(variables, total, receivers, request)[chosen].reshape(-1, 3)
            geometry = Geometry(points)
        else:
            geometry = find_geometry(request, variables, len(traces))
        rates = np.unique(variables.load("Data.SamplingRate"))
        if len(rates) != 1:
            raise ValueError("the measurements differ in sample rate")
        delays = variables.load("Data.Delay") if "Data.Delay" in variables else np.zeros(receivers)
        delays = np.broadcast_to(delays.reshape(-1, receivers if delays.size > 1 else 1), (total, receivers))
    except (OSError, KeyError, IndexError) as error:
        raise ValueError(f"the SOFA file is incomplete or damaged: {error}") from None
    request.refuse("SOFA gives a sample rate and delays", "times")
    times = clock_times(np.arange(traces.shape[1]) + delays[chosen].reshape(-1, 1), request, float(rates[0]))
    return from_traces(geometry, times, traces, request)


def _measurements(variables: Variables, total: int, receivers: int, request: Request) -> list[int]:
    if request.index is not None:
        if len(request.index) != 1 or not 0 <= request.index[0] < total:
            raise ValueError(f"`index` must be one measurement, from 0 to {total - 1}")
        return [request.index[0]]
    if total > 1:
        source = [_vectors(variables, name, (0, 0, 0)) for name in ("SourcePosition", "SourceView")]
        points = _receivers(variables, total, receivers, Request())
        if any((part != part[0]).any() for part in source) or (points == points[0]).all():
            raise ValueError(
                f"the {total} measurements are not one source heard at several places; choose one with `index`"
            )
    return list(range(total))


def _vectors(variables: Variables, name: str, default: tuple[int, int, int], like: str = "") -> np.ndarray:
    """A SOFA variable as Cartesian vectors along the last axis; its second axis holds the coordinates."""
    item = variables.arrays.get(name)
    if item is None:
        return np.array([default], dtype=float)
    check_samples(item.size)
    described = item if "Type" in item.attrs else variables.arrays.get(like, item)
    kind = _attribute(described, "Type", "cartesian")
    if kind not in ("cartesian", "spherical") or item.ndim < 2 or item.shape[1] != 3:
        raise ValueError(f"{name} must hold cartesian or spherical points; found {kind}, shape {item.shape}")
    units = _attribute(described, "Units", "metre").replace(",", " ").split() or ["metre"]
    vectors = np.moveaxis(np.asarray(item, np.float64), 1, -1)
    if kind == "spherical" and units[0].startswith("rad"):
        vectors[..., :2] = np.degrees(vectors[..., :2])
    vectors = to_cartesian(vectors, "sofa" if kind == "spherical" else kind)
    return to_si(vectors, [units[-1]], "length", Request())


def _receivers(variables: Variables, total: int, receivers: int, request: Request) -> np.ndarray:
    """Positions of shape (measurements, receivers, 3). SOFA stores them in the listener's frame."""
    if "ReceiverPosition" not in variables:
        raise ValueError("the file has no ReceiverPosition; give `positions`")
    local = _vectors(variables, "ReceiverPosition", (0, 0, 0))
    local = local[None] if local.ndim == 2 else local.swapaxes(0, 1)
    view, up = np.broadcast_arrays(
        _vectors(variables, "ListenerView", (1, 0, 0)),
        _vectors(variables, "ListenerUp", (0, 0, 1), like="ListenerView"),
    )
    left = np.cross(up, view)
    frame = np.stack([view, left, np.cross(view, left)], axis=1)
    lengths = np.linalg.norm(frame, axis=-1, keepdims=True)
    if not (lengths > 0).all():
        raise ValueError("ListenerView and ListenerUp do not define an orientation")
    points = _vectors(variables, "ListenerPosition", (0, 0, 0))[:, None] + local @ (frame / lengths)
    return to_si(np.broadcast_to(points, (total, receivers, 3)), ["m"], "length", request)
