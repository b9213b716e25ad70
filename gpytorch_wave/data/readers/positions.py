"""Sensor positions from an array, a file, a regular layout or a recording's own variables."""

import math
import os
import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..._checks import as_float_tensor
from ..parsing.body import read_table
from ..parsing.containers import Variables, is_container, open_variables
from ..parsing.damage import damage
from ..parsing.statements import check_titles
from ..parsing.table import Table
from ..parsing.units import bare, parse_heading, to_si
from ..request import Request, Stated, check_bytes
from .matching import Geometry, place
from .times import is_counter

POSITION_NAMES = ("positions", "sensorpositions", "sensors", "micpositions", "receiverpositions", "pos", "xyz")
_SPHERICAL = {
    "azimuth": ("azimuth", "azim", "azi", "az"),
    "elevation": ("elevation", "elev", "ele", "el"),
    "colatitude": ("colatitude", "colat", "col", "zenith", "inclination", "polar"),
    "radius": ("radius", "r", "rho", "distance", "dist", "range"),
}
_NUMBERING = re.compile(r"#|\b(n|no|nr|num|number|id|index|element|hydrophone|probe|transducer|chan)\b")

Counts = Collection[int] | None
"""The numbers of sensors that the recording may have; None for points that belong to no recording."""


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
        request.warnings.append("the positions have no z, so the sensors were placed in the plane z = 0")
        return np.pad(to_si(points, units, "length", request), ((0, 0), (0, 1)))
    if request.coordinates != "cartesian" and (points[:, 2] < 0).any():
        raise ValueError(
            f"with {request.coordinates} `coordinates` the third number is the radius, but some are negative"
        )
    if request.coordinates != "cartesian" and len(points) > 2 and np.ptp(points[:, 0]) == 0 < np.ptp(points[:, 2]):
        request.warnings.append("the first coordinate is constant and the third is not; the radius must be the third")
    return to_si(to_cartesian(points, request.coordinates), units, "length", request)


def coordinate_columns(table: Table) -> list[int]:
    """The columns x, y and, if present, z; empty if the table has none of them."""
    found = [table.find(axis) for axis in "xyz"]
    if found != [None] * 3 and None in found[:2]:
        names = [heading.text for heading in table.headings]
        raise ValueError(f"the header {names} has no column '{'xy'[found.index(None)]}'; see `columns`")
    return [column for column in found if column is not None]


def is_regular_layout(positions: object) -> bool:
    """Whether `positions` is ring:RADIUS or line:SPACING, which suit any number of sensors."""
    return isinstance(positions, str) and positions.startswith(("ring:", "line:"))


def stored_positions(variables: Variables | None) -> str | None:
    """The variable that its name declares to be the positions."""
    return variables.find(POSITION_NAMES, "positions", lambda shape: len(shape) == 2) if variables else None


def find_geometry(request: Request, counts: Collection[int], variables: Variables | None = None) -> Geometry:
    """The positions that the caller gave, else those among `variables`. A regular layout needs one count."""
    given = stored_positions(variables) if request.positions is None else request.positions
    if given is None:
        raise ValueError("the file holds no sensor positions; give `positions`")
    if is_regular_layout(given):
        (count,) = counts
        request.notes.append(f"positions generated as {given}")
        return Geometry(_regular_layout(given, count, request), is_regular=True)
    if isinstance(given, str) and variables is not None:
        names = [name.strip() for name in given.split(",")]
        if all(name in variables for name in names):
            request.notes.append(f"positions from the variable {given}")
            return _from_variables(variables, names, request, counts)
    # What the recording states about its own lengths does not hold for positions from elsewhere.
    outside = replace(request, stated=Stated(), columns=None)
    if not isinstance(given, str | os.PathLike):
        return _from_array(as_numbers(given, "positions"), None, outside, counts)
    if not Path(given).is_file():
        others = f", nor variables of the recording ({variables.describe()})" if variables else ""
        raise ValueError(f"`positions` '{given}' is not a file{others}")
    try:
        geometry = from_file(Path(given), outside, counts)
    except ValueError as error:
        advice = re.sub(
            r"(see|name (all|them|the) ?(columns)? with) `columns`", "head its columns name, x, y, z", str(error)
        )
        raise ValueError(f"in the positions file {given}: {advice}") from None
    request.is_legacy |= outside.is_legacy
    request.notes.append(f"positions from {given}")
    return geometry


