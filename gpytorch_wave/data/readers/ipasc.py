"""IPASC's format for photoacoustic time series, whose axes are detectors, samples, wavelengths and frames."""

from dataclasses import replace

import numpy as np

from ..parsing.containers import Variables
from ..parsing.units import to_si
from ..request import NeedsIndex, Request
from ..sensor_data import SensorData
from .assembly import from_traces
from .matching import Geometry, natural_order
from .matrix import given_times
from .positions import locate
from .times import span_of

TRACES = "binary_time_series_data"
_DETECTORS = "meta_data_device.detectors."
_FIELD_OF_VIEW = "meta_data_device.general.field_of_view"
_POSITION = ".detector_position"


def from_ipasc(variables: Variables, request: Request) -> SensorData:
    """Read one wavelength of one frame, with the gains undone and the detectors where the frame's pose puts them."""
    request.refuse("IPASC fixes the order of the axes", "axes", "columns")
    if variables.attributes.get("meta_data.dimensionality") == "space":
        raise ValueError("this IPASC file holds an image, not time series")
    keys = [name for name in variables.arrays if name.startswith(_DETECTORS) and name.endswith(_POSITION)]
    keys.sort(key=natural_order)
    names = [key[len(_DETECTORS) : -len(_POSITION)] for key in keys]
    stored = _oriented(variables, len(keys), request)
    shape = stored.stored_shape(TRACES)
    index = _index(shape, request)
    request.notes.append(
        "IPASC time series"
        + "".join(f", {what} {at}" for what, at in zip(("wavelength", "frame"), index, strict=False))
    )
    if request.positions is None and keys:
        if any(variables.shape(key) != (3,) for key in keys):
            raise ValueError("each detector_position must be three numbers")
        geometry = Geometry(to_si(np.array([variables.load(key) for key in keys]), ["m"], "length", request), names)
    else:
        geometry = locate(request, shape[0], names if len(names) == shape[0] else None, variables, is_loose=True)
    shift = _shift(variables, shape, index, request)
    geometry.points = geometry.points + shift
    if request.positions is None and keys:
        request.stated.region = _field_of_view(variables, shift, request)
    if (rate := _stated(variables, "ad_sampling_rate")) is not None and rate.size == 1:
        request.stated.rates["ad_sampling_rate"] = float(rate)
    if (speed := _stated(variables, "speed_of_sound")) is not None:
        if 0 < speed.min() == speed.max() < np.inf:
            request.stated.speed = float(speed.max())
        else:
            request.warnings.append(
                f"the file's speed_of_sound, from {speed.min():g} to {speed.max():g} m/s, was not used"
            )
    span, times = span_of(shape[1], given_times(request), request)
    traces = stored.load_stored(TRACES, slice(None), span, *index)
    _undo_gains(traces, variables, shape, span, request)
    if (band := _stated(variables, "frequency_domain_filter")) is not None and (band > 0).any():
        request.warnings.append(
            f"the file states a frequency_domain_filter, {band.ravel()[:2].tolist()} Hz, which was not undone"
        )
    if any(name.endswith(".frequency_response") for name in variables.arrays):
        request.warnings.append("the file states the detectors' frequency_response, which was not undone")
    return from_traces(geometry, times, traces, request)


def _stated(variables: Variables, name: str) -> np.ndarray | None:
    return variables.load(f"meta_data.{name}") if f"meta_data.{name}" in variables else None


def _field_of_view(variables: Variables, shift: np.ndarray, request: Request) -> list[list[float]] | None:
    """It is stored as the start and the end along each axis in turn, and moves with the device."""
    if _FIELD_OF_VIEW not in variables or not (ends := variables.load(_FIELD_OF_VIEW)).any():
        return None
    if ends.size != 6 or not np.isfinite(ends).all() or not np.diff(ends.reshape(3, 2)).any():
        request.warnings.append("the file's field_of_view is not a start and an end along each axis, and was not used")
        return None
    return (to_si(np.sort(ends.reshape(3, 2)).T.astype(float), ["m"], "length", request.scratch()) + shift).tolist()


