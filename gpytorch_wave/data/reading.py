"""The one entry to all file readers."""

import math
import operator
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

from .._checks import ArrayLike
from .._choices import COORDINATES
from .arrays import from_variables
from .assembly import AXES
from .containers import is_container, open_variables
from .layouts import from_table
from .request import Request, check_bytes
from .sensor_data import SensorData
from .standards import IPASC_TRACES, from_ipasc, from_sofa, from_wav, is_sofa
from .table import read_table

_BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".wav", ".h5", ".hdf5", ".sofa")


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
) -> SensorData:
    """Read a recording from a text table or a NumPy, MATLAB, WAV, IPASC, SOFA or other HDF5 file.

    Declared units are converted to SI; numbers without a unit stay as they are. The arguments supply what
    the file does not say. The limits are 1 GiB, unpacked, and 50 million samples.

    Args:
        path: The file. Its format is recognised from its contents.
        positions: An array (sensors, 3); a file that holds one; the name of a variable in the recording,
            or three names with commas between; ``"ring:RADIUS"`` or ``"line:SPACING"``.
        coordinates: What the three numbers of a position are: ``"cartesian"``; ``"spherical"`` (azimuth and
            colatitude in radians, radius); ``"sofa"`` (azimuth and elevation in degrees, radius).
        times: The time of each sample of a trace, or the name of that variable.
        sample_rate: Samples a second, or the name of that variable.
        start_time: The time of the first sample in seconds, where times come from a sample rate.
        variable: The array of traces, with dots for nested structs, such as ``"out.image"``.
        axes: ``"sensors,time"`` or ``"time,sensors"``; needed where both fit.
        index: Which entry of any further axes to read (wavelength, frame, SOFA measurement), from 0.
        columns: Names for all columns of a table, such as ``"t (ms),x,y,z,-,value"``; ``-`` skips one.
        length_unit: The unit of positions that declare none, such as ``"mm"``.
        time_unit: The unit of time labels that declare none, such as ``"us"``.
        decimal: A table's decimal mark, ``"."`` or ``","``; needed where both fit.
        encoding: A table's encoding, if it is not UTF-8, UTF-16 or Windows-1252.

    Returns:
        The samples in float64. Whatever was dropped or assumed is listed in their ``warnings``, and issued as
        Python warnings.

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
    )
    _check_arguments(request)
    try:
        data = _dispatch(Path(path), request)
    except OSError as error:
        raise ValueError(f"cannot read {error.filename or path}: {error.strerror or error}") from None
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    data.warnings = request.notes + _assumptions(data, request)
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


def _check_arguments(request: Request) -> None:
    for name, allowed in {"coordinates": COORDINATES, "axes": AXES, "decimal": (".", ",")}.items():
        if getattr(request, name) not in (None, *allowed):
            raise ValueError(f"`{name}` must be one of {allowed}; got {getattr(request, name)!r}")
    if request.start_time is not None and not math.isfinite(request.start_time):
        raise ValueError(f"`start_time` must be finite; got {request.start_time}")


def _dispatch(path: Path, request: Request) -> SensorData:
    size = path.stat().st_size
    if not path.is_file():
        raise ValueError("it is a folder, pipe or device, not a file")
    if size == 0:
        raise ValueError("the file is empty")
    with open(path, "rb") as file:
        head = file.read(12)
    is_wav = head[:4] in (b"RIFF", b"RIFX", b"RF64") and head[8:] == b"WAVE"
    if is_wav or is_container(path):
        request.refuse("this is not a text table", "columns")
        if is_wav:
            check_bytes(size)
            return from_wav(path, request)
        with open_variables(path) as variables:
            if is_sofa(variables) and request.variable in (None, "Data.IR"):
                return from_sofa(variables, request)
            if IPASC_TRACES in variables and request.variable in (None, IPASC_TRACES):
                return from_ipasc(variables, request)
            return from_variables(variables, request)
    if path.suffix.lower() in _BINARY_SUFFIXES:
        raise ValueError(f"it is truncated or not a {path.suffix} file: it starts with {head!r}")
    check_bytes(size)
    return from_table(read_table(path, request), request)


def _assumptions(data: SensorData, request: Request) -> list[str]:
    notes = []
    if request.length_scale not in (None, 1) and request.time_scale is None:
        notes.append("lengths were converted to metres, but times have no unit and were kept; see `time_unit`")
    if request.time_scale not in (None, 1) and request.length_scale is None:
        notes.append("times were converted to seconds, but lengths have no unit and were kept; see `length_unit`")
    if request.encoding == "legacy" and not all(name.isascii() for name in data.names):
        notes.append("the file is not Unicode, so sensor names were read as Windows-1252; see `encoding`")
    return notes
