"""`gpytorch-wave demo`."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import torch

from ..data import SensorData
from ..data.file_units import SECOND, Unit, Units
from ..data.writers import write_csv
from ..fitting import fit
from ..metrics import relative_error
from ..simulation import RadialSource, bump, exact_solution, latin_hypercube, ring
from ..simulation.sources import initial_value
from . import options, outputs, saving, summary

_SPEED = 343.0
_NOISE = 0.02
_SENSORS = 20
_SAMPLES = 100


def run(args: argparse.Namespace) -> None:
    if args.seed < 0:
        raise ValueError(f"--seed must be at least 0; got {args.seed}")
    sources = [
        RadialSource("position", (1.3, 0.7, 1.1), bump(0.45, 1.0), 0.45),
        RadialSource("velocity", (0.6, 1.3, 0.8), ring(0.1, 0.35, 1500.0), 0.35),
    ]
    outputs.claim(args.out / "traces.csv", is_ours=partial(_is_demo, sources))
    outputs.claim_fit(args.out, [], figures=True)
    folder = options.output_folder(args.out)
    save = saving.prepare(folder)
    sensors = latin_hypercube(_SENSORS, ((0, 0, 0), (2, 2, 2)), args.seed)
    times = torch.arange(_SAMPLES).double() / 14000
    inputs = SensorData.from_traces(sensors, times, torch.zeros(len(sensors), len(times))).inputs
    noise = torch.randn(len(inputs), dtype=inputs.dtype, generator=torch.Generator().manual_seed(args.seed))
    data = SensorData(inputs, exact_solution(sources, inputs, _SPEED) + _NOISE * noise)
    data.units = Units(Unit("m", 1.0, "m"), SECOND)
    print(f"{_SENSORS} noisy microphones in a 2 m cube hear two sources. The fit is told only their kinds.\n")

    result = fit(data, [source.kind for source in sources], device=args.device, seed=args.seed)
    save(result)
    write_csv(folder / "traces.csv", dict(zip("xyzt", inputs.T, strict=True)) | {"value": data.values})
    rows = [
        ("", "estimate", "truth"),
        ("speed (m/s)", summary.with_error(result.speed, result.speed_stderr), f"{_SPEED:g}"),
        ("noise", f"{result.noise:.3g}", f"{_NOISE:g}"),
    ]
    line = torch.linspace(-1.3, 1.3, 40, dtype=inputs.dtype)
    for found, true in zip(result.sources, sources, strict=True):
        for axis, estimate, value in zip("xyz", summary.coordinates(found), true.center, strict=True):
            rows.append((f"{true.kind} source, {axis} (m)", estimate, f"{value:g}"))
        points = inputs.new_tensor(true.center) + true.radius * torch.cartesian_prod(line, line, line)
        error = relative_error(getattr(result, f"initial_{true.kind}")(points).mean, true(points))
        rows.append((f"initial {true.kind}, L2 error", f"{error:.1%}", ""))
    print("\n".join(f"{name:<28}{estimate:<20}{truth}".rstrip() for name, estimate, truth in rows))
    print(*summary.doubts(result.warnings), "", sep="\n", flush=True)
    truth = {kind: partial(initial_value, sources, kind) for kind in ("position", "velocity")}
    saving.write_files(result, data, folder, figures=True, truth=truth)


def _is_demo(sources: list[RadialSource], path: Path) -> bool:
    """Whether a table holds the demo's own wave and noise, from any seed, and nothing else."""
    if not outputs.has_header("x,y,z,t,value")(path):
        return False
    rows = torch.from_numpy(np.loadtxt(path, delimiter=",", skiprows=1, comments=None, ndmin=2))
    if rows.shape != (_SENSORS * _SAMPLES, 5):
        return False
    noise = (rows[:, 4] - exact_solution(sources, rows[:, :4], _SPEED)) / _NOISE
    return bool(noise.abs().max() < 6 and 0.9 < noise.std() < 1.1)
