"""What the benchmarks share: the yardstick of one dense evaluation, timing, and the paper's data."""

import resource
import statistics
import sys
import time
from pathlib import Path

import torch

import gpytorch_wave as gw
from gpytorch_wave.simulation import exact_solution, latin_hypercube, paper_case
from gpytorch_wave.study.plan import FIXED_PRIORS
from tests.references import dense_log_likelihood, printed_kernel


def seconds(function, repeats=3, warm_up=True):
    """The median wall time of a call."""
    if warm_up:
        function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def peak_gib():
    """This process's largest resident memory so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def exact_data(name, sensors=30, samples=75, seed=0, noise=None):
    """One of the paper's cases from the exact solution, over 1.5 s."""
    case = paper_case(name)
    if sensors <= 100:
        positions = latin_hypercube(sensors, ((0.15,) * 3, (0.85,) * 3), seed)
    else:
        positions = 0.15 + 0.7 * torch.rand(sensors, 3, generator=torch.Generator().manual_seed(seed)).double()
    times = torch.arange(samples).double() * (1.5 / samples)
    inputs = gw.SensorData.from_traces(positions, times, torch.zeros(sensors, samples)).inputs
    values = exact_solution(case.sources, inputs, case.speed)
    errors = torch.randn(len(values), dtype=values.dtype, generator=torch.Generator().manual_seed(seed))
    return gw.SensorData(inputs, values + (case.noise if noise is None else noise) * errors)


def dense_evaluation(name, data):
    """The printed formula as a dense matrix, with Cholesky and autograd, at the paper's settings."""
    case = paper_case(name)

    def leaf(value):
        return torch.tensor(value, dtype=torch.float64, requires_grad=True)

    speed = leaf(case.speed)
    covariance = sum(
        printed_kernel(source.kind, data.inputs, leaf(source.center), speed, *map(leaf, prior))
        for source, prior in zip(case.sources, FIXED_PRIORS[name], strict=True)
    )
    value = dense_log_likelihood(covariance, leaf(case.noise**2), data.values)
    value.backward()
    return value.item()


def dense_seconds(name="ring"):
    """The unit of time: one dense likelihood and gradient on 2250 rows. "ring" has one source, "mix" two."""
    data = exact_data(name)
    return seconds(lambda: dense_evaluation(name, data))


def authors_layouts(folder, name):
    return [gw.read(path) for path in sorted(Path(folder, name).glob("*.csv"))]


def report(label, value, target=""):
    print(f"{label:<64}{value:<24}{target}".rstrip(), flush=True)
