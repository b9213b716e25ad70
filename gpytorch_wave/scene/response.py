"""The sensors' impulse response."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._checks import as_response
from ..models.posterior import WavePosterior
from ..operators.bases.response import Pair, through_response, without_response
from ..operators.features import FeatureMap, Maps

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


def as_recorded(posterior: WavePosterior, response: Pair | None) -> WavePosterior:
    """The posterior of the waves through this response, in the place of any that it had."""

    def heard(maps: Maps) -> list[FeatureMap]:
        return [through_response(without_response(one), response) for one in maps]

    alternatives = [replace(one, maps=heard(one.maps)) for one in posterior.alternatives]
    return replace(posterior, maps=heard(posterior.maps), alternatives=alternatives)
