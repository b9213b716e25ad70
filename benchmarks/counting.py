"""How many sources the default call finds in a room, and whether each is real: python -m benchmarks.counting"""

import argparse
import time

import numpy as np

import gpytorch_wave as gw
from benchmarks.acoustic_scenes import SPEED
from benchmarks.common import report
from benchmarks.crowds import crowd


def worst_score(source, scene):
    """Its largest error in standard errors, of a coordinate or of the azimuth, from the true source that suits it."""
    if not len(scene.centers):
        return np.inf
    x, y, _ = (scene.centers - scene.positions.mean(0)).T
    turns = np.angle(np.exp(1j * (source.azimuth - np.arctan2(y, x)))) / source.azimuth_stderr
    gaps = (source.center.numpy() - scene.centers) / source.center_stderr.numpy()
    return np.abs(np.column_stack([gaps, turns])).max(1).min()


def judge(scene):
    """The number of sources found, and how many of them are over four standard errors off, in every rival too."""
    result = gw.fit(scene.data, speed=SPEED)
    scores = [[worst_score(source, scene) for source in answer.sources] for answer in (result, *result.rivals)]
    return len(result.sources), int((np.min(scores, axis=0) > 4).sum())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=96)
    parser.add_argument("--first-seed", type=int, default=16000)
    args = parser.parse_args()
    rows = []
    for seed in range(args.first_seed, args.first_seed + args.draws):
        scene = crowd(seed)
        start = time.perf_counter()
        found, wrong = judge(scene)
        rows.append((seed % 2, len(scene.centers), found, wrong, time.perf_counter() - start))
        print(
            f"{seed}: {len(scene.positions)}, {scene.kinds}: {found} found, {wrong} wrong, {rows[-1][-1]:.1f} s",
            flush=True,
        )
    is_compact, true, found, wrong, seconds = np.array(rows).T
    for name, own in (("spread", is_compact == 0), ("compact", is_compact == 1), ("all", is_compact >= 0)):
        right, more = int((found == true)[own].sum()), int((found > true)[own].sum())
        report(f"{name} arrays: the right number", f"{right} of {own.sum()}; too many in {more}", "95%")
        report(
            f"{name} arrays: sources over four standard errors off",
            f"{wrong[own].sum():.0f} of {found[own].sum():.0f}",
            "under 1%",
        )
        report(f"{name} arrays: median seconds", f"{np.median(seconds[own]):.1f}")


if __name__ == "__main__":
    main()
