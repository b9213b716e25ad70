"""All figures of a fit, as files."""

import os
from pathlib import Path

from ..data import SensorData
from ..data.file_units import NO_UNITS
from ..fitting import FitResult
from ..models.signal import SignalPosterior
from ..operators.blobs.basis import is_velocity
from ..scene.sources import KINDS
from ..scene.traces import Traces
from ._common import Truth, save
from .directions import plot_directions
from .events import is_range_open, plot_events
from .location import plot_location
from .profiles import plot_profiles
from .signals import plot_signals
from .slices import plot_slices
from .traces import plot_traces
from .volume import image_source, plot_focus, plot_volume


def save_figures(
    result: FitResult, data: SensorData | None, folder: str | os.PathLike[str], truth: Truth | None = None
) -> list[Path]:
    """Write the figures that apply to this fit into `folder` as PNG files, and return their paths."""
    figures = {}
    units = NO_UNITS if data is None else data.units
    if data is not None:
        figures["traces"] = plot_traces(result, data)
    if (source := image_source(result)) is not None:
        figures["slices"] = plot_volume(result, truth)
        if (source.region[0] < source.region[1]).all():
            figures["projections"] = plot_volume(result, truth, projection=True)
        if any(map(is_velocity, result.posterior.maps)):
            figures["velocity"] = plot_volume(result, truth, quantity="velocity")
        if result.focus is not None:
            figures["focus"] = plot_focus(result)
    elif isinstance(result.posterior, SignalPosterior):
        figures["signals"] = plot_signals(result, result.posterior, units)
    elif result.sources:
        figures["slices"] = plot_slices(result, truth, units=units)
        figures["profiles"] = plot_profiles(result, truth, units=units)
    is_located = bool(result.rivals) or any(KINDS[source.kind].is_located for source in result.sources)
    if is_located and data is not None and len(data.positions) > 1 and Traces.of(data) is not None:
        are_far = all(is_range_open(source, data.positions) for source in result.sources)
        has_events = getattr(result.posterior, "lanes", None) is not None
        if has_events:
            figures["events"] = plot_events(result, data)
        if are_far:
            figures["directions"] = plot_directions(result, data)
        if not has_events:
            figures["location"] = plot_location(result, data)
    Path(folder).mkdir(parents=True, exist_ok=True)
    return [save(figure, Path(folder, f"{name}.png")) for name, figure in figures.items()]
