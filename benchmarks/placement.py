"""Chosen sensors against Latin hypercubes, by blind fits and their true errors.

    python -m benchmarks.placement [--problems 10] [--standoff 1.0] [--cases ring mix one two]

Every sensor of every layout lies in one box, and at least `standoff` true radii from each true centre. The
chosen layouts start from a Latin hypercube of 5 pilot sensors, which count, and grow by 5 after each fit.
Placement knows the stand-off as a distance, but only the estimated centres; a sensor that turns out too
close is moved to the nearest allowed place. No fit is told the speed or the centres.
"""

import argparse
import itertools
from dataclasses import dataclass

import numpy as np
import torch

import gpytorch_wave as gw
from benchmarks.problems import random_problem
from gpytorch_wave.botorch import place_sensors
from gpytorch_wave.simulation import exact_solution, latin_hypercube, paper_case
from gpytorch_wave.simulation.sources import initial_value

STEP, CHOSEN, HYPERCUBES = 5, (10, 15), (15, 20, 30)
KINDS = {"one": (["position"], ["velocity"]), "two": (["position", "velocity"],)}


@dataclass
class Site:
    sources: list
    speed: float
    noise: float
    times: torch.Tensor
    box: torch.Tensor
    standoff: float

    def __post_init__(self):
        self.centers = torch.tensor([list(source.center) for source in self.sources], dtype=torch.float64)
        self.distances = self.standoff * self.centers.new_tensor([source.radius for source in self.sources])
        self.generator = torch.Generator()

    def is_allowed(self, points):
        return (torch.cdist(points, self.centers) >= self.distances).all(1)

    def random_places(self, count):
        shares = torch.rand(count, 3, dtype=torch.float64, generator=self.generator)
        points = self.box[0] + shares * (self.box[1] - self.box[0])
        return points[self.is_allowed(points)]

    def hypercube(self, count, seed):
        """A maximin Latin hypercube, whose sensors inside the stand-off are drawn again."""
        points = latin_hypercube(count, self.box, seed)
        strays = ~self.is_allowed(points)
        points[strays] = self.random_places(10_000)[: int(strays.sum())]
        return points

    def nearest_allowed(self, points):
        places = self.random_places(400_000)
        return torch.where(self.is_allowed(points)[:, None], points, places[torch.cdist(points, places).argmin(1)])

    def record(self, positions):
        inputs = gw.SensorData.from_traces(positions, self.times, torch.zeros(len(positions), len(self.times))).inputs
        values = exact_solution(self.sources, inputs, self.speed).view(len(positions), -1)
        return values + self.noise * torch.randn(values.shape, dtype=values.dtype, generator=self.generator)

    def fit(self, positions, traces):
        data = gw.SensorData.from_traces(positions, self.times, traces)
        return gw.fit(data, [source.kind for source in self.sources], progress=False)

    def errors(self, result):
        """Relative L2 error of the initial conditions, centre error in radii, and relative speed error."""
        axis = torch.linspace(-1.5, 1.5, 28, dtype=torch.float64)
        cube, fields = torch.cartesian_prod(axis, axis, axis), []
        for source, center in zip(self.sources, self.centers, strict=True):
            points = center + source.radius * cube
            estimate = getattr(result, f"initial_{source.kind}")(points).mean
            fields.append(gw.metrics.relative_error(estimate, initial_value(self.sources, source.kind, points)))
        found = torch.stack([source.center for source in result.sources])
        misses = (found - self.centers).norm(dim=1) / found.new_tensor([source.radius for source in self.sources])
        return np.mean(fields), float(misses.mean()), abs(result.speed / self.speed - 1)


def make_site(case, seed, standoff):
    if case in KINDS:
        problem = random_problem(seed, KINDS[case][seed % len(KINDS[case])], sensors=30)
        truth, times = problem, problem.data.inputs[:, 3].unique()
        box = torch.stack(problem.data.positions.aminmax(dim=0))
    else:
        truth = paper_case(case)
        times, box = truth.times, torch.tensor([[0.15] * 3, [0.85] * 3], dtype=torch.float64)
    site = Site(list(truth.sources), truth.speed, truth.noise, times, box, standoff)
    site.generator.manual_seed(seed)
    return site


def chosen_errors(site, seed):
    positions = site.hypercube(STEP, seed)
    traces = site.record(positions)
    result, errors = site.fit(positions, traces), {}
    while len(positions) < max(CHOSEN):
        if any(source.center_stderr.isfinite().all() for source in result.sources):
            options = {"times": site.times, "region": site.box, "standoff": site.distances, "occupied": positions}
            added = site.nearest_allowed(place_sensors(result, STEP, seed=seed, **options))
        else:
            added = site.hypercube(STEP, seed + 1000 * len(positions))
        positions, traces = torch.cat([positions, added]), torch.cat([traces, site.record(added)])
        result = site.fit(positions, traces)
        errors["chosen", len(positions)] = site.errors(result)
    return errors


def compare(case, seed, standoff):
    site = make_site(case, seed, standoff)
    errors = chosen_errors(site, seed)
    for count in HYPERCUBES:
        positions = site.hypercube(count, seed)
        errors["hypercube", count] = site.errors(site.fit(positions, site.record(positions)))
    return errors


def summarize(label, runs):
    print(f"{label}, {len(runs)} problems: median errors of initial conditions, centres (radii) and speed")
    for key in runs[0]:
        print(f"  {key[0]:<10}{key[1]:>3}", *(f"{v:9.4f}" for v in np.median([run[key] for run in runs], axis=0)))
    for chosen, hypercube in itertools.product(CHOSEN, HYPERCUBES):
        if hypercube in (chosen, 2 * chosen):
            ratios = np.array([np.divide(run["chosen", chosen], run["hypercube", hypercube]) for run in runs])
            medians = " ".join(f"{value:6.2f}" for value in np.median(ratios, axis=0))
            wins = f"initial conditions no worse in {int((ratios[:, 0] <= 1).sum())}"
            print(f"  median ratio, {chosen} chosen to {hypercube} hypercube: {medians}; {wins}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", type=int, default=10, help="for each case")
    parser.add_argument("--standoff", type=float, default=1.0, help="from each centre, in radii of that source")
    parser.add_argument("--cases", nargs="+", default=["ring", "mix", *KINDS], choices=["ring", "mix", *KINDS])
    options, everything = parser.parse_args(), []
    for case in options.cases:
        runs = [compare(case, seed, options.standoff) for seed in range(options.problems)]
        summarize(case, runs)
        everything += runs
    summarize("all", everything)


if __name__ == "__main__":
    main()
