"""Images of tissue and through real probes: python -m benchmarks.tissue PART

Times are CPU seconds, so run it on one thread. `series` and `wires` take the folder of the measured data.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.signal import find_peaks, hilbert

import gpytorch_wave as gw
from benchmarks import edge_phantoms
from benchmarks.common import peak_gib, report
from benchmarks.volume import described, flat_grid, from_archive, header, image, mouse_scan, row, share, timed
from benchmarks.volume_baselines import delay_and_sum, relative_error

MILLIMETRE = 1e-3


def series(args):
    data, response = mouse_scan(args.folder)
    points, shape = flat_grid((-0.0125, -0.0125), (0.0125, 0.0125), 1e-4)
    summed, unit = min(
        (timed(delay_and_sum, data.without_offsets(), 1468, points) for _ in range(3)), key=lambda one: one[1]
    )
    options = {"speed": 1468, "region": [(-0.0125, -0.0125, 0), (0.0125, 0.0125, 0)], "spacing": 1e-4}
    first, seconds = timed(gw.fit, data, ["volume"], prior="gaussian", response=response, **options)
    report("the mouse with bands: sums, seconds", f"{seconds / unit:.0f}, {seconds:.1f}", "50")
    report("peak memory", f"{peak_gib():.2f} GiB", "2")
    positions, times, traces = data.grid
    frames = [traces.roll(1, 0), 0.3 * traces + 0.5 * traces.roll(1, 0)]
    results = [timed(first.refit, gw.SensorData.from_traces(positions, times, frame)) for frame in frames]
    report("a further frame: sums, seconds", f"{results[1][1] / unit:.1f}, {results[1][1]:.1f}", "8")
    own, turned, mixed = (one.initial_position(points).mean for one in (first, results[0][0], results[1][0]))
    report(
        "a mix of two frames against the mix of their images",
        f"{relative_error(mixed, 0.3 * own + 0.5 * turned):.1%}",
        "2%",
    )
    draw({"delay-and-sum": summed, "Gaussian prior": own}, shape, args.figure)


def row_depths(picture, depths):
    """Those of the three strongest rows, at least 2 mm apart, from the envelope along the depth."""
    profile = np.abs(hilbert(picture, axis=1)).mean(0)
    peaks, found = find_peaks(profile, prominence=0, distance=round(2 * MILLIMETRE / (depths[1] - depths[0])))
    return np.sort(depths[peaks[np.argsort(-found["prominences"])[:3]]]) / MILLIMETRE


def wires(args):
    data, _ = from_archive(Path(args.folder, "wires.npz"))
    low, high = (-0.0256, 0.002), (0.0256, 0.03)
    points, shape = flat_grid(low, high, 5e-5)
    pictures = {"delay-and-sum": delay_and_sum(data.without_offsets(), 1480, points)}
    for response in (None, "auto"):
        result, seconds = timed(gw.fit, data, ["volume"], speed=1480, region=[(*low, 0), (*high, 0)], response=response)
        report(f"response {response}: prior and warnings; seconds", f"{described(result)[0]}; {seconds:.0f}")
        pictures[f"response {response}"] = result.initial_position(points).mean
    for name, picture in pictures.items():
        depths = row_depths(np.reshape(np.asarray(picture), shape), points[: shape[1], 1].numpy())
        report(f"{name}: depths of the rows, mm", f"{depths.round(2).tolist()}", "within 0.2 of each other")
    draw(pictures, shape, args.figure)


def bands(args):
    """Errors are not rescaled: a flat image's values are the phantom's own."""
    header("phantom", "seed", "error", "covered", "seconds", "prior")
    cases = {
        "textured, ring of 64": ("textured", {"count": 64}),
        "vessels, elements 1.5 mm wide": ("vessels", {"aperture": 1.5 * MILLIMETRE}),
        "vessels, 0.75 dB/(cm MHz^1.5)": ("vessels", {"absorption": (7.5e-8, 1.5)}),
    }
    for name, (kind, options) in cases.items():
        for seed in args.seeds:
            case = edge_phantoms.phantom(kind, seed, **options)
            result, seconds = timed(image, case)
            truth = case.truth.flatten()
            mean, stddev = result.initial_position(case.points)
            covered = share(((mean - truth).abs() < 1.96 * stddev)[truth > 0.01])
            row(name, seed, f"{relative_error(mean, truth):.3f}", covered, f"{seconds:.0f}", *described(result))


def draw(pictures, shape, path):
    sheet = Figure(figsize=(6 * len(pictures), 6 * shape[1] / shape[0] + 0.4), layout="constrained")
    for axes, (title, picture) in zip(sheet.subplots(1, len(pictures)), pictures.items(), strict=True):
        values = np.reshape(np.asarray(picture), shape).T
        axes.imshow(
            values, origin="lower", cmap="gray", vmin=np.quantile(values, 0.001), vmax=np.quantile(values, 0.999)
        )
        axes.set(title=title, xticks=[], yticks=[])
    sheet.savefig(path, dpi=90)


def main():
    parts = {part.__name__: part for part in (series, wires, bands)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--seeds", type=int, nargs="+", default=[7, 8])
    parser.add_argument("--figure", default="images.png")
    args = parser.parse_args()
    if args.part != "bands" and args.folder is None:
        parser.error(f"{args.part} needs the folder of the measured data")
    parts[args.part](args)


if __name__ == "__main__":
    main()
