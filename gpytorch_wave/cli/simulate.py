"""`gpytorch-wave simulate`: write the traces of a simulated wave as CSV."""

import argparse
import math
import sys
from pathlib import Path

import torch
from torch import Tensor

from ..data.reading import BINARY_SUFFIXES
from ..data.writers import write_csv, write_npz
from ..simulation import RadialSource, SpeedMap, bump, latin_hypercube, paper_case, ring, simulate
from ..simulation.memory import require_memory
from . import options, outputs, reading
from .flags import SOURCE_FORMS
from .speed import names_a_map, read_speed

# The paper's sensors keep this share of the box away from each wall.
_SENSOR_MARGIN = 0.15


def run(args: argparse.Namespace) -> None:
    """Simulate and write the files. Bad input raises `ValueError` or `OSError`."""
    if args.out.is_dir() or not args.out.parent.is_dir():
        raise ValueError(f"cannot write {args.out}: --out must name a file in a folder that exists")
    if args.out.suffix.lower() in BINARY_SUFFIXES:
        raise ValueError(f"simulate writes a CSV table, which must not be called {args.out.name}; end --out in .csv")
    if args.seed < 0:
        raise ValueError(f"--seed must be at least 0; got {args.seed}")
    snapshots = args.out.with_suffix(".snapshots.npz")
    inputs = [args.sensors, args.speed if names_a_map(args.speed) else None]
    outputs.claim(args.out, inputs, outputs.has_header("x,y,z,t,value"))
    if args.snapshots:
        outputs.claim(snapshots, inputs, outputs.has_arrays("x,y(,z)?,t,field"))
    sources, speed, noise = _wave(args)
    box = options.box(args.box, "--box", allow_flat=args.dimensions == 2)
    box[1, args.dimensions :] = box[0, args.dimensions :]
    typical = float(speed.values.mean()) if isinstance(speed, SpeedMap) else speed
    duration = 0.75 * float((box[1] - box[0]).max()) / typical if args.duration is None else args.duration
    if not 0 < duration < math.inf or args.samples < 1:
        raise ValueError(f"--duration and --samples must be positive; got {duration} and {args.samples}")
    require_memory(200 * args.samples, torch.device("cpu"), f"a trace of {args.samples:,} samples")
    data = simulate(
        position=[source for source in sources if source.kind == "position"],
        velocity=[source for source in sources if source.kind == "velocity"],
        speed=speed,
        sensors=_sensors(args, box),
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
        dimensions=args.dimensions,
        order=args.order,
    )
    outputs.set_aside(args.out)  # a measured table has the same header
    write_csv(args.out, dict(zip("xyzt", data.inputs.T, strict=True)) | {"value": data.values})
    print(f"wrote {len(data.traces)} sensors × {args.samples} samples to {args.out}", file=sys.stderr)
    if args.snapshots:
        axes = dict(zip("xyz", data.axes, strict=False))
        write_npz(snapshots, axes | {"t": data.snapshot_times, "field": data.snapshots})
        print(f"wrote {len(data.snapshots)} snapshot(s) to {snapshots}", file=sys.stderr)


def _wave(args: argparse.Namespace) -> tuple[list[RadialSource], float | SpeedMap, float]:
    """Return the sources, the speed and the noise."""
    speed = read_speed(args.speed)
    if isinstance(speed, list) and not (len(speed) == 1 and 0 < speed[0] < math.inf):
        raise ValueError(f"--speed must be positive and finite; got {args.speed}")
    given = speed[0] if isinstance(speed, list) else speed
    if args.case:
        case = paper_case(args.case)
        return list(case.sources), given or case.speed, case.noise if args.noise is None else args.noise
    if given is None:
        raise ValueError("--source needs --speed")
    return [_source(text) for text in args.source], given, args.noise or 0.0


def _source(text: str) -> RadialSource:
    fields = text.split(":")
    if len(fields) not in (4, 5) or fields[1] not in ("bump", "ring"):
        raise ValueError(f"--source must be {SOURCE_FORMS}; got {text!r}")
    kind, shape, center, size, amplitude = (*fields, "1")[:5]
    (scale,) = options.numbers(amplitude, "a source's amplitude", 1)
    if shape == "bump":
        (radius,) = options.numbers(size, "a bump's radius", 1)
        profile = bump(radius, scale)
    else:
        inner, radius = options.numbers(size, "a ring's radii", 2)
        profile = ring(inner, radius, scale)
    return RadialSource(kind, options.numbers(center, "a source's centre", 3), profile, radius)


def _sensors(args: argparse.Namespace, box: Tensor) -> Tensor:
    text = args.sensors
    if text.removeprefix("-").isdecimal():
        margin = _SENSOR_MARGIN * (box[1] - box[0])
        return latin_hypercube(int(text), (box[0] + margin, box[1] - margin), args.seed)
    return reading.read_points(Path(text), args)[0]