def locate(
    request: Request,
    count: int,
    names: list[str] | None = None,
    variables: Variables | None = None,
    is_loose: bool = False,
) -> Geometry:
    """The position of each of `count` traces."""
    return place(find_geometry(request, [count], variables), count, names, request, is_loose)


def _regular_layout(text: str, count: int, request: Request) -> np.ndarray:
    match = re.fullmatch(r"(ring|line):\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\W\d]*)", text)
    if not match or float(match[2]) == 0:
        raise ValueError(f"`positions` '{text}' must be like ring:43.8mm or line:0.03, and not zero")
    steps = np.arange(count)
    angles = 2 * math.pi * steps / max(count, 1)
    x, y = (np.cos(angles), np.sin(angles)) if match[1] == "ring" else (steps, 0 * steps)
    points = float(match[2]) * np.stack([x, y, 0 * x], axis=1)
    return to_si(points, [match[3] or None], "length", replace(request, stated=Stated()))


def _from_variables(variables: Variables, names: list[str], request: Request, counts: Counts) -> Geometry:
    parts = [variables.load(name) for name in names]
    if len({part.size for part in parts} - {1}) > 1:
        raise ValueError(f"the variables in `positions` differ in length: {[part.size for part in parts]}")
    points = parts[0] if len(parts) == 1 else np.stack(np.broadcast_arrays(*map(np.ravel, parts)), axis=1)
    if request.coordinates != "cartesian" or len(names) == 1:
        return _from_array(points, variables.unit(names[-1], "length", request), request, counts)
    return Geometry(finish_points(points, [variables.unit(name, "length", request) for name in names], request))


def _from_array(points: np.ndarray, unit: str | None, request: Request, counts: Counts) -> Geometry:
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


def from_file(path: Path, request: Request, counts: Counts) -> Geometry:
    """Read a table, a workbook, an array file or acoular's XML."""
    if is_container(path):
        with open_variables(path) as variables:
            names = [stored_positions(variables) or ""]
            if not names[0]:
                axes = [variables.find((axis,), "positions", lambda shape: len(shape) == 1) for axis in "xyz"]
                names = list(variables.arrays) if None in axes else list(map(str, axes))
                if None in axes and len(names) != 1:
                    raise ValueError(f"expected one array, or one called positions; found {variables.describe()}")
            variables.state(names[0], request, only_units=True)
            return _from_variables(variables, names, request, counts)
    check_bytes(path.stat().st_size)
    with open(path, "rb") as file:
        if re.match(rb"\W{0,8}<(\?xml|MicArray|!)", file.read(64).replace(b"\0", b"")):
            return _from_xml(path, request)
    table = read_table(path, request, is_recording=False)
    geometry = _from_table(table, request, counts)
    check_titles(table.frame.titles, request)
    return geometry


def _from_xml(path: Path, request: Request) -> Geometry:
    """acoular's microphone geometry: <pos Name="..." x="..." y="..." z="..."/>."""
    text = path.read_bytes()
    if b"<!ENTITY" in text.replace(b"\0", b""):
        raise ValueError("XML that declares entities is not read")
    with damage("XML"):
        entries = [
            {key.lower(): value.strip() for key, value in one.items()}
            for one in ElementTree.fromstring(text).iter("pos")
        ]
    try:
        points = np.array([[float(entry[axis]) for axis in "xyz"] for entry in entries])
    except (KeyError, ValueError) as error:
        raise ValueError(f"each <pos> needs the numbers x, y and z: {error}") from None
    if not entries:
        raise ValueError("this XML file has no <pos> elements, as acoular's geometry has")
    names = [entry.get("name", "") for entry in entries]
    return Geometry(finish_points(points, [None], request), names if all(names) else None, is_loose=True)


def _from_table(table: Table, request: Request, counts: Counts) -> Geometry:
    headings, axes = table.headings, coordinate_columns(table)
    others = [at for at in table.filled() if at not in axes and not (headings and headings[at].text == "-")]
    label = _label_column(table, others, bool(axes), counts)
    names = None if label is None else table.names(label).tolist()
    others = [column for column in others if column != label and not table.is_text(column)]
    rows = list(map(parse_heading, names)) if names and len(names) <= 3 else []
    if not axes and [row.role for row in rows] in (list("xy"), list("xyz")):  # a column a sensor
        names = [headings[column].text for column in others] if headings else None
        return Geometry(finish_points(table.numbers(others), [row.unit for row in rows], request), names)
    if axes:
        geometry = Geometry(finish_points(table.numbers(axes).T, [headings[at].unit for at in axes], request))
        if counts is None and (time := table.find("t")) is not None:
            geometry.times = to_si(table.numbers([time])[0], [headings[time].unit], "time", request)
        unused = [headings[at].text for at in others if headings[at].role is None and headings[at].text]
        if len(axes) == 2 and unused:
            request.warnings.append(f"the columns {unused} were not used; a height must be headed z")
    elif headings:
        geometry = Geometry(_spherical(table, others, request))
    else:
        geometry = _from_bare_columns(table.numbers(others).T, label is not None, request, counts)
    is_loose = label is not None and not table.is_text(label)
    return replace(geometry, names=None if table.frame.has_index and is_loose else names, is_loose=is_loose)


