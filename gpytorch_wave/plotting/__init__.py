"""Figures of a fit. Each function returns a Matplotlib `Figure`, and leaves pyplot's state alone."""

from .animation import animate_slice
from .directions import plot_directions
from .events import plot_events
from .likelihood_map import plot_likelihood_map
from .location import plot_location
from .profiles import plot_profiles
from .report import save_figures
from .slices import plot_slices
from .traces import plot_traces
from .volume import plot_focus, plot_volume

__all__ = [
    "animate_slice",
    "plot_directions",
    "plot_events",
    "plot_focus",
    "plot_likelihood_map",
    "plot_location",
    "plot_profiles",
    "plot_slices",
    "plot_traces",
    "plot_volume",
    "save_figures",
]
