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

from ..data.file_units import Unit
from ..fitting import FitResult
from ..scene.sources.volume import VolumeSource
from ._common import SYMBOLS, Truth, initial, to_numpy, unit_of

_VOXELS = 64
_PIXELS = 301
_MOST_SHOWN = 24  # images of a series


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

    Returns:
        The figure. It belongs to no window: call its `savefig`.

    Raises:
        ValueError: If the fit is no image, or the quantity is unknown.
    """
    source = image_source(result)
    if source is None:
        raise ValueError("the fit has no 'volume' source; plot_slices draws radial ones")
    if quantity not in SYMBOLS:
        raise ValueError(f"quantity must be 'position' or 'velocity'; got {quantity!r}")
    lines, points = source._grid(_counts(source.region))
    units = result._units
    lines = [line / units.length.size for line in lines]
    unit = _unit_of_the_image(result, quantity)
    shape = [len(line) for line in lines]
    mean, stddev = initial(result, quantity, points)
    volumes = {"true": truth[quantity](points)} if truth and quantity in truth else {}
    volumes["mean"] = mean
    volumes = {name: values / unit.size for name, values in volumes.items()}
    stddev = stddev / unit.size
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
            image = _draw(
                axes,
                f"{SYMBOLS[quantity]}, {name}",
                values.view(shape),
                lines,
                plane,
                peak,
                style,
                _names(source),
                units.length,
            )
        figure.colorbar(image, ax=list(row), label=unit.symbol)
    return figure


def draw_series(first: FitResult, images: np.ndarray, titles: list[str]) -> Figure:
    """Evenly chosen `images` (count, nx, ny, nz) of the first's region on one scale. Volumes are projected along z."""
    source = image_source(first)
    assert source is not None
    length = first._units.length
    unit = _unit_of_the_image(first, "position")
    lines = [line / length.size for line in source._grid(images.shape[1:])[0]]
    across, up = sorted(sorted(range(3), key=lambda axis: len(lines[axis]) == 1)[:2])
    chosen = np.unique(np.linspace(0, len(images) - 1, _MOST_SHOWN).round().astype(int))
    columns = math.ceil(math.sqrt(1.5 * len(chosen))) if len(chosen) > 3 else len(chosen)
    rows = math.ceil(len(chosen) / columns)
    figure = Figure(figsize=(2.8 * columns + 1, 2.8 * rows), layout="compressed")
    limit = float(np.abs(images).max()) / unit.size or 1.0
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    for place, index in enumerate(chosen):
        axes = figure.add_subplot(rows, columns, place + 1)
        volume = torch.from_numpy(images[index] / unit.size)
        image = _draw(axes, "", volume, lines, (across, up), None, style, _names(source), length)
        axes.set_title(f"index {titles[index]}", fontsize=10)
    figure.colorbar(image, ax=figure.axes, label=unit.symbol)
    return figure


def _names(source: VolumeSource) -> str:
    return "xyz" if source.axes is None else "abn"


def _unit_of_the_image(result: FitResult, quantity: str) -> Unit:
    """A flat image's values are integrals across it."""
    unit = unit_of(quantity, result._units)
    length = result._units.length
    flat_axes = getattr(result.posterior.maps[0].basis.innermost, "flat_axes", 0)
    symbol = (
        " × ".join([unit.symbol or "value", *[length.symbol or "length"] * flat_axes]) if flat_axes else unit.symbol
    )
    return Unit(symbol, unit.size * length.size**flat_axes)


def _counts(region: Tensor) -> list[int]:
    """The numbers of near-cubic voxels along each axis; one where the region is flat."""
    sides = (region[1] - region[0]).tolist()
    step = max(sides) / ((_VOXELS if min(sides) > 0 else _PIXELS) - 1)
    return [max(2, round(side / step) + 1) if side else 1 for side in sides]


def _draw(
    axes: Axes,
    title: str,
    volume: Tensor,
    lines: list[Tensor],
    plane: tuple[int, int],
    voxel: list[int] | None,
    style: dict[str, Any],
    names: str,
    length: Unit,
) -> AxesImage:
    """The slice through `voxel`, or without one the projection."""
    across, up = plane
    depth = 3 - across - up
    stack = volume.permute(depth, up, across)
    if voxel is None:
        picture = stack.gather(0, stack.abs().argmax(0, keepdim=True))[0]
        where = f"largest along {names[depth]}"
    else:
        picture = stack[voxel[depth]]
        where = f"{names[depth]} = {length.after(_coordinate(lines[depth], voxel[depth]))}"
    half = max(float(line[1] - line[0]) for line in lines if len(line) > 1) / 2
    left, right, bottom, top = (float(lines[axis][end]) for axis in plane for end in (0, -1))
    extent = left - half, right + half, bottom - half, top + half
    axes.set(xlabel=length.label(names[across]), ylabel=length.label(names[up]))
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
    """How well an image focuses at each speed of the scan, with the estimate and its 95% interval.

    Returns:
        The figure. It belongs to no window: call its `savefig`.

    Raises:
        ValueError: Unless the fit is an image whose speed was estimated.
    """
    if result.focus is None:
        raise ValueError("the fit has no focus curve: that needs a 'volume' source and a speed to estimate")
    speeds, scores = map(to_numpy, result.focus)
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    reach = 1.96 * result.speed_stderr
    axes.plot(speeds, scores, ".-", color="0.3", label="scan, on a coarse lattice")
    axes.axvline(result.speed, color="C3", lw=1, label=f"estimate, {result.speed:.6g} ± {result.speed_stderr:.2g}")
    axes.axvspan(max(result.speed - reach, speeds[0]), min(result.speed + reach, speeds[-1]), color="C3", alpha=0.2)
    axes.set(
        xlabel=f"speed {result._units.length.per(result._units.time).si}".strip(),
        ylabel="share of held-out traces explained",
    )
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def image_source(result: FitResult) -> VolumeSource | None:
    return next((source for source in result.sources if isinstance(source, VolumeSource)), None)
