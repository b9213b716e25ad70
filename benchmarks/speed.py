"""The fast path against the dense formula: python -m benchmarks.speed [traces]"""

import statistics
import sys

import gpytorch
import torch

import gpytorch_wave as gw
from benchmarks.common import dense_evaluation, dense_seconds, exact_data, report, seconds
from gpytorch_wave.simulation import paper_case
from gpytorch_wave.study.experiments import fixed_kernel
from tests.references import StockGP


def stock_model(name, data, fast=True):
    likelihood = gpytorch.likelihoods.GaussianLikelihood().double()
    likelihood.noise = torch.tensor(paper_case(name).noise ** 2, dtype=torch.float64)
    return StockGP(data.inputs, data.values, likelihood, fixed_kernel(name, fast))


def evaluation(name, data):
    """One likelihood and gradient, in a stock ExactGP with the stock objective."""
    model = stock_model(name, data)
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)

    def run():
        value = mll(model(data.inputs), data.values)
        value.backward()
        return value.item() * len(data)

    return run


def mean_gap(name, data):
    test = torch.rand(2000, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    test[:1000, 3] = 0
    with torch.no_grad(), gpytorch.settings.fast_computations(False, False, False):
        fast, dense = (stock_model(name, data, fast).eval()(test).mean for fast in (True, False))
    return (fast - dense).abs().max().item()


def speed_up(name, data, rounds=5):
    """The median ratio. The two take turns, as the machine's speed drifts."""
    fast = evaluation(name, data)
    return statistics.median(
        seconds(lambda: dense_evaluation(name, data), 1, warm_up=False) / seconds(fast, 300) for _ in range(rounds)
    )


def many_traces():
    data, dense = exact_data("ring", 2000, 5000), dense_seconds()
    step = seconds(evaluation("ring", data), 5)
    report("likelihood and gradient, 2000 sensors × 5000 samples", f"{step / dense:.3f} dense", "0.1")
    whole = seconds(lambda: gw.fit(data, ["position"], progress=False), 1, warm_up=False)
    report("a blind fit of those rows", f"{whole / dense:.1f} dense", "4")


def main():
    for name in ("ring", "mix"):
        data, dense = exact_data(name), dense_seconds(name)
        report(f"{name}: dense likelihood and gradient, 2250 rows", f"{dense:.2f} s")
        report("  fast path, 2250 rows", f"{speed_up(name, data):.0f} times faster", "800 or more")
        tenth, million = (seconds(evaluation(name, exact_data(name, 100, samples)), 5) for samples in (1000, 10000))
        report("  10^6 rows", f"{million / dense:.3f} dense", "under 0.333")
        report("  10^6 rows against 10^5", f"{million / tenth:.1f} times", "at most 13")
        kinds = [source.kind for source in paper_case(name).sources]
        whole = seconds(lambda data=data, kinds=kinds: gw.fit(data, kinds, progress=False), warm_up=False)
        report("  a whole blind fit", f"{whole / dense:.2f} dense, {whole:.1f} s", "under 4")
        gap = abs(evaluation(name, data)() - dense_evaluation(name, data))
        report("  log likelihood, fast minus dense", f"{gap:.1e}", "within 0.1")
        report("  posterior mean, largest gap", f"{mean_gap(name, data):.1e}", "within 1e-3")


if __name__ == "__main__":
    many_traces() if sys.argv[1:] == ["traces"] else main()
