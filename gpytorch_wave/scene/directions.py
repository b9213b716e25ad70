"""The azimuth and the elevation of a ray, and their errors. All are in radians, on the host."""

import numpy as np


def angles_of(ray: np.ndarray) -> np.ndarray:
    """The azimuth, from x towards y, and the elevation, above the plane of those two."""
    x, y, z = ray
    return np.array([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


def angles_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """How far two rays are apart in each."""
    return np.abs((angles_of(first) - angles_of(second) + np.pi) % (2 * np.pi) - np.pi)


def angle_errors(ray: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Their standard errors, if the ray's end has this covariance, (3, 3)."""
    azimuth, elevation = angles_of(ray)
    east = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    up = np.array([*(-np.sin(elevation) * np.array([np.cos(azimuth), np.sin(azimuth)])), np.cos(elevation)])
    sideways = np.sqrt(np.maximum([east @ covariance @ east, up @ covariance @ up], 0))
    return np.minimum(sideways / (np.linalg.norm(ray) * np.array([np.cos(elevation), 1]) + 1e-300), np.pi)