def _from_bare_columns(points: np.ndarray, has_names: bool, request: Request, counts: Counts) -> Geometry:
    if has_names and points.shape[1] not in (2, 3):
        raise ValueError(f"each named row must have two or three numbers; found {points.shape[1]}")
    may_count = not has_names and points.shape[1] == 3 and len(points) > 2 and request.coordinates == "cartesian"
    if may_count and is_counter(np.sort(points[:, 0])) and points[:, 0].min() in (0, 1) and np.ptp(points[:, 1]) > 0:
        request.warnings.append("column 1 of the positions counts the rows, yet was read as x; add a header to tell")
    return _from_array(points, None, request, counts)


def _label_column(table: Table, others: list[int], has_axes: bool, counts: Counts) -> int | None:
    """The column of the sensors' names or, failing that, of their numbers."""
    texts = [column for column in others if table.is_text(column)]
    named = [column for column in others if table.headings and table.headings[column].role == "sensor"]
    if found := [column for column in named if column in texts] or named or texts:
        return found[0]
    if table.frame.has_index:
        return 0
    if not others or (not has_axes and len(others) != 4):
        return None
    numbers = table.cells[others[0]]
    if not ((numbers % 1 == 0).all() and (numbers >= 0).all() and len(set(numbers)) == len(numbers)):
        return None
    if table.headings:
        text = table.headings[others[0]].text.lower().replace("_", " ")
        # An unnamed index from 0, as pandas writes it, says nothing of the sensors.
        is_numbering = _NUMBERING.search(text) if text else numbers.min() > 0
        return others[0] if is_numbering or not has_axes else None
    if counts is None:
        return others[0] if len(numbers) > 3 and is_counter(np.sort(numbers)) else None
    may_be_transposed = len(numbers) < 4 and (4 in counts or len(numbers) not in counts)
    return None if may_be_transposed else others[0]


def _spherical(table: Table, columns: list[int], request: Request) -> np.ndarray:
    """Positions under a header of angles and a radius, which come in any order if their names tell it."""
    texts = [heading.text for heading in table.headings]
    found = {}
    for column in columns:
        words = re.findall(r"[^\W_]+", texts[column].lower()) or [""]
        if name := next((name for name, forms in _SPHERICAL.items() if bare(words[0]) in forms), None):
            units = [word[:3] for word in words[1:] if word[:3] in ("deg", "rad")] + ["deg"] * ("°" in texts[column])
            found[name] = column, units[0] if units else None
    polar = "elevation" if "elevation" in found else "colatitude"
    default = {"sofa": "deg", "spherical": "rad"}.get(request.coordinates)
    if {"azimuth", polar, "radius"} <= set(found):
        (first, unit), (second, other), (third, _) = found["azimuth"], found[polar], found["radius"]
        if not ((unit or default) and (other or default)):
            raise ValueError(
                f"the header {texts} gives no unit for its angles; add (deg) or (rad), or give `coordinates`"
            )
        points = table.numbers([first, second, third]).T.copy()
        for axis, own in enumerate([unit or default, other or default]):
            if own == "rad" and (np.abs(points[:, axis]) > 2.01 * math.pi).any():
                raise ValueError(f"the angles under {texts} are too large for radians; see `coordinates`")
            points[:, axis] = np.degrees(points[:, axis]) if own == "rad" else points[:, axis]
        points[:, 1] = points[:, 1] if polar == "elevation" else 90 - points[:, 1]
        return to_si(to_cartesian(points, "sofa"), [table.headings[third].unit], "length", request)
    if default is None:
        raise ValueError(f"the header {texts} must name x, y and z")
    if len(columns) != 3 or found.get("radius", (columns[2],))[0] != columns[2]:
        raise ValueError(f"the header {texts} must name azimuth, elevation or colatitude, and radius")
    return finish_points(table.numbers(columns).T, [table.headings[columns[2]].unit], request)
