"""Time and memory against n: python -m benchmarks.scaling [--figure FILE] [--disk FOLDER]

Each measurement runs in a process of its own, so that its peak memory is its own.
"""

import argparse
import multiprocessing
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import gpytorch
import numpy as np
import torch
import torch.distributed as dist
from matplotlib.figure import Figure

import gpytorch_wave as gw
from benchmarks.common import dense_evaluation, dense_seconds, exact_data, peak_gib, report, seconds
from benchmarks.speed import evaluation
from gpytorch_wave.study.experiments import fixed_kernel

SAMPLES = 10_000
SHARD_ROWS = 10**7


def isolated(function, *arguments):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def rows_of(name, rows, seed=0):
    samples = min(SAMPLES, rows // 100)
    return exact_data(name, rows // samples, samples, seed)


def in_memory(rows):
    return seconds(evaluation("ring", rows_of("ring", rows))), peak_gib()


def dense(rows):
    data = exact_data("ring", rows // 75)
    return seconds(lambda: dense_evaluation("ring", data), 1), peak_gib()


def blind_fit(name, rows):
    data, start = rows_of(name, rows), time.perf_counter()
    result = gw.fit(data, ["position", "velocity"][: 1 + (name == "mix")], progress=False)
    return time.perf_counter() - start, peak_gib(), result.speed


def sum_of_scaled(rows):
    import botorch  # noqa: F401  (it changes GPyTorch's solver settings)

    data = rows_of("mix", rows)
    first, second = (gpytorch.kernels.ScaleKernel(kernel).double() for kernel in fixed_kernel("mix").kernels)
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.full_like(data.values, 0.0081))
    model = gw.models.ExactWaveGP(data.inputs, data.values, likelihood, first + second)
    gw.train_adam(model, steps=1, progress=False)
    with torch.no_grad():
        assert model(data.inputs[:20000]).variance.isfinite().all()
    return peak_gib()


def write_shard(path, seed):
    data = rows_of("ring", SHARD_ROWS, seed)
    np.save(path, torch.cat([data.inputs, data.values[:, None]], dim=1).float().numpy())


def streamed(paths, distributed=False):
    model, stream = gw.models.StreamingWaveGP(fixed_kernel("ring"), noise=0.45), gw.SensorStream(paths)
    model.log_marginal_likelihood(gw.SensorData(*stream[:1000]), distributed).backward()
    return seconds(lambda: model.log_marginal_likelihood(stream, distributed).backward(), 1, False), peak_gib()


def on_rank(rank, paths, store):
    """Rank 0 alone on all shards, then both ranks on one each. They take turns, as the machine's speed drifts."""
    torch.set_num_threads(1)
    dist.init_process_group("gloo", init_method=store.as_uri(), rank=rank, world_size=2)
    ratios = []
    for _ in range(5):
        alone = streamed(paths)[0] if rank == 0 else 0
        dist.barrier()
        ratios.append(alone / streamed(paths[rank::2], distributed=True)[0])
    dist.destroy_process_group()
    return statistics.median(ratios)


def two_ranks_against_one(paths):
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        runs = [pool.submit(on_rank, rank, paths, paths[0].parent / "store") for rank in range(2)]
        return max(run.result() for run in runs)


def draw(curves, path):
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for column, (axes, label) in enumerate(zip(figure.subplots(1, 2), ("seconds", "peak memory, GiB"), strict=True)):
        for name, curve in curves.items():
            axes.loglog(list(curve), [point[column] for point in curve.values()], "o-", label=name)
        axes.set(xlabel="rows", ylabel=label)
        axes.grid(alpha=0.3)
    axes.legend()
    figure.suptitle("One likelihood and gradient, one source")
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path)
    parser.add_argument("--disk", type=Path, help="where to put 2 GB of temporary shards")
    args = parser.parse_args()
    unit = isolated(dense_seconds)
    report("dense, one source, 2250 rows", f"{unit:.2f} s")
    curves = {"dense formula": {rows: isolated(dense, rows) for rows in (750, 1500, 2250, 4500)}}
    curves["in memory"] = {10**power: isolated(in_memory, 10**power) for power in range(3, 8)}
    report("likelihood and gradient, 10^7 rows", f"{curves['in memory'][10**7][0] / unit:.2f} dense", "at most 0.2")
    for name, target in (("ring", 5), ("mix", 10)):
        elapsed, memory, speed = isolated(blind_fit, name, 10**7)
        value = f"{elapsed / unit:.1f} dense, {memory:.2f} GiB"
        report(f"blind fit of 10^7 rows, {name} (speed {speed:.5f})", value, f"at most {target}, and 1.5 GiB")
    report("sum of scaled kernels under BoTorch, 200000 rows", f"{isolated(sum_of_scaled, 200_000):.2f} GiB", "under 2")
    with tempfile.TemporaryDirectory(dir=args.disk) as name:
        paths = [Path(name, f"{seed}.npy").resolve() for seed in range(10)]
        for seed, path in enumerate(paths):
            isolated(write_shard, path, seed)
        disk = curves["from disk"] = {count * SHARD_ROWS: isolated(streamed, paths[:count]) for count in (1, 3, 10)}
        report("10^8 rows from disk", f"{disk[10**8][0] / unit:.1f} dense, {disk[10**8][1]:.2f} GiB", "under 1.5 GiB")
        report("  against 10^7", f"{disk[10**8][0] / disk[10**7][0]:.1f} times", "linear")
        gain = two_ranks_against_one(paths[:2])
        report("two one-thread ranks against one, 2×10^7 rows", f"{gain:.2f} times faster", "1.7 or more")
    if args.figure:
        draw(curves, args.figure)


if __name__ == "__main__":
    main()
