"""What the figures share."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from ..data.file_units import Unit, Units
from ..data.writers import atomic_path
from ..fitting import FitResult, Source
from ..models import Estimate
from ..scene.background.lines import without_lines
from ..scene.traces import Traces

Truth = Mapping[str, Callable[[Tensor], Tensor]]
"""The true initial conditions, as functions of points, under the keys "position" and "velocity"."""

SYMBOLS = {"position": "u₀", "velocity": "v₀"}


def views(result: FitResult) -> list[tuple[int, Source, str]]:
    """Each source, with its number, once for each initial condition that it has."""
    if not result.sources:
        raise ValueError("the fit has no source to draw")
    if not any(source._fields for source in result.sources):
        raise ValueError("these sources sound throughout, so they have no initial conditions to draw")
    return [(index, source, quantity) for index, source in enumerate(result.sources) for quantity in source._fields]


def initial(result: FitResult, quantity: str, points: Tensor) -> Estimate:
    return (result.initial_position if quantity == "position" else result.initial_velocity)(points)


def unit_of(quantity: str, units: Units) -> Unit:
    """That of u0 or v0. Values without a unit still change by the second."""
    if quantity == "position":
        return units.value
    return (units.value if units.value.symbol else Unit("1", 1.0, "1")).per(units.time)


def plane_at(axis: int, place: float, width: float, length: Unit) -> str:
    """Such as `z = 12.5 mm`, to a thousandth of the picture's `width`."""
    decimals = max(3 - math.ceil(math.log10(width / length.size)), 0)
    return length.after(f"{'xyz'[axis]} = {place / length.size:z.{decimals}f}")


def without_hum(result: FitResult, traces: Traces) -> Traces:
    """Less offsets, and lines at the frequencies of the fit's background. They are measured afresh, as mains drift."""
    if result._hum is None:
        return traces
    frequencies = result._hum.to(traces.positions)
    is_impulsive = all(source.radius for source in result.sources)
    return replace(traces, values=without_lines(traces, frequencies, is_impulsive))


def to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def panels(
    count: int, columns: int, size: tuple[float, float], gaps: tuple[float, float], top: float, right: float = 0.0
) -> tuple[Figure, list[Axes]]:
    """Axes of this size, with these gaps to the left of and below each, and margins `top` and `right`; in inches.

    Fixed places make a figure three times as quick to save as a layout that measures every label.
    """
    rows = math.ceil(count / columns)
    across, down = (size[0] + gaps[0], size[1] + gaps[1])
    width = columns * across + gaps[0] / 2 + right
    height = rows * down + top
    figure = Figure(figsize=(width, height))
    corners = [
        (k % columns * across + 0.7 * min(gaps[0], 1.3), height - top - k // columns * down - size[1])
        for k in range(count)
    ]
    return figure, [figure.add_axes((x / width, y / height, size[0] / width, size[1] / height)) for x, y in corners]


def draw_band(axes: Axes, places: Tensor, mean: Tensor, stddev: Tensor) -> None:
    x = to_numpy(places)
    middle = to_numpy(mean)
    width = 1.96 * to_numpy(stddev)
    axes.fill_between(x, middle - width, middle + width, color="C0", alpha=0.3, lw=0, label="95% band")
    axes.plot(x, middle, color="C0", lw=1.2, label="posterior mean")


def save(figure: Figure, path: str | os.PathLike[str]) -> Path:
    with atomic_path(path) as temporary:
        figure.savefig(
            temporary, format="png", dpi=110, pil_kwargs={"compress_level": 2}, metadata={"Software": "gpytorch_wave"}
        )
    return Path(path)
