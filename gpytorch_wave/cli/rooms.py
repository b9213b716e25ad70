"""The command's part in rooms: walls for `fit`, and responses and animations for `predict`."""

import argparse
import math
import sys
from pathlib import Path

import torch
from torch import Tensor

from ..data.writers import atomic_path, write_wav
from ..fitting import FitResult, Wall, load
from ..models import Estimate
from ..rooms.posterior import RoomPosterior
from ..simulation.memory import require_memory
from . import options, outputs, reading
from .flags import DEFAULT_GRID

SUFFIXES = (".wav", ".gif")
_FRAMES = 60


def walls(args: argparse.Namespace) -> list[Wall] | None:
    """Those of --walls and of each --wall."""
    found = []
    if args.walls is not None:
        low, high, factors = _parts(args.walls, "--walls", "X,Y,Z:X,Y,Z[:REFLECTIONS]")
        found += Wall.box(low, high, factors[0] if len(factors) == 1 else factors)
    for text in args.wall or []:
        point, normal, factors = _parts(text, "--wall", "X,Y,Z:NX,NY,NZ[:REFLECTION]")
        if len(factors) != 1:
            raise ValueError(f"--wall takes one reflection factor; got {text!r}")
        found.append(Wall(point, normal, factors[0]))
    return found or None


def _parts(text: str, name: str, form: str) -> tuple[list[float], list[float], list[float | None]]:
    parts = text.split(":")
    if len(parts) not in (2, 3):
        raise ValueError(f"{name} must be {form}; got {text!r}")
    words = [*parts, "auto"][2].split(",")
    factors = [None if word.strip() == "auto" else options.numbers(word, name, 1)[0] for word in words]
    return options.numbers(parts[0], name, 3), options.numbers(parts[1], name, 3), factors


def in_room(result: FitResult, rows: Tensor, blank: bool) -> Estimate:
    """The field at the rows. Outside the walls it is NaN if `blank`, and otherwise an error."""
    if not (blank and isinstance(result.posterior, RoomPosterior)):
        return result.predict(rows)
    return result.posterior.predict_inside(rows)


def predict(args: argparse.Namespace) -> None:
    """Write the responses at --points as a WAV file, or the field on a flat --box as a GIF."""
    is_sound = args.out.suffix.lower() == ".wav"
    if args.out.suffix.lower() not in SUFFIXES or not args.out.parent.is_dir():
        raise ValueError(f"a field over time needs --out to be a .wav or .gif in a folder that exists; got {args.out}")
    if args.time is not None or args.quantity not in (None, "field"):
        raise ValueError(f"a {args.out.suffix} file holds the field over --times, so it takes no --time or --quantity")
    if is_sound != bool(args.points) or is_sound == bool(args.box):
        raise ValueError("a .wav file needs --points, and a .gif needs a --box that is flat along one axis")
    # Nothing tells a predicted sound or picture from a user's own, so an earlier file is kept.
    outputs.claim(args.out, [args.file, args.points], lambda path: True)
    result = load(args.file, args.device)
    (_write_responses if is_sound else _write_animation)(args, result, *_span(args, result))


def _span(args: argparse.Namespace, result: FitResult) -> tuple[float, float]:
    span = options.numbers(args.times, "--times", 2, ":") if args.times else getattr(result.posterior, "times", None)
    if span is None:
        raise ValueError("give --times START:STOP; only a fit with walls or a field remembers its recording's")
    if not -math.inf < span[0] < span[1] < math.inf:
        raise ValueError(f"--times must be a finite start and a later stop; got {args.times!r}")
    return span[0], span[1]


def _write_responses(args: argparse.Namespace, result: FitResult, start: float, stop: float) -> None:
    rate = 1 / getattr(result.posterior, "step", math.nan) if args.sample_rate is None else args.sample_rate
    if not (1 <= rate < 2**31 and abs(rate / round(rate) - 1) < 1e-6):
        raise ValueError("give --sample-rate in whole hertz, for a fit whose times are in seconds")
    points = reading.read_points(args.points, args, result._units)[0].double()
    rate = round(rate)
    count = math.floor((stop - start) * rate + 0.01) + 1
    require_memory(150 * count * len(points), torch.device("cpu"), f"{len(points)} responses of {count:,} samples")
    times = start + torch.arange(count).double() / rate
    rows = torch.column_stack([points.repeat_interleave(count, 0), times.repeat(len(points))])
    mean, stddev = (one.view(len(points), count) for one in result.predict(rows))
    outputs.set_aside(args.out)
    write_wav(args.out, mean, rate)
    error = 10 * (stddev.square().sum(1) / (mean.square() + stddev.square()).sum(1)).nan_to_num().log10()
    print(
        f"wrote {len(points)} response(s) of {count} samples at {rate} Hz from t = {start:g} to {args.out}; "
        f"expected error over energy: {float(error.min()):.1f} to {float(error.max()):.1f} dB",
        file=sys.stderr,
    )


def _write_animation(args: argparse.Namespace, result: FitResult, start: float, stop: float) -> None:
    from matplotlib.animation import PillowWriter  # Matplotlib is slow to import

    from ..plotting import animate_slice

    nodes = options.numbers(args.grid or DEFAULT_GRID, "--grid", 1)[0]
    frames = _FRAMES if args.frames is None else args.frames
    if not nodes.is_integer() or frames < 1:
        raise ValueError(f"--grid and --frames must be positive whole numbers; got {args.grid} and {frames}")
    require_memory((150 * nodes**2 + 4e6) * frames, torch.device("cpu"), f"{frames} frames of {nodes:g}² nodes")
    times = torch.linspace(start, stop, frames, dtype=torch.float64)
    animation = animate_slice(result, options.box(args.box, "--box", allow_flat=True), times, int(nodes))
    outputs.set_aside(args.out)
    with atomic_path(args.out) as temporary:
        named = Path(f"{temporary}.gif")  # Pillow takes the format from the name
        try:
            animation.save(named, writer=PillowWriter(fps=12))
            named.replace(temporary)
        finally:
            named.unlink(missing_ok=True)
    print(f"wrote {frames} frames from t = {start:g} to {stop:g} to {args.out}", file=sys.stderr)
