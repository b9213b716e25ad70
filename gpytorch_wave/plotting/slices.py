"""Planes through the initial conditions."""

import torch
from matplotlib.figure import Figure

from ..data.file_units import NO_UNITS, Units
from ..fitting import FitResult
from ._common import SYMBOLS, Truth, initial, panels, plane_at, to_numpy, unit_of, views

_PIXELS = 81


def plot_slices(result: FitResult, truth: Truth | None = None, *, units: Units = NO_UNITS) -> Figure:
    """For each source, the mean and standard deviation of u0 or v0 in the x-y plane through its centre.

    Args:
        result: A fit.
        truth: Functions of points (p, 3) under the keys "position" and "velocity", to show beside it.
        units: The `units` of the fitted data, to draw in those of its file.

    Returns:
        The figure. It belongs to no window: call its `savefig`.
    """
    shown = views(result)
    columns = 2 if truth is None else 3
    length = units.length
    figure, places = panels(len(shown) * columns, columns, (2.4, 2.4), (1.8, 0.85), 0.4)
    for number, (index, source, quantity) in enumerate(shown):
        row = places[number * columns : (number + 1) * columns]
        unit = unit_of(quantity, units)
        center = source.center.double()
        half = 1.25 * source.radius
        line = half * (1 - 1 / _PIXELS) * torch.linspace(-1, 1, _PIXELS, dtype=center.dtype, device=center.device)
        points = center + torch.cartesian_prod(line, line, line.new_zeros(1))
        mean, stddev = initial(result, quantity, points)
        signed = {"mean": mean} if truth is None else {"true": truth[quantity](points), "mean": mean}
        limit = max(float(values.abs().max()) for values in signed.values()) / unit.size or 1.0
        x, y, z = center.tolist()
        extent = tuple(edge / length.size for edge in (x - half, x + half, y - half, y + half))
        for axes, (name, values) in zip(row, [*signed.items(), ("standard deviation", stddev)], strict=True):
            colors, low, high = ("RdBu_r", -limit, limit) if name in signed else ("viridis", 0, None)
            image = to_numpy(values.view(_PIXELS, _PIXELS).T / unit.size)
            picture = axes.imshow(
                image, colors, vmin=low, vmax=high, origin="lower", extent=extent, interpolation="spline16"
            )
            figure.colorbar(picture, cax=axes.inset_axes((1.04, 0, 0.05, 1)))
            axes.set_title(f"{unit.label(SYMBOLS[quantity])}, {name}", fontsize=11, y=1)
            axes.set_xlabel(length.label("x"))
            axes.locator_params(nbins=4)
        row[0].set_ylabel(f"source {index}, at {plane_at(2, z, 2 * half, length)}\n{length.label('y')}")
    return figure
