"""A training script for a GPU or a CPU: build a model, run Adam, then L-BFGS."""

import argparse

import torch
from gpytorch.kernels import MaternKernel, ScaleKernel

import gpytorch_wave as gw
from gpytorch_wave.simulation import exact_solution, latin_hypercube, paper_case

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
parser.add_argument("--checkpoint", help="a file in which Adam saves its state, and from which it resumes")
parser.add_argument("--quick", action="store_true", help="few rows")
args = parser.parse_args()
torch.manual_seed(0)

case, samples = paper_case("ring"), 100 if args.quick else 10_000
sensors, times = latin_hypercube(30, ((0.15,) * 3, (0.85,) * 3)), torch.linspace(0, 1.5, samples)
inputs = gw.SensorData.from_traces(sensors, times, torch.zeros(30, samples)).inputs.float().to(args.device)
values = exact_solution(case.sources, inputs, case.speed) + case.noise * torch.randn_like(inputs[:, 0])

# Gradients only see sources that overlap the true one. Without such a guess, use gw.fit.
base = ScaleKernel(MaternKernel(2.5))
base.base_kernel.lengthscale, base.outputscale = 0.1, 10.0
radial = gw.kernels.RadialPositionKernel(base, center=(0.48, 0.52, 0.5), speed=0.48, radius=0.36, coordinate="r")
# With a fixed grid_size the kernel never has to read its lengthscale back from the device.
kernel = gw.kernels.ProfileInterpolationKernel(radial, grid_size=48)
model = gw.models.ExactWaveGP(inputs, values, covar_module=kernel).to(args.device)

rough = gw.train_adam(model, steps=40, lr=0.005, checkpoint=args.checkpoint)
fine = gw.train_lbfgs(model)
print(f"loss for each row: {rough[0]:.3f}, after Adam {rough[-1]:.3f}, after L-BFGS {fine[-1]:.3f}")
print(f"speed {radial.speed.item():.4f} (true {case.speed}), centre {[round(x, 4) for x in radial.center.tolist()]}")

points = torch.rand(10**4 if args.quick else 10**6, 3, device=args.device)
estimate = model.wave_posterior().initial_position(points)
print(f"relative L2 error of u0: {gw.metrics.relative_error(estimate.mean, case.initial_position(points)):.3f}")
