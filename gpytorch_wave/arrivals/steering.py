"""The place at which the traces, steered by the geometry, add up to the most power.

It is the slower way to a first alignment, for when echoes lead the one without geometry astray.
"""

import numpy as np
import torch
from scipy.spatial.distance import pdist
from torch import Tensor
from torch.nn import functional

from .location import Location
from .paths import SLOWNESS, Paths
from .steady import whitened_spectra

_SENSORS = 12
_FINER = 2
_PROBES = 30_000
_KEPT = 150
_CHILDREN = 24


def steered_times(
    traces: Tensor,
    paths: Paths,
    reach: int,
    taken: list[Location],
    rng: np.random.Generator,
    places: np.ndarray | None = None,
) -> np.ndarray:
    """Each sensor's time at the best place not yet taken. Peaks are widened, and narrow as the probes close in."""
    chosen = rng.permutation(len(traces))[:_SENSORS]
    flat, _, spectra = whitened_spectra(traces[torch.as_tensor(chosen, device=traces.device)], reach)
    first, second = np.triu_indices(len(chosen), 1)
    half = _FINER * min(reach, spectra.size // 2 - 1)
    few = paths.select(chosen)
    crossed = torch.stack([(flat[a] * flat[b].conj()).sum(0) for a, b in zip(first, second, strict=True)])
    signs = taken[0].signs[chosen] if taken else np.ones(len(chosen))
    polarities = crossed.real.new_tensor(signs[first] * signs[second])[:, None]
    if places is not None:  # a diffuse field would pass for a source in the middle of the array
        apart = spectra.omega.new_tensor(pdist(places[chosen]))[:, None]
        diffuse = torch.sinc(apart * spectra.omega / np.pi) * polarities
        crossed = crossed - diffuse * (diffuse * crossed.real).sum(0) / (diffuse.square().sum(0) + 0.02 * len(first))
    curves = torch.fft.irfft(crossed, _FINER * spectra.size) * polarities
    curves = torch.cat([curves[:, -half:], curves[:, : half + 1]], 1).cpu()

    trials = paths.random_trials(_PROBES, None, rng)
    width = 0.02  # in array sizes
    while True:
        span = round(width * _FINER * float(np.exp(np.median(trials[:, SLOWNESS]))))
        pooled = functional.max_pool1d(curves[None], 2 * span + 1, 1, span)[0].numpy()
        times = _FINER * few.times(trials)
        lags = (np.round(times[:, first] - times[:, second]).astype(int) + half).clip(0, 2 * half)
        power = pooled[np.arange(len(first)), lags].sum(1)
        for found in taken:
            power[found.is_at(paths.times(trials))] = -np.inf
        trials = trials[np.argsort(-power)[:_KEPT]]
        if span == 0:
            return paths.times(trials[0])
        steps = rng.standard_normal((_CHILDREN, *trials.shape)) * (np.arange(_CHILDREN) > 0)[:, None, None]
        trials = (trials + 1.5 * width * steps * few.scales(trials) * (np.arange(6) <= SLOWNESS)).reshape(-1, 6)
        trials = trials.clip(*paths.bounds)
        width = width / 1.6
