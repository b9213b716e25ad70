"""Recorded traces under the fitted field."""

import math

import torch
from matplotlib.figure import Figure
from torch import Tensor

from ..data import SensorData
from ..fitting import FitResult
from ..models import Estimate
from ..results.doubts import codes
from ..scene.traces import Traces
from ._common import draw_band, panels, to_numpy, without_hum

_MOST_DOTS = 4000
_STRETCH = 200  # samples of a sound that goes on


def plot_traces(result: FitResult, data: SensorData, count: int = 12) -> Figure:
    """The traces of `count` sensors of the fitted data, evenly spaced from the best explained to the worst.

    A short pulse in a long trace is shown close up, and a steady sound at its loudest. Hum is taken out.

    Returns:
        The figure. It belongs to no window: call its `savefig`.
    """
    report = result.sensors
    if report is not None and report.names != data.names:
        report = None
    order = torch.arange(len(data.positions)) if report is None else report.explained_variance.argsort(descending=True)
    chosen = order[torch.linspace(0, len(order) - 1, min(count, len(order))).round().long()].tolist()
    clean = data
    if result._hum is not None and (traces := Traces.of(data)) is not None:
        clean = SensorData.from_traces(data.positions, traces.times, without_hum(result, traces).values)
    shown = [_shown(result, clean, sensor) for sensor in chosen]
    fine = [_finer(times) for times, _ in shown]
    fitted = _fitted(result, data, chosen, fine, is_calibrated=report is not None)

    width = 3.4 if len(chosen) > 1 else 5.4
    time = data.units.time
    value = data.units.value
    figure, places = panels(len(chosen), min(3, len(chosen)), (width, 1.3), (0.75, 0.62), 0.65)
    for axes, sensor, (times, values), own, estimate in zip(places, chosen, shown, fine, fitted, strict=True):
        axes.plot(to_numpy(times / time.size), to_numpy(values / value.size), ".", color="0.35", ms=2.5, label="data")
        draw_band(axes, own / time.size, estimate.mean / value.size, estimate.stddev / value.size)
        note = "" if report is None else f", {float(report.explained_variance[sensor]):.0%} explained"
        # A name from a user's file is text, even with dollar signs in it.
        axes.set_title(f"sensor {data.names[sensor][:24]}{note}", fontsize=9, parse_math=False, y=1)
        axes.tick_params(labelsize=8)
        axes.locator_params(nbins=4)
    figure.supxlabel(time.label("time") + (f"; values in {value.symbol}" if value.symbol else ""), fontsize=10)
    figure.legend(*axes.get_legend_handles_labels(), loc="upper center", ncols=3, frameon=False)
    return figure


def _finer(times: Tensor) -> Tensor:
    first, last = (float(end) for end in times.aminmax())
    return torch.linspace(first, last, max(400, 2 * len(times)), dtype=torch.float64, device=times.device)


def _fitted(
    result: FitResult, data: SensorData, sensors: list[int], times: list[Tensor], is_calibrated: bool
) -> list[Estimate]:
    """What each sensor should record at its `times`: with its gain and its timing error, if `is_calibrated`."""
    gains = [1.0] * len(sensors)
    lates = [0.0] * len(sensors)
    if is_calibrated and result.sensors is not None:
        gains = result.sensors.gain[sensors].tolist()
    if is_calibrated and result.sensor_delays is not None:
        lates = result.sensor_delays[sensors].tolist()
    rows = [
        torch.column_stack([data.positions[sensor].expand(len(own), 3), own - late])
        for sensor, own, late in zip(sensors, times, lates, strict=True)
    ]
    is_apart = result.response is not None and "absorbed_response" not in codes(result.warnings)
    recorded = result.posterior._through(result.response) if is_apart else result.posterior
    means, stddevs = (part.split([len(own) for own in times]) for part in recorded.predict(torch.cat(rows)))
    return [Estimate(gain * mean, abs(gain) * stddev) for gain, mean, stddev in zip(gains, means, stddevs, strict=True)]


def _shown(result: FitResult, data: SensorData, sensor: int) -> tuple[Tensor, Tensor]:
    """The times and values of the part of a trace that is worth drawing."""
    if data.grid is not None:
        times = data.grid.times
        values = data.grid.traces[sensor]
    else:
        times = data.inputs[data.sensor_index == sensor, 3]
        values = data.values[data.sensor_index == sensor]
    if result.sources and not result.sources[0].radius:
        rows = (times - times[values.abs().argmax()]).abs().topk(min(_STRETCH, len(times)), largest=False).indices
        return times[rows], values[rows]
    if len(result.sources) == 1 and not result.walls and result.response is None:
        (source,) = result.sources
        arrival = result.delay + math.dist(source.center.tolist(), data.positions[sensor].tolist()) / result.speed
        is_near = (times - arrival).abs() < 3 * source.radius / result.speed
        if 16 < is_near.sum() < len(times) / 2:
            times = times[is_near]
            values = values[is_near]
    stride = 1 + len(times) // _MOST_DOTS
    return times[::stride], values[::stride]
