"""Minibatch SVGP with a Student-t likelihood, on spiky rows that stay on disk."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.likelihoods import StudentTLikelihood

import gpytorch_wave as gw
from gpytorch_wave.simulation import exact_solution, paper_case

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--quick", action="store_true", help="few rows")
args = parser.parse_args()
torch.manual_seed(0)
case, rows = paper_case("ring"), 5_000 if args.quick else 1_000_000

with tempfile.TemporaryDirectory() as folder:
    for shard in range(4):
        inputs = torch.rand(rows, 4) * torch.tensor([1, 1, 1, 1.5])
        values = exact_solution(case.sources, inputs, case.speed) + case.noise * torch.randn(rows)
        values += 100 * torch.randn(rows) * (torch.rand(rows) < 0.02)
        np.save(Path(folder, f"{shard}.npy"), torch.cat([inputs, values[:, None]], dim=1).numpy())

    base = ScaleKernel(MaternKernel(2.5))
    base.base_kernel.lengthscale, base.outputscale = 0.1, 10.0
    radial = gw.kernels.RadialPositionKernel(base, center=(0.49, 0.51, 0.5), speed=0.49, radius=0.36, coordinate="r")
    kernel = gw.kernels.ProfileInterpolationKernel(radial, grid_size=48)
    model = gw.models.ProfileSVGP(kernel, StudentTLikelihood()).to(args.device)
    loader = gw.data.minibatches(gw.SensorStream(folder), batch_size=1024 if args.quick else 4096)
    gw.train_adam(model, data=loader, steps=150 if args.quick else 1500, lr=0.004, decay=0.1)

points = torch.rand(20_000, 3, device=args.device)
estimate = model.wave_posterior().initial_position(points)
print(f"{4 * rows} rows: speed {radial.speed.item():.4f} (true {case.speed})")
print(f"relative L2 error of u0: {gw.metrics.relative_error(estimate.mean, case.initial_position(points)):.3f}")
