"""Figures of an image."""

from itertools import combinations

import torch
from matplotlib.figure import Figure

from ..fitting import FitResult
from ..scene.kinds.volume import VolumeSource
from ._common import SYMBOLS, Truth, initial, to_numpy

_VOXELS, _PIXELS = 64, 301


def plot_volume(
    result: FitResult, truth: Truth | None = None, *, projection: bool = False, quantity: str = "position"
) -> Figure:
    """The image and its standard deviation, in three orthogonal slices through its strongest voxel.

    A flat region has one slice.

    Args:
        result: A fit of a "volume" source.
        truth: A function of points (p, 3) under the key `quantity`, to show beside it.
        projection: Whether to show the value of largest magnitude along each axis instead of a slice.
        quantity: "position" for u0, or "velocity" for v0.
    """
    source = image_source(result)
    if source is None:
        raise ValueError("the fit has no 'volume' source; plot_slices draws radial ones")
    if quantity not in SYMBOLS:
        raise ValueError(f"quantity must be 'position' or 'velocity'; got {quantity!r}")
    low, high = source.region
    wide = [axis for axis in range(3) if high[axis] > low[axis]]
    step = float((high - low).max()) / ((_VOXELS if len(wide) == 3 else _PIXELS) - 1)
    lines = [
        torch.linspace(a, b, 1 if a == b else max(2, round((b - a) / step) + 1), dtype=low.dtype, device=low.device)
        for a, b in zip(low.tolist(), high.tolist(), strict=True)
    ]
    points, shape = torch.cartesian_prod(*lines), [len(line) for line in lines]
    mean, stddev = initial(result, quantity, points)
    volumes = {**({"true": truth[quantity](points)} if truth and quantity in truth else {}), "mean": mean}
    limit = max(float(values.abs().max()) for values in volumes.values()) or 1.0
    volumes["standard deviation"] = stddev
    peak = [int(index) for index in torch.unravel_index(mean.abs().argmax(), shape)]

    planes = list(combinations(wide, 2)) or [(wide[0], (wide[0] + 1) % 3)]
    size = (3.6 * len(volumes), 3.2) if len(planes) == 1 else (10, 2.9 * len(volumes))
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(1, len(volumes))[:, None] if len(planes) == 1 else figure.subplots(len(volumes), 3)
    for row, (name, values) in zip(grid, volumes.items(), strict=True):
        colors = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
        if values is stddev:
            colors = {"cmap": "viridis", "vmin": 0, "vmax": float(stddev.max()) or 1.0}
        for axes, (across, up) in zip(row, planes, strict=True):
            depth = 3 - across - up
            stack = values.view(shape).permute(depth, up, across)
            picture = stack.gather(0, stack.abs().argmax(0, keepdim=True))[0] if projection else stack[peak[depth]]
            extent = [float(end) for axis in (across, up) for end in (low[axis] - step / 2, high[axis] + step / 2)]
            image = axes.imshow(to_numpy(picture), origin="lower", extent=extent, **colors)
            where = "largest along {}" if projection else f"{{}} = {float(lines[depth][peak[depth]]):.3g}"
            axes.set(xlabel="xyz"[across], ylabel="xyz"[up], aspect="equal" if len(wide) > 1 else "auto")
            axes.set_title(f"{SYMBOLS[quantity]}, {name}, {where.format('xyz'[depth])}", fontsize=10)
            axes.locator_params(nbins=4)
        figure.colorbar(image, ax=list(row))
    return figure


def plot_focus(result: FitResult) -> Figure:
    """How well an image focuses at each speed of the scan, with the estimate and its 95% interval."""
    if result.focus is None:
        raise ValueError("the fit has no focus curve: that needs a 'volume' source and a speed to estimate")
    speeds, scores = map(to_numpy, result.focus)
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes, reach = figure.subplots(), 1.96 * result.speed_stderr
    axes.plot(speeds, scores, ".-", color="0.3", label="coarse image")
    axes.axvline(result.speed, color="C3", lw=1, label=f"estimate, {result.speed:.5g} ± {result.speed_stderr:.2g}")
    axes.axvspan(max(result.speed - reach, speeds[0]), min(result.speed + reach, speeds[-1]), color="C3", alpha=0.2)
    axes.set(xlabel="speed", ylabel="share of held-out traces explained")
    axes.legend(frameon=False)
    return figure


def image_source(result: FitResult) -> VolumeSource | None:
    return next((source for source in result.sources if isinstance(source, VolumeSource)), None)
