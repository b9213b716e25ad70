"""Converters that saturate. A clipped sample says only that the value was at least so large.

So amplitudes tell nothing of where a source is, and a loud stretch tells nothing of how soon a sound dies away. The
times of its onset and of its zero crossings hold.
"""

import torch
from torch import Tensor

_FEWEST = 4  # samples that follow one another at a channel's extreme
_LOUD = 0.25  # of the trace's range, by which that extreme must stand off its median. Silence is no clipping.


def clipped(traces: Tensor) -> Tensor:
    """Which samples of a table (q, N) lie on a flat top."""
    found = torch.zeros_like(traces, dtype=torch.bool)
    for trace, own in zip(traces, found, strict=True):
        low, high = trace.aminmax()
        middle = trace[:: 1 + len(trace) // 2**14].median()
        for extreme in (low, high):
            is_there = trace == extreme
            if (is_there[1:] & is_there[:-1]).sum() < _FEWEST or (extreme - middle).abs() <= _LOUD * (high - low):
                continue
            # Coarsely rounded values repeat at any level, so the flat top must hold far more than the level below it.
            gaps = (trace[~is_there] - extreme).abs()
            if is_there.sum() > 2 * (gaps <= gaps.min().maximum(0.01 * (high - low))).sum():
                own |= is_there
    return found
