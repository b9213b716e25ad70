"""Images in a plane of any orientation. They are formed in axes in which that plane is one of constant z.

The rows of `axes` (3, 3) are those axes, so a point's coordinates in them are `point @ axes.T`.
"""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from .._checks import as_box, as_float_tensor, require_finite

_FLAT = 1e-6  # of an array's size


def as_region(region: Any) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The argument of `fit` as a box, and the axes in which it is one if it was given as a rectangle's corners."""
    if region is None:
        return None, None
    if not hasattr(region, "__len__") or len(region) != 3 or np.ndim(region[0]) != 1:
        return as_box(region, "region", allow_flat=True).cpu().numpy(), None
    points = [as_float_tensor(corner, "region").double() for corner in region]
    for point in points:
        require_finite(point, "region")
        if point.shape != (3,):
            raise ValueError(f"each corner of the region must be x, y, z; got shape {tuple(point.shape)}")
    corner, *ends = (point.cpu().numpy() for point in points)
    sides = np.array(ends) - corner
    lengths = np.linalg.norm(sides, axis=1)
    if not abs(sides[0] @ sides[1]) < 0.01 * lengths.prod():
        raise ValueError("a region of three points is a rectangle: a corner, and its two neighbours at a right angle")
    normal = np.cross(*sides)
    axes = np.array([sides[0], np.cross(normal, sides[0]), normal])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    return axes @ corner + np.array([[0, 0, 0], [*lengths, 0]]), axes


def plane_of_the_waves(sensors: np.ndarray, region: np.ndarray | None) -> np.ndarray | None:
    """For waves in two dimensions, the axes of the region's or the sensors' plane. None if x and y serve."""
    is_flat = np.zeros(3, bool) if region is None else region[0] == region[1]
    if is_flat.sum() == 1:
        return _across(int(is_flat.argmax()))
    extents = np.ptp(sensors, axis=0)
    is_flat = extents <= _FLAT * extents.max()
    if is_flat.any():
        return _across(int(np.flatnonzero(is_flat)[-1]))
    _, spreads, directions = np.linalg.svd(sensors - sensors.mean(0), full_matrices=False)
    if len(spreads) < 3 or not spreads[2] <= _FLAT * spreads[0] < spreads[1]:
        return None
    normal = directions[2] * (1 if directions[2, 2] >= 0 else -1)
    return Rotation.align_vectors([0, 0, 1], normal)[0].as_matrix()


def turned_box(box: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The smallest box in these axes that holds it."""
    ends = box[:, None] * axes
    return np.stack([ends.min(0).sum(1), ends.max(0).sum(1)])


def _across(axis: int) -> np.ndarray | None:
    return None if axis == 2 else np.eye(3)[[1 - axis, 2, axis]]
