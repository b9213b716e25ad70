"""The steady sources about a compact array, from the covariance R of its quietest bins at each frequency.

    R = s (C + v a aᴴ)

C is a diffuse field, and each source that is found joins it.
"""

import math

import torch
from torch import Tensor

from .short_time import across_bins

_SMOOTH = 33  # bins, over which v is taken as constant
_LEAST_GAIN = 0.05  # nats in a bin, which a room's uneven reverberation alone comes close to
_ECHO = 0.45  # of the strongest source's gain. In simulated rooms the echoes of a near one reached 0.35.
_COPY = 0.3  # a correlation. A far source's echoes had 0.33 or more with it, and other sources 0.25 at most.


def steady_directions(covariance: Tensor, diffuse: Tensor, waves: Tensor) -> list[tuple[int, Tensor]]:
    """The trials that are sources, strongest first: each one's index, and its v a aᴴ, (F, q, q).

    Args:
        covariance: R, (F, q, q).
        diffuse: The first C.
        waves: The phases a of each trial, (F, trials, q).
    """
    sensors = waves.shape[-1]
    rest = diffuse.to(covariance)
    found: list[tuple[int, Tensor]] = []
    bar = _LEAST_GAIN
    while len(found) < sensors - 1:
        precision = torch.linalg.inv(rest)
        filters = waves @ precision.mT
        norms = (filters * waves.conj()).real.sum(-1)
        level = (precision * covariance.mT).real.sum((1, 2))[:, None] / sensors
        beams = ((filters.conj() @ covariance) * filters).real.sum(-1) / (norms * level).clamp_min(1e-30)
        beams = across_bins(beams, _SMOOTH).clamp_min(1)
        gains = (beams - 1 - beams.log()).mean(0)
        best = int(gains.argmax())
        if gains[best] < bar:
            break
        bar = max(bar, _ECHO * float(gains[best]))
        directness = sensors * (beams[:, best] - 1) / (sensors - beams[:, best]).clamp_min(0.5) / norms[:, best]
        found.append((best, directness[:, None, None] * waves[:, best, :, None] * waves[:, best, None].conj()))
        rest = rest + found[-1][1]
    return found


def follows(sound: Tensor, other: Tensor, crossing: float) -> bool:
    """Whether a sound is a later copy of the other. Both are as `ShortTime.heard` gives them."""
    count = len(sound)
    products = torch.fft.rfft(sound, 2 * count) * torch.fft.rfft(other, 2 * count).conj()
    # At lags within the array's own size, each beam leaks into the other.
    correlations = torch.fft.irfft(products)[2 * math.ceil(crossing) : count] / count
    return bool(correlations.abs().max() > _COPY)
