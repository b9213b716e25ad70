"""The one entry to all file readers."""

import math
import operator
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._checks import ArrayLike
from .._choices import COORDINATES
from .account import losses, settle
from .file_units import Unit, Units
from .parsing.containers import is_container, open_variables
from .readers import ipasc, sofa
from .readers.arrays import from_variables
from .readers.audio import SOUND_SUFFIXES, from_audio, is_audio
from .readers.folder import from_folder
from .readers.layouts import from_text
from .request import NeedsIndex, Request
from .sensor_data import SensorData

BINARY_SUFFIXES = (".npy", ".npz", ".h5", ".hdf5", ".sofa", ".xlsx", *SOUND_SUFFIXES)
_UNREAD = {b"\xd0\xcf\x11\xe0": "an .xls workbook", b"PAR1": "a Parquet file", b"TDSm": "a TDMS file"}


def read(
    path: str | os.PathLike[str],
    *,
    positions: ArrayLike | str | os.PathLike[str] | None = None,
    coordinates: str = "cartesian",
    times: ArrayLike | str | None = None,
    sample_rate: float | str | None = None,
    start_time: float | None = None,
    variable: str | None = None,
    axes: str | None = None,
    index: int | Sequence[int] | None = None,
    columns: str | Sequence[str] | None = None,
    length_unit: str | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    window: tuple[float | None, float | None] | None = None,
) -> SensorData:
    """Read a recording from a table, a workbook, sound files, or a NumPy, MATLAB, IPASC, SOFA or other HDF5 file.

    Declared units are converted to SI; numbers without a unit stay as they are. The arguments supply what
    the file does not say. At most 50 million samples are kept.

    Args:
        path: The file, whose format is recognised from its contents, or a folder with a sound file or a table for
            each sensor.
        positions: An array (sensors, 3); a file that holds one; the name of a variable in the recording,
            or three names with commas between; ``"ring:RADIUS"`` or ``"line:SPACING"``.
        coordinates: What the three numbers of a position are: ``"cartesian"``; ``"spherical"`` (azimuth and
            colatitude in radians, radius); ``"sofa"`` (azimuth and elevation in degrees, radius).
        times: The time of each sample of a trace, or the name of that variable.
        sample_rate: Samples a second, or the name of that variable.
        start_time: The time of the first sample in seconds, where times come from a sample rate.
        variable: The array of traces, with dots for nested structs, such as ``"out.image"``; a vector for each
            channel, such as ``"A,B,C"``; or a workbook's sheet.
        axes: ``"sensors,time"`` or ``"time,sensors"``; needed where both fit. Other words stand for further
            axes, as in ``"frames,sensors,time"``.
        index: Which entry of any further axes to read (wavelength, frame, SOFA measurement and emitter), or which
            take of a table whose times start again; from 0.
        columns: Names for all columns of a table or array, such as ``"t (ms),x,y,z,-,value"``; ``-`` skips one.
        length_unit: The unit of positions that declare none, such as ``"mm"``.
        time_unit: The unit of time labels that declare none, such as ``"us"``.
        decimal: A table's decimal mark, ``"."`` or ``","``; needed where both fit.
        encoding: A table's encoding, if it is not UTF-8, UTF-16 or Windows-1252.
        window: Read only the samples from start to stop, both included. None leaves that end open.

    Returns:
        The samples in float64. Their ``notes`` say how the file was read. Whatever was dropped, guessed or left
        unused is listed in their ``warnings``, and issued as Python warnings.

    Raises:
        ValueError: The file is missing, damaged, too large or ambiguous. The message names the cause.
    """
    if isinstance(columns, str):
        columns = columns.split(",")
    request = Request(
        positions=positions,
        coordinates=coordinates,
        times=times,
        sample_rate=sample_rate,
        start_time=start_time,
        variable=variable,
        axes=axes and axes.replace(" ", ""),
        index=_as_index(index),
        columns=None if columns is None else list(columns),
        length_unit=length_unit,
        time_unit=time_unit,
        decimal=decimal,
        encoding=encoding,
        window=_as_window(window),
    )
    _check_arguments(request)
    try:
        with np.errstate(all="ignore"):  # Numbers that overflow are dropped and counted.
            data = _dispatch(Path(path), request)
            settle(request, data.values.numpy())
    except OSError as error:
        raise ValueError(f"cannot read {error.filename or path}: {error.strerror or error}") from None
    except ValueError as error:
        cause = "".join(f". The cause may be that {loss}" for loss in losses(request)[:1])
        message = f"cannot read {path}: {error}{cause}"
        raise (NeedsIndex(message, error.lengths) if isinstance(error, NeedsIndex) else ValueError(message)) from None
    data.region = request.stated.region
    data.speed = _stated_speed(request)
    data.units = Units(**request.units)
    data.warnings = list(dict.fromkeys(request.warnings + _assumptions(data, request)))
    data.notes = list(dict.fromkeys(request.notes))
    for note in data.warnings:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return data


