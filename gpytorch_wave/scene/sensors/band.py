"""The band of frequencies that a fit listens to."""

import math
from typing import Any

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ..._checks import as_float_tensor

_EDGE = 0.15  # of the band's width: a sharper edge would ring long before a click


def as_band(band: Any) -> tuple[float, float] | None:
    """The argument of `fit`, checked."""
    if band is None:
        return None
    values = as_float_tensor(band, "band").reshape(-1).tolist()
    if len(values) != 2 or not 0 <= values[0] < math.inf or math.isnan(values[1]):
        raise ValueError(f"band must be two frequencies (low, high), from 0 on; got {band!r}")
    if values[0] >= values[1]:
        raise ValueError(
            f"the band from {values[0]:g} to {values[1]:g} is empty: its low end must be below its high end"
        )
    return values[0], values[1]


def band_passed(traces: Tensor, band: tuple[float, float], step: float) -> Tensor:
    """The traces (q, N) without any frequency outside the band, and without a delay."""
    low, high = band
    length = traces.shape[1]
    if high > 0.5 / step * (1 + 1e-6):
        raise ValueError(f"the band reaches {high:g}, above the Nyquist rate of {0.5 / step:g}: check its unit")
    if (high - low) * step * length < 2:
        raise ValueError(
            f"the band from {low:g} to {high:g} is empty in a recording of {step * length:g}, which tells frequencies "
            f"apart only to {1 / (step * length):g}: check its unit"
        )
    edge = _EDGE * (high - low)
    margin = min(math.ceil(8 / (edge * step)), length - 1)
    size = next_fast_len(length + 2 * margin, real=True)
    frequencies = torch.fft.rfftfreq(size, step, dtype=torch.float64, device=traces.device)
    inside = (high - frequencies).minimum(frequencies - low if low else frequencies + edge)
    gains = torch.sin((inside / edge).clamp(0, 1) * (math.pi / 2)).square()
    ramp = torch.sin(torch.linspace(0, math.pi / 2, margin).to(frequencies)).square()
    passed = torch.empty_like(traces)
    for trace, out in zip(traces, passed, strict=True):
        centred = trace.double() - trace.double().mean()
        # Turning the trace about each end keeps its value and its slope, so that the ends do not click.
        before = (2 * centred[0] - centred[1 : margin + 1].flip(0)) * ramp
        after = (2 * centred[-1] - centred[-margin - 1 : -1].flip(0)) * ramp.flip(0)
        spectrum = torch.fft.rfft(torch.cat([before, centred, after]), size)
        out.copy_(torch.fft.irfft(spectrum * gains, size)[margin : margin + length])
    return passed
