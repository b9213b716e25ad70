"""Refusal of jobs that cannot fit in memory, before anything is allocated."""

import math
import os
from contextlib import suppress
from pathlib import Path

import torch

from .._checks import InfeasibleError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_FOR_SIMULATIONS = "use a larger spacing, a smaller box, or fewer times and snapshots"


def require_memory(needed: float, device: torch.device, job: str, advice: str = _FOR_SIMULATIONS) -> None:
    """Raise if `needed` bytes are more than the device has."""
    capacity = _capacity(device)
    if needed > capacity:
        raise InfeasibleError(
            f"{job} needs about {needed / 2**30:.3g} GiB of memory, but {device} has "
            f"{capacity / 2**30:.3g} GiB; {advice}"
        )


def _capacity(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)
