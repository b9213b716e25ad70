"""Reverberation as noise that sets in, at each sensor, some time after the direct sound."""

import math

import numpy as np
import torch
from torch import Tensor

from ..traces import smoothed


def change_points(squares: Tensor, lead: float) -> tuple[Tensor, Tensor]:
    """For rows of squared residuals over their noise: the likeliest place from which the variance is higher.

    Returns that place, less `lead` samples for an echo's faint leading edge, and the variance from there on.
    A row that the BIC finds even has its length as the place, and one as the variance.
    """
    length = squares.shape[1]
    counts = torch.arange(length, 0, -1, dtype=squares.dtype, device=squares.device)
    levels = (squares.flip(1).cumsum(1).flip(1) / counts).clamp_min(1)
    gains, places = (counts * (levels - 1 - levels.log()) / 2).max(dim=1)
    is_needed = gains > 2 + math.log(length)
    levels = levels.gather(1, places[:, None])[:, 0].where(is_needed, 1)
    return torch.where(is_needed, (places - round(lead)).clamp_min(0), length), levels


def decaying_variance(squares: Tensor, counts: Tensor, width: float) -> Tensor:
    """σ_i² + ρ_i exp(−(t − t_i) / T) from t_i on, from tables (q, N) of squared residuals and of their counts.

    The decay time T is the room's, so the sensors share it. `width` is about half a period, in samples.
    """
    power = (smoothed(squares, width) / smoothed(counts, width).clamp_min(1e-3)).clamp_min(0)
    lowest = 1e-3 * squares.sum() / counts.sum() + 1e-300
    floor = power.kthvalue(1 + power.shape[1] // 5, keepdim=True).values + lowest
    onsets = (power > (floor * power.amax(1, keepdim=True)).sqrt()).int().argmax(1, keepdim=True)
    since = torch.arange(power.shape[1], dtype=power.dtype, device=power.device) - onsets
    early_power, early_count = ((table * (since < 0)).sum(1, True) for table in (squares, counts))
    noise = (early_power + 4 * width * floor) / (early_count + 4 * width) + lowest
    best = noise.expand_as(power)
    least = math.inf
    for time in np.geomspace(2 * width, 4 * power.shape[1], 7):
        shape = torch.exp(since.clamp_min(0) / -time) * (since >= 0)
        variance = noise + shape * power.amax(1, keepdim=True) / 2
        for _ in range(3):
            weights = shape / variance.square()
            excess = (weights * (squares - counts * noise)).sum(1, True)
            level = excess / (weights * counts * shape).sum(1, True).clamp_min(1e-300)
            variance = noise + shape * level.clamp_min(0)
        if (cost := float((counts * variance.log() + squares / variance).sum())) < least:
            best = variance
            least = cost
    return best
