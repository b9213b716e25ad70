"""Reading a recording as the flags say."""

import argparse
import re
import sys
import warnings
from pathlib import Path

from torch import Tensor

from ..data import SensorData, SensorStream, geometry, read
from ..data.file_units import NO_UNITS, Units
from ..data.long_sound import LongSound
from ..data.request import NeedsIndex, Request
from .reading_flags import OPTIONS, POINT_OPTIONS, flag


def _with_flags(message: str) -> str:
    return re.sub(r"`(\w+)`", lambda match: flag(match[1]) if match[1] in OPTIONS else match[0], message)


def read_data(args: argparse.Namespace) -> SensorData:
    """Read and trim the recording. Warnings are left in its `warnings`, for the command to print."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            data = read(args.file, **{name: getattr(args, name) for name in OPTIONS})
    except NeedsIndex as error:
        raise NeedsIndex(_with_flags(str(error)), error.lengths) from None
    except ValueError as error:
        raise ValueError(_with_flags(str(error))) from None
    data.warnings = [_with_flags(note) for note in data.warnings]
    return data.without_offsets() if args.remove_offsets else data


def open_long_sound(args: argparse.Namespace) -> LongSound | None:
    """None unless the recording is a sound that is too long to be read at once."""
    try:
        return LongSound.of(args.file, **{name: getattr(args, name) for name in OPTIONS})
    except ValueError as error:
        raise ValueError(_with_flags(str(error))) from None


def read_points(path: Path, args: argparse.Namespace, fitted: Units = NO_UNITS) -> tuple[Tensor, Tensor | None]:
    """Points and, if they have any, their times, read as the flags of `reading_flags.add_for_points` say.

    `fitted` are the units of the file that the fit was made from.
    """
    request = Request(**{name: getattr(args, name) for name in POINT_OPTIONS})
    request.columns = args.columns and args.columns.split(",")
    try:
        found = geometry.read_points(path, request)
    except ValueError as error:
        raise ValueError(_with_flags(str(error))) from None
    for name, unit in (("length", fitted.length), ("time", fitted.time))[: 1 if found[1] is None else 2]:
        if unit.size != 1 and name not in request.units:
            advice = f"The fitted file was in {unit.symbol}; if this one is too, give `{name}_unit` {unit.symbol}"
            request.warnings.append(f"its {name}s have no unit, and were taken to be in {unit.si}. {advice}")
    for warning in request.warnings:
        print(f"warning: {path}: {_with_flags(warning)}", file=sys.stderr)
    return found


def print_notes(data: SensorData | SensorStream) -> None:
    """Say how the file was read and what is in doubt, on standard error, while a misread can still be stopped."""
    for note in getattr(data, "notes", []):
        print(f"read: {_with_flags(note)}", file=sys.stderr)
    for warning in getattr(data, "warnings", []):
        print(f"read: warning: {warning}", file=sys.stderr)


def open_stream(args: argparse.Namespace) -> SensorStream:
    """The rows as they lie on disk, to which no option but the table's name applies."""
    given = [name for name, own in OPTIONS.items() if getattr(args, name) != own.get("default")]
    if args.remove_offsets:
        given.append("remove_offsets")
    if unusable := [flag(name) for name in given if name != "variable"]:
        raise ValueError(f"--stream reads rows as they are, so {', '.join(unusable)} cannot apply")
    return SensorStream(args.file, args.variable)
