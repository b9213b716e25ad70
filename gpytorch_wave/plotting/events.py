"""Where and when the sources sounded, and the paths of those that move."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from torch import Tensor

from ..data import SensorData
from ..data.file_units import Units
from ..fitting import FitResult, Source
from ._common import to_numpy

_NUMBERED = 12  # sources


def plot_events(result: FitResult, data: SensorData) -> Figure:
    """A map from above, coloured by time, beside each coordinate over time with its 95% band.

    If no source's range is known, as from a compact array, the azimuth and the elevation take their place.

    Returns:
        The figure. It belongs to no window: call its `savefig`.

    Raises:
        ValueError: If the fit has no source.
    """
    if not result.sources:
        raise ValueError("the fit has no source to draw")
    return draw_events(result.sources, data.positions, data.units)


def is_range_open(source: Source, positions: Tensor) -> bool:
    ray = source.center - positions.mean(0).to(source.center)
    return bool((source.center_stderr * ray).norm() > ray @ ray / 3 and source.azimuth_stderr < 1)


def draw_events(sources: Sequence[Source], positions: Tensor, units: Units) -> Figure:
    by_angles = all(is_range_open(source, positions) for source in sources)
    labels = ["azimuth (°)", "elevation (°)"] if by_angles else [units.length.label(axis) for axis in "xyz"]
    figure = Figure(figsize=(11, 4.8), layout="constrained")
    grid = figure.add_gridspec(len(labels), 2)
    plan = figure.add_subplot(grid[:, 0])
    rows = [figure.add_subplot(grid[0, 1])]
    rows += [figure.add_subplot(grid[row, 1], sharex=rows[0]) for row in range(1, len(labels))]
    courses = [_course(source, positions, units, by_angles) for source in sources]
    colours = ScalarMappable(
        Normalize(min(one[0][0] for one in courses), max(one[0][-1] for one in courses)), "viridis"
    )
    for index, (source, (times, mean, stddev)) in enumerate(zip(sources, courses, strict=True)):
        if source.path is None:
            colour = colours.to_rgba(times.mean())
            across, up = 1.96 * stddev[0, :2]
            plan.errorbar(mean[0, 0], mean[0, 1], xerr=across, yerr=up, fmt="o", color=colour, ms=5, lw=0.8)
        else:
            plan.scatter(mean[:, 0], mean[:, 1], c=colours.to_rgba(times), s=8)
        if len(sources) <= _NUMBERED:
            plan.annotate(str(index), (mean[0, 0], mean[0, 1]), xytext=(5, 5), textcoords="offset points")
        for axes, middle, width in zip(rows, mean.T, 1.96 * stddev.T, strict=True):
            _draw_course(axes, times, middle, width, f"C{index % 10}" if len(sources) <= _NUMBERED else "C0", source)
    if not by_angles:
        plan.plot(*to_numpy(positions[:, :2] / units.length.size).T, "x", color="0.3", label="sensors")
        plan.set_aspect("equal", "datalim")
        plan.legend(loc="best")
    plan.set(xlabel=labels[0], ylabel=labels[1])
    figure.colorbar(colours, ax=plan, label=units.time.label("time"))
    for axes, label in zip(rows, labels, strict=True):
        axes.set_ylabel(label)
        axes.tick_params(labelbottom=axes is rows[-1])
    rows[-1].set_xlabel(units.time.label("time at the source"))
    return figure


def _course(source: Source, positions: Tensor, units: Units, by_angles: bool) -> tuple[np.ndarray, ...]:
    """Times (K,), and the coordinates with their errors at those, (K, 2 or 3), as they are shown."""
    if source.path is None:
        times = np.array(source.span)
        mean, stddev = (np.tile(to_numpy(one), (2, 1)) for one in (source.center, source.center_stderr))
    else:
        times, mean, stddev = (to_numpy(one) for one in (source.path.times, source.path.mean, source.path.stddev))
    if not by_angles:
        return times / units.time.size, mean / units.length.size, np.nan_to_num(stddev, posinf=0) / units.length.size
    x, y, z = (mean - to_numpy(positions.mean(0))).T
    angles = np.column_stack([np.unwrap(np.arctan2(y, x)), np.arctan2(z, np.hypot(x, y))])
    errors = np.minimum([source.azimuth_stderr, source.elevation_stderr], np.pi / 4)
    return times / units.time.size, np.degrees(angles), np.degrees(errors + 0 * angles)


def _draw_course(
    axes: Axes, times: np.ndarray, mean: np.ndarray, width: np.ndarray, colour: str, source: Source
) -> None:
    axes.fill_between(times, mean - width, mean + width, color=colour, alpha=0.3, lw=0)
    axes.plot(times, mean, color=colour, lw=1.2)
    if source.path is None:  # a click is too short to show as a line
        axes.errorbar(times[0], mean[0], width[0], fmt="o", color=colour, ms=3, lw=0.8)
