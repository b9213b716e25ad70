"""Talkers, claps and a bird, measured, by the default call: python -m benchmarks.measured_sounds FOLDER

docs/benchmarks.md names their sources. The stated places are those that their owners meant or estimated.
"""

import argparse
from pathlib import Path

import numpy as np
import pyroomacoustics as pra
from scipy import signal

import gpytorch_wave as gw
from benchmarks.acoustic_scenes import SPEED, Scene
from benchmarks.common import report, seconds
from benchmarks.directions import degrees
from benchmarks.gcc_phat import gcc_phat

BLAMING = {"inverted", "swapped", "dead", "misfit_sensors"}


def load(folder, name, band=None, take=...):
    """The scene, band-passed as a user would if a band is given, and the file."""
    file = np.load(Path(folder, f"{name}.npz"))
    positions, traces, rate = file["positions"], file["traces"][take].astype(float), float(file["sample_rate"])
    if band is not None:
        traces = signal.sosfiltfilt(signal.butter(4, band, "bandpass", fs=rate, output="sos"), traces).copy()
    box = np.stack(
        [
            positions.min(0) - 0.2 * np.ptp(positions, axis=0).max(),
            positions.max(0) + 0.2 * np.ptp(positions, axis=0).max(),
        ]
    )
    return Scene(positions, traces, rate, None, box, band or (200, 8000), []), file


def blamed(result):
    return sorted(BLAMING & {warning.code for warning in result.warnings})


def music(scene, count):
    """NormMUSIC's directions over the upper half of a grid of 4000, told how many."""
    spectra = signal.stft(scene.traces, nperseg=512)[2]
    offsets = (scene.positions - scene.positions.mean(0)).T
    finder = pra.doa.algorithms["NormMUSIC"](offsets, scene.rate, 512, c=SPEED, num_src=count, dim=3, n_grid=4000)
    finder.locate_sources(spectra, num_src=count, freq_range=[700, 5000])
    return finder.grid.cartesian[:, finder.src_idx].T


def misses(found, stated):
    """For each stated direction, the degrees to the nearest found one. The array is level, and the talkers above it."""
    upper = [np.append(one[:2], abs(one[2])) for one in found]
    return [round(float(min(degrees(one, true) for one in upper)), 1) for true in stated]


def talkers(folder, name):
    scene, file = load(folder, name)
    result = gw.fit(scene.data, speed=SPEED)
    return result, misses([source.direction.numpy() for source in result.sources], file["stated_directions"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    folder = parser.parse_args().folder
    for name in ("talkers_one", "talkers_two", "talkers_three"):
        scene, file = load(folder, name)
        stated = file["stated_directions"]
        result, errors = talkers(folder, name)
        ours = seconds(lambda scene=scene: gw.fit(scene.data, speed=SPEED), 1, warm_up=False)
        theirs = seconds(lambda scene=scene, stated=stated: music(scene, len(stated)), 1)
        report(f"{name}: found, degrees off", f"{len(result.sources)}, {errors}", "within 10°")
        report(
            "  NormMUSIC, told how many; our time over its",
            f"{misses(music(scene, len(stated)), stated)}; {ours / theirs:.1f}",
            "3",
        )
        report("  our seconds", f"{ours:.1f}")
    for band in (None, (500, 4000)):
        result = gw.fit(load(folder, "ring_talker", band)[0].data, speed=SPEED)
        azimuths = [round(float(np.degrees(source.azimuth)) % 360, 1) for source in result.sources]
        report(f"ring, band {band}: azimuths; blamed", f"{azimuths}; {blamed(result)}", "SRP-PHAT: 246°")
        rows = []
        for take in range(5):
            scene, file = load(folder, "claps", band, take)
            result = gw.fit(scene.data, speed=SPEED)
            places = result.sources[0].center.numpy(), gcc_phat(scene, SPEED)
            rows.append(
                [len(result.sources), len(blamed(result)), *np.linalg.norm(places - file["stated_center"], axis=1)]
            )
        counts, blames, ours, theirs = np.array(rows).T
        report(f"claps, band {band}: sources, and warnings on channels", f"{counts.tolist()}, {blames.sum():.0f}")
        report("  median metres from the stated place; GCC-PHAT's", f"{np.median(ours):.2f}; {np.median(theirs):.2f}")
    for band in (None, (2000, 6500)):
        scene, file = load(folder, "bird", band)
        result = gw.fit(scene.data, speed=340.3)
        scene.band = (2000, 6500)
        places = [*(source.center.numpy() for source in result.sources), gcc_phat(scene, 340.3)]
        *ours, theirs = np.linalg.norm(places - file["reference_center"], axis=1).round(2).tolist()
        report(
            f"bird, band {band}: metres from locaR's place; GCC-PHAT's; blamed", f"{ours}; {theirs}; {blamed(result)}"
        )


if __name__ == "__main__":
    main()
