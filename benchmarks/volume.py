"""Imaging against non-negative total variation: python -m benchmarks.volume PART

Times are CPU seconds, so run it on one thread. `scans` takes the folder of the outside data; docs/imaging.md names
their sources.
"""

import argparse
import statistics
import time
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.ndimage import maximum_filter

import gpytorch_wave as gw
from benchmarks import edge_phantoms, volume_phantoms
from benchmarks.common import dense_evaluation, exact_data, peak_gib, report
from benchmarks.recordings import photoacoustic_scan
from benchmarks.volume_baselines import TotalVariation, best_scale, delay_and_sum, relative_error
from gpytorch_wave.operators.bases.response import through_response


def timed(function, *args, **kwargs):
    start = time.process_time()
    return function(*args, **kwargs), time.process_time() - start


def header(*names):
    print(f"| {' | '.join(names)} |\n" + "|---" * len(names) + "|")


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def image(case, **options):
    options = {"speed": edge_phantoms.SPEED, "region": case.region, "nonnegative": True, **case.options, **options}
    return gw.fit(case.data, ["volume"], **options)


def total_variation(case):
    return TotalVariation(case.data, edge_phantoms.SPEED, case.points, case.truth.shape, case.pixel, **case.options)


def quality(result, points, truth, is_scaled=True):
    """The mean, whether the 95% band holds the truth at each point, and the norm of the deviation over the error's."""
    mean, stddev = result.initial_position(points)
    scale = best_scale(mean, truth) if is_scaled else 1
    error = scale * mean - truth
    return scale * mean, error.abs() <= 1.96 * scale * stddev, float(scale * stddev.norm() / error.norm())


def share(chosen):
    return f"{chosen.double().mean():.0%}" if len(chosen) else ""


def described(result):
    return [" ".join([result.sources[0].prior, *(warning.code for warning in result.warnings)])]


def edges(args):
    header(
        "kind",
        "seed",
        "error",
        "NN-TV",
        "ratio",
        "covered",
        "faint parts",
        "band norm",
        "5% disc",
        "time ratio",
        "prior",
    )
    ratios = []
    for kind in args.kinds:
        for seed in args.seeds:
            case = edge_phantoms.phantom(kind, seed)
            result, own = timed(image, case, nonnegative=not args.signed)
            rival, other = timed(total_variation, case)
            truth, rival = case.truth.flatten(), rival.image.flatten().double()
            mean, is_covered, norm = quality(result, case.points, truth)
            errors = relative_error(mean, truth), relative_error(rival * best_scale(rival, truth), truth)
            ratios.append(errors[0] / errors[1])
            bands = share(is_covered[truth > 0.01]), share(is_covered[(truth > 0.01) & (truth < 0.11)]), f"{norm:.1f}"
            disc = f"{mean[(truth - 0.05).abs() < 1e-9].mean():.3f}" if kind.startswith("faint") else ""
            row(
                kind,
                seed,
                *(f"{one:.3f}" for one in errors),
                f"{ratios[-1]:.2f}",
                *bands,
                disc,
                f"{own / other:.1f}",
                *described(result),
            )
    report("error over NN-TV's: median, worst", f"{statistics.median(ratios):.2f}, {max(ratios):.2f}", "0.8, 1.0")


def speed(args):
    header("kind", "seed", "the speed's error", "standard error", "time ratio")
    for kind in args.kinds:
        for seed in args.seeds:
            case = edge_phantoms.phantom(kind, seed)
            (result, own), (_, other) = timed(image, case, speed=None), timed(total_variation, case)
            miss, error = result.speed / edge_phantoms.SPEED - 1, result.speed_stderr / edge_phantoms.SPEED
            row(kind, seed, f"{miss:+.3%}", f"{error:.3%}", f"{own / other:.1f}")


