"""Figures of an image."""

import math
from itertools import combinations
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from torch import Tensor

from ..fitting import FitResult
from ..scene.sources.volume import VolumeSource
from ._common import SYMBOLS, Truth, initial, to_numpy

_VOXELS = 64
_PIXELS = 301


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
    lines = _grid_lines(source.region)
    points = torch.cartesian_prod(*lines)
    shape = [len(line) for line in lines]
    mean, stddev = initial(result, quantity, points)
    volumes = {"true": truth[quantity](points)} if truth and quantity in truth else {}
    volumes["mean"] = mean
    limit = max(float(values.abs().max()) for values in volumes.values()) or 1.0
    volumes["standard deviation"] = stddev
    peak = None if projection else [int(index) for index in np.unravel_index(int(mean.abs().argmax()), shape)]

    wide = [axis for axis in range(3) if shape[axis] > 1]
    planes = list(combinations(wide, 2)) or [(wide[0], (wide[0] + 1) % 3)]
    size = (5 * len(volumes), 4.2) if len(planes) == 1 else (11, 3.2 * len(volumes))
    figure = Figure(figsize=size, layout="compressed")
    grid = figure.subplots(1, len(volumes))[:, None] if len(planes) == 1 else figure.subplots(len(volumes), 3)
    for row, (name, values) in zip(grid, volumes.items(), strict=True):
        style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "aspect": "equal" if len(wide) > 1 else "auto"}
        if values is stddev:
            style |= {"cmap": "viridis", "vmin": 0, "vmax": float(stddev.max()) or 1.0}
        for axes, plane in zip(row, planes, strict=True):
            image = _draw(axes, f"{SYMBOLS[quantity]}, {name}", values.view(shape), lines, plane, peak, style)
        figure.colorbar(image, ax=list(row))
    return figure


def _grid_lines(region: Tensor) -> list[Tensor]:
    """The coordinates of near-cubic voxels along each axis; one alone where the region is flat."""
    sides = (region[1] - region[0]).tolist()
    step = max(sides) / ((_VOXELS if min(sides) > 0 else _PIXELS) - 1)
    counts = [max(2, round(side / step) + 1) if side else 1 for side in sides]
    return [
        torch.linspace(low, high, count, dtype=region.dtype, device=region.device)
        for (low, high), count in zip(region.T.tolist(), counts, strict=True)
    ]


def _draw(
    axes: Axes,
    title: str,
    volume: Tensor,
    lines: list[Tensor],
    plane: tuple[int, int],
    voxel: list[int] | None,
    style: dict[str, Any],
) -> AxesImage:
    """The slice through `voxel`, or without one the projection."""
    across, up = plane
    depth = 3 - across - up
    stack = volume.permute(depth, up, across)
    if voxel is None:
        picture = stack.gather(0, stack.abs().argmax(0, keepdim=True))[0]
        where = f"largest along {'xyz'[depth]}"
    else:
        picture = stack[voxel[depth]]
        where = f"{'xyz'[depth]} = {_coordinate(lines[depth], voxel[depth])}"
    half = max(float(line[1] - line[0]) for line in lines if len(line) > 1) / 2
    left, right, bottom, top = (float(lines[axis][end]) for axis in plane for end in (0, -1))
    extent = left - half, right + half, bottom - half, top + half
    axes.set(xlabel="xyz"[across], ylabel="xyz"[up])
    axes.set_title(f"{title}, {where}", fontsize=10)
    axes.locator_params(nbins=4)
    return axes.imshow(to_numpy(picture), origin="lower", extent=extent, **style)


def _coordinate(line: Tensor, index: int) -> str:
    """With the digits that tell it from its neighbours, however far the origin is."""
    value = float(line[index])
    if len(line) == 1:
        return f"{value:.7g}"
    decimals = -math.floor(math.log10(float(line[-1] - line[0]) / len(line)))
    return f"{round(value, decimals) + 0.0:.12g}"  # never -0


def plot_focus(result: FitResult) -> Figure:
    """How well an image focuses at each speed of the scan, with the estimate and its 95% interval."""
    if result.focus is None:
        raise ValueError("the fit has no focus curve: that needs a 'volume' source and a speed to estimate")
    speeds, scores = map(to_numpy, result.focus)
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    reach = 1.96 * result.speed_stderr
    axes.plot(speeds, scores, ".-", color="0.3", label="scan, on a coarse lattice")
    axes.axvline(result.speed, color="C3", lw=1, label=f"estimate, {result.speed:.6g} ± {result.speed_stderr:.2g}")
    axes.axvspan(max(result.speed - reach, speeds[0]), min(result.speed + reach, speeds[-1]), color="C3", alpha=0.2)
    axes.set(xlabel="speed", ylabel="share of held-out traces explained")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def image_source(result: FitResult) -> VolumeSource | None:
    return next((source for source in result.sources if isinstance(source, VolumeSource)), None)
