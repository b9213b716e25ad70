"""`gpytorch-wave predict`."""

import argparse
import math
import re
import sys
from pathlib import Path

import torch
from torch import Tensor

from ..data.file_units import Unit
from ..data.tiff import is_our_tiff, write_tiff
from ..data.writers import write_csv, write_npz, write_vti
from ..fitting import FitResult, load
from ..scene.priors import FieldPrior
from ..scene.sources.volume import VolumeSource
from ..simulation.memory import require_memory
from . import options, outputs, reading, rooms
from .flags import DEFAULT_GRID
from .saving import FIT_NAME

_QUANTITIES = ("position", "velocity", "field")
_TIFF = (".tif", ".tiff")


def run(args: argparse.Namespace) -> None:
    if args.file.is_dir():
        args.file = args.file / FIT_NAME
    suffix = args.out.suffix.lower()
    if suffix in rooms.SUFFIXES or args.times or args.sample_rate is not None or args.frames is not None:
        return rooms.predict(args)
    if suffix not in (".csv", ".npz", ".vti", *_TIFF) or not args.out.parent.is_dir():
        raise ValueError(
            f"--out must name a .csv, .npz, .vti, .tif, .wav or .gif file in a folder that exists; got {args.out}"
        )
    outputs.claim(args.out, [args.file, args.points], _is_prediction)
    if args.points and (suffix in (".vti", *_TIFF) or args.box):
        raise ValueError("a .vti or .tif image and --box need a --grid, not --points")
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
        axes, points = _grid(args, result)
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
        _write_grid(args.out, axes, fields, result._units.length)
    print(f"wrote {', '.join(fields)} at {len(points)} points to {args.out}", file=sys.stderr)


def _write_grid(path: Path, axes: list[Tensor], fields: dict[str, Tensor], length: Unit) -> None:
    volumes = {name: values.view([len(axis) for axis in axes]) for name, values in fields.items()}
    if path.suffix.lower() == ".npz":
        write_npz(path, dict(zip("xyz", axes, strict=True)) | volumes)
    elif path.suffix.lower() in _TIFF:
        images = torch.stack(list(volumes.values()))[None].cpu().numpy()
        write_tiff(path, images, [axis.cpu().numpy() for axis in axes], length, list(volumes))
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
    if path.suffix.lower() in _TIFF:
        return is_our_tiff(path)
    if path.suffix.lower() == ".vti":
        with open(path, "rb") as file:
            return re.search(rb'<PointData Scalars="(position|velocity|field)_mean">', file.read(2048)) is not None
    recognise = outputs.has_header if path.suffix.lower() == ".csv" else outputs.has_arrays
    return recognise(r"x,y,z(,t)?(,(position|velocity|field)_(mean|stddev))+")(path)


def _grid(args: argparse.Namespace, result: FitResult) -> tuple[list[Tensor], Tensor]:
    """Its coordinates along each axis, and its points."""
    counts = options.numbers(args.grid or DEFAULT_GRID, "--grid")
    if len(counts) not in (1, 3) or not all(count >= 1 and count.is_integer() for count in counts):
        raise ValueError(f"--grid must be one or three whole numbers; got {args.grid!r}")
    image = next((source for source in result.sources if isinstance(source, VolumeSource)), None)
    if image is not None and not args.box and args.time is None:
        sizes = [int(count) for count in (counts * 3)[:3]]
        nodes = math.prod(size for size, side in zip(sizes, image.region.diff(dim=0)[0], strict=True) if side)
        require_memory(150 * nodes, torch.device("cpu"), f"a grid of {nodes:,} points")
        if image.axes is not None:
            print("note: the grid's axes are those of the region; a .csv has x, y and z themselves", file=sys.stderr)
        return image._grid(sizes if args.grid else None)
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
    axes = [
        torch.linspace(a if size > 1 else (a + b) / 2, b, size, dtype=torch.float64)
        for a, b, size in zip(low, high, sizes, strict=True)
    ]
    return axes, torch.cartesian_prod(*axes)
