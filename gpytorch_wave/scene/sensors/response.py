"""The sensors' impulse response."""

import math
from typing import Any

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ..._checks import as_response

_STOPPED = 0.01  # of the largest gain. Undoing more than these 40 dB would bring back mostly noise.

Response = tuple[Tensor, Tensor]
"""Lags and taps, in float64: a trace is the sum over k of taps[k] × field(t − lags[k])."""
Taps = tuple[tuple[float, ...], tuple[float, ...]]
"""The same as plain numbers."""


def given_response(response: Any, device: torch.device) -> Response | None:
    """The `response` of a request, checked. None if there is none, or if it is to be estimated."""
    if response is None or is_estimated(response):
        return None
    lags, taps = as_response(response)
    return lags.detach().to(device), taps.detach().to(device)


def is_estimated(response: Any) -> bool:
    return isinstance(response, str) and response == "auto"


def mean_lag(response: Taps | None) -> float:
    """The lag about which the response's energy lies."""
    return 0.0 if response is None else float(np.average(response[0], weights=np.square(response[1])))


def transfer_function(response: Taps, frequencies: Tensor) -> Tensor:
    """H at these frequencies, in cycles for each unit of time."""
    transfer = torch.zeros_like(frequencies, dtype=torch.complex128)
    for lag, tap in zip(*response, strict=True):
        transfer += tap * torch.exp(-2j * math.pi * lag * frequencies)
    return transfer


def inverse_filter(response: Taps, frequencies: Tensor) -> Tensor:
    """1 / H at these frequencies, but for those that the sensors all but stop, where it falls to zero (Tikhonov)."""
    transfer = transfer_function(response, frequencies)
    power = transfer.abs().square()
    return transfer.conj() / (power + _STOPPED**2 * power.max())


def deconvolved(traces: Tensor, response: Taps, step: float) -> Tensor:
    """Traces (..., N) with samples `step` apart, through the `inverse_filter`. Beyond their ends they count as zero."""
    count = traces.shape[-1]
    size = next_fast_len(2 * count + math.ceil(max(map(abs, response[0])) / step), real=True)
    frequencies = torch.fft.rfftfreq(size, step, dtype=torch.float64, device=traces.device)
    spectra = torch.fft.rfft(traces.double(), size) * inverse_filter(response, frequencies)
    return torch.fft.irfft(spectra, size)[..., :count].to(traces)
