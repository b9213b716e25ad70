"""Observations through sensors that have an impulse response."""

from dataclasses import replace
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..._checks import ArrayLike, as_response
from ...operators.bases.response import earlier, through_response
from ...operators.features import Basis, FeatureMap
from ...operators.remembered import on_host
from ..base import FeatureKernel
from ..wrapping import Wrapper, beneath_derivatives, inner_maps, require_features


class ResponseKernel(Wrapper, FeatureKernel):
    r"""A wave as sensors with a known impulse response record it.

    .. math::

        k(z, z') = \sum_{i, j} h_i h_j \, k_w\big((x, t - \tau_i), (x', t' - \tau_j)\big)

    The likelihood and the posterior are exact and O(n). The response is fixed, and is part of the state.

    Args:
        wave_kernel: k_w, a sum or scaling of O(n) kernels.
        lags: τ, in the inputs' unit of time. They need not be evenly spaced.
        taps: h, one for each lag.
        causal: Whether the field is zero before t = 0. Otherwise early rows also read the wave run backwards.
        **kwargs: `active_dims`; the default is that of `wave_kernel`.
    """

    _settings = {"causal": (False, True)}
    lags: Tensor
    taps: Tensor

    def __init__(
        self, wave_kernel: Kernel, lags: ArrayLike, taps: ArrayLike, *, causal: bool = False, **kwargs: Any
    ) -> None:
        require_features(wave_kernel, "ResponseKernel")
        super().__init__(**{"active_dims": wave_kernel.active_dims, **kwargs})
        self.wave_kernel = wave_kernel
        self.causal = bool(causal)
        for name, values in zip(("lags", "taps"), as_response((lags, taps)), strict=True):
            if values.requires_grad:
                raise ValueError(f"the response is not learned, so its {name} would get no gradient; detach them")
            self.register_buffer(name, values.to(wave_kernel.device, copy=True))

    def feature_maps(self, *inputs: Tensor) -> list[FeatureMap]:
        places = list(inputs) or [next(self.parameters()).new_zeros(1, 4)]
        lags, taps = on_host(self.lags), on_host(self.taps)
        # A kernel without a radius must cover the earliest and the latest time that is read.
        ends = [torch.cat([earlier(x, min(lags)), earlier(x, max(lags))], dim=-2) for x in (places[0], places[-1])]

        def recorded(one: FeatureMap) -> FeatureMap:
            return through_response(replace(one, basis=_causal(one.basis)) if self.causal else one, (lags, taps))

        return beneath_derivatives(inner_maps(self.wave_kernel, "ResponseKernel", *ends), recorded)


def _causal(basis: Any) -> Basis:
    if not hasattr(basis, "causal"):
        raise ValueError("causal=True needs radial, point or volume kernels directly inside the ResponseKernel")
    return replace(basis, causal=True)
