"""What the figures share."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from ..data.writers import atomic_path
from ..fitting import FitResult, Source
from ..models import Estimate
from ..scene.kinds import KINDS

Truth = Mapping[str, Callable[[Tensor], Tensor]]
"""The true initial conditions, as functions of points, under the keys "position" and "velocity"."""

SYMBOLS = {"position": "$u_0$", "velocity": "$v_0$"}


def views(result: FitResult) -> list[tuple[int, Source, str]]:
    """Each source, with its number, once for each initial condition that it has."""
    if not result.sources:
        raise ValueError("the fit has no source to draw")
    return [
        (index, source, quantity)
        for index, source in enumerate(result.sources)
        for quantity in KINDS[source.kind].fields
    ]


def initial(result: FitResult, quantity: str, points: Tensor) -> Estimate:
    return (result.initial_position if quantity == "position" else result.initial_velocity)(points)


def to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def draw_band(axes: Axes, places: Tensor, mean: Tensor, stddev: Tensor) -> None:
    x, middle, width = to_numpy(places), to_numpy(mean), 1.96 * to_numpy(stddev)
    axes.fill_between(x, middle - width, middle + width, color="C0", alpha=0.3, lw=0, label="95% band")
    axes.plot(x, middle, color="C0", lw=1.2, label="posterior mean")


def save(figure: Figure, path: str | os.PathLike[str]) -> Path:
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format="png", dpi=110)
    return Path(path)
