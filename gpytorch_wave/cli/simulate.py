"""`gpytorch-wave simulate`: write the traces of a simulated wave as CSV."""

import argparse
import math
import sys
from pathlib import Path

import torch
from torch import Tensor

from ..data.geometry import read_points
from ..data.writers import write_csv, write_npz
from ..simulation import RadialSource, bump, latin_hypercube, paper_case, ring, simulate
from ..simulation.memory import require_memory
from ..simulation.walls import WALLS
from . import options

_SOURCE_FORMS = "KIND:bump:X,Y,Z:RADIUS[:AMPLITUDE] or KIND:ring:X,Y,Z:INNER,OUTER[:AMPLITUDE]"
# The paper's sensors keep this share of the box away from each wall.
_SENSOR_MARGIN = 0.15


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options to `parser`."""
    wave = parser.add_mutually_exclusive_group(required=True)
    wave.add_argument("--case", choices=["ring", "mix"], help="one of the paper's test cases")
    wave.add_argument(
        "--source",
        action="append",
        help=f"{_SOURCE_FORMS}, where KIND is position or velocity; repeat it for several sources",
    )
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="FILE", help="the CSV file to write: x,y,z,t,value")
    add("--speed", type=float, help="the wave speed (needed with --source)")
    add(
        "--box",
        default="0,0,0:1,1,1",
        metavar="X,Y,Z:X,Y,Z",
        help="low and high corners (default: the unit cube)",
    )
    add(
        "--sensors",
        default="30",
        metavar="COUNT|FILE",
        help="a count for a Latin hypercube (default: 30), or a file of x, y, z rows",
    )
    add("--duration", type=float, help="length of the record (default: the time to cross 3/4 of the box)")
    add("--samples", type=int, default=75, help="samples per sensor, from time 0 (default: 75)")
    add("--noise", type=float, help="standard deviation of the noise (default: the case's, else 0)")
    add("--seed", type=int, default=0, help="seeds the layout and the noise (default: 0)")
    add("--spacing", type=float, help="distance between nodes (default: the longest side over 230)")
    add("--courant", type=float, default=0.575, help="speed × time step / spacing (default: 0.575)")
    add("--walls", choices=WALLS, default="absorbing", help="the boundary condition (default: absorbing)")
    add("--snapshots", metavar="T,T,...", help="also write the field at these times, to FILE.snapshots.npz")
    add("--dtype", choices=["float32", "float64"], default="float32", help="precision of the grid")
    options.add_device(parser)
    add("--compile", action=argparse.BooleanOptionalAction, help="use torch.compile (default: large jobs)")


def run(args: argparse.Namespace) -> None:
    """Simulate and write the files. Bad input raises `ValueError` or `OSError`."""
    if args.out.is_dir() or not args.out.parent.is_dir():
        raise ValueError(f"cannot write {args.out}: --out must name a file in a folder that exists")
    if args.seed < 0:
        raise ValueError(f"--seed must be at least 0; got {args.seed}")
    sources, speed, noise = _wave(args)
    box = options.box(args.box, "--box")
    duration = 0.75 * float((box[1] - box[0]).max()) / speed if args.duration is None else args.duration
    if not 0 < duration < math.inf or args.samples < 1:
        raise ValueError(f"--duration and --samples must be positive; got {duration} and {args.samples}")
    require_memory(200 * args.samples, torch.device("cpu"), f"a trace of {args.samples:,} samples")
    data = simulate(
        position=[source for source in sources if source.kind == "position"],
        velocity=[source for source in sources if source.kind == "velocity"],
        speed=speed,
        sensors=_sensors(args.sensors, box, args.seed),
        times=torch.arange(args.samples, dtype=torch.float64) / (args.samples / duration),
        box=box,
        spacing=args.spacing,
        walls=args.walls,
        snapshots=options.numbers(args.snapshots, "--snapshots") if args.snapshots else (),
        noise=noise,
        seed=args.seed,
        courant=args.courant,
        dtype=getattr(torch, args.dtype),
        device=args.device,
        compiled=args.compile,
    )
    write_csv(args.out, dict(zip("xyzt", data.inputs.T, strict=True)) | {"value": data.values})
    print(f"wrote {len(data.traces)} sensors × {args.samples} samples to {args.out}", file=sys.stderr)
    if args.snapshots:
        path = args.out.with_suffix(".snapshots.npz")
        axes = dict(zip("xyz", data.axes, strict=True))
        write_npz(path, axes | {"t": data.snapshot_times, "field": data.snapshots})
        print(f"wrote {len(data.snapshots)} snapshot(s) to {path}", file=sys.stderr)


def _wave(args: argparse.Namespace) -> tuple[list[RadialSource], float, float]:
    """Return the sources, the speed and the noise."""
    if args.speed is not None and not 0 < args.speed < math.inf:
        raise ValueError(f"--speed must be positive and finite; got {args.speed}")
    if args.case:
        case = paper_case(args.case)
        return list(case.sources), args.speed or case.speed, case.noise if args.noise is None else args.noise
    if args.speed is None:
        raise ValueError("--source needs --speed")
    return [_source(text) for text in args.source], args.speed, args.noise or 0.0


def _source(text: str) -> RadialSource:
    fields = text.split(":")
    if len(fields) not in (4, 5) or fields[1] not in ("bump", "ring"):
        raise ValueError(f"--source must be {_SOURCE_FORMS}; got {text!r}")
    kind, shape, center, size, amplitude = (*fields, "1")[:5]
    (scale,) = options.numbers(amplitude, "a source's amplitude", 1)
    if shape == "bump":
        (radius,) = options.numbers(size, "a bump's radius", 1)
        profile = bump(radius, scale)
    else:
        inner, radius = options.numbers(size, "a ring's radii", 2)
        profile = ring(inner, radius, scale)
    return RadialSource(kind, options.numbers(center, "a source's centre", 3), profile, radius)


def _sensors(text: str, box: Tensor, seed: int) -> Tensor:
    if text.removeprefix("-").isdecimal():
        margin = _SENSOR_MARGIN * (box[1] - box[0])
        return latin_hypercube(int(text), (box[0] + margin, box[1] - margin), seed)
    return read_points(Path(text))
