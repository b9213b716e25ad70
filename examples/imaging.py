"""Image a curved tube from a few sensors on a sphere, without knowing the speed or where it is."""

import argparse

import torch

import gpytorch_wave as gw
from gpytorch_wave.plotting import save_figures
from gpytorch_wave.simulation import RadialSource, bump, exact_solution

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a coarser image and no figures")
parser.add_argument("--out", default="imaging-figures", help="the folder for the figures")
args = parser.parse_args()
torch.manual_seed(0)

# Overlapping bumps along a helix make a tube, 4 mm thick, whose wave is known exactly. Units are SI.
turn = torch.linspace(0, 5, 30, dtype=torch.float64)
path = 1e-3 * torch.stack([3 * turn.cos(), 3 * turn.sin(), turn - 2.5], dim=1)
tube = [RadialSource("position", point, bump(2e-3, 0.13), 2e-3) for point in path]

sensors = 0.012 * torch.nn.functional.normalize(torch.randn(32, 3, dtype=torch.float64))
times = torch.linspace(3e-6, 13e-6, 80, dtype=torch.float64)
inputs = gw.SensorData.from_traces(sensors, times, torch.zeros(32, 80)).inputs
field = exact_solution(tube, inputs, speed=1500)
data = gw.SensorData(inputs, field + 0.02 * field.abs().max() * torch.randn_like(field))

result = gw.fit(data, ["volume"], spacing=1e-3 if args.quick else None)

mean, stddev = result.initial_position(path[15:16])
print(f"speed {result.speed:.1f} ± {result.speed_stderr:.1f} m/s (true 1500)")
print(f"u0 on the tube's axis {mean[0]:.2f} ± {stddev[0]:.2f} (true {sum(part(path[15]) for part in tube):.2f})")
for warning in result.warnings:
    print("warning:", warning)
if not args.quick:
    truth = {"position": lambda points: sum(part(points) for part in tube)}
    print("wrote", *save_figures(result, data, args.out, truth))
