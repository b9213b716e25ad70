"""SVGP against exact inference, against a stock SVGP, and under spikes: python -m benchmarks.svgp"""

import time

import gpytorch
import torch

import gpytorch_wave as gw
from benchmarks.common import exact_data, report
from gpytorch_wave.metrics import relative_error
from gpytorch_wave.simulation import paper_case

KINDS = ["position", "velocity"]


class StockSVGP(gpytorch.models.ApproximateGP):
    def __init__(self, points):
        q = gpytorch.variational.NaturalVariationalDistribution(len(points))
        super().__init__(gpytorch.variational.VariationalStrategy(self, points, q))
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(2.5, ard_num_dims=4))
        self.covar_module.base_kernel.lengthscale = 0.3

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.covar_module(x))


def train_stock(data, budget):
    torch.manual_seed(0)
    data = gw.SensorData(data.inputs.float(), data.values.float())
    model, likelihood = (
        StockSVGP(data.inputs[torch.randperm(len(data))[:1024]]),
        gpytorch.likelihoods.GaussianLikelihood(),
    )
    likelihood.noise = 0.1
    elbo = gpytorch.mlls.VariationalELBO(likelihood, model, len(data))
    optimizers = [
        gpytorch.optim.NGD(model.variational_parameters(), len(data), lr=0.3),
        torch.optim.Adam([*model.hyperparameters(), *likelihood.parameters()], lr=0.02),
    ]
    deadline = time.perf_counter() + budget
    while True:
        for inputs, values in gw.data.minibatches(data, 2048):
            elbo.zero_grad()
            (-elbo(model(inputs), values)).backward()
            for optimizer in optimizers:
                optimizer.step()
            if time.perf_counter() > deadline:
                return model.eval()


def main():
    case, data = paper_case("mix"), exact_data("mix", 100, 2000)
    line = torch.linspace(0, 1, 50, dtype=torch.float64)
    points = torch.cartesian_prod(line, line, line)
    exact, start = gw.fit(data, KINDS, method="exact"), time.perf_counter()
    svgp = gw.fit(data, KINDS, method="svgp")
    budget = time.perf_counter() - start
    gap = relative_error(svgp.initial_position(points).mean, exact.initial_position(points).mean)
    report("SVGP against exact, 200000 rows: u0", f"{gap:.2%}", "within 1%")
    report("  speed", f"{abs(svgp.speed / exact.speed - 1):.4%}", "within 0.1%")

    held_out = exact_data("mix", 20, 200, seed=1, noise=0)
    stock = relative_error(train_stock(data, budget)(held_out.inputs.float()).mean, held_out.values)
    ours = relative_error(svgp.predict(held_out.inputs).mean, held_out.values)
    report(
        f"held-out sensors after {budget:.0f} s: ours {ours:.4f}, stock {stock:.3f}", f"{ours / stock:.4f} times", "0.1"
    )

    for clean in (data, exact_data("mix")):
        generator = torch.Generator().manual_seed(0)
        is_spike = torch.rand(len(clean), generator=generator) < 0.02
        spikes = 10 * clean.values.abs().max() * torch.randn(len(clean), generator=generator)
        spiked = gw.SensorData(clean.inputs, clean.values + is_spike * spikes)
        fits = gw.fit(clean, KINDS), gw.fit(spiked, KINDS, likelihood="student_t")
        for name in ("initial_position", "initial_velocity"):
            base, robust = (relative_error(getattr(f, name)(points).mean, getattr(case, name)(points)) for f in fits)
            label = f"2% spikes, {len(clean)} rows, {name}: {robust:.4f} and {base:.4f}"
            report(label, f"{robust / base:.2f} times", "at most 2")


if __name__ == "__main__":
    main()
