"""The modal and the volume kernels at scale: their accuracy, one product, and a posterior on a million rows.

OMP_NUM_THREADS=2 python -m benchmarks.products [accuracy | product | posterior]
"""

import argparse
import time
from functools import partial

import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

from benchmarks.common import dense_seconds, peak_gib, report, seconds
from gpytorch_wave import kernels, models

BOX = ((0, 0, 0), (1, 1, 1))
DURATION = 1.0  # in which the wave crosses the box
NOISE = 0.05
PRIORS = {"RBF": RBFKernel, "Matérn 5/2": partial(MaternKernel, 2.5)}


def prior(name, lengthscale=0.15):
    return ScaleKernel(PRIORS[name]().initialize(lengthscale=lengthscale)).initialize(outputscale=1.0)


def scattered(count, seed=0):
    return torch.rand(count, 4, generator=torch.Generator().manual_seed(seed)) * torch.tensor([1, 1, 1, DURATION])


def stationary(name, **options):
    parts = (
        kind(prior(name), **options) for kind in (kernels.StationaryPositionKernel, kernels.StationaryVelocityKernel)
    )
    return next(parts) + next(parts)


def accuracy(_):
    x = scattered(60).double()
    for name in PRIORS:
        for dimensions in (2, 3):
            exact = stationary(name, dimensions=dimensions).double()
            expected = exact(x).to_dense()
            gaps = [
                kernels.ModalKernel(exact, BOX, DURATION, tolerance=one)(x).to_dense() - expected
                for one in (None, 3e-4)
            ]
            errors = ", then ".join(f"{gap.abs().max() / expected.max():.3%}" for gap in gaps)
            report(f"modal, {name}, {dimensions}D: default, then a tolerance of 3e-4", errors, "1%")
    x = (0.35 + 0.3 * scattered(8).double()) * torch.tensor([1, 1, 1, 0.3])
    expected = kernels.QuadraturePositionKernel(prior("RBF", 0.2), order=17).double()(x).to_dense()
    for spacing in (0.04, 0.02, 0.01):
        region = ((0.1,) * 3, (0.9,) * 3)
        volume = kernels.VolumePositionKernel(region, spacing, base_kernel=prior("RBF", 0.2)).double()
        gap = volume(x).to_dense() / (2 * torch.pi * 0.7**2) ** 3 - expected
        report(f"volume, RBF, {spacing / 0.2:g} lengthscales apart", f"{gap.abs().max() / expected.max():.3%}", "1%")


def product(_):
    unit = dense_seconds()
    x = scattered(50_000)
    column = torch.randn(len(x), 1)
    contenders = {f"modal, {name}": kernels.ModalKernel(stationary(name), BOX, DURATION) for name in PRIORS}
    contenders["volume of 21³ blobs, RBF"] = kernels.VolumePositionKernel(BOX, 0.05, base_kernel=prior("RBF"))
    for name, kernel in contenders.items():
        taken = seconds(lambda kernel=kernel: (kernel(x) @ column).square().sum().backward())
        weights = f"{kernel.feature_maps()[0].rank:,} weights"
        report(f"a product and its gradient, 50000 rows: {name}", f"{taken / unit:.3f} dense", f"0.25; {weights}")


def posterior(args):
    kernel = kernels.ModalKernel(stationary("RBF"), BOX, DURATION)
    maps = [one.detach() for one in kernel.feature_maps()]
    torch.manual_seed(args.seed)
    truth = models.WaveSamples(maps, torch.randn(maps[0].rank, 1, dtype=torch.float64))
    test = scattered(2000, args.seed + 1)
    taken = {}
    for count in args.rows:
        x = scattered(count, args.seed)
        model = models.ExactWaveGP(x, truth(x)[0] + NOISE * torch.randn(count), covar_module=kernel)
        model.likelihood.noise = NOISE**2
        start = time.perf_counter()
        prediction = model.eval()(test)
        draws = prediction.rsample(torch.Size([16]))
        taken[count] = time.perf_counter() - start
        error = (prediction.mean - truth(test)[0]).square().mean().sqrt()
        spread = (draws - prediction.mean).square().mean().sqrt()
        print(
            f"{count} rows: {taken[count]:.1f} s, {peak_gib():.2f} GiB; error {error:.5f}, draws' spread {spread:.5f}"
        )
        del model, prediction
    unit = dense_seconds()
    for count, own in taken.items():
        report(f"the posterior mean and 16 draws, {count} rows", f"{own / unit:.1f} dense", "30 at 10⁶")


if __name__ == "__main__":
    studies = {"accuracy": accuracy, "product": product, "posterior": posterior}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", choices=[*studies, []], default=[])
    parser.add_argument("--rows", type=int, nargs="+", default=[10**5, 10**6])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for study in arguments.studies or studies:
        studies[study](arguments)
