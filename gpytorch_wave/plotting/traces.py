"""Recorded traces under the fitted field."""

import math

import torch
from matplotlib.figure import Figure

from ..data import SensorData
from ..fitting import FitResult
from ._common import draw_band, to_numpy

_MOST_DOTS = 4000


def plot_traces(result: FitResult, data: SensorData, count: int = 12) -> Figure:
    """The traces of `count` sensors of the fitted data, evenly spaced from the best explained to the worst."""
    report = result.sensors
    if report is not None and report.names != data.names:
        report = None
    order = torch.arange(len(data.positions)) if report is None else report.explained_variance.argsort(descending=True)
    chosen = order[torch.linspace(0, len(order) - 1, min(count, len(order))).round().long()].tolist()
    columns = min(3, len(chosen))
    rows = math.ceil(len(chosen) / columns)
    figure = Figure(figsize=(max(4 * columns, 6), 1.9 * rows + 0.8), layout="constrained")
    for place, sensor in enumerate(chosen):
        axes, own = figure.add_subplot(rows, columns, place + 1), data.sensor_index == sensor
        times, values = data.inputs[own, 3], data.values[own]
        stride = 1 + len(times) // _MOST_DOTS
        axes.plot(to_numpy(times[::stride]), to_numpy(values[::stride]), ".", color="0.35", ms=2.5, label="data")
        fine = torch.linspace(float(times.min()), float(times.max()), max(400, 2 * len(times[::stride]))).to(times)
        mean, stddev = result.predict(torch.cat([data.positions[sensor].expand(len(fine), 3), fine[:, None]], dim=1))
        gain = 1.0 if report is None else float(report.gain[sensor])
        draw_band(axes, fine, gain * mean, abs(gain) * stddev)
        note = "" if report is None else f", {float(report.explained_variance[sensor]):.0%} explained"
        # A name from a user's file is text, even with dollar signs in it.
        axes.set_title(f"sensor {data.names[sensor][:24]}{note}", fontsize=9, parse_math=False)
        axes.tick_params(labelsize=8)
    figure.supxlabel("time", fontsize=10)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure
