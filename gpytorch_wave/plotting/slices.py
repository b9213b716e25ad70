"""Planes through the initial conditions."""

from typing import Any

import torch
from matplotlib.figure import Figure

from ..fitting import FitResult
from ._common import SYMBOLS, Truth, initial, panels, to_numpy, views

_PIXELS = 121


def plot_slices(result: FitResult, truth: Truth | None = None) -> Figure:
    """For each source, the mean and standard deviation of u0 or v0 in the x-y plane through its centre.

    Args:
        result: A fit.
        truth: Functions of points (p, 3) under the keys "position" and "velocity", to show beside it.
    """
    shown, columns = views(result), 2 if truth is None else 3
    figure, places = panels(len(shown) * columns, columns, (2.4, 2.4), (1.8, 0.85), 0.4)
    for number, (index, source, quantity) in enumerate(shown):
        row = places[number * columns : (number + 1) * columns]
        center, half = source.center.double(), 1.25 * source.radius
        line = torch.linspace(-half, half, _PIXELS, dtype=center.dtype, device=center.device)
        points = center + torch.cartesian_prod(line, line, line.new_zeros(1))
        mean, stddev = initial(result, quantity, points)
        images = {"mean": mean, "standard deviation": stddev}
        if truth is not None:
            images = {"true": truth[quantity](points), **images}
        limit = max(float(values.abs().max()) for name, values in images.items() if values is not stddev) or 1.0
        x, y, z = center.tolist()
        for axes, (name, values) in zip(row, images.items(), strict=True):
            colors: dict[str, Any] = (
                {"cmap": "viridis", "vmin": 0}
                if values is stddev
                else {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
            )
            picture = to_numpy(values.view(_PIXELS, _PIXELS).T)
            figure.colorbar(
                axes.imshow(picture, origin="lower", extent=(x - half, x + half, y - half, y + half), **colors),
                cax=axes.inset_axes((1.04, 0, 0.05, 1)),
            )
            axes.set(title=f"{SYMBOLS[quantity]}, {name}", xlabel="x")
            axes.locator_params(nbins=4)
        row[0].set_ylabel(f"source {index}, at z = {z:.3g}\ny")
    return figure
