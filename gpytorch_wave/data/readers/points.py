"""From the numbers of positions to Cartesian rows of three, in metres."""

import math
from collections.abc import Collection

import numpy as np

from ..geodesy import look_like_degrees
from ..parsing.units import to_si
from ..request import Request
from .matching import Geometry

Counts = Collection[int] | None
"""The numbers of sensors that the recording may have; None for points that belong to no recording."""


def to_cartesian(points: np.ndarray, coordinates: str) -> np.ndarray:
    """Convert the last axis from one of `COORDINATES`."""
    if coordinates == "cartesian":
        return points
    azimuth, polar, radius = np.moveaxis(points, -1, 0)
    if coordinates == "sofa":
        azimuth = np.radians(azimuth)
        height = np.sin(np.radians(polar))
        across = np.cos(np.radians(polar))
    elif (np.abs(azimuth) > 2.01 * math.pi).any() or ((polar < 0) | (polar > 1.01 * math.pi)).any():
        raise ValueError("spherical `coordinates` are azimuth and colatitude in radians, then the radius")
    else:
        height = np.cos(polar)
        across = np.sin(polar)
    return radius[..., None] * np.stack([across * np.cos(azimuth), across * np.sin(azimuth), height], -1)


def finish_points(points: np.ndarray, units: list[str | None], request: Request) -> np.ndarray:
    """Rows of two or three coordinates as Cartesian rows of three, in metres if the unit is known."""
    is_bare = request.coordinates == "cartesian" and not (any(units) or request.length_unit)
    if is_bare and "length" not in request.stated.units and look_like_degrees(points[:: 1 + len(points) // 4096]):
        request.warnings.append(
            "x and y look like degrees of longitude and latitude, but were read as lengths; "
            "head them longitude and latitude, or give `length_unit`"
        )
    if points.shape[1] == 2:
        if request.coordinates != "cartesian":
            raise ValueError(f"{request.coordinates} `coordinates` need three numbers a sensor")
        request.warnings.append("the positions have no z, so the sensors were placed in the plane z = 0")
        return np.pad(to_si(points, units, "length", request), ((0, 0), (0, 1)))
    if request.coordinates != "cartesian" and (points[:, 2] < 0).any():
        raise ValueError(
            f"with {request.coordinates} `coordinates` the third number is the radius, but some are negative"
        )
    if request.coordinates != "cartesian" and len(points) > 2 and np.ptp(points[:, 0]) == 0 < np.ptp(points[:, 2]):
        request.warnings.append("the first coordinate is constant and the third is not; the radius must be the third")
    return to_si(to_cartesian(points, request.coordinates), units, "length", request)


def from_array(points: np.ndarray, unit: str | None, request: Request, counts: Counts) -> Geometry:
    """An array with a row a point or, where only that fits, a column a point."""
    points = np.atleast_2d(points)
    if points.ndim == 2 and points.shape[1] not in (2, 3) and len(points) in (2, 3):
        if counts is None and points.shape[1] == 4:
            raise ValueError(
                f"{len(points)} rows of 4 columns may be 4 points, or points with a time or a number; "
                "write a row a point, and name the columns in a header or with `columns`"
            )
        said = request.warnings if counts is None else request.notes
        said.append(f"the {points.shape} array of positions was read as a column a point")
        points = points.T
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise ValueError(f"`positions` must have shape (sensors, 3); got {points.shape}")
    return Geometry(finish_points(points, [unit], request))
