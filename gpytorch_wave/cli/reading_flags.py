"""The flags that say how to read a recording."""

import argparse
import re
from typing import Any

from .._choices import COORDINATES


def accept_negative_numbers(parser: argparse.ArgumentParser) -> None:
    # Before Python 3.14, argparse takes -3.7e-3 or -1,0,0 for an unknown option.
    parser._negative_number_matcher = re.compile(r"-\.?\d|-inf$")


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


OPTIONS: dict[str, dict[str, Any]] = {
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
    "variable": {
        "metavar": "NAME",
        "help": "the array of traces, such as out.image; vectors, such as A,B,C; or a sheet",
    },
    "axes": {"metavar": "ORDER", "help": "sensors,time or time,sensors; or all axes, such as frames,sensors,time"},
    "index": {
        "metavar": "N",
        "type": int,
        "nargs": "+",
        "help": "the wavelength, frame, measurement or emitter, from 0",
    },
    "columns": {"metavar": "NAMES", "help": "names for a table's columns, such as t,x,y,z,-,value"},
    "length_unit": {"metavar": "UNIT", "help": "the unit of positions that declare none, such as mm"},
    "time_unit": {"metavar": "UNIT", "help": "the unit of time labels that declare none, such as us"},
    "decimal": {"choices": (".", ","), "metavar": "MARK", "help": "a table's decimal mark, . or ,"},
    "encoding": {"metavar": "NAME", "help": "a table's text encoding, such as cp1251"},
    "window": {
        "nargs": 2,
        "type": float,
        "metavar": ("START", "STOP"),
        "help": "read only these times, in seconds if the unit is known; -inf or inf leaves an end open",
    },
}
POINT_OPTIONS = ("columns", "coordinates", "length_unit", "time_unit", "decimal", "encoding")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def add(parser: argparse.ArgumentParser) -> None:
    """Add the positional FILE and the options for reading and trimming it."""
    accept_negative_numbers(parser)
    parser.add_argument(
        "file",
        metavar="FILE",
        help="a text table, .xlsx, .npy, .npz, .mat, .hdf5, .sofa, a sound file or a folder of them",
    )
    group = parser.add_argument_group("reading the file")
    for name, settings in OPTIONS.items():
        group.add_argument(flag(name), **settings)
    group.add_argument("--remove-offsets", action="store_true", help="subtract each trace's mean in the window")


def add_for_points(parser: argparse.ArgumentParser) -> None:
    """Add the options for reading a file of points."""
    group = parser.add_argument_group("reading the file of points")
    for name in POINT_OPTIONS:
        group.add_argument(flag(name), **OPTIONS[name])
