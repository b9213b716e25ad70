"""Whether a steady sound is its own, or what the room makes of sources that are known.

An echo is a filtered copy of its source. So each trace is regressed on the known signals, a frequency at a time, and
the power that the sensors share at the candidate's lags is measured before and after.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

_FRAMES = 10  # frame lengths in the recording, for each known signal, so that the regression takes little by chance
_FAINTEST = 0.003  # of the power that is left: a direct sound below this is not what the rest are echoes of
_LONGEST = 2**13  # samples in a frame
_MOST_SAMPLES = 2**18


def own_share(traces: Tensor, known: Tensor, times: np.ndarray, signs: np.ndarray) -> float:
    """The share of a candidate's coherent power that the `known` signals (k, N) do not predict.

    Args:
        traces: (q, N).
        known: As a typical sensor hears them.
        times: When each sensor hears the candidate, in samples.
        signs: Each sensor's polarity.
    """
    size = 4 * min(max(traces.shape[1] // (_FRAMES + 2 * len(known)), 32) // 4, _LONGEST // 4)
    window = torch.hann_window(size, dtype=torch.float32, device=traces.device)

    scale = traces[:, :_MOST_SAMPLES].double().std().clamp_min(1e-300)

    def spectra_of(rows: Tensor) -> Tensor:
        """(F, T, rows)."""
        rows = (rows[:, :_MOST_SAMPLES] / scale).float()
        return torch.stft(rows, size, size // 4, window=window, center=False, return_complex=True).permute(1, 2, 0)

    heard = spectra_of(traces)
    # The flutter between two walls comes too late for one frame to hold both it and its source.
    signals = spectra_of(torch.cat([known, functional.pad(known, (size // 2, -size // 2))]))
    normal = signals.mH @ signals
    # Where a known source is next to silent, its estimate holds only what leaked from the others.
    ridge = 1e-4 * normal.diagonal(dim1=1, dim2=2).real + _FAINTEST * heard.abs().square().mean(2).sum(1, True) + 1e-12
    left = heard - signals @ torch.linalg.solve(normal + torch.diag_embed(ridge), signals.mH @ heard)
    omega = torch.arange(len(heard), device=traces.device).to(window) * (2 * math.pi / size)
    power = heard.abs().square().mean(1)
    power = functional.avg_pool1d(power.T[None], 17, 1, 8, count_include_pad=False)[0].T
    weights = (
        torch.exp(1j * omega[:, None] * omega.new_tensor(times)) * omega.new_tensor(signs) * (power + 1e-20).rsqrt()
    )

    def coherent(spectra: Tensor) -> float:
        aligned = spectra * weights[:, None]
        return float(aligned.sum(-1).abs().square().sum() - aligned.abs().square().sum())

    return coherent(left) / max(coherent(heard), 1e-30)
