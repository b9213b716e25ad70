"""SOFA (AES69): impulse responses, with the receivers placed in the room's coordinates."""

import numpy as np

from ..parsing.containers import Variables
from ..parsing.units import to_si
from ..request import Request, check_samples
from ..sensor_data import SensorData
from .assembly import from_traces
from .matching import Geometry
from .points import to_cartesian
from .positions import locate
from .times import clock_times, span_of

TRACES = "Data.IR"


def is_sofa(variables: Variables) -> bool:
    """Whether the file declares itself as SOFA."""
    return (variables.attribute("", "conventions") or "").lower() == "sofa"


def from_sofa(variables: Variables, request: Request) -> SensorData:
    """Measurements of one fixed emitter form a single recording. Otherwise `index` chooses."""
    request.refuse("SOFA fixes the order of the axes", "axes", "columns")
    request.refuse("SOFA gives a sample rate and delays", "times")
    shape = variables.stored_shape(TRACES) if TRACES in variables else ()
    if len(shape) not in (3, 4):
        raise ValueError("only SOFA files of impulse responses (Data.IR) can be read, not spectra or filters")
    total, receivers = shape[:2]
    check_samples(total * receivers)
    # The emitters come last, but before the samples in the first version's FIRE.
    is_fire = len(shape) == 4 and ((variables.attribute("", "datatype") or "").upper() == "FIRE" or shape[2] == 1)
    length, emitters = (shape[3], shape[2]) if is_fire else (*shape, 1)[2:4]
    chosen, emitter = _choose(variables, total, receivers, emitters, request)
    count = (chosen.stop - chosen.start) * receivers
    request.notes.append(f"SOFA measurement(s) {chosen.start} to {chosen.stop - 1}, emitter {emitter}")
    if request.positions is None:
        geometry = Geometry(_receivers(variables, total, receivers, request)[chosen].reshape(-1, 3))
    else:
        geometry = locate(request, count, variables=variables)
    rates = np.unique(variables.load("Data.SamplingRate"))
    if len(rates) != 1:
        raise ValueError("the measurements differ in sample rate")
    request.stated.rates["Data.SamplingRate"] = float(rates[0])
    delays = _delays(variables, total, receivers, emitter)[chosen].reshape(-1, 1)
    trial = request.scratch()
    if request.window is not None and delays.any():
        earliest, latest = clock_times(np.array([delays.min(), delays.max()]), trial) - clock_times(np.zeros(1), trial)
        trial.window = request.window[0] - latest, request.window[1] - earliest
    span = span_of(length, None, trial)[0]
    key = (emitter, span) if is_fire else (span, emitter)[: len(shape) - 2]
    traces = variables.load_stored(TRACES, chosen, slice(None), *key).reshape(count, -1)
    counts = np.arange(span.start, span.stop) + (delays if delays.any() else 0)
    return from_traces(geometry, clock_times(counts, request), traces, request)


def _choose(variables: Variables, total: int, receivers: int, emitters: int, request: Request) -> tuple[slice, int]:
    """The measurements and the emitter."""
    index = request.index
    if index is None and emitters == 1:
        names = ("SourcePosition", "SourceView", "SourceUp", "EmitterPosition", "EmitterView", "EmitterUp")
        sources = [_vectors(variables, name, (0, 0, 0)) for name in names]
        moves = any(np.ptp(part, axis=-2).any() for part in sources[:3] + [one for one in sources[3:] if one.ndim == 3])
        if total > 1 and (moves or not np.ptp(_receivers(variables, total, receivers, Request()), axis=0).any()):
            raise ValueError(
                f"the {total} measurements are not one source heard at several places; choose one with `index`"
            )
        return slice(0, total), 0
    if index is not None and len(index) == 1 and 1 in (total, emitters):
        index = (*index, 0) if emitters == 1 else (0, *index)
    if index is None or len(index) != 2 or not (0 <= index[0] < total and 0 <= index[1] < emitters):
        also = f", and then one emitter, from 0 to {emitters - 1}" if emitters > 1 else ""
        raise ValueError(f"`index` must be one measurement, from 0 to {total - 1}{also}")
    return slice(index[0], index[0] + 1), index[1]


def _delays(variables: Variables, total: int, receivers: int, emitter: int) -> np.ndarray:
    """In samples, shape (measurements, receivers)."""
    delays = variables.load_stored("Data.Delay") if "Data.Delay" in variables else np.zeros(1)
    delays = delays[..., min(emitter, delays.shape[2] - 1)] if delays.ndim == 3 else delays
    try:
        return np.broadcast_to(delays, (total, receivers))
    except ValueError:
        raise ValueError(f"Data.Delay has shape {delays.shape}, which does not fit Data.IR") from None


def _vectors(variables: Variables, name: str, default: tuple[int, int, int]) -> np.ndarray:
    """A SOFA variable as Cartesian vectors along the last axis; its second axis holds the coordinates."""
    if name not in variables:
        return np.array([default], dtype=float)
    shape = variables.stored_shape(name)
    described = name if variables.attribute(name, "type") else name.replace("Up", "View")
    kind = (variables.attribute(described, "type") or "cartesian").lower()
    if kind not in ("cartesian", "spherical") or len(shape) not in (2, 3) or shape[1] != 3:
        raise ValueError(f"{name} must hold cartesian or spherical points; found {kind}, shape {shape}")
    units = (variables.attribute(described, "units") or "").lower().replace(",", " ").split() or ["metre"]
    vectors = np.moveaxis(variables.load_stored(name), 1, -1)
    if kind == "spherical" and units[0].startswith("rad"):
        vectors[..., :2] = np.degrees(vectors[..., :2])
    return to_si(to_cartesian(vectors, "sofa" if kind == "spherical" else kind), [units[-1]], "length", Request())


def _receivers(variables: Variables, total: int, receivers: int, request: Request) -> np.ndarray:
    """Positions of shape (measurements, receivers, 3). SOFA stores them in the listener's frame."""
    if "ReceiverPosition" not in variables:
        raise ValueError("the file has no ReceiverPosition; give `positions`")
    local = _vectors(variables, "ReceiverPosition", (0, 0, 0))
    local = local[None] if local.ndim == 2 else local.swapaxes(0, 1)
    names = {"ListenerView": (1, 0, 0), "ListenerUp": (0, 0, 1), "ListenerPosition": (0, 0, 0)}
    view, up, origin = (_vectors(variables, name, default).reshape(-1, 3) for name, default in names.items())
    if {len(view), len(up), len(origin), len(local)} - {1, total} or local.shape[1] not in (1, receivers):
        raise ValueError("the listener's and the receivers' positions do not fit the shape of Data.IR")
    view, up = np.broadcast_arrays(view, up)
    left = np.cross(up, view)
    frame = np.stack([view, left, np.cross(view, left)], axis=1)
    lengths = np.linalg.norm(frame, axis=-1, keepdims=True)
    if not (lengths > 0).all():
        raise ValueError("ListenerView and ListenerUp do not define an orientation; give `positions`")
    angles = np.degrees(np.arctan2(lengths[:, 1, 0], (view * up).sum(axis=1)))
    if "ListenerUp" in variables and abs((worst := angles[np.abs(angles - 90).argmax()]) - 90) > 1:
        request.warnings.append(
            f"ListenerUp is {worst:.0f} degrees from ListenerView, not 90, so the array may be turned wrongly; "
            "check the positions, or give `positions`"
        )
    points = origin[:, None] + local @ (frame / lengths)
    return to_si(np.broadcast_to(points, (total, receivers, 3)), ["m"], "length", request)
