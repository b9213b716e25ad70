"""`gpytorch-wave reproduce`."""

import argparse

from ..study import Plan, run_study
from . import options


def run(args: argparse.Namespace) -> None:
    plan = Plan.quick() if args.quick else Plan()
    print(run_study(plan, options.output_folder(args.out), args.data, args.seed, args.device))
