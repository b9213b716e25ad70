"""Sensor positions from an array, a file, a regular layout or a recording's own variables."""

import math
import os
import re
import unicodedata
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from torch import Tensor

from .._checks import as_float_tensor, as_points
from .containers import Variables, is_container, open_variables
from .request import Request, check_bytes
from .table import Table, read_table
from .units import to_si

POSITION_NAMES = (
    "positions",
    "sensorpositions",
    "sensors",
    "micpositions",
    "receiverpositions",
    "pos",
    "xyz",
)


@dataclass
class Geometry:
    """Cartesian positions of shape (q, 3), with the sensors' names where they have any."""

    points: np.ndarray
    names: list[str] | None = None


def as_numbers(value: object, name: str) -> np.ndarray:
    """A tensor, array or list as a float64 array."""
    return as_float_tensor(value, name).detach().cpu().double().numpy()


def to_cartesian(points: np.ndarray, coordinates: str) -> np.ndarray:
    """Convert the last axis from one of `COORDINATES`."""
    if coordinates == "cartesian":
        return points
    azimuth, polar, radius = np.moveaxis(points, -1, 0)
    if coordinates == "sofa":
        azimuth, height, across = np.radians(azimuth), np.sin(np.radians(polar)), np.cos(np.radians(polar))
    elif (np.abs(azimuth) > 2.01 * math.pi).any() or ((polar < 0) | (polar > 1.01 * math.pi)).any():
        raise ValueError("spherical `coordinates` are azimuth and colatitude in radians, then the radius")
    else:
        height, across = np.cos(polar), np.sin(polar)
    return radius[..., None] * np.stack([across * np.cos(azimuth), across * np.sin(azimuth), height], -1)


def finish_points(points: np.ndarray, units: list[str | None], request: Request) -> np.ndarray:
    """Rows of two or three coordinates as Cartesian rows of three, in metres if the unit is known."""
    if points.shape[1] == 2:
        if request.coordinates != "cartesian":
            raise ValueError(f"{request.coordinates} `coordinates` need three numbers a sensor")
        request.notes.append("the positions have no z, so the sensors were placed in the plane z = 0")
        return np.pad(to_si(points, units, "length", request), ((0, 0), (0, 1)))
    return to_si(to_cartesian(points, request.coordinates), units, "length", request)


def coordinate_columns(table: Table) -> list[int]:
    """The columns x, y and, if present, z; empty if the table has none of them."""
    found = [table.find(axis) for axis in "xyz"]
    if found != [None] * 3 and None in found[:2]:
        names = [heading.text for heading in table.headings or []]
        raise ValueError(f"the header {names} has no column '{'xy'[found.index(None)]}'; see `columns`")
    return [column for column in found if column is not None]


def is_regular_layout(positions: object) -> bool:
    """Whether `positions` is ring:RADIUS or line:SPACING, which suit any number of sensors."""
    return isinstance(positions, str) and positions.startswith(("ring:", "line:"))


def find_geometry(request: Request, variables: Variables | None = None, count: int = 0) -> Geometry:
    """The positions that the caller gave, else those among `variables`. A regular layout gets `count`."""
    given = request.positions
    if given is None and variables is not None:
        given = variables.find(POSITION_NAMES, "positions", lambda shape: len(shape) == 2)
    if given is None:
        raise ValueError("the file holds no sensor positions; give `positions`")
    if is_regular_layout(given):
        return Geometry(_regular_layout(given, count, request))
    if isinstance(given, str) and variables is not None:
        names = [name.strip() for name in given.split(",")]
        if all(name in variables for name in names):
            return _from_array(_stack([variables.load(name) for name in names]), request)
    if not isinstance(given, str | os.PathLike):
        return _from_array(as_numbers(given, "positions"), request)
    if not Path(given).is_file():
        others = f", nor variables of the recording ({variables.describe()})" if variables else ""
        raise ValueError(f"`positions` '{given}' is not a file{others}")
    try:
        return _from_file(Path(given), request)
    except ValueError as error:
        raise ValueError(f"in the positions file {given}: {error}") from None


