"""The paper's two sources at 8 to 12 sensors, fitted blind: python -m benchmarks.few_sensors

A source is lost if its estimate is over a third of its radius from it.
"""

import argparse
import math

import gpytorch_wave as gw
from benchmarks.common import exact_data, report
from gpytorch_wave.simulation import paper_case


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=2000)
    args = parser.parse_args()
    sources, lost = paper_case("mix").sources, []
    for seed in range(args.first_seed, args.first_seed + args.count):
        result = gw.fit(exact_data("mix", 8 + seed % 5, seed=seed), [one.kind for one in sources], progress=False)
        pairs = zip(result.sources, sources, strict=True)
        miss = max(math.dist(found.center.tolist(), true.center) / true.radius for found, true in pairs)
        print(f"{seed}: {miss:.3f} radii", flush=True)
        if miss > 1 / 3:
            lost.append(seed)
    report("problems in which a source is lost", f"{len(lost)} of {args.count}", f"seeds {lost}")


if __name__ == "__main__":
    main()
