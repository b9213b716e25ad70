"""How often the blind search succeeds on random problems: python -m benchmarks.search [STUDY ...]"""

import argparse
import math
from collections import Counter

import numpy as np
import torch

import gpytorch_wave as gw
from benchmarks.common import report
from benchmarks.problems import random_problem
from gpytorch_wave.proposals.sample import ordered
from gpytorch_wave.refinement.refine import choose_priors, converge
from gpytorch_wave.scene.background import Background
from gpytorch_wave.scene.domain import Domain
from gpytorch_wave.scene.media import Uniform
from gpytorch_wave.scene.recording import Recording
from gpytorch_wave.scene.request import Request
from gpytorch_wave.scene.scene import Scene
from gpytorch_wave.scene.sensors import Sensors
from gpytorch_wave.scene.sources.component import component_type
from gpytorch_wave.simulation import bump

KINDS = ["position", "velocity"]


def shortfall(problem, result):
    """The log likelihood by which a blind fit falls short of the same local fit started at the truth."""
    recording = Recording(ordered(problem.data.inputs, problem.data.values), torch.device("cpu"))
    domain = Domain.of(recording.table, Request())
    parts = tuple(
        component_type(s.kind)(tuple(map(float, s.center)), 1.1 * s.radius, s.radius / 3, domain.rms * domain.size)
        for s in problem.sources
    )
    truth = Scene(parts, Uniform(problem.speed), Sensors(), Background(problem.noise))
    start, _ = choose_priors(recording, truth, domain)
    return converge(recording, start, domain, "auto").score - result.log_likelihood


def largest_miss(problem, result):
    """The largest distance from a true centre to the nearest estimate, in radii."""
    return max(min(math.dist(s.center, f.center.tolist()) for f in result.sources) / s.radius for s in problem.sources)


def optimum(seed, rng):
    """One or two sources, 10 to 30 sensors: within 2 of the log likelihood that a start at the truth finds."""
    problem = random_problem(
        seed, rng.choice(KINDS, 1 + (seed % 4 > 0)).tolist(), int(rng.choice([10, 10, 15, 20, 30]))
    )
    return shortfall(problem, gw.fit(problem.data, problem.kinds, progress=False)) < 2


def point(seed, rng):
    """A point source, 5 to 10 sensors, 10% noise, speed known in half: within a tenth of the pulse's width."""
    sensors = int(rng.integers(5, 11))
    problem = random_problem(seed, ["velocity"], sensors, (0.02, 0.05), samples=400, noise=(0.1, 0.1), shape=bump)
    result = gw.fit(problem.data, ["point"], speed=problem.speed if seed % 2 else None, progress=False)
    return largest_miss(problem, result) < 0.2


def narrow(seed, rng):
    """Pulses 100 to 300 times narrower than the array, inside or outside it: within a radius."""
    kinds = rng.choice(KINDS, 1 + seed % 2).tolist()
    problem = random_problem(seed, kinds, 16, (0.0015, 0.005), samples=6000, spread=rng.choice([0.3, 1.0]))
    return largest_miss(problem, gw.fit(problem.data, kinds, progress=False)) < 1


def auto(seed, rng):
    """Zero to three sources, 20 sensors: the right number of each kind."""
    problem = random_problem(seed, rng.choice(KINDS, seed % 4).tolist(), 20)
    result = gw.fit(problem.data, "auto", progress=False)
    return Counter(source.kind for source in result.sources) == Counter(problem.kinds)


STUDIES = {study.__name__: study for study in (optimum, point, narrow, auto)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=f"of {', '.join(STUDIES)}")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    args = parser.parse_args()
    for name in args.studies:
        seeds = range(args.first_seed, args.first_seed + args.count)
        failed = [seed for seed in seeds if not STUDIES[name](seed, np.random.default_rng([seed, 1]))]
        print(STUDIES[name].__doc__)
        report(f"  {name}", f"{args.count - len(failed)} of {args.count}", f"failed seeds: {failed}")


if __name__ == "__main__":
    main()
