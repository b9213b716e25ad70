"""Space-filling sensor layouts."""

from numbers import Integral

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .._checks import ArrayLike, as_box

_SWAPS = 1000


def latin_hypercube(count: int, box: ArrayLike, seed: int = 0) -> Tensor:
    """Return a maximin Latin hypercube: one sensor in each of `count` slices of each axis, far apart.

    A random design is improved by swapping coordinates, for as long as a fixed budget lasts. The
    smallest distance, measured with the box scaled to a cube, is therefore large but not the largest.

    Args:
        count: The number of sensors.
        box: (low corner, high corner).
        seed: The same seed gives the same layout.

    Returns:
        Positions of shape (count, 3), in float64.

    Raises:
        ValueError: If the count is under one, or the box is empty.
    """
    if not isinstance(count, Integral) or count < 1:
        raise ValueError(f"count must be a whole number of sensors, at least 1; got {count!r}")
    low, high = as_box(box, "box", allow_flat=True)
    random = np.random.default_rng(seed)
    from scipy.stats import qmc  # which is slow to import

    design = qmc.LatinHypercube(3, seed=random).random(count)
    if count > 2:
        _spread(design, random)
    return low + torch.from_numpy(design).to(low) * (high - low)


def _spread(design: np.ndarray, random: np.random.Generator) -> None:
    """Swap one coordinate between a point of the closest pair and another, when that parts them."""
    gaps = _nearest_distances(design)
    for _ in range(_SWAPS):
        crowded = random.choice(np.flatnonzero(gaps == gaps.min()))
        pair = np.array([crowded, random.integers(len(design))])
        axis = random.integers(3)
        design[pair, axis] = design[pair[::-1], axis]
        distances = np.linalg.norm(design[pair, None] - design, axis=-1)
        distances[[0, 1], pair] = np.inf
        if distances.min() > gaps.min():
            gaps = _nearest_distances(design)
        else:
            design[pair, axis] = design[pair[::-1], axis]


def _nearest_distances(design: np.ndarray) -> np.ndarray:
    return KDTree(design).query(design, k=2)[0][:, 1]