def _oriented(variables: Variables, detectors: int, request: Request) -> Variables:
    """The variables, with their axes reversed if the file's own sizes show that they were stored so, as by MATLAB."""
    shape = variables.stored_shape(TRACES)
    sizes = _stated(variables, "sizes")
    count = detectors or (sizes.ravel()[0] if sizes is not None else None)
    is_sized = sizes is not None and sizes.ravel().tolist() == list(shape[::-1]) != list(shape)
    if len(shape) >= 2 and shape[-1] == count and (shape[0] != count or is_sized):
        request.notes.append(f"{TRACES} is stored with its axes reversed")
        variables = replace(variables, transposed=not variables.transposed)
        shape = shape[::-1]
    if len(shape) < 2 or 1 in shape[:2]:
        raise ValueError(f"{TRACES} must hold several detectors and samples; its shape is {shape}")
    if detectors and shape[0] != detectors:
        clash = f"the file lists {detectors} detectors, but {TRACES} has shape {shape}"
        if request.positions is None or detectors in shape:
            raise ValueError(clash)
        request.warnings.append(clash)
    if sizes is not None and sizes.size > 1 and sizes.ravel()[1] != shape[1] and sizes.ravel()[1] in shape[2:]:
        raise ValueError(f"the file states the sizes {sizes.tolist()}, but {TRACES} has shape {shape}")
    return variables


def _index(shape: tuple[int, ...], request: Request) -> tuple[int, ...]:
    """An entry for each further axis. The caller may leave out those of length one."""
    extra = shape[2:]
    index = request.index or ()
    if len(index) == sum(length > 1 for length in extra):
        given = iter(index)
        index = tuple(next(given) if length > 1 else 0 for length in extra)
    if len(index) != len(extra) or any(not 0 <= at < length for at, length in zip(index, extra, strict=True)):
        raise NeedsIndex(f"the wavelengths and frames number {extra}; `index` must give one of each, from 0", extra)
    return index


def _shift(variables: Variables, shape: tuple[int, ...], index: tuple[int, ...], request: Request) -> np.ndarray:
    """How far the device has moved in this frame. A pose is three lengths and then three angles."""
    poses = _stated(variables, "measurement_spatial_poses")
    if poses is None or not poses.any():
        return np.zeros(3)
    frames, frame = (shape[:4][-1], index[:2][-1]) if index else (1, 0)
    poses = np.atleast_2d(poses)
    poses = poses.T if poses.ndim == 2 and len(poses) != frames else poses
    if poses.shape not in ((frames, 3), (frames, 6)) or (request.positions is not None and poses[frame].any()):
        request.warnings.append("the file's measurement_spatial_poses were not applied to the positions")
        return np.zeros(3)
    if poses[frame, 3:].any():
        request.warnings.append(
            f"the frame's pose turns the device by {poses[frame, 3:].tolist()}, which was not applied, since IPASC "
            "fixes no convention for the angles; give the turned `positions`"
        )
    request.notes.append(f"detectors moved by the frame's pose, {poses[frame, :3].tolist()} m")
    return poses[frame, :3]


def _undo_gains(
    traces: np.ndarray, variables: Variables, shape: tuple[int, ...], span: slice, request: Request
) -> None:
    """Divide by what the device multiplied with. A gain of zero leaves no sample."""
    forms: dict[str, list[tuple[int, ...]]] = {
        "overall_gain": [()],
        "element_dependent_gain": [shape[:1]],
        "time_gain_compensation": [shape[1:2], shape[:2]],
    }
    for name, shapes in forms.items():
        gain = _stated(variables, name)
        if gain is None or (gain == 1).all():
            continue
        if gain.shape not in shapes or not (gain >= 0).all() or not gain.any():
            request.warnings.append(f"the file's {name}, of shape {gain.shape}, does not fit and was not undone")
            continue
        if name == "element_dependent_gain":
            gain = gain[:, None]
        elif gain.ndim:
            gain = gain[..., span]
        traces /= gain
        if name == "element_dependent_gain" and np.ptp(gain) > 0:
            request.warnings.append(
                f"the traces were divided by the {name}; if that evened out the detectors, fit with gains"
            )
        else:
            request.notes.append(f"the traces were divided by the {name}")
