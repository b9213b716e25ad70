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
            # Coarsely rounded values repeat at any level, so the flat top must hold more than the level below it.
            is_below = (trace != extreme) & ((trace - extreme).abs() < 0.02 * (high - low))
            is_flat = (is_there[1:] & is_there[:-1]).sum() >= _FEWEST and is_there.sum() > is_below.sum()
            own |= is_there & is_flat & ((extreme - middle).abs() > _LOUD * (high - low))
    return found
