"""`gpytorch-wave predict`."""

import argparse
import math
import re
import sys
from pathlib import Path

import torch
from torch import Tensor

from ..data.writers import write_csv, write_npz, write_vti
from ..fitting import FitResult, load
from ..scene.priors import FieldPrior
from ..simulation.memory import require_memory
from . import options, outputs, reading, rooms
from .saving import FIT_NAME

_QUANTITIES = ("position", "velocity", "field")


def run(args: argparse.Namespace) -> None:
    if args.file.is_dir():
        args.file = args.file / FIT_NAME
    suffix = args.out.suffix.lower()
    if suffix in rooms.SUFFIXES or args.times or args.sample_rate is not None or args.frames is not None:
        return rooms.predict(args)
    if suffix not in (".csv", ".npz", ".vti") or not args.out.parent.is_dir():
        raise ValueError(
            f"--out must name a .csv, .npz, .vti, .wav or .gif file in a folder that exists; got {args.out}"
        )
    outputs.claim(args.out, [args.file, args.points], _is_prediction)
    if args.points and (suffix == ".vti" or args.box):
        raise ValueError("a .vti volume and --box need a --grid, not --points")
    quantities = (args.quantity or ("position,velocity" if args.time is None else "field")).split(",")
    if any(name not in _QUANTITIES for name in quantities):
        raise ValueError(f"--quantity takes {', '.join(_QUANTITIES)}; got {args.quantity!r}")
    result = load(args.file, args.device)
    axes = None
    points, times = reading.read_points(args.points, args, result._units) if args.points else (None, None)
    if times is not None and (args.time is not None or "field" not in quantities):
        print(f"warning: the times in {args.points} were not used; --quantity field alone uses them", file=sys.stderr)
        times = None
    if ("field" in quantities) != (args.time is not None or times is not None):
        raise ValueError("--quantity field and --time go together: u0 and v0 hold at the start of the wave")
    if quantities != ["field"]:
        _require_initial_conditions(result)
    if points is None:
        axes = _grid(args, result)
        points = torch.cartesian_prod(*axes)
    where = dict(zip("xyz", points.T, strict=True)) | ({} if times is None else {"t": times})

    fields: dict[str, Tensor] = {}
    for name in quantities:
        if name == "field":
            instants = points.new_full((len(points),), args.time) if times is None else times
            estimate = rooms.in_room(result, torch.column_stack([points, instants]), blank=axes is not None)
        else:
            estimate = getattr(result, f"initial_{name}")(points)
        fields |= {f"{name}_mean": estimate.mean, f"{name}_stddev": estimate.stddev}
    if suffix == ".csv":
        write_csv(args.out, where | fields)
    elif axes is None:
        write_npz(args.out, where | fields)
    else:
        _write_grid(args.out, axes, fields)
    print(f"wrote {', '.join(fields)} at {len(points)} points to {args.out}", file=sys.stderr)


def _write_grid(path: Path, axes: list[Tensor], fields: dict[str, Tensor]) -> None:
    volumes = {name: values.view([len(axis) for axis in axes]) for name, values in fields.items()}
    if path.suffix.lower() == ".npz":
        write_npz(path, dict(zip("xyz", axes, strict=True)) | volumes)
    else:
        spacing = [float(axis[1] - axis[0]) if len(axis) > 1 else 1.0 for axis in axes]
        write_vti(path, [float(axis[0]) for axis in axes], spacing, volumes)


def _require_initial_conditions(result: FitResult) -> None:
    advice = "has no initial conditions: give --time, or write a .wav or a .gif"
    if not result.sources and getattr(result.posterior, "field", None) is not None:
        raise ValueError(f"a learned field {advice}")
    if result.sources and not any(source._fields for source in result.sources):
        raise ValueError(f"a source that sounds throughout {advice}")


def _is_prediction(path: Path) -> bool:
    if path.suffix.lower() == ".vti":
        with open(path, "rb") as file:
            return re.search(rb'<PointData Scalars="(position|velocity|field)_mean">', file.read(2048)) is not None
    recognise = outputs.has_header if path.suffix.lower() == ".csv" else outputs.has_arrays
    return recognise(r"x,y,z(,t)?(,(position|velocity|field)_(mean|stddev))+")(path)


def _grid(args: argparse.Namespace, result: FitResult) -> list[Tensor]:
    counts = options.numbers(args.grid, "--grid")
    if len(counts) not in (1, 3) or not all(count >= 1 and count.is_integer() for count in counts):
        raise ValueError(f"--grid must be one or three whole numbers; got {args.grid!r}")
    if args.box:
        low, high = options.box(args.box, "--box", allow_flat=True).tolist()
    elif isinstance(prior := result._scene.prior, FieldPrior):
        low, high = map(list, prior.box)
        for axis in range(result._scene.medium.dimensions, 3):
            low[axis] = high[axis] = (low[axis] + high[axis]) / 2
    elif any(source.radius for source in result.sources):
        spread = 0 if args.time is None else result.speed * abs(args.time - result.delay)
        corners = [s.center + side * (1.1 * s.radius + spread) for s in result.sources for side in (-1, 1)]
        low, high = (corner.tolist() for corner in torch.stack(corners).aminmax(dim=0))
    else:
        raise ValueError("the fit has no source with a radius to put a grid around; give --box")
    sizes = [1 if a == b else int(count) for a, b, count in zip(low, high, (counts * 3)[:3], strict=True)]
    require_memory(150 * math.prod(sizes), torch.device("cpu"), f"a grid of {math.prod(sizes):,} points")
    return [
        torch.linspace(a if size > 1 else (a + b) / 2, b, size, dtype=torch.float64)
        for a, b, size in zip(low, high, sizes, strict=True)
    ]
