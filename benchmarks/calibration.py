"""Do 95% intervals cover the truth? Blind fits of noisy repeats: python -m benchmarks.calibration"""

import argparse
from collections import defaultdict

import numpy as np
import torch

import gpytorch_wave as gw
from benchmarks.common import report
from gpytorch_wave.simulation import paper_case
from gpytorch_wave.study import Plan
from gpytorch_wave.study.experiments import simulated_layouts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--cases", nargs="+", default=["ring", "mix"])
    parser.add_argument("--sensors", type=int, default=15)
    parser.add_argument("--correlation", type=float, default=0.0, help="of the noise, between successive samples")
    args = parser.parse_args()
    for name in args.cases:
        case, hits = paper_case(name), defaultdict(list)
        layouts = simulated_layouts(name, Plan(), 0, torch.device("cpu"), noisy=False)
        for repeat in range(args.repeats):
            clean, rng = layouts[repeat % len(layouts)].select(slice(args.sensors)), np.random.default_rng(repeat)
            noise = rng.standard_normal((args.sensors, len(case.times)))
            for step in range(1, noise.shape[1]):
                noise[:, step] = (
                    args.correlation * noise[:, step - 1] + (1 - args.correlation**2) ** 0.5 * noise[:, step]
                )
            data = gw.SensorData(clean.inputs, clean.values + case.noise * torch.tensor(noise).flatten())
            result = gw.fit(data, [source.kind for source in case.sources], progress=False)
            hits["speed"].append(abs(result.speed - case.speed) < 1.96 * result.speed_stderr)
            for found, true in zip(result.sources, case.sources, strict=True):
                center = torch.tensor(true.center, dtype=torch.float64)
                hits[f"{true.kind} centre"] += ((found.center - center).abs() < 1.96 * found.center_stderr).tolist()
                points = center + true.radius * torch.tensor(rng.uniform(-1, 1, (2000, 3)))
                points = points[(points - center).norm(dim=1) < true.radius]
                mean, stddev = getattr(result, f"initial_{true.kind}")(points)
                hits[f"initial {true.kind}, in the ball"] += ((mean - true(points)).abs() < 1.96 * stddev).tolist()
        for label, own in hits.items():
            report(f"{name}, {args.repeats} repeats: {label}", f"{np.mean(own):.1%}")


if __name__ == "__main__":
    main()
