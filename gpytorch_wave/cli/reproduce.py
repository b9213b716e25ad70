"""`gpytorch-wave reproduce`."""

import argparse

from ..study import Plan, run_study
from ..study.plan import CASES
from . import options, outputs


def run(args: argparse.Namespace) -> None:
    if not (args.out / "tasks" / "settings.json").is_file():  # A study that has begun owns these names.
        figures = [f"{case}/{name}" for case in CASES for name in outputs.FIGURES]
        for name in ("tables.md", "sensitivity.png", "point_source.png", *figures):
            outputs.claim(args.out / name)
    plan = Plan.quick() if args.quick else Plan()
    print(run_study(plan, options.output_folder(args.out), args.data, args.seed, args.device))
