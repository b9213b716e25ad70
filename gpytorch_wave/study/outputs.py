"""The study's tables and figures."""

import numpy as np
import torch
from matplotlib.figure import Figure

from ..data import SensorData
from ..plotting import plot_likelihood_map
from ..simulation import RadialSource, exact_solution
from .plan import NORMS, PUBLISHED, SENSOR_COUNTS

Errors = dict[str, float]


def estimation_table(name: str, columns: dict[int, Errors]) -> str:
    """Table 1 or 2 in Markdown, with the paper's figure in brackets."""
    rows = {
        row: [f"{errors[row]:.2g} ({published[SENSOR_COUNTS.index(count)]:g})" for count, errors in columns.items()]
        for row, published in PUBLISHED[name].items()
    }
    return _markdown(list(columns), rows)


def sensitivity_table(columns: dict[int, list[Errors]]) -> str:
    """The median errors over the layouts, in Markdown."""
    rows = {
        row: [f"{np.median([errors[row] for errors in layouts]):.3f}" for layouts in columns.values()]
        for row in next(iter(columns.values()))[0]
    }
    return _markdown(list(columns), rows)


def _markdown(counts: list[int], rows: dict[str, list[str]]) -> str:
    headed = {"sensors": list(map(str, counts))} | rows
    lines = [f"| {' | '.join([name, *cells])} |" for name, cells in headed.items()]
    return "\n".join([lines[0], "|---" * (len(counts) + 1) + "|", *lines[1:]])


def box_plots(results: dict[str, dict[int, list[Errors]]]) -> Figure:
    """A row for each initial condition of each case, and a column for each norm."""
    rows = [(name, symbol) for name in results for symbol in ("u0", "v0") if f"{symbol} L2" in PUBLISHED[name]]
    figure = Figure(figsize=(11, 2.6 * len(rows)), layout="constrained")
    for panels, (name, symbol) in zip(figure.subplots(len(rows), len(NORMS), squeeze=False), rows, strict=True):
        for axes, norm in zip(panels, NORMS, strict=True):
            samples = [[errors[f"{symbol} {norm}"] for errors in layouts] for layouts in results[name].values()]
            axes.boxplot(samples, tick_labels=[str(count) for count in results[name]], flierprops={"ms": 3})
            axes.set(title=f"{name}, {symbol}, {norm}", ylim=(0, None))
            axes.grid(axis="y", alpha=0.3)
    figure.supxlabel("sensors")
    figure.supylabel("relative error")
    return figure


def point_source_figure(seed: int, resolution: int) -> Figure:
    """The counterpart of the paper's Figure 1: four sensors, and the spheres around them."""
    speed = 0.5
    radius = 0.035
    source = RadialSource("velocity", (0.5, 0.45, 0.55), lambda r: (1 - (r / radius) ** 2) ** 4, radius)
    sensors = [(0.3, 0.3, 0.45), (0.72, 0.35, 0.7), (0.62, 0.68, 0.4), (0.35, 0.6, 0.75)]
    inputs = SensorData.from_traces(sensors, torch.arange(80).double() / 80, torch.zeros(4, 80)).inputs
    values = exact_solution(source, inputs, speed)
    noise = 0.02 * float(values.abs().max())
    values += noise * torch.randn(len(values), dtype=values.dtype, generator=torch.Generator().manual_seed(seed))
    options = {"speed": speed, "radius": radius, "noise": noise, "strength": radius**3}
    return plot_likelihood_map(SensorData(inputs, values), ((0, 0, 0), (1, 1, 1)), resolution=resolution, **options)
