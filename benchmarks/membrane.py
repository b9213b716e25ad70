"""A smooth wave in a rigid square from scattered rows: `fit`, the modal kernel, sparse EPGP and a PINN.

    python -m benchmarks.membrane [--rows 128 512 2048] [--first-seed 100] [--count 10]

The problem is that of Härkönen, Lange-Hegermann and Raiţă (ICML 2023), with the bump's place drawn at random. Both
rivals are written here from their papers, and are told the speed and that the wave starts from rest. `fit` is not.
"""

import argparse
import math
import statistics
import time

import numpy as np
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from scipy.fft import dctn

import gpytorch_wave as gw

SQUARE = ((-1, -1), (1, 1))
DURATION = 3.0


def draw(seed, count):
    """Rows of x, y, z, t and the wave there: `count` to learn from, and some to test on. The speed is 1."""
    rng = np.random.default_rng(seed)
    axis, k = (np.arange(64) + 0.5) / 32 - 1, np.arange(64) * np.pi / 2
    center = rng.uniform(-0.4, 0.4, 2)
    weights = dctn(np.exp(-10 * ((axis[:, None] - center[0]) ** 2 + (axis - center[1]) ** 2))) / 64**2
    weights[0] /= 2
    weights[:, 0] /= 2
    rows = rng.uniform([-1, -1, 0, 0], [1, 1, 0, DURATION], (count + 3000, 4))
    across, along = (np.cos((rows[:, own, None] + 1) * k) for own in range(2))
    wave = np.einsum("ni,nj,nij->n", across, along, weights * np.cos(np.hypot(k[:, None], k) * rows[:, 3, None, None]))
    rows, wave = torch.tensor(rows), torch.tensor(wave)
    return gw.SensorData(rows[:count], wave[:count]), gw.SensorData(rows[count:], wave[count:])


def with_walls(data, test):
    base = ScaleKernel(RBFKernel().initialize(lengthscale=0.3)).initialize(outputscale=0.02)
    speed = gw.kernels.WaveSpeed(1.0).requires_grad_(False)
    stationary = gw.kernels.StationaryPositionKernel(base, speed, dimensions=2)
    kernel = gw.kernels.ModalKernel(stationary, SQUARE, DURATION, walls="rigid")
    model = gw.models.ExactWaveGP(data.inputs, data.values, covar_module=kernel).double()
    gw.train_lbfgs(model, steps=20, tolerance=0.5)
    return model(test).mean.detach()


def sparse_epgp(data, test, frequencies=64, steps=1500):
    """Plane waves from rest whose wave vectors and variances follow the marginal likelihood."""
    vectors = (2 * torch.randn(frequencies, 2, dtype=torch.float64)).requires_grad_()
    logs = torch.full((frequencies + 1,), -math.log(frequencies), dtype=torch.float64)
    logs[-1] = math.log(1e-4)
    optimizer = torch.optim.Adam([{"params": [vectors], "lr": 0.1}, {"params": [logs.requires_grad_()], "lr": 1e-3}])
    schedule = torch.optim.lr_scheduler.CosineAnnealingWarmRestarts(optimizer, steps // 3)

    def features(x):
        phases = x[:, :2] @ vectors.T
        swings = torch.cos(x[:, 3:] * vectors.norm(dim=1)) * (logs[:-1].exp() / 2).sqrt()
        return torch.cat([phases.cos() * swings, phases.sin() * swings], dim=1)

    def weights_and_cost():
        design = features(data.inputs) / (logs[-1] / 2).exp()
        targets = data.values / (logs[-1] / 2).exp()
        factor = torch.linalg.cholesky(design.T @ design + torch.eye(2 * frequencies))
        weights = torch.cholesky_solve((design.T @ targets)[:, None], factor)[:, 0]
        return weights, (targets @ (targets - design @ weights) + len(data) * logs[-1]) / 2 + factor.diag().log().sum()

    for _ in range(steps):
        optimizer.zero_grad()
        weights_and_cost()[1].backward()
        optimizer.step()
        schedule.step()
    return (features(test) @ weights_and_cost()[0]).detach()


def pinn(data, test, seconds):
    """A network of sines (Sitzmann et al. 2020) with the equation's residual in its loss (Raissi et al. 2019).

    The loss also asks for a start from rest. Its derivatives are carried forwards by hand, which is quicker.
    """
    layers = torch.nn.ModuleList(torch.nn.Linear(*pair) for pair in ((3, 64), (64, 64), (64, 64), (64, 1)))
    torch.nn.init.normal_(layers[0].weight, std=3)
    signs = torch.tensor([-1.0, -1.0, 1.0])[:, None, None]

    def wave(x, with_residual=False):
        values, slopes, bends = layers[0](x), layers[0].weight.T[:, None], 0
        for layer in layers[1:]:
            sines, cosines = values.sin(), values.cos()
            if with_residual:
                bends = (cosines * bends - sines * (signs * slopes.square()).sum(0)) @ layer.weight.T
                slopes = (cosines * slopes) @ layer.weight.T
            values = layer(sines)
        return (values, bends, slopes[2]) if with_residual else values[:, 0]

    x, y = data.inputs[:, [0, 1, 3]].float(), data.values.float()
    optimizer, start = torch.optim.Adam(layers.parameters()), time.perf_counter()
    while (share := (time.perf_counter() - start) / seconds) < 1:
        optimizer.param_groups[0]["lr"] = 3e-3 * (1 + math.cos(math.pi * share)) / 2
        points = torch.rand(512, 3) * torch.tensor([2, 2, DURATION]) - torch.tensor([1, 1, 0])
        points[:64, 2] = 0
        _, residual, rates = wave(points, with_residual=True)
        seen = torch.randperm(len(x))[:512]
        loss = (wave(x[seen]) - y[seen]).square().mean() + 1e-2 * residual.square().mean()
        optimizer.zero_grad()
        (loss + 0.1 * rates[:64].square().mean()).backward()
        optimizer.step()
    return wave(test[:, [0, 1, 3]].float()).detach()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[128, 512, 2048])
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--count", type=int, default=10)
    parser.add_argument("--pinns", type=int, default=10, help="on how many of the draws to train the PINN")
    args = parser.parse_args()
    for count in args.rows:
        found = {}
        for index in range(args.count):
            torch.manual_seed(seed := args.first_seed + index)
            data, test = draw(seed, count)
            start = time.perf_counter()
            result = gw.fit(data, ["field"], dimensions=2)
            seconds = time.perf_counter() - start
            mean, stddev = result.predict(test.inputs)
            means = {"fit": mean, "walls known": with_walls(data, test.inputs), "EPGP": sparse_epgp(data, test.inputs)}
            if index < args.pinns:
                means["PINN"] = pinn(data, test.inputs, 10 * seconds)
            own = {name: float((one - test.values).square().mean().sqrt()) for name, one in means.items()}
            own["covered"] = float(((mean - test.values).abs() < 1.96 * stddev).double().mean())
            own |= {"seconds": seconds, "speed's score": abs(result.speed - 1) / result.speed_stderr}
            print(count, seed, *(f"{name} {value:.3g};" for name, value in own.items()), *result.warnings, flush=True)
            for name, value in own.items():
                found.setdefault(name, []).append(value)
        print(f"{count} rows, medians:", *(f"{name} {statistics.median(own):.3g};" for name, own in found.items()))


if __name__ == "__main__":
    main()
