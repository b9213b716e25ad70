"""The command-line options that say how to read a recording."""

import argparse
import re
import warnings
from typing import Any

from ..data import SensorData, SensorStream, read
from ..data.assembly import AXES
from ..data.geometry import COORDINATES
from .options import accept_negative_numbers


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


_OPTIONS: dict[str, dict[str, Any]] = {
    "positions": {
        "metavar": "WHERE",
        "help": "a file of x, y, z rows; one or three of the file's variables; ring:RADIUS or line:SPACING",
    },
    "coordinates": {
        "choices": COORDINATES,
        "default": "cartesian",
        "help": "spherical: azimuth, colatitude (radians), radius; sofa: elevation instead, in degrees",
    },
    "times": {"metavar": "NAME", "help": "the variable that holds the times"},
    "sample_rate": {"metavar": "HZ", "type": _number_or_name, "help": "a number, or a variable's name"},
    "start_time": {"metavar": "SECONDS", "type": float, "help": "the time of the first sample (default 0)"},
    "variable": {"metavar": "NAME", "help": "the array of traces, such as out.image"},
    "axes": {"choices": AXES, "metavar": "ORDER", "help": " or ".join(AXES)},
    "index": {
        "metavar": "N",
        "type": int,
        "nargs": "+",
        "help": "the wavelength, frame or measurement, from 0",
    },
    "columns": {"metavar": "NAMES", "help": "names for a table's columns, such as t,x,y,z,-,value"},
    "length_unit": {"metavar": "UNIT", "help": "the unit of positions that declare none, such as mm"},
    "time_unit": {"metavar": "UNIT", "help": "the unit of time labels that declare none, such as us"},
    "decimal": {"choices": (".", ","), "metavar": "MARK", "help": "a table's decimal mark, . or ,"},
    "encoding": {"metavar": "NAME", "help": "a table's text encoding, such as cp1251"},
}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _with_flags(message: str) -> str:
    return re.sub(r"`(\w+)`", lambda match: _flag(match[1]) if match[1] in _OPTIONS else match[0], message)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the positional FILE and the options for reading and trimming it."""
    accept_negative_numbers(parser)
    parser.add_argument("file", metavar="FILE", help="a text table, .npy, .npz, .mat, .wav, .hdf5 or .sofa")
    group = parser.add_argument_group("reading the file")
    for name, settings in _OPTIONS.items():
        group.add_argument(_flag(name), **settings)
    group.add_argument(
        "--window",
        nargs=2,
        type=float,
        metavar=("START", "STOP"),
        help="keep only these times, in seconds if the unit is known; -inf or inf leaves an end open",
    )
    group.add_argument("--remove-offsets", action="store_true", help="subtract each trace's mean in the window")


def read_data(args: argparse.Namespace) -> SensorData:
    """Read and trim the recording. Warnings are left in its `warnings`, for the command to print once."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            data = read(args.file, **{name: getattr(args, name) for name in _OPTIONS})
    except ValueError as error:
        raise ValueError(_with_flags(str(error))) from None
    data.warnings = [_with_flags(note) for note in data.warnings]
    if args.window is not None:
        data = data.window(*args.window)
    return data.without_offsets() if args.remove_offsets else data


def open_stream(args: argparse.Namespace) -> SensorStream:
    """The rows as they lie on disk, to which no option but the table's name applies."""
    given = [name for name, own in _OPTIONS.items() if getattr(args, name) != own.get("default")]
    given += [name for name in ("window", "remove_offsets") if getattr(args, name)]
    if unusable := [_flag(name) for name in given if name != "variable"]:
        raise ValueError(f"--stream reads rows as they are, so {', '.join(unusable)} cannot apply")
    return SensorStream(args.file, args.variable)