def read_points(path: Path) -> Tensor:
    """Rows of x, y, z from a file of any form that a positions file may have."""
    if not path.is_file():
        raise ValueError(f"{path}: no such file")
    request = Request(positions=path)
    points = as_points(find_geometry(request).points, f"the points in {path}")
    for note in request.notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return points


def _regular_layout(text: str, count: int, request: Request) -> np.ndarray:
    match = re.fullmatch(r"(ring|line):\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d]*)", text)
    if not match or float(match[2]) == 0:
        raise ValueError(f"`positions` '{text}' must be like ring:43.8mm or line:0.03, and not zero")
    steps = np.arange(count)
    angles = 2 * math.pi * steps / max(count, 1)
    x, y = (np.cos(angles), np.sin(angles)) if match[1] == "ring" else (steps, 0 * steps)
    return to_si(float(match[2]) * np.stack([x, y, 0 * x], axis=1), [match[3] or None], "length", request)


def _stack(parts: list[np.ndarray]) -> np.ndarray:
    if len(parts) == 1:
        return parts[0]
    if len({part.size for part in parts} - {1}) > 1:
        raise ValueError(f"the variables in `positions` differ in length: {[part.size for part in parts]}")
    return np.stack(np.broadcast_arrays(*(part.ravel() for part in parts)), axis=1)


def _from_array(points: np.ndarray, request: Request) -> Geometry:
    points = np.atleast_2d(points)
    if points.ndim == 2 and points.shape[1] not in (2, 3) and len(points) in (2, 3):
        points = points.T
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise ValueError(f"`positions` must have shape (sensors, 3); got {points.shape}")
    return Geometry(finish_points(points, [None], request))


def _from_file(path: Path, request: Request) -> Geometry:
    if is_container(path):
        with open_variables(path) as variables:
            name = variables.find(POSITION_NAMES, "positions", lambda shape: len(shape) == 2)
            if name is None and len(variables.arrays) != 1:
                raise ValueError(f"expected one array, or one called positions; found {variables.describe()}")
            return _from_array(variables.load(name or next(iter(variables.arrays))), request)
    check_bytes(path.stat().st_size)
    encoding = None if request.encoding == "legacy" else request.encoding
    table = read_table(path, replace(request, columns=None, encoding=encoding))
    columns, label = coordinate_columns(table), table.find("sensor")
    if label is None:
        label = next((column for column in table.complaints if column not in columns), None)
        if label is not None and not np.isnan(table.cells[:, label]).all():
            label = None  # Numbers with a typing error among them are not names.
    names = None if label is None else table.texts(label)
    if not columns:
        if table.headings and request.coordinates == "cartesian":
            raise ValueError(f"the header {[head.text for head in table.headings]} must name x, y and z")
        points = table.numbers([column for column in table.filled() if column != label])
        radius_unit = table.headings[-1].unit if table.headings else None
        if radius_unit and points.shape[1] == 3:
            return Geometry(finish_points(points, [radius_unit], request), names)
        return replace(_from_array(points, request), names=names)
    units = [(table.headings or [])[column].unit for column in columns]
    return Geometry(finish_points(table.numbers(columns), units, request), names)


def _key(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def match_names(geometry: Geometry, names: list[str]) -> Geometry:
    """Give each named trace its position: by name if the positions have names, else in order."""
    if geometry.names is None:
        if len(geometry.points) != len(names):
            raise ValueError(
                f"`positions` has {len(geometry.points)} sensors, but the file has {len(names)}: {names[:8]}"
            )
        return Geometry(geometry.points, names)
    rows = {_key(name): row for row, name in enumerate(geometry.names)}
    if len(rows) < len(geometry.names):
        raise ValueError("the positions file uses a sensor name twice")
    found = []
    for name in names:
        keys = [_key(name), _key(re.sub(r"\s*[(\[].*[)\]]$", "", name))]
        row = next((rows[key] for key in keys if key in rows), None)
        if row is None:
            raise ValueError(f"the positions file has no sensor '{name}'; it has {geometry.names[:8]}")
        found.append(row)
    return Geometry(geometry.points[found], [geometry.names[row] for row in found])
