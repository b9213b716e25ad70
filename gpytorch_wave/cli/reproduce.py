"""`gpytorch-wave reproduce`."""

import argparse
from pathlib import Path

from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--out",
        type=Path,
        default=Path("study"),
        metavar="DIR",
        help="for the results; a rerun resumes there",
    )
    add(
        "--data",
        type=Path,
        metavar="DIR",
        help="the authors' files, in folders ring and mix (default: simulate)",
    )
    add("--quick", action="store_true", help="a coarser grid, four layouts and two numbers of sensors")
    add("--seed", type=int, default=0, help="seeds the layouts, the noise and the search (default: 0)")
    options.add_device(parser)


def run(args: argparse.Namespace) -> None:
    from ..study import Plan, run_study  # it imports Matplotlib, which is slow

    plan = Plan.quick() if args.quick else Plan()
    print(run_study(plan, options.output_folder(args.out), args.data, args.seed, args.device))
