"""`gpytorch-wave fit`."""

import argparse
from pathlib import Path

from ..data import SensorData
from ..fitting import fit
from . import options, reading, summary


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--sources",
        default="auto",
        metavar="KINDS",
        help="a comma-separated list of position, velocity, pulse and point, or volume alone (default: auto)",
    )
    add("--speed", metavar="C|LOW:HIGH", help="the known speed, or bounds on it (default: estimate it)")
    add("--region", metavar="X,Y,Z:X,Y,Z", help="the low and high corners of the box to search")
    add("--delay", default="0", metavar="T|auto", help="the time at which the wave starts (default: 0)")
    add("--gains", action="store_true", help="estimate a gain for each sensor")
    add("--noise", choices=["auto", "shared", "per_sensor"], default="auto", help="one noise level, or many")
    add("--spacing", type=float, help="the lattice spacing of a volume (default: the data choose)")
    add("--method", choices=["auto", "exact", "svgp"], default="auto", help="the kind of inference")
    add("--likelihood", choices=["gaussian", "student_t"], default="gaussian", help="student_t resists spikes")
    add(
        "--stream",
        action="store_true",
        help="FILE is an (n, 5) .npy or HDF5 table, or a folder of them, left on disk",
    )
    add("--checkpoint", type=Path, metavar="FILE", help="save SVGP training here, and resume from it")
    options.add_device(parser)
    add("--seed", type=int, default=0, help="seeds the search (default: 0)")
    add("--json", action="store_true", help="print one JSON object instead of text")
    add("--out", type=Path, metavar="DIR", help="for fit.npz and the figures (default: FILE's name plus -fit)")
    add("--no-figures", action="store_true", help="write only fit.npz")
    reading.add_arguments(parser)


def run(args: argparse.Namespace) -> None:
    speed = None if args.speed is None else options.numbers(args.speed, "--speed", separator=":")
    region = None if args.region is None else options.box(args.region, "--region", allow_flat=True)
    delay = None if args.delay.lower() in ("auto", "none") else options.numbers(args.delay, "--delay", 1)[0]
    data = reading.open_stream(args) if args.stream else reading.read_data(args)
    folder = args.out or Path(f"{Path(args.file).resolve().stem}-fit")
    is_new = not folder.exists()
    options.output_folder(folder)
    try:
        result = fit(
            data,
            [kind.strip() for kind in args.sources.split(",")],
            speed=speed,
            region=region,
            delay=delay,
            gains=args.gains,
            noise=args.noise,
            spacing=args.spacing,
            method=args.method,
            likelihood=args.likelihood,
            device=args.device,
            seed=args.seed,
            checkpoint=args.checkpoint,
        )
    finally:
        if is_new and not any(folder.iterdir()):
            folder.rmdir()
    print(summary.as_json(result) if args.json else summary.as_text(result), flush=True)
    traces = data if isinstance(data, SensorData) and result.sensors is not None else None
    summary.write_files(result, traces, options.output_folder(folder), figures=not args.no_figures)
