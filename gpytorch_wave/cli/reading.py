"""Reading a recording as the flags say."""

import argparse
import re
import sys
import warnings

from ..data import SensorData, SensorStream, read
from .reading_flags import OPTIONS, flag


def _with_flags(message: str) -> str:
    return re.sub(r"`(\w+)`", lambda match: flag(match[1]) if match[1] in OPTIONS else match[0], message)


def read_data(args: argparse.Namespace) -> SensorData:
    """Read and trim the recording. Warnings are left in its `warnings`, for the command to print once."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            data = read(args.file, **{name: getattr(args, name) for name in OPTIONS})
    except ValueError as error:
        raise ValueError(_with_flags(str(error))) from None
    data.warnings = [_with_flags(note) for note in data.warnings]
    if args.window is not None:
        data = data.window(*args.window)
    return data.without_offsets() if args.remove_offsets else data


def print_notes(data: SensorData | SensorStream) -> None:
    """Say how the file was read, on standard error."""
    for note in getattr(data, "notes", []):
        print(_with_flags(note), file=sys.stderr)


def open_stream(args: argparse.Namespace) -> SensorStream:
    """The rows as they lie on disk, to which no option but the table's name applies."""
    given = [name for name, own in OPTIONS.items() if getattr(args, name) != own.get("default")]
    given += [name for name in ("window", "remove_offsets") if getattr(args, name)]
    if unusable := [flag(name) for name in given if name != "variable"]:
        raise ValueError(f"--stream reads rows as they are, so {', '.join(unusable)} cannot apply")
    return SensorStream(args.file, args.variable)
