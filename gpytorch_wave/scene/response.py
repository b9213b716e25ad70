"""The sensors' impulse response."""

from typing import Any

import torch
from torch import Tensor

from .._checks import as_response

Response = tuple[Tensor, Tensor]
"""Lags and taps, in float64: a trace is the sum over k of taps[k] × field(t − lags[k])."""


def given_response(response: Any, device: torch.device) -> Response | None:
    """The `response` of a request, checked. None if there is none, or if it is to be estimated."""
    if response is None or is_estimated(response):
        return None
    lags, taps = as_response(response)
    return lags.detach().to(device), taps.detach().to(device)


def is_estimated(response: Any) -> bool:
    return isinstance(response, str) and response == "auto"
