"""Noise with a colour, as an autoregressive process."""

import math

import torch
from torch import Tensor

_MOST_LAGS = 12


def whitening_filter(values: Tensor, weights: Tensor) -> Tensor | None:
    """Taps a, with a₀ = 1, that whiten the rows of a table (q, N); None if the BIC finds them white.

    The noise is autoregressive, with one colour for all sensors. `weights` are the samples' precisions.
    """
    lags = min(_MOST_LAGS, values.shape[1] // 8)
    used = weights.unfold(1, lags + 1, 1).amin(-1)
    stride = 1 + used.numel() // 2**17
    pasts = values.unfold(1, lags + 1, 1)[:, ::stride].flatten(0, 1).flip(1)
    used = used[:, ::stride].flatten()
    count = float((used > 0).sum())
    moments = pasts.T @ (pasts * used[:, None])
    if not (lags and count > 8 * lags and moments[0, 0] > 0):
        return None
    # A floor of white noise keeps the filter from lifting a band that holds nothing at all.
    moments = moments + 1e-4 * torch.diag(moments.diagonal())
    best = None
    score = count * math.log(moments[0, 0]) - 6
    for order in range(1, lags + 1):
        taps = torch.linalg.solve(moments[1 : order + 1, 1 : order + 1], moments[1 : order + 1, 0])
        own = count * math.log(moments[0, 0] - taps @ moments[1 : order + 1, 0]) + order * math.log(count)
        if own < score:
            best = torch.cat([taps.new_ones(1), -taps])
            score = own
    return best


def filtered(values: Tensor, taps: Tensor) -> Tensor:
    """The causal convolution along the last dimension. What precedes the first sample counts as zero."""
    total = values * taps[0]
    for lag in range(1, len(taps)):
        total[..., lag:] += taps[lag] * values[..., :-lag]
    return total
