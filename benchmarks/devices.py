"""Each main job on a device and on the CPU: python -m benchmarks.devices cuda [--scale 0.1] [--jobs NAME ...]

It prints how far the two answers differ and how much faster the device is, and fails if any job does.
"""

import argparse
import math
import sys
import time
import traceback

import gpytorch
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

import gpytorch_wave as gw
from benchmarks.common import exact_data
from gpytorch_wave import kernels
from gpytorch_wave.simulation import paper_case
from gpytorch_wave.study.experiments import fixed_kernel

CUBE = ((0, 0, 0), (1, 1, 1))
JOBS = {}


def job(tolerance):
    """Register a function of the device and the scale. It sets the job up, and returns a call that gives a tensor."""

    def register(function):
        JOBS[function.__name__] = function, tolerance
        return function

    return register


def traces(device, sensors, samples):
    data = exact_data("ring", max(6, round(sensors)), max(30, round(samples)))
    return gw.SensorData(data.inputs.to(device), data.values.to(device))


def scattered(device, rows):
    x = torch.rand(max(50, round(rows)), 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    case = paper_case("ring")
    return gw.SensorData(x.to(device), gw.simulation.exact_solution(case.sources, x, case.speed).to(device))


def gradient(value, module):
    slopes = torch.autograd.grad(value, [one for one in module.parameters() if one.requires_grad])
    return torch.cat([one.flatten() for one in slopes])


def training_step(kernel, data):
    model = gw.models.ExactWaveGP(data.inputs, data.values, covar_module=kernel.double()).to(data.inputs.device)
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    return lambda: gradient(mll(model(data.inputs), data.values), model)


def product(kernel, data):
    kernel = kernel.double().to(data.inputs.device)
    return lambda: gradient(data.values @ (kernel(data.inputs) @ data.values), kernel)


@job(1e-6)
def small_likelihood(device, scale):
    return training_step(fixed_kernel("ring"), traces(device, 30, 75))


@job(1e-6)
def likelihood_of_traces(device, scale):
    return training_step(fixed_kernel("ring"), traces(device, 2000 * scale**0.5, 5000 * scale**0.5))


@job(1e-6)
def likelihood_of_scattered_rows(device, scale):
    return training_step(fixed_kernel("ring"), scattered(device, 2e6 * scale))


@job(1e-6)
def likelihood_between_walls(device, scale):
    kernel = kernels.MirroredKernel(fixed_kernel("ring"), gw.Wall.box(*CUBE))
    return training_step(kernel, scattered(device, 1e5 * scale))


@job(1e-6)
def prediction(device, scale):
    posterior = gw.models.StreamingWaveGP(fixed_kernel("ring").to(device), 0.45).condition(traces(device, 30, 75))
    x = scattered(device, 1e6 * scale).inputs
    return lambda: torch.cat(posterior.wave_posterior().predict(x))


@job(2e-2)  # q starts from a random draw
def svgp(device, scale):
    data = scattered(device, 1e6 * scale)

    def run():
        likelihood = gpytorch.likelihoods.GaussianLikelihood().double()
        model = gw.models.ProfileSVGP(fixed_kernel("ring"), likelihood).to(device)
        return torch.tensor(gw.train_adam(model, data=gw.data.minibatches(data, len(data) // 4), steps=4))

    return run


@job(1e-6)
def signal_product(device, scale):
    base = ScaleKernel(MaternKernel(1.5).initialize(lengthscale=0.02))
    kernel = kernels.SignalKernel(base, (0.1, 0.1, 0.1), 0.5) + kernels.BackgroundKernel(MaternKernel(0.5))
    return product(kernel, traces(device, 16, max(60, 20_000 * scale)))


@job(2e-2)  # these products are in float32
def modal_product(device, scale):
    base = RBFKernel().initialize(lengthscale=0.1 / scale ** (1 / 6))
    return product(kernels.ModalKernel(kernels.StationaryPositionKernel(base), CUBE, 1), scattered(device, 2e5 * scale))


@job(2e-2)
def volume_product(device, scale):
    kernel = kernels.VolumePositionKernel(CUBE, 0.04 / scale ** (1 / 6), base_kernel=RBFKernel())
    return product(kernel, scattered(device, 5e4 * scale))


@job(1e-3)
def simulation(device, scale):
    case, sensors = paper_case("ring"), traces("cpu", 8, 1).positions
    options = {"sensors": sensors, "times": torch.linspace(0, 0.5, 20), "spacing": 1 / (160 * scale**0.25)}
    return lambda: gw.simulate(*case.sources, speed=case.speed, device=device, **options).values


@job(1e-2)
def blind_fit(device, scale):
    data = traces("cpu", max(10, 200 * scale**0.5), max(50, 5000 * scale**0.5))
    return lambda: torch.tensor(gw.fit(data, ["position"], device=device, progress=False).sources[0].center)


@job(5e-2)
def image(device, scale):
    data = traces("cpu", max(10, 100 * scale**0.5), max(40, 150 * scale**0.5))
    region = ((0.2, 0.2, 0.2), (0.8, 0.8, 0.8))
    options = {"speed": paper_case("ring").speed, "region": region, "spacing": 0.05 / scale ** (1 / 6)}
    return lambda: gw.fit(data, ["volume"], device=device, progress=False, **options).predict(data.inputs).mean


def timed(function, device, scale, is_warmed):
    """The answer and its seconds. Copying it to the host waits for the device."""
    run = function(device, scale)
    if is_warmed:
        run().cpu()
    start = time.perf_counter()
    answer = run().detach().cpu().double()
    return answer, time.perf_counter() - start


def compare(device, scale=1.0, names=None, is_warmed=True):
    """Print a line for each job, and return the names of those that failed or disagreed."""
    failed = []
    print(f"{'job':<30}{'difference':>11}{'allowed':>9}{'CPU, s':>10}{f'{device}, s':>15}{'times faster':>14}")
    for name in names or JOBS:
        function, tolerance = JOBS[name]
        try:
            (expected, slow), (found, fast) = (timed(function, one, scale, is_warmed) for one in ("cpu", device))
            difference = float((found - expected).norm() / expected.norm())
            print(f"{name:<30}{difference:>11.1e}{tolerance:>9.0e}{slow:>10.3f}{fast:>15.3f}{slow / fast:>14.2f}")
        except Exception:  # the other jobs still tell something
            difference = math.nan
            print(f"{name} failed:\n{traceback.format_exc()}")
        failed += [name] * (not difference <= tolerance)
    return failed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", type=torch.device)
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the size of each job")
    parser.add_argument("--jobs", nargs="+", choices=JOBS)
    args = parser.parse_args()
    try:
        torch.zeros(1, dtype=torch.float64, device=args.device)
    except (AssertionError, RuntimeError, TypeError) as error:
        parser.error(f"torch cannot hold float64 numbers on {args.device}: {error}")
    print(f"torch {torch.__version__}, {torch.get_num_threads()} CPU threads")
    if failed := compare(args.device, args.scale, args.jobs):
        sys.exit(f"These jobs failed or disagree: {', '.join(failed)}")


if __name__ == "__main__":
    main()
