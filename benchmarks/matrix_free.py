"""One matrix-free product with its gradient: python -m benchmarks.matrix_free [--rows N] [--kernel stationary]"""

import argparse
import time

import torch

from benchmarks.common import exact_data, peak_gib, report
from gpytorch_wave import kernels
from tests.references import matern_base, radial_kernel

KERNELS = {
    "radial": lambda: radial_kernel("position", center=(0.5, 0.5, 0.5), lengthscale=0.03),
    "stationary": lambda: kernels.StationaryPositionKernel(matern_base(0.1), speed=0.5),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50000, help="rounded down to 100 sensors' traces")
    parser.add_argument("--kernel", choices=KERNELS, default="radial")
    options = parser.parse_args()
    data, kernel = exact_data("ring", sensors=100, samples=options.rows // 100), KERNELS[options.kernel]()
    x, vector = data.inputs, data.values.unsqueeze(-1)

    before, start = peak_gib(), time.perf_counter()
    product = kernels.MatrixFreeKernel(kernel)(x) @ vector
    (vector * product).sum().backward()
    elapsed, peak = time.perf_counter() - start, peak_gib()

    with torch.no_grad():
        probes = torch.linspace(0, len(x) - 1, 37).long()
        expected = kernel(x[probes], x).to_dense() @ vector
        gap = (product[probes] - expected).abs().max() / expected.abs().max()
    report(f"{options.kernel} kernel: product and gradient, {len(x)} rows", f"{elapsed:.1f} s")
    report("  rows inside the support", f"{kernel.in_support(x).double().mean():.0%}")
    report("  peak memory", f"{peak:.2f} GiB", "under 2")
    report("  of which before the product", f"{before:.2f} GiB")
    report("  one dense matrix would take", f"{8 * len(x) ** 2 / 2**30:.2f} GiB")
    report("  37 entries against the dense rows, relative gap", f"{gap:.1e}")


if __name__ == "__main__":
    main()
