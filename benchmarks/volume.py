"""Imaging against back-projection and Tikhonov: python -m benchmarks.volume accuracy | speed | scale | scan FOLDER"""

import argparse
from unittest import mock

import torch

import gpytorch_wave as gw
from benchmarks.common import dense_seconds, peak_gib, report, seconds
from benchmarks.recordings import photoacoustic_scan
from benchmarks.volume_baselines import back_project, best_back_projection, best_tikhonov, relative_error, scaled_error
from benchmarks.volume_phantoms import PHANTOMS, REGION, SPEED, array, record, truth, tubes, voxels
from gpytorch_wave.operators.blob_traces import BlobTraces

ARRAYS = {"sphere": 32, "hemisphere": 32, "plane": 36}


def quality(result, points, true):
    """The relative error, and how often the 95% band holds the truth where that is over 5% of its peak."""
    mean, stddev = result.initial_position(points)
    is_covered = (mean - true).abs() <= 1.96 * stddev
    return relative_error(mean, true), float(is_covered[true > 0.05 * true.max()].double().mean())


def accuracy(args):
    points = voxels(40)
    print("| phantom | array | error | back-projection | Tikhonov | coverage | spacing |\n" + "|---" * 7 + "|")
    for phantom in args.phantoms:
        sources = PHANTOMS[phantom](args.seed)
        true = truth(sources, points)
        for name, count in ARRAYS.items():
            positions, normals = array(name, count)
            data = record(sources, positions, seed=args.seed)
            result = gw.fit(data, ["volume"], speed=SPEED, region=REGION)
            error, coverage = quality(result, points, true)
            projected = best_back_projection(data, normals, SPEED, points, true)
            ridge = best_tikhonov(data, REGION, SPEED, points[:, 0].unique(), true)
            cells = (
                f"{error:.3f} | {projected:.3f} | {ridge:.3f} | {coverage:.0%} | 1/{1 / result.sources[0].spacing:.0f}"
            )
            print(f"| {phantom} | {name} | {cells} |", flush=True)


def speed(args):
    for phantom, name in zip(PHANTOMS, ("plane", "hemisphere", "sphere"), strict=True):
        data = record(PHANTOMS[phantom](args.seed), array(name, ARRAYS[name])[0], seed=args.seed)
        result = gw.fit(data, ["volume"], region=REGION)
        miss = f"{result.speed / SPEED - 1:+.3%} ± {result.speed_stderr / SPEED:.3%}"
        report(f"{phantom}, {name}: the speed's error", miss, "within 0.5%")


def scale(args):
    sources, results, pairs = tubes(args.seed, radius=0.07), [], []
    data, forward = record(sources, array("sphere", 256)[0], samples=500, seed=args.seed), BlobTraces.forward

    def counted(operator, table, heights):
        pairs.append(len(heights))
        return forward(operator, table, heights)

    def run():
        with mock.patch.object(BlobTraces, "forward", counted):
            results.append(gw.fit(data, ["volume"], speed=SPEED, region=REGION, spacing=1 / 63))

    elapsed = run() if args.untimed else seconds(run, repeats=1, warm_up=False)
    points = voxels(64)
    error, coverage = quality(results[0], points, truth(sources, points))
    report("64³ blobs, 256 sensors × 500 samples: peak memory", f"{peak_gib():.2f} GiB", "under 4 GiB")
    report("blobs at most, and in the end", f"{max(pairs)}, {len(results[0].posterior.mean)}")
    report("products, and their worth in products with all blobs", f"{len(pairs)}, {sum(pairs) / 64**3:.0f}")
    report("relative error, coverage", f"{error:.3f}, {coverage:.0%}")
    if elapsed is not None:
        report("time, in dense evaluations", f"{elapsed / dense_seconds():.0f}", "under 200")


def scan(args):
    full = photoacoustic_scan(args.folder)
    few = full.select(slice(None, None, 16))
    result = gw.fit(few, ["volume"], speed=1500, region=((-0.009, -0.011, 0), (0.012, 0.009, 0)), spacing=1.5e-4)
    line = torch.linspace(-0.006, 0.006, 201).double()
    points = torch.cartesian_prod(line + 0.002, line - 0.002, line.new_zeros(1))
    image = result.initial_position(points).mean
    report("explained variance, spacing", f"{result.explained_variance:.0%}, {1e3 * result.sources[0].spacing:.3f} mm")
    for smoothing in (0, 2, 5):
        reference, sparse = (back_project(one, -one.positions, 1500, points, smoothing) for one in (full, few))
        target = f"under {scaled_error(sparse, reference):.3f}, from 32 angles"
        report(f"from 512 angles smoothed by {smoothing} samples", f"{scaled_error(image, reference):.3f}", target)


def main():
    parts = {part.__name__: part for part in (accuracy, speed, scale, scan)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("folder", nargs="?", help="the measured recordings, for scan")
    parser.add_argument("--seed", type=int, default=1, help="shapes the phantoms and the noise")
    parser.add_argument("--phantoms", nargs="+", choices=PHANTOMS, default=list(PHANTOMS), help="for accuracy")
    parser.add_argument("--untimed", action="store_true", help="only count products, for scale")
    args = parser.parse_args()
    if args.part == "scan" and args.folder is None:
        parser.error("scan needs the folder of measured recordings")
    parts[args.part](args)


if __name__ == "__main__":
    main()
