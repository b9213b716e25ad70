"""The likelihood of a far source's direction, for a compact array."""

import math

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

from ..data import SensorData
from ..events.short_time import ShortTime, frame_size
from ..fitting import FitResult
from ..scene.traces import Traces, spread_out
from ._common import to_numpy

_SENSORS = 16
_MOST_SAMPLES = 2**17
_FRAMES = 48  # those that rise most
_STEP = 4  # degrees


def plot_directions(result: FitResult, data: SensorData) -> Figure:
    """For each azimuth and elevation, the most evidence that any short stretch gives for a source there.

    So each of several talkers has a peak of its own. `data` are the fitted traces, on one even time grid.

    Returns:
        The figure. It belongs to no window: call its `savefig`.

    Raises:
        ValueError: If the fit has no source, or the data are no traces on one even grid.
    """
    traces = Traces.of(data)
    if not result.sources or traces is None or len(traces.positions) < 2:
        raise ValueError("a map needs a source, and the traces of two sensors or more on one even time grid")
    chosen = spread_out(traces.positions, _SENSORS)
    places = to_numpy(traces.positions[chosen] - traces.positions.mean(0)) / (result.speed * traces.step)
    span = result.sources[0].span or (traces.start,) * 2
    first = min(
        max(round((span[0] - traces.start) / traces.step) - _MOST_SAMPLES // 16, 0),
        max(traces.values.shape[1] - _MOST_SAMPLES, 0),
    )
    values = traces.values[chosen, first : first + _MOST_SAMPLES].double()
    distances = cdist(places, places)
    model = ShortTime(values, frame_size(values, distances.max()), distances)
    azimuths, elevations = np.radians(np.mgrid[-180 : 180 + _STEP : _STEP, -90 : 90 + _STEP : _STEP])
    rays = np.stack(
        [np.cos(azimuths) * np.cos(elevations), np.sin(azimuths) * np.cos(elevations), np.sin(elevations)], -1
    )
    frames = np.argsort(-model.onsets)[:_FRAMES]
    with torch.no_grad():
        image = model.steered(-rays.reshape(-1, 3) @ places.T, frames).max(1).reshape(azimuths.shape)

    figure = Figure(figsize=(9, 4.6), layout="constrained")
    axes = figure.subplots()
    picture = axes.pcolormesh(np.degrees(azimuths), np.degrees(elevations), image.clip(0), cmap="magma_r")
    figure.colorbar(picture, label="log likelihood of the best frame, above that of no source")
    for index, source in enumerate(result.sources):
        place = math.degrees(source.azimuth), math.degrees(source.elevation)
        across, up = (1.96 * math.degrees(min(error, 1)) for error in (source.azimuth_stderr, source.elevation_stderr))
        label = None if index else "sources, with 95% intervals"
        axes.errorbar(*place, up, across, "o", color="C2", mfc="none", ms=10, label=label)
        axes.annotate(str(index), place, xytext=(8, 8), textcoords="offset points", color="C2")
    axes.set(
        xlabel="azimuth (°)", ylabel="elevation (°)", xlim=(-180, 180), ylim=(-90, 90), xticks=range(-180, 181, 45)
    )
    axes.legend(loc="lower left")
    return figure