def _as_index(index: int | Sequence[int] | None) -> tuple[int, ...] | None:
    if index is None:
        return None
    try:
        return tuple(map(operator.index, index if isinstance(index, Sequence) else [index]))
    except TypeError:
        raise ValueError(f"`index` must be whole numbers; got {index!r}") from None


def _as_window(window: Sequence[float | None] | None) -> tuple[float, float] | None:
    if window is None:
        return None
    try:
        start, stop = (
            open_end if end is None else float(end) for end, open_end in zip(window, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise ValueError(f"`window` must be (start, stop), each a number or None; got {window!r}") from None
    if not start <= stop:
        raise ValueError(f"`window` holds no samples: it must start before it stops; got {start} to {stop}")
    return start, stop


def _check_arguments(request: Request) -> None:
    for name, allowed in {"coordinates": COORDINATES, "decimal": (".", ",")}.items():
        if getattr(request, name) not in (None, *allowed):
            raise ValueError(f"`{name}` must be one of {allowed}; got {getattr(request, name)!r}")
    if request.axes is not None and [request.axes.split(",").count(word) for word in ("sensors", "time")] != [1, 1]:
        raise ValueError(
            f"`axes` must be sensors,time or time,sensors, with a word for any other; got {request.axes!r}"
        )
    if request.start_time is not None and not math.isfinite(request.start_time):
        raise ValueError(f"`start_time` must be finite; got {request.start_time}")


def _dispatch(path: Path, request: Request) -> SensorData:
    size = path.stat().st_size
    if path.is_dir():
        return from_folder(path, request)
    if not path.is_file():
        raise ValueError("it is a pipe or device, not a file")
    if size == 0:
        raise ValueError("the file is empty")
    if is_audio(path):
        return from_audio([path], request)
    if is_container(path):
        with open_variables(path) as variables:
            if sofa.is_sofa(variables) and request.variable in (None, sofa.TRACES):
                return sofa.from_sofa(variables, request)
            if ipasc.TRACES in variables and request.variable in (None, ipasc.TRACES):
                return ipasc.from_ipasc(variables, request)
            return from_variables(variables, request)
    with open(path, "rb") as file:
        head = file.read(12)
    if head[:4] in _UNREAD:
        raise ValueError(f"it is {_UNREAD[head[:4]]}, which is not read; save it as CSV")
    # MATLAB's save -ascii writes a table under the name .mat.
    is_cut_mat = path.suffix.lower() == ".mat" and b"MATLAB".startswith(head[:6])
    if is_cut_mat or (path.suffix.lower() in BINARY_SUFFIXES and head[:4] != b"PK\x03\x04"):
        raise ValueError(f"it is truncated or not a {path.suffix} file: it starts with {head!r}")
    return from_text(path, request)


def _stated_speed(request: Request) -> float | None:
    """A speed in metres a second serves only if the positions and times are known to be in those."""
    if (speed := request.stated.speed) is None:
        return None
    if {"length", "time"} <= set(request.units):
        request.notes.append(f"the file states a speed of sound of {speed:g} m/s")
        return speed
    request.warnings.append(
        f"the file's speed of sound, {speed:g}, was not used, since positions or times have no unit; "
        "see `length_unit` and `time_unit`"
    )
    return None


def _assumptions(data: SensorData, request: Request) -> list[str]:
    notes = []
    length = data.units.length
    time = data.units.time
    if length.size != 1 and not time.symbol:
        notes.append("lengths were converted to metres, but times have no unit and were kept; see `time_unit`")
    if time.size != 1 and not length.symbol:
        notes.append("times were converted to seconds, but lengths have no unit and were kept; see `length_unit`")
    if request.window is not None and time.symbol:
        notes += _window_doubts(data, request.window[1], time)
    if request.is_legacy and not all(name.isascii() for name in data._names or []):
        notes.append("the file is not Unicode, so sensor names were read as Windows-1252; see `encoding`")
    return notes


def _window_doubts(data: SensorData, stop: float, unit: Unit) -> list[str]:
    """A window that ends far beyond the recording was probably meant in a smaller unit, such as the file's own."""
    times = data.inputs[:, 3] if data.grid is None else data.grid.times
    last = float(times.max())
    if not 0 < 100 * float(times.abs().max()) < stop < math.inf:
        return []
    hint = f"; {stop:g} {unit.symbol} is {stop * unit.size:g}" if unit.size != 1 else ""
    return [f"`window` is in seconds, and stops at {stop:g} s, far beyond the last sample at {last:g} s{hint}"]
