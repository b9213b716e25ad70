"""The likelihood of a source's position, with the sensors and the rivals."""

from itertools import combinations
from typing import Any

import torch
from matplotlib.figure import Figure
from scipy.fft import next_fast_len
from torch import Tensor

from ..data import SensorData
from ..fitting import FitResult
from ..scene.traces import BLOCK, Traces, smoothed, spread_out, unit_rows
from ._common import panels, plane_at, to_numpy, without_hum

_PIXELS = 150
_SENSORS = 12
_FINER = 4
_LEVELS = 12
_PLANES = [(0, 1, 2), (0, 2, 1), (1, 2, 0)]  # the axes across, up and fixed
_MARKERS: dict[str, dict[str, Any]] = {
    "sensors": {"marker": "x", "color": "C0", "ms": 5, "mew": 1.5},
    "sources": {"marker": "o", "color": "C2", "ms": 15, "mew": 2, "mfc": "none"},
    "rivals": {"marker": "s", "color": "C9", "ms": 12, "mew": 2, "mfc": "none"},
}


def plot_location(result: FitResult, data: SensorData) -> Figure:
    """The log likelihood of one source with a free waveform, on the planes through the first source.

    It is taken under white noise, from up to twelve sensors. Each pixel shows the best that it holds, so that a peak
    narrower than a pixel still shows. `data` are the fitted traces, on one even time grid.

    Returns:
        The figure. It belongs to no window: call its `savefig`.

    Raises:
        ValueError: If the fit has no source, or the data are no traces on one even grid.
    """
    traces = Traces.of(data)
    if not result.sources or traces is None or len(traces.positions) < 2:
        raise ValueError("a map needs a source, and the traces of two sensors or more on one even time grid")
    centers = torch.stack([source.center for source in result.sources]).to(traces.positions)
    rivals = [source.center.to(centers) for rival in result.rivals for source in rival.sources]
    rivals = [center for center in rivals if not (center == centers).all(1).any()]
    low, high = torch.vstack([traces.positions, centers, *rivals[:8]]).aminmax(dim=0)
    middle = (low + high) / 2
    half = 0.62 * float((high - low).max())
    likelihood = _Likelihood(result, traces, centers[0])
    lines = middle[:, None] + half * torch.linspace(-1, 1, _PIXELS).to(middle)
    planes = _PLANES if result._scene.medium.dimensions == 3 else _PLANES[:1]
    points = centers[0].repeat(len(planes), _PIXELS, _PIXELS, 1)
    for own, (across, up, _) in zip(points, planes, strict=True):
        own[..., across] = lines[across]
        own[..., up] = lines[up][:, None]
    images = to_numpy(likelihood(points))
    length = data.units.length

    marks = {"sensors": traces.positions, "sources": centers} | ({"rivals": torch.stack(rivals)} if rivals else {})
    figure, places = panels(len(planes), len(planes), (3.2, 3.2), (1.1, 0.65), 0.8, right=0.9)
    for axes, image, (across, up, fixed) in zip(places, images, planes, strict=True):
        left, right, bottom, top = (lines[[across, up]][:, [0, -1]] / length.size).flatten().tolist()
        extent = (left, right, bottom, top)
        picture = axes.imshow(image, "magma_r", vmin=0, vmax=images.max() or 1, origin="lower", extent=extent)
        for name, where in marks.items():
            axes.plot(*to_numpy(where[:, [across, up]] / length.size).T, ls="", label=name, **_MARKERS[name])
        axes.set_title(plane_at(fixed, float(centers[0, fixed]), 2 * half, length), y=1)
        axes.set(xlabel=length.label("xyz"[across]), ylabel=length.label("xyz"[up]), xlim=extent[:2], ylim=extent[2:])
        axes.locator_params(nbins=5)
    figure.colorbar(picture, cax=axes.inset_axes((1.06, 0, 0.05, 1)), label="log likelihood above that of no source")
    handles, names = axes.get_legend_handles_labels()
    names = [f"{name}, projected" for name in names] if len(planes) > 1 else names
    figure.legend(handles, names, loc="upper center", ncols=3, frameon=False)
    return figure


class _Likelihood:
    """From the correlations between pairs of traces, each whitened within the band of the sound."""

    def __init__(self, result: FitResult, traces: Traces, center: Tensor) -> None:
        self.travel = result.speed * traces.step
        chosen = spread_out(traces.positions, _SENSORS)
        self.positions = traces.positions[chosen]
        source = result.sources[0]
        length = traces.values.shape[1]
        if source.radius:  # what follows the last direct arrival is echoes
            farthest = float((traces.positions - center).norm(dim=1).max()) + 2 * source.radius
            last = result.delay + farthest / result.speed
            length = min(length, max(round((last - traces.start) / traces.step), 32))
        part = traces.span(max(length - BLOCK, 0) if source.radius else 0, min(length, BLOCK))
        values = without_hum(result, part).values[chosen]
        size = next_fast_len(2 * values.shape[1], real=True)
        spectra = torch.fft.rfft(values, size)
        power = smoothed(spectra.abs().square(), size / 100).clamp_min(0)
        values = unit_rows(torch.fft.irfft(spectra / (power + 0.5 * power.mean(1, keepdim=True) + 1e-300).sqrt(), size))
        self.late = torch.zeros_like(self.positions[:, 0])
        if result.sensors is not None and len(result.sensors.gain) == len(traces.positions):
            values = values * result.sensors.gain.to(values)[chosen, None].sign()
            if result.sensor_delays is not None:
                self.late = result.sensor_delays.to(values)[chosen] / traces.step
        self.spectra = torch.fft.rfft(values)
        self.size = size
        self.count = len(chosen) * min(length, BLOCK)

    def __call__(self, points: Tensor) -> Tensor:
        arrivals = (points[..., None, :] - self.positions).norm(dim=-1) / self.travel + self.late
        total = torch.zeros_like(points[..., 0])
        sensors = len(self.positions)
        for first, second in combinations(range(sensors), 2):
            curve = _FINER * torch.fft.irfft(self.spectra[first] * self.spectra[second].conj(), _FINER * self.size)
            lags = _FINER * (arrivals[..., first] - arrivals[..., second])
            # From a pixel's middle to its corner.
            change = torch.stack(torch.gradient(lags, dim=(-2, -1))).abs().mean(0)
            levels = change.clamp_min(1).log2().round().long().clamp_max(_LEVELS)
            reach = min(int(lags.abs().max()) + 2**_LEVELS, len(curve) // 2 - 1)
            pooled = [torch.cat([curve[-reach:], curve[: reach + 1]])]
            for level in range(int(levels.max())):
                pooled.append(torch.stack([pooled[-1].roll(shift * 2**level) for shift in (-1, 0, 1)]).amax(0))
            total += torch.stack(pooled)[levels, lags.round().long().clamp(-reach, reach) + reach]
        # The share of the power that the stack explains, beyond what it would of noise.
        share = (2 * total / (sensors * (sensors - 1))).clamp(0, 0.999)
        return -self.count / 2 * (1 - share).log()
