"""The `gpytorch-wave` command."""

import argparse
import errno
import gc
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version
from types import ModuleType

from . import flags
from .reading_flags import accept_negative_numbers

__all__ = ["main"]

_NO_MEMORY = re.compile(
    r"out of memory|not enough memory|can(no|')t allocate memory|bad[ _]alloc|allocation failed|failed to map segment",
    re.IGNORECASE,
)
_COMMANDS = {
    "demo": (flags.demo, "fit made-up data of two sources blind, and compare with the truth"),
    "fit": (flags.fit, "find the speed, the sources and the initial conditions from a file of traces"),
    "predict": (flags.predict, "evaluate a saved fit on points or on a grid"),
    "simulate": (flags.simulate, "make sensor traces with the finite-difference solver"),
    "reproduce": (flags.reproduce, "run the study of Henderson, Noble and Roustant (2023)"),
}
_ABOUT = "Find the sources of waves, their speed and their initial conditions, from what sensors recorded."
_FIRST_STEP = "Start with `gpytorch-wave demo`. Each command's --help has examples."
_EXAMPLES = {
    "demo": ["gpytorch-wave demo --out demo-fit"],
    "fit": [
        "gpytorch-wave fit demo-fit/traces.csv --sources position,velocity  # after gpytorch-wave demo",
        "gpytorch-wave fit mics.wav --positions mics.csv --speed 343  # a row of x, y, z for each channel",
    ],
    "predict": ["gpytorch-wave predict demo-fit/fit.npz --grid 48 --out volume.vti  # after gpytorch-wave demo"],
    "simulate": [
        "gpytorch-wave simulate --source position:bump:0.5,0.5,0.5:0.2 --speed 1.5 --spacing 0.02 --out a.csv"
    ],
    "reproduce": ["gpytorch-wave reproduce --quick --out study"],
}


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="gpytorch-wave", description=_ABOUT, epilog=_FIRST_STEP)
    parser.add_argument("--version", action="version", version=version("gpytorch_wave"))
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (add_flags, summary) in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog="\n  ".join(["examples:", *_EXAMPLES[name]]),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        accept_negative_numbers(command)
        add_flags(command)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A console's code page may lack ±, µ or a sensor's name.
        sys.stdout.reconfigure(errors="backslashreplace")
    args = make_parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _imported(args.command).run(args)
    except Exception as error:
        if _is_out_of_memory(error):
            message = "out of memory; use fewer samples (--window), a coarser grid or a machine with more memory"
        elif isinstance(error, ValueError | OSError | FloatingPointError):
            message = str(error)
        else:
            raise
        print(f"gpytorch-wave {args.command}: error: {message}", file=sys.stderr)
        _abandon_broken_output()
        return 1
    except KeyboardInterrupt:
        print(f"gpytorch-wave {args.command}: interrupted", file=sys.stderr)
        return 130
    return 0


def _abandon_broken_output() -> None:
    """If standard output is full or closed, keep Python from failing on it once more at exit."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _imported(command: str) -> ModuleType:
    """Importing torch makes millions of objects that last. Looking for garbage among them would take a second."""
    if "torch" in sys.modules or not gc.isenabled():
        return import_module(f".{command}", __name__)
    gc.disable()
    try:
        return import_module(f".{command}", __name__)
    finally:
        gc.freeze()
        gc.enable()


def _is_out_of_memory(error: BaseException | None) -> bool:
    """Libraries say so in their own ways, and a reader may have wrapped what they said."""
    while error is not None:
        if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
            return True
        if _NO_MEMORY.search(str(error)):
            return True
        error = error.__cause__ or error.__context__
    return False


def _show_warning(message: Warning | str, *details: object, **more: object) -> None:
    print(f"warning: {message}", file=sys.stderr)
