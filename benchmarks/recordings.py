"""Blind fits of four public recordings: python -m benchmarks.recordings FOLDER

docs/benchmarks.md names their sources. The reference values come from simple fits, not from a survey.
"""

import argparse
import math
from pathlib import Path

import numpy as np

import gpytorch_wave as gw
from benchmarks.common import dense_seconds, report, seconds


def photoacoustic_scan(folder):
    path = Path(folder, "photoacoustic_two_discs.mat")
    data = gw.read(path, positions="ring:43.8mm", axes="sensors,time", sample_rate=50e6)
    return data.window(1050 / 50e6, 1800 / 50e6).without_offsets()


def two_discs(folder, stride, seed=0):
    data = photoacoustic_scan(folder).select(slice(None, None, stride))
    result = gw.fit(data, ["pulse", "pulse"], speed=1500, seed=seed)
    for reference in ((2.24, 0.37), (2.40, -4.25)):
        miss = min(math.dist(reference, (1e3 * source.center[:2]).tolist()) for source in result.sources)
        report(f"discs, {len(data.positions)} angles: from {reference} mm", f"{miss:.3f} mm", "within 0.25 mm")
    return result


def line_array(folder, seed=0):
    data = gw.read(Path(folder, "line_array.mat"), positions="line:0.03", axes="time,sensors")
    result = gw.fit(data.window(None, 99 / 11250), ["pulse"], delay=None, seed=seed)
    x, y, z = result.sources[0].center.tolist()
    report("line array: speed", f"{result.speed:.1f} ± {result.speed_stderr:.1f} m/s", "within 1% of 343.5")
    miss = math.dist((x, math.hypot(y, z)), (-0.57, 1.49))
    report("line array: from (-0.57, 1.49) m, along and off the line", f"{100 * miss:.1f} cm", "within 5 cm")
    return result


def whole_line_array(folder):
    data = gw.read(Path(folder, "line_array.mat"), positions="line:0.03", axes="time,sensors")
    result = gw.fit(data)
    cost = seconds(lambda: gw.fit(data), warm_up=False) / dense_seconds()
    report("whole line array, given its geometry: dense evaluations", f"{cost:.1f}", "under 30")
    report("whole line array: speed", f"{result.speed:.1f} ± {result.speed_stderr:.1f} m/s")
    for name, sensors in (("first", slice(50)), ("second", slice(50, None))):
        half = gw.fit(data.select(sensors))
        gap = abs(half.speed - result.speed) / half.speed_stderr
        report(
            f"its {name} half: speed",
            f"{half.speed:.1f} ± {half.speed_stderr:.1f} m/s",
            f"{gap:.1f} standard errors; under 3",
        )
    return result


def dechorate(folder):
    """The result, the distance from the stated position, and the largest error in standard errors."""
    file = np.load(Path(folder, "dechorate_room.npz"))
    times = np.arange(file["traces"].shape[1]) / file["sample_rate"]
    result = gw.fit(gw.SensorData.from_traces(file["positions"], times, file["traces"]), speed=345.844, delay=None)
    gaps = result.sources[0].center.numpy() - file["stated_center"]
    miss, score = np.linalg.norm(gaps), np.abs(gaps / result.sources[0].center_stderr.numpy()).max()
    report("dEchorate: from the stated position", f"{miss:.2f} m", "GCC-PHAT: 0.29 m")
    report("dEchorate: the same in standard errors", f"{score:.1f}", "under 3")
    return result, miss, score


def anechoic_sphere(folder, speed=None, seed=0):
    data = gw.read(Path(folder, "anechoic_sphere.mat"), positions="azimuth,colatitude,radius", coordinates="spherical")
    result = gw.fit(data.window(None, 139 / 44100), ["pulse"], speed=speed, delay=None, gains=True, seed=seed)
    center, error = result.sources[0].center, result.sources[0].center_stderr
    azimuth = math.degrees(math.atan2(center[1], center[0])) % 360
    report("sphere: azimuth", f"{azimuth:.2f}°", "within 1° of 180°")
    report("sphere: explained variance", f"{result.explained_variance:.1%}", "90% or more")
    report("sphere: range, 95% interval", f"{center.norm():.2f} ± {1.96 * error.norm():.2f} m", "the file says 4 m")
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    folder = parser.parse_args().folder
    for run in (
        lambda: two_discs(folder, 32),
        lambda: two_discs(folder, 1),
        lambda: line_array(folder),
        lambda: whole_line_array(folder),
        lambda: dechorate(folder)[0],
        lambda: anechoic_sphere(folder),
    ):
        print("".join(f"  warning: {warning}\n" for warning in run().warnings))


if __name__ == "__main__":
    main()