def smooth(args):
    """The traces are exact solutions, and errors are not rescaled."""
    header("phantom", "array", "error", "covered", "band norm")
    points, seed = volume_phantoms.voxels(40), 1
    for name, phantom in volume_phantoms.PHANTOMS.items():
        truth = volume_phantoms.truth(sources := phantom(seed), points)
        for array, count in {"sphere": 32, "hemisphere": 32, "plane": 36}.items():
            data = volume_phantoms.record(sources, volume_phantoms.array(array, count), seed=seed)
            result = gw.fit(data, ["volume"], speed=volume_phantoms.SPEED, region=volume_phantoms.REGION)
            mean, is_covered, norm = quality(result, points, truth, is_scaled=False)
            covered = share(is_covered[truth > 0.05 * truth.max()])
            row(name, array, f"{relative_error(mean, truth):.3f}", covered, f"{norm:.1f}")


def scale(args):
    random, half, count = np.random.default_rng(args.seeds[0]), 3.2e-3, 128
    shape, line = edge_phantoms.filled(random, 3), (2 * np.arange(count) + 1) / count - 1
    fine = np.stack(np.meshgrid(line, line, line, indexing="ij"), -1).reshape(-1, 3)
    values, positions = shape(fine), 0.01 * volume_phantoms.array("sphere", 256).numpy()
    times = np.linspace(2.5e-6, 1.1e-5, 500)
    clean = edge_phantoms.traces(half * fine, values * (2 * half / count) ** 3, positions, times, 6e-5, 3)
    data = gw.SensorData.from_traces(positions, times, clean + 0.02 * clean.max() * random.normal(size=clean.shape))
    region = [(-half,) * 3, (half,) * 3]
    result, own = timed(gw.fit, data, ["volume"], speed=edge_phantoms.SPEED, region=region, spacing=2 * half / 63)
    report("64³ blobs, 256 sensors × 500 samples: peak memory", f"{peak_gib():.2f} GiB", "under 6 GiB")
    rows = exact_data("ring")
    dense = min(timed(dense_evaluation, "ring", rows)[1] for _ in range(2))
    report("time, in dense evaluations", f"{own / dense:.0f}", "under 60")
    truth = torch.tensor(values.reshape((count // 2, 2) * 3).mean((1, 3, 5))).flatten()
    mean, is_covered, _ = quality(result, 2 * half * volume_phantoms.voxels(64), truth, is_scaled=False)
    report("relative error, coverage", f"{relative_error(mean, truth):.3f}, {share(is_covered[truth > 0.01])}")


def flat_grid(low, high, pixel):
    lines = [torch.arange(a + pixel / 2, b, pixel, dtype=torch.float64) for a, b in zip(low, high, strict=True)]
    return torch.cartesian_prod(*lines, lines[0].new_zeros(1)), [len(line) for line in lines]


def held_out(name, full, stride, speed, low, high, response=None):
    """Image from every `stride`-th sensor, and predict those halfway between. Returns the pictures."""
    few, others = (full.select(slice(start, None, stride)) for start in (0, stride // 2))
    points, shape = flat_grid(low, high, 1e-4)
    rival = TotalVariation(few, speed, points, shape, 1e-4, response=response)
    report(f"{name}: held-out error of NN-TV", f"{relative_error(rival.predict(others), others.values):.3f}")
    pictures = {"delay-and-sum": delay_and_sum(few, speed, points), "NN-TV": rival.image}
    for label, choice in ({"response given": response} if response else {"no response": None, "auto": "auto"}).items():
        result = gw.fit(few, ["volume"], speed=speed, region=[(*low, 0), (*high, 0)], response=choice)
        maps = [through_response(one, result.response) for one in result.posterior.maps]
        predicted = gw.models.WaveSamples(maps, result.posterior.mean)(others.inputs)[0]
        (codes,) = described(result)
        report(f"{name}: held-out error, {label}", f"{relative_error(predicted, others.values):.3f}", codes)
        pictures[label] = result.initial_position(points).mean
    return {f"{name}: {label}": np.reshape(np.asarray(one), shape) for label, one in pictures.items()}


def from_archive(path):
    arrays = np.load(path)
    times = arrays["times"] if "times" in arrays else np.arange(arrays["traces"].shape[1]) / arrays["sample_rate"]
    return gw.SensorData.from_traces(arrays["positions"].astype(float), times, arrays["traces"].astype(float)), arrays


def mouse_scan(folder):
    """The raw traces, and the scanner's impulse response."""
    data, arrays = from_archive(Path(folder, "msot_mouse.npz"))
    return data, (np.arange(-40, 41) / arrays["sample_rate"], arrays["impulse_response"][975:1056].astype(float))


def three_points(folder, **options):
    """How many millimetres the farthest of the three brightest spots is from its place."""
    data, _ = from_archive(Path(folder, "kwave_three_points.npz"))
    result = gw.fit(
        data, ["volume"], speed=1500, dimensions=2, region=[(-0.012, -0.012, 0), (0.012, 0.012, 0)], **options
    )
    points, shape = flat_grid((-0.01, -0.002), (0.01, 0.002), 2e-5)
    mean = result.initial_position(points).mean
    peaks = mean * (mean == torch.from_numpy(maximum_filter(mean.view(shape).numpy(), 101)).flatten())
    found = points[peaks.topk(3).indices, :2] * 1e3
    return float(torch.cdist(found.new_tensor([[-7.9, -0.4], [0.1, -0.4], [8.1, -0.4]]), found).amin(1).max())


def scans(args):
    report("k-Wave's three points: the largest miss", f"{three_points(args.folder):.2f} mm", "within 0.2 mm")
    folder = Path(args.folder, "measured")
    pictures = held_out("discs", photoacoustic_scan(folder), 16, 1500, (-0.006, -0.01), (0.01, 0.006))
    mouse, response = mouse_scan(folder)
    mouse = mouse.window(1.5e-5, 3.9e-5).without_offsets()
    pictures |= held_out("mouse", mouse, 4, 1468, (-0.0125, -0.0125), (0.0125, 0.0125), response)
    sheet = Figure(figsize=(18, 9.5), layout="constrained")
    for place, (title, picture) in enumerate(pictures.items(), 1):
        axes = sheet.add_subplot(2, 4, place)
        axes.imshow(picture.T, origin="lower", cmap="gray", vmax=np.quantile(picture, 0.999))
        axes.set(title=title, xticks=[], yticks=[])
    sheet.savefig(args.figure)


def figure(args):
    """The picture in the manual."""
    kinds, sheet = ("vessels", "band_pass", "linear_array"), Figure(figsize=(10.5, 7.4), layout="constrained")
    for kind, line in zip(kinds, sheet.subplots(3, 4), strict=True):
        case = edge_phantoms.phantom(kind, args.seeds[0])
        mean, stddev = image(case).initial_position(case.points)
        truth, rival = case.truth.flatten(), total_variation(case).image.flatten().double()
        own = best_scale(mean, truth)
        pictures = {"truth": truth, "NN-TV": rival * best_scale(rival, truth), "mean": own * mean}
        for axes, (name, values) in zip(line, (pictures | {"standard deviation": own * stddev}).items(), strict=True):
            shown = axes.imshow(values.view(case.truth.shape).T, origin="lower", vmin=0, vmax=1, cmap="magma")
            axes.set(title=name if kind == kinds[0] else "", xticks=[], yticks=[])
        line[0].set_ylabel(kind.replace("_", " "))
    sheet.colorbar(shown, ax=sheet.axes, shrink=0.5)
    sheet.savefig(args.figure, dpi=90)


def main():
    parts = {part.__name__: part for part in (edges, speed, smooth, scale, scans, figure)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("folder", nargs="?", help="the outside data, for scans")
    parser.add_argument("--seeds", type=int, nargs="+", default=[7, 8, 9], help="shape the phantoms and the noise")
    parser.add_argument("--kinds", nargs="+", choices=edge_phantoms.KINDS, default=edge_phantoms.KINDS)
    parser.add_argument("--signed", action="store_true", help="for edges: fit without nonnegative=True")
    parser.add_argument("--figure", default="images.png", help="where scans and figure draw")
    args = parser.parse_args()
    if args.part == "scans" and args.folder is None:
        parser.error("scans needs the folder of the outside data")
    parts[args.part](args)


if __name__ == "__main__":
    main()
