"""What goes on beneath the events of a recording, and whether a source that correlations show is more than an echo."""

import math

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from ..arrivals.location import Location
from ..refinement.judge import price_of_source
from ..scene.traces import delayed, spread_out
from .short_time import BAND, MOST_SENSORS, ShortTime, across_bins, frame_size, power_of, short_time_spectra

_QUIET = 0.25  # the share of the time for which a band is at its steady level, or below it
_QUIETEST = 0.15
_LOUDEST = 0.3
# From the quietest bins to the loudest, a steady noise's power rises up to threefold, since those are chosen by their
# power. In simulated rooms an echo's rose twelvefold or more.
_MOST_RISE = 5.0
_LEAST_SHARE = 0.015  # of the power. Peaks that are pieced together from several echoes stay below it.
_FEWEST_FRAMES = 10
_MOST_SAMPLES = 2**20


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


def is_direct_sound(values: Tensor, found: Location) -> bool:
    """Whether the sound that the traces (q, N) hold from there is steady, or comes first at onsets. An echo is neither.

    A short recording cannot tell, and gets the benefit of the doubt.
    """
    places = found.crossing * found.paths.sensors
    chosen = spread_out(torch.from_numpy(places), MOST_SENSORS).numpy()
    distances = cdist(places[chosen], places[chosen])
    values = values[torch.as_tensor(chosen, device=values.device), :_MOST_SAMPLES]
    values = values * values.new_tensor(found.signs[chosen])[:, None]
    size = frame_size(values, float(distances.max()))
    times = found.aligned[chosen]
    if 2 * values.shape[1] < _FEWEST_FRAMES * size or is_steady(values, size, times):
        return True
    evidence = ShortTime(values, size, distances).evidence(times[None])
    return bool(evidence.clip(0).sum() > price_of_source(values.numel()))


def is_steady(values: Tensor, size: int, times: np.ndarray) -> bool:
    """Whether the power that the traces share at these arrival times is much the same in quiet bins as in loud ones.

    Each bin counts by its share of the power, or the loudest would decide by chance.
    """
    aligned = delayed(values, values.new_tensor(-times))
    spectra = short_time_spectra((aligned / aligned.std(1, keepdim=True).clamp_min(1e-30)).float(), size)[1:-1, 1:-2]
    own = power_of(spectra)
    power, order = across_bins(own, BAND).clamp_min(1e-30).sort(1)
    pairs = len(values) * (len(values) - 1)
    shares = (spectra.sum(-1).abs().square() - len(values) * own).gather(1, order) / (pairs * power)
    frames = power.shape[1]
    quiet = slice(math.ceil(_QUIETEST * frames))
    loud = slice(-math.ceil(_LOUDEST * frames), None)
    louder = (power[:, loud].log().mean() - power[:, quiet].log().mean()).exp()
    when_quiet = shares[:, quiet].mean()
    is_level = louder * shares[:, loud].mean() < _MOST_RISE * when_quiet
    return bool(is_level and min(when_quiet, shares.mean()) > _LEAST_SHARE)
