"""The `gpytorch-wave` command."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version

from . import demo, fit, predict, reproduce, simulate
from .options import accept_negative_numbers

__all__ = ["main"]

_COMMANDS = {
    "demo": (demo, "fit made-up data of two sources blind, and compare with the truth"),
    "fit": (fit, "find the speed, the sources and the initial conditions from a file of traces"),
    "predict": (predict, "evaluate a saved fit on points or on a grid"),
    "simulate": (simulate, "make sensor traces with the finite-difference solver"),
    "reproduce": (reproduce, "run the study of Henderson, Noble and Roustant (2023)"),
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = argparse.ArgumentParser(prog="gpytorch-wave", description="Gaussian processes for the 3D wave equation.")
    parser.add_argument("--version", action="version", version=version("gpytorch_wave"))
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (module, summary) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary.capitalize() + ".", allow_abbrev=False)
        accept_negative_numbers(command)
        module.add_arguments(command)
    args = parser.parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _COMMANDS[args.command][0].run(args)
    except (ValueError, OSError, FloatingPointError, MemoryError) as error:
        print(f"gpytorch-wave {args.command}: error: {error or 'out of memory'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"gpytorch-wave {args.command}: interrupted", file=sys.stderr)
        return 130
    return 0


def _show_warning(message: Warning | str, *details: object, **more: object) -> None:
    print(f"warning: {message}", file=sys.stderr)
