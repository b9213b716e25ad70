"""What goes on beneath the events of a recording, and whether a source that is found there really is steady."""

import math

import numpy as np
import torch
from torch import Tensor

from ..scene.traces import delayed
from .short_time import BAND, across_bins, power_of, short_time_spectra

_QUIET = 0.25  # the share of the time for which a band is at its steady level, or below it
_QUIETEST = 0.15
_LOUDEST = 0.3
# From the quietest bins to the loudest, a steady noise's power rises up to threefold, since those are chosen by their
# power. In simulated rooms an echo's rose twelvefold or more.
_MOST_RISE = 5.0


def steady_part(values: Tensor, size: int) -> Tensor:
    """The traces (q, N) with each band turned well down for as long as it is louder than its steady level."""
    spectra = short_time_spectra(values.float(), size)
    power = across_bins(power_of(spectra / values.float().std(1).clamp_min(1e-30)), BAND)
    level = power[:, 1:-2].kthvalue(math.ceil(_QUIET * (power.shape[1] - 3)), dim=1, keepdim=True).values
    gains = (2 * level / power.clamp_min(1e-30)).clamp_max(1)
    window = torch.hann_window(size, dtype=power.dtype, device=power.device)
    quiet = torch.istft(
        (spectra * gains[..., None]).permute(2, 0, 1), size, size // 2, window=window, length=values.shape[1]
    )
    return quiet.to(values)


def is_steady(values: Tensor, size: int, times: np.ndarray, signs: np.ndarray) -> bool:
    """Whether the power that the traces share at these arrival times is much the same in quiet bins as in loud ones.

    An echo's follows its source's. Each bin counts by its share of the power, or the loudest would decide by chance.
    """
    aligned = delayed(values, values.new_tensor(-times)) * values.new_tensor(signs)[:, None]
    spectra = short_time_spectra((aligned / aligned.std(1, keepdim=True).clamp_min(1e-30)).float(), size)[1:-1, 1:-2]
    own = power_of(spectra)
    power, order = across_bins(own, BAND).clamp_min(1e-30).sort(1)
    shares = (spectra.sum(-1).abs().square() - len(values) * own).gather(1, order) / power
    frames = power.shape[1]
    quiet = slice(math.ceil(_QUIETEST * frames))
    loud = slice(-math.ceil(_LOUDEST * frames), None)
    louder = (power[:, loud].log().mean() - power[:, quiet].log().mean()).exp()
    return bool(louder * shares[:, loud].mean().clamp_min(0) < _MOST_RISE * shares[:, quiet].mean())
