"""The initial conditions along a ray from each centre."""

import torch
from matplotlib.figure import Figure
from torch import Tensor

from ..data.file_units import NO_UNITS, Units
from ..fitting import FitResult, Source
from ._common import SYMBOLS, Truth, draw_band, initial, panels, to_numpy, unit_of, views


def plot_profiles(result: FitResult, truth: Truth | None = None, *, units: Units = NO_UNITS) -> Figure:
    """Each source's radial profile with its 95% band. The arguments are those of `plot_slices`.

    Returns:
        The figure. It belongs to no window: call its `savefig`.
    """
    shown = views(result)
    figure, places = panels(len(shown), min(len(shown), 2), (4.1, 2.4), (1.15, 0.85), 0.7)
    for axes, (index, source, quantity) in zip(places, shown, strict=True):
        center = source.center.double()
        r = torch.linspace(0, 1.2 * source.radius, 300, dtype=center.dtype, device=center.device)
        points = center + r[:, None] * _away_from_others(source, result.sources)
        unit = unit_of(quantity, units)
        distances = r / units.length.size
        draw_band(axes, distances, *(part / unit.size for part in initial(result, quantity, points)))
        if truth is not None:
            axes.plot(
                to_numpy(distances), to_numpy(truth[quantity](points) / unit.size), "--", color="k", lw=1, label="true"
            )
        axes.set_title(f"source {index} ({source.kind})", y=1)
        axes.set(ylabel=unit.label(SYMBOLS[quantity]))
        axes.set_xlabel(units.length.label("distance from the centre"))
        axes.locator_params(nbins=5)
    figure.legend(*axes.get_legend_handles_labels(), loc="upper center", ncols=3, frameon=False)
    return figure


def _away_from_others(source: Source, sources: list[Source]) -> Tensor:
    direction = torch.stack([source.center - other.center for other in sources]).sum(0).double()
    return direction / direction.norm() if direction.any() else direction.new_tensor([1.0, 0, 0])
