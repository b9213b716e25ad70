"""Phantoms, arrays and exact data for imaging. Every phantom lies in the cube of side one about the origin."""

import math

import torch

import gpytorch_wave as gw
from gpytorch_wave.simulation import RadialSource, bump, exact_solution

SPEED = 1.5
REGION = ((-0.5,) * 3, (0.5,) * 3)


def tubes(seed=0, radius=0.11):
    """A tree that forks twice and tapers: raised-cosine bumps, close together along each branch."""
    random, sources = torch.Generator().manual_seed(seed), []

    def grow(point, heading, length, size, forks):
        bend = 0.03 * torch.randn(3, generator=random).double()
        for _ in range(round(length / 0.02)):
            heading = (heading + bend) / (heading + bend).norm()
            point = point + 0.02 * heading
            if point.abs().max() + size > 0.5:
                return
            sources.append(RadialSource("position", point, bump(size, 0.01 / size), size))
        aside = torch.linalg.cross(heading, torch.randn(3, generator=random).double())
        for side in (-0.8, 0.8) if forks else ():
            grow(point, heading + side * aside / aside.norm(), 0.85 * length, 0.9 * size, forks - 1)

    grow(torch.tensor([-0.3, -0.2, -0.25]).double(), torch.tensor([0.7, 0.45, 0.55]).double(), 0.3, radius, 2)
    return sources


def ellipsoids(seed=0):
    """Three tilted ellipsoids of different heights, with soft edges: bumps that fill each one."""
    random, sources = torch.Generator().manual_seed(seed), []
    shapes = [
        ((-0.12, -0.1, 0.0), (0.26, 0.14, 0.09), 1.0),
        ((0.2, 0.18, 0.1), (0.06, 0.17, 0.06), 1.5),
        ((0.15, -0.22, -0.2), (0.12, 0.1, 0.04), 0.8),
    ]
    line = 0.037 * torch.arange(-8, 9).double()
    offsets = torch.cartesian_prod(line, line, line)
    for center, axes, height in shapes:
        rotation = torch.linalg.qr(torch.randn(3, 3, generator=random).double())[0]
        inside = offsets[(offsets / torch.tensor(axes)).norm(dim=1) <= 1]
        points = torch.tensor(center) + inside @ rotation
        sources += [RadialSource("position", point, bump(0.11, 0.023 * height), 0.11) for point in points]
    return sources


def sharp(seed=0):
    """Uniform balls, whose edges are steps. One has a hollow off its centre, and two overlap."""
    balls = [
        ((-0.14, -0.1, 0.0), 0.24, 1.0),
        ((-0.08, -0.06, 0.03), 0.11, -1.0),
        ((0.24, 0.2, 0.06), 0.13, 1.0),
        ((0.12, 0.27, -0.03), 0.1, 0.6),
        ((0.25, -0.25, -0.2), 0.08, 1.5),
    ]
    shift = 0.03 * torch.rand(3, generator=torch.Generator().manual_seed(seed)).double()
    return [
        RadialSource("position", shift + torch.tensor(center), lambda r, h=height: torch.full_like(r, h), radius)
        for center, radius, height in balls
    ]


PHANTOMS = {"tubes": tubes, "ellipsoids": ellipsoids, "sharp": sharp}


def array(name, count):
    """Sensors on a sphere or hemisphere of radius one, or on a square of side two."""
    index = torch.arange(count).double()
    if name == "plane":
        line = torch.linspace(-1, 1, round(count**0.5)).double()
        return torch.cartesian_prod(line, line, line.new_tensor([-0.7]))
    z = (index + 0.5) / count * (2 if name == "sphere" else 1) - 1
    angle, ring = index * math.pi * (3 - 5**0.5), (1 - z**2).sqrt()
    return torch.stack([ring * angle.cos(), ring * angle.sin(), z], dim=1)


def record(sources, positions, samples=150, noise=0.02, seed=0):
    """Exact traces until the whole cube has been heard, with noise as a share of the largest value."""
    farthest = float((positions.abs() + 0.5).norm(dim=1).max())
    times = torch.linspace(0, farthest / SPEED, samples).double()
    inputs = gw.SensorData.from_traces(positions, times, torch.zeros(len(positions), samples)).inputs
    values = exact_solution(sources, inputs, SPEED)
    errors = torch.randn(len(values), dtype=values.dtype, generator=torch.Generator().manual_seed(seed))
    return gw.SensorData(inputs, values + noise * values.abs().max() * errors)


def voxels(count=48):
    line = (torch.arange(count).double() + 0.5) / count - 0.5
    return torch.cartesian_prod(line, line, line)


def truth(sources, points):
    return sum(source(points) for source in sources)
