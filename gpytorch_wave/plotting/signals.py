"""What steady sources emitted."""

import numpy as np
import torch
from matplotlib.figure import Figure

from ..data.file_units import NO_UNITS, Units
from ..fitting import FitResult
from ..models.signal import SignalPosterior, is_signal
from ._common import draw_band, to_numpy

_MOST = 6  # sources
_SHOWN = 160  # samples


def plot_signals(result: FitResult, posterior: SignalPosterior, units: Units = NO_UNITS) -> Figure:
    """For each of the first six sources a spectrogram, and its loudest stretch with the 95% band."""
    signals = [index for index, waves in enumerate(posterior.maps[: len(result.sources)]) if is_signal(waves)][:_MOST]
    figure = Figure(figsize=(11, 2.8 * len(signals) + 0.5), layout="constrained")
    tick = units.time.size
    time = units.time.label("time")
    frequency = "frequency (Hz)" if units.time.symbol else "frequency"
    for index, (whole, close) in zip(signals, figure.subplots(len(signals), 2, squeeze=False), strict=True):
        samples, start, step = posterior.samples(index)
        if not samples.any():
            whole.set_title(f"source {index} was not found")
            continue
        window = int(np.clip(2 ** round(np.log2(len(samples)) / 2 + 1), 32, 2048))
        samples = torch.nn.functional.pad(samples, (0, max(window - len(samples), 0)))
        hann = torch.hann_window(window).to(samples)
        power = to_numpy(torch.stft(samples, window, window // 2, window=hann, return_complex=True).abs().square())
        extent = (start / tick, (start + step * len(samples)) / tick, 0, 0.5 / step)
        picture = whole.imshow(
            10 * np.log10(power / power.max() + 1e-6), origin="lower", aspect="auto", extent=extent, cmap="magma"
        )
        figure.colorbar(picture, label="dB")
        whole.set(title=f"what source {index} emitted", xlabel=time, ylabel=frequency)
        first = max(min(int(samples.abs().argmax()) - _SHOWN // 2, len(samples) - _SHOWN), 0)
        times = start + step * (first + torch.linspace(0, _SHOWN, 4 * _SHOWN).to(samples))
        draw_band(close, times / tick, *(part / units.value.size for part in result.source_signal(index, times)))
        distance = f"1 {units.length.si}" if units.length.si else "unit distance"
        close.set(title=f"its loudest stretch, at {distance}", xlabel=time, ylabel=units.value.label("value"))
        close.locator_params(nbins=5)
        close.legend(loc="upper right", fontsize=8)
    return figure
