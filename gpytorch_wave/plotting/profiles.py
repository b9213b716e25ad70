"""The initial conditions along a ray from each centre."""

import torch
from matplotlib.figure import Figure
from torch import Tensor

from ..fitting import FitResult, Source
from ._common import SYMBOLS, Truth, draw_band, initial, panels, to_numpy, views


def plot_profiles(result: FitResult, truth: Truth | None = None) -> Figure:
    """Each source's radial profile with its 95% band. The arguments are those of `plot_slices`."""
    shown = views(result)
    figure, places = panels(len(shown), min(len(shown), 2), (4.1, 2.4), (1.15, 0.85), 0.7)
    for axes, (index, source, quantity) in zip(places, shown, strict=True):
        center = source.center.double()
        r = torch.linspace(0, 1.2 * source.radius, 300, dtype=center.dtype, device=center.device)
        points = center + r[:, None] * _away_from_others(source, result.sources)
        draw_band(axes, r, *initial(result, quantity, points))
        if truth is not None:
            axes.plot(to_numpy(r), to_numpy(truth[quantity](points)), "--", color="k", lw=1, label="true")
        axes.set(title=f"source {index} ({source.kind})", xlabel="distance from the centre", ylabel=SYMBOLS[quantity])
    figure.legend(*axes.get_legend_handles_labels(), loc="upper center", ncols=3, frameon=False)
    return figure


def _away_from_others(source: Source, sources: list[Source]) -> Tensor:
    direction = torch.stack([source.center - other.center for other in sources]).sum(0).double()
    return direction / direction.norm() if direction.any() else direction.new_tensor([1.0, 0, 0])
