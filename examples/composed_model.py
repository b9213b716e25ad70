"""Two sources in one medium and a sensor offset, in a model composed as any in GPyTorch.

Run it with: python examples/composed_model.py [--quick]
"""

import argparse

import gpytorch
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

import gpytorch_wave as gw
from gpytorch_wave import kernels
from gpytorch_wave.simulation import exact_solution, latin_hypercube, paper_case

OFFSET = 0.2


def record(case, sensors, samples):
    """Noisy traces of the paper's mixed case, from amplifiers with a common offset."""
    positions = latin_hypercube(sensors, ((0.15,) * 3, (0.85,) * 3), 0)
    times = torch.linspace(0, 1.5, samples, dtype=torch.float64)
    inputs = gw.SensorData.from_traces(positions, times, torch.zeros(sensors, samples)).inputs
    wave = exact_solution(case.sources, inputs, case.speed)
    return inputs, wave + OFFSET + case.noise * torch.randn_like(wave)


def source_kernel(cls, source, speed):
    """An O(n) kernel that starts near `source`. Gradients only refine a centre; `gw.fit` finds one blind."""
    profile = RBFKernel().double().initialize(lengthscale=0.01)
    guess = torch.as_tensor(source.center, dtype=torch.float64) + 0.015
    radial = cls(profile, center=guess, speed=speed, radius=0.3)
    return ScaleKernel(kernels.ProfileInterpolationKernel(radial, grid_size=48)), radial


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer data and steps")
    sensors, samples, steps = (12, 50, 25) if parser.parse_args().quick else (30, 200, 150)
    torch.manual_seed(0)
    case = paper_case("mix")
    inputs, values = record(case, sensors, samples)

    speed = kernels.WaveSpeed(0.48, speed_prior=gpytorch.priors.LogNormalPrior(-0.7, 0.2), dtype=torch.float64)
    position, first = source_kernel(kernels.RadialPositionKernel, case.sources[0], speed)
    velocity, second = source_kernel(kernels.RadialVelocityKernel, case.sources[1], speed)
    model = gw.models.ExactWaveGP(
        inputs, values, covar_module=position + velocity, mean_module=gpytorch.means.ConstantMean()
    ).double()

    objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=steps, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = -objective(model(inputs), values)
        loss.backward()
        return loss

    optimizer.step(closure)

    print(f"speed  {speed.speed.item():.3f}, true {case.speed}")
    print(f"offset {model.mean_module.constant.item():.3f}, true {OFFSET}")
    for kernel, source in zip((first, second), case.sources, strict=True):
        print(f"{source.kind} centre {kernel.center.detach().numpy().round(3)}, true {source.center}")
    unseen = torch.rand(2000, 4, dtype=torch.float64)
    truth = exact_solution(case.sources, unseen, case.speed)
    with torch.no_grad():
        wave = model.eval()(unseen).mean - model.mean_module.constant
    print(f"relative error of the wave away from the sensors: {(wave - truth).norm() / truth.norm():.3f}")


if __name__ == "__main__":
    main()
