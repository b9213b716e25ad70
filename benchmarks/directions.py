"""The direction of a sound from a compact array in a room, beside pyroomacoustics: python -m benchmarks.directions"""

import argparse

import numpy as np
import pyroomacoustics as pra
from scipy.signal import stft

import gpytorch_wave as gw
from benchmarks.acoustic_scenes import SPEED, compact_in_room, noise_on_compact
from benchmarks.common import report

_WINDOW = 256


def degrees(first, second):
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(first, second)), first @ second))


def their_direction(scene, name):
    """On a grid over the sphere, and then on one of 0.1° about its best, so that the grid does not limit them."""
    spectra = stft(scene.traces, nperseg=_WINDOW, noverlap=_WINDOW * 7 // 8)[2]
    offsets, grid = (scene.positions - scene.positions.mean(0)).T, {"n_grid": 4000}
    for _ in range(2):
        finder = pra.doa.algorithms[name](offsets, scene.rate, _WINDOW, c=SPEED, num_src=1, dim=3, **grid)
        finder.locate_sources(spectra, freq_range=list(scene.band))
        best = finder.grid.values.argmax()
        steps = np.radians(np.arange(-25, 26) / 10)
        grid = {"azimuth": finder.grid.azimuth[best] + steps, "colatitude": finder.grid.colatitude[best] + steps}
    return finder.grid.cartesian[:, best]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=16000)
    args = parser.parse_args()
    for kind in (compact_in_room, noise_on_compact):
        errors, scores = [], []
        for scene in map(kind, range(args.first_seed, args.first_seed + args.draws)):
            (source,) = gw.fit(scene.data, scene.kinds, speed=SPEED, delay=None).sources
            found = [source.direction.numpy(), *(their_direction(scene, name) for name in ("SRP", "NormMUSIC"))]
            errors.append([degrees(one, scene.centers[0] - scene.positions.mean(0)) for one in found])
            scores.append(errors[-1][0] / np.degrees(source.direction_stderr))
        medians = ", ".join(f"{one:.2f}" for one in np.median(errors, 0))
        report(f"{kind.__name__}: median degrees; ours, SRP, NormMUSIC", medians)
        report("  our error in standard errors: median, largest", f"{np.median(scores):.1f}, {max(scores):.1f}")


if __name__ == "__main__":
    main()
