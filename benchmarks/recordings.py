"""Blind fits of three public recordings: python -m benchmarks.recordings FOLDER

docs/benchmarks.md names their sources. The reference values come from simple fits, not from a survey.
"""

import argparse
import math
from pathlib import Path

import gpytorch_wave as gw
from benchmarks.common import report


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
        lambda: anechoic_sphere(folder),
    ):
        print("".join(f"  warning: {warning}\n" for warning in run().warnings))


if __name__ == "__main__":
    main()
