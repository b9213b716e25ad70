"""Fits through a map of speeds: an image through a lens, the lens's own parameters, and a click between layers.

    python -m benchmarks.speed_maps [image | lens | click] [--first-seed 100] [--count 5]

The traces come from `simulate` on a far finer grid than the fits use.
"""

import argparse
import math
import time

import numpy as np
import torch
from gpytorch.kernels import RBFKernel

import gpytorch_wave as gw

MAP_BOX = ((-1, -1), (1, 1))
REGION = ((-0.5, -0.5, 0), (0.5, 0.5, 0))


class Lens(torch.nn.Module):
    """A Gaussian dip in the speed, by its depth and its place."""

    def __init__(self, values):
        super().__init__()
        self.values = torch.nn.Parameter(torch.as_tensor(values, dtype=torch.float64))

    def forward(self):
        axis = torch.linspace(-1, 1, 81, dtype=torch.float64)
        depth, x, y = self.values
        return 1 - depth * torch.exp(-((axis[:, None] - x) ** 2 + (axis - y) ** 2) / (2 * 0.22**2))


def scan(seed, spacing=0.01):
    """Traces of four blobs at a ring of 16 sensors with 2% noise, the lens's parameters, and the true image."""
    rng = np.random.default_rng(seed)
    lens = [rng.uniform(0.2, 0.25), *rng.uniform(-0.15, 0.15, 2)]
    heights = torch.tensor([1, -0.7, 0.8, 0.5]).double()
    centers, widths = (torch.tensor(rng.uniform(*ends, (4, 2))) for ends in ((-0.25, 0.25), (0.045, 0.11)))

    def image(points):
        return torch.exp(((points[:, None, :2] - centers) / widths).square().sum(-1) / -2) @ heights

    angles = np.arange(16) * np.pi / 8
    sensors = 0.7 * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    options = {"box": ((-1.3, -1.3, 0), (1.3, 1.3, 0)), "spacing": spacing, "order": 4, "dimensions": 2}
    with torch.no_grad():
        speed = gw.SpeedMap(Lens(lens), MAP_BOX)
        clean = gw.simulate(image, speed=speed, sensors=sensors, times=np.arange(70) / 50, **options)
    noise = 0.02 * clean.values.abs().max() * torch.tensor(rng.standard_normal(len(clean)))
    return gw.SensorData(clean.inputs, clean.values + noise), lens, image


def image_scores(estimate, image):
    """The relative error, and the share of the object that the 95% bands cover."""
    axis = torch.linspace(-0.5, 0.5, 41, dtype=torch.float64)
    points = torch.cartesian_prod(axis, axis, axis.new_zeros(1))
    mean, stddev = estimate(points)
    error = mean - image(points)
    is_covered = (error.abs() < 1.96 * stddev)[image(points).abs() > 0.05]
    return float(error.norm() / image(points).norm()), float(is_covered.double().mean())


def image_through_the_lens(seed):
    data, lens, image = scan(seed)
    result = gw.fit(data, ["volume"], speed=gw.SpeedMap(Lens(lens), MAP_BOX), region=REGION, dimensions=2)
    error, covered = image_scores(result.initial_position, image)
    return f"error {error:.3f}, covered {covered:.1%}; {result.notes} {result.warnings}"


def the_lens_itself(seed):
    data, true, image = scan(seed)
    lens = Lens([0.1, 0, 0])
    base = RBFKernel().initialize(lengthscale=0.08)
    options = {"variance": 0.01, "base_kernel": base, "dimensions": 2, "refinement": 1}
    kernel = gw.kernels.VolumePositionKernel(REGION, 0.04, gw.SpeedMap(lens, MAP_BOX), **options)
    model = gw.models.ExactWaveGP(data.inputs, data.values, covar_module=kernel).double()
    gw.train_lbfgs(model, steps=40, tolerance=0.1)
    error, covered = image_scores(model.wave_posterior().initial_position, image)
    return f"off by {(lens.values.detach().numpy() - true).round(4)}; error {error:.3f}, covered {covered:.1%}"


def layered_click(seed, cells=96):
    """Traces at 12 sensors, the map of three layers, and the source's place."""
    rng = np.random.default_rng(seed)
    heights = np.linspace(0, 1, 101)
    steps = np.tanh((heights[:, None] - rng.uniform([0.3, 0.6], [0.4, 0.7])) / 0.02) @ rng.uniform(0.05, 0.1, 2)
    speed = gw.SpeedMap(torch.tensor(1 + steps[None, None]).float(), ((0, 0, 0), (1, 1, 1)))
    center = rng.uniform(0.3, 0.7, 3)
    width = 3.5 / cells

    def click(times):
        return (times / width - 4) * torch.exp(-((times / width - 4) ** 2))

    sensors = gw.simulation.latin_hypercube(12, ((0.12,) * 3, (0.88,) * 3), seed)
    options = {"sensors": sensors, "times": np.linspace(0, 1.2, 300), "spacing": 1 / cells, "order": 8}
    clean = gw.simulate(sources=gw.simulation.PointSource(center, click), speed=speed, **options)
    noise = 0.03 * clean.traces.abs().amax(1).median() * torch.tensor(rng.standard_normal(len(clean)))
    return gw.SensorData(clean.inputs, clean.values + noise), speed, center


def click_between_layers(seed):
    data, speed, center = layered_click(seed)
    lines = []
    for name, medium in (("with the map", speed), ("at one speed", None)):
        result = gw.fit(data, speed=medium, delay=None)
        source = min(result.sources, key=lambda one: math.dist(one.center, center))
        score = ((source.center - torch.tensor(center)) / source.center_stderr).abs().max()
        found = f"{[one.kind for one in result.sources]}, {[warning.code for warning in result.warnings]}"
        lines.append(f"{name}: {math.dist(source.center, center):.4f} off, {score:.1f} standard errors, {found}")
    return "; ".join(lines)


if __name__ == "__main__":
    studies = {"image": image_through_the_lens, "lens": the_lens_itself, "click": click_between_layers}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", choices=[*studies, []], default=[])
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--count", type=int, default=5)
    args = parser.parse_args()
    for study in args.studies or studies:
        for seed in range(args.first_seed, args.first_seed + args.count):
            start = time.perf_counter()
            print(study, seed, studies[study](seed), f"({time.perf_counter() - start:.0f} s in all)", flush=True)
