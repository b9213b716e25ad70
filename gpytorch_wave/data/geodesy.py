"""Latitude and longitude as local metres."""

import numpy as np

# The WGS 84 ellipsoid.
_RADIUS = 6378137.0
_FLATTENING = 1 / 298.257223563


def east_and_north(degrees: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Rows of longitude and latitude, as metres east and north in the plane that touches the ellipsoid at `origin`."""
    longitude, latitude = np.radians(origin)
    east = [-np.sin(longitude), np.cos(longitude), 0]
    north = [-np.sin(latitude) * np.cos(longitude), -np.sin(latitude) * np.sin(longitude), np.cos(latitude)]
    offsets = _earth_centred(degrees) - _earth_centred(origin[None])
    # Unlike a matrix product, this rounds equal rows equally, so the rows of a sensor keep one position.
    return np.column_stack([(offsets * axis).sum(axis=1) for axis in (east, north)])


def _earth_centred(degrees: np.ndarray) -> np.ndarray:
    longitude, latitude = np.radians(degrees).T
    squared_eccentricity = _FLATTENING * (2 - _FLATTENING)
    normal = _RADIUS / np.sqrt(1 - squared_eccentricity * np.sin(latitude) ** 2)
    across = normal * np.cos(latitude)
    height = normal * (1 - squared_eccentricity) * np.sin(latitude)
    return np.column_stack([across * np.cos(longitude), across * np.sin(longitude), height])


def look_like_degrees(points: np.ndarray) -> bool:
    """Whether x and y lie on the globe, and are so close together that only as degrees would they span an array."""
    points = points[np.isfinite(points).all(axis=1)]
    if len(points) < 2:
        return False
    sizes = np.sort(np.abs(points[:, :2]).max(axis=0))
    spread = np.ptp(points[:, :2], axis=0).max()
    # A tape measure gives no tenths of a millimetre, whereas a degree needs at least four decimals.
    is_fine = not np.allclose(points[:, :2], points[:, :2].round(3), rtol=0, atol=5e-6)
    return bool(sizes[0] <= 90 and 1 < sizes[1] <= 360 and 0 < spread < min(0.1, sizes[1] / 500) and is_fine)
