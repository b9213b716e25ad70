"""Prediction in rooms: `python -m benchmarks.rooms [measured DATA | simulated | walls | cost DATA] [--seed N]`.

The simulated rooms need pyroomacoustics. Errors are the mean over held-out microphones of squared error over energy.
"""

import argparse
import statistics
import time

import numpy as np

import gpytorch_wave as gw
from benchmarks.common import dense_seconds, peak_gib, report
from benchmarks.room_cases import measured_line, simulated

LAYOUTS = (("line", 16), ("plane", 24), ("cloud", 16), ("room", 16), ("cloud", 8), ("cloud", 4))


def field(case):
    """The error and the coverage of a learned field, and the error of the diffuse kernel."""
    return *case.judge(gw.fit(case.data(case.heard), ["field"], speed=case.speed)), case.diffuse_error()


def span(values, form=".1f"):
    return f"{min(values):{form}} to {max(values):{form}}"


def measured(folder, seeds):
    for samples, target in ((400, -10), (2500, -8.5)):
        errors, covered, diffuse = zip(*(field(measured_line(folder, samples, seed)) for seed in seeds), strict=True)
        report(f"line array, {samples} samples: dB", span(errors), f"target {target}; diffuse kernel {span(diffuse)}")
        report("  share within the 95% bands", span(covered, ".3f"), "target 0.90 to 0.98")


def cost(folder, seeds):
    case, start = measured_line(folder, None, seeds[0]), time.perf_counter()
    result = gw.fit(case.data(case.heard), ["field"], speed=case.speed)
    error, spent, memory = case.judge(result)[0], time.perf_counter() - start, peak_gib()
    report("line array, all samples: dB", f"{error:.1f}")
    report("  fit and prediction, in dense evaluations", f"{spent / dense_seconds():.1f}", "target 40")
    report("  peak memory, GiB", f"{memory:.2f}", "target 4")


def rooms(_, seeds):
    leads = []
    for layout, count in LAYOUTS:
        errors, covered, diffuse = zip(*(field(simulated(layout, count, seed)) for seed in seeds), strict=True)
        own = np.subtract(diffuse, errors).tolist()
        leads += own
        label = f"{layout} of {count}: dB ahead of the diffuse kernel"
        report(label, span(own, ".2f"), f"error {span(errors)}; bands cover {span(covered, '.3f')}")
    report("all: median and least lead", f"{statistics.median(leads):.1f}, {min(leads):.2f}", "target 2, 0")


def walls(_, seeds):
    for miss, target in ((0, "-20"), (0.01, "-15, z under 3")):
        rows = []
        for seed in seeds:
            # pyroomacoustics delays every response by 40 samples.
            case = simulated("room", 8, seed, rate=16000, duration=0.025 + 40 / 16000)
            low, high = np.random.default_rng(seed).choice([-miss, miss], (2, 3))
            box = gw.Wall.box(low, case.room + high)
            result = gw.fit(case.data(case.heard), ["pulse"], walls=box, speed=case.speed, delay=None)
            gap = result.sources[0].center.numpy() - case.source
            scores = np.abs(gap / result.sources[0].center_stderr.numpy())
            rows.append((*case.judge(result), 1e3 * np.linalg.norm(gap), scores.max()))
        errors, covered, gaps, scores = zip(*rows, strict=True)
        report(f"walls off by {miss} m: dB", span(errors), f"median {statistics.median(errors):.1f}; target {target}")
        report("  the source's error in mm, and the largest z", f"{max(gaps):.2f}, {max(scores):.1f}")
        report("  share within the 95% bands", span(covered, ".3f"), f"median {statistics.median(covered):.3f}")


if __name__ == "__main__":
    parts = {"measured": measured, "simulated": rooms, "walls": walls, "cost": cost}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("data", nargs="?", help="the folder of outside data")
    parser.add_argument("--seed", type=int, default=100, help="the first draw")
    parser.add_argument("--draws", type=int, default=3)
    args = parser.parse_args()
    if args.data is None and args.part in ("measured", "cost"):
        parser.error(f"{args.part} needs the folder of outside data")
    parts[args.part](args.data, range(args.seed, args.seed + args.draws))
