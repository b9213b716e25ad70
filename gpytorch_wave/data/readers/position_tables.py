"""Which columns of a table of positions are names, coordinates and angles."""

import math
import re
from dataclasses import replace

import numpy as np

from ..geodesy import east_and_north
from ..parsing.table import Table
from ..parsing.text import EXAMINED
from ..parsing.units import bare, is_unit, parse_heading, to_si
from ..request import Request
from .matching import Geometry
from .points import Counts, finish_points, from_array, to_cartesian
from .times import is_counter

_SPHERICAL = {
    "azimuth": ("azimuth", "azim", "azi", "az"),
    "elevation": ("elevation", "elev", "ele", "el"),
    "colatitude": ("colatitude", "colat", "col", "zenith", "inclination", "polar"),
    "radius": ("radius", "r", "rho", "distance", "dist", "range"),
}
_NUMBERING = re.compile(r"#|\b(n|no|nr|num|number|id|index|element|hydrophone|probe|transducer|chan)\b")
_LENGTHS = "x, y and z are lengths, and degrees on the globe must be headed latitude and longitude; see `columns`"
_QUALIFIERS = {"gps", "utm", "wgs84", "sensor", "mic", "station", "in", "deg", "degrees", "dd", "rad", "radians"}
_SURVEYED = {
    "longitude": r"longitude|long?|lng",
    "latitude": r"latitude|lat",
    "easting": r"eastings?|east",
    "northing": r"northings?|north",
    "height": r"elevation|elev|altitude|alt|height|up",
    "depth": r"depth",
}


def coordinate_columns(table: Table) -> list[int]:
    """The columns x, y and, if present, z, under those names or a surveyor's; empty if the table has none."""
    x, y, z = (table.find(axis) for axis in "xyz")
    surveyed = _surveyed(table)
    vertical = ["height"]
    for pair in (("easting", "northing"), ("longitude", "latitude")):
        # Channels may be called after all four points of the compass.
        if x is None and y is None and set(pair) <= set(surveyed) and not _has_word(table, "south", "west"):
            x, y = (surveyed[name] for name in pair)
            vertical.append("depth")
    if x is not None and y is not None and z is None:
        z = next((surveyed[name] for name in vertical if name in surveyed), None)
    if (x, y, z) != (None,) * 3 and None in (x, y):
        names = table.headings.texts
        raise ValueError(f"the header {names[:12]} has no column '{'x' if x is None else 'y'}'; {_LENGTHS}")
    return [column for column in (x, y, z) if column is not None]


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text.lower()) or [""]


def _has_word(table: Table, *words: str) -> bool:
    return any(_words(heading.text)[0] in words for heading in table.headings.first(EXAMINED))


def _surveyed(table: Table) -> dict[str, int]:
    """The column of each coordinate that is headed by a surveyor's word, as in `Latitude (deg)` or `utm_easting`."""
    found: dict[str, int] = {}
    for column, heading in enumerate(table.headings.first(EXAMINED)):
        words = [word for word in _words(heading.text.split("(")[0]) if word not in _QUALIFIERS and not is_unit(word)]
        for name, form in _SURVEYED.items():
            if len(words) == 1 and re.fullmatch(form, words[0]):
                found.setdefault(name, column)
    return found


def coordinates(table: Table, axes: list[int], request: Request) -> np.ndarray:
    """The Cartesian points in the columns that `coordinate_columns` found."""
    points = table.numbers(axes).T
    units = [table.headings[column].unit for column in axes]
    surveyed = _surveyed(table)
    if axes[2:] == [surveyed.get("depth")]:
        request.notes.append("z is minus the depth")
        points = points * [1, 1, -1]
    if axes[0] == surveyed.get("longitude"):
        points = np.column_stack([_projected(table, axes[:2], request), points[:, 2:]])
        units = ["m", "m", *(unit or (None if request.length_unit else "m") for unit in units[2:])]
    return finish_points(points, units, request)


def _projected(table: Table, axes: list[int], request: Request) -> np.ndarray:
    """Longitude and latitude as metres east and north of the first sensor."""
    if request.coordinates != "cartesian":
        raise ValueError("`coordinates` does not apply: the table has latitude and longitude")
    sizes = []
    for heading in (table.headings[column] for column in axes):
        words = set(_words(f"{heading.text} {heading.unit or ''}")[1:])
        if words & {"w", "west", "s", "south"} or (heading.unit and is_unit(heading.unit)):
            raise ValueError(f"'{heading.text}' must be in degrees or radians, counted to the north and the east")
        sizes.append(180 / math.pi if words & {"rad", "radians"} else 1.0)
    degrees = table.numbers(axes).T * sizes
    first = table.sample[axes].T * sizes
    first = first[np.isfinite(first).all(axis=1)]
    if not len(first) or (np.abs(degrees) > [360, 90]).any():
        raise ValueError("latitude and longitude must be decimal degrees, of at most 90 and 360")
    request.notes.append(
        f"x and y are metres east and north of latitude {first[0, 1]:.9g}, longitude {first[0, 0]:.9g} (WGS 84)"
    )
    return east_and_north(degrees, first[0])


def from_table(table: Table, request: Request, counts: Counts) -> Geometry:
    """The points of a table, with their names and times if it has any."""
    headings = table.headings
    axes = coordinate_columns(table)
    others = [at for at in table.filled if at not in axes and not (headings and headings[at].text == "-")]
    label = _label_column(table, others, bool(axes), counts)
    names = None if label is None else table.names(label).tolist()
    others = [column for column in others if column != label and not table.is_text(column)]
    rows = list(map(parse_heading, names)) if names and len(names) <= 3 else []
    if not axes and [row.role for row in rows] in (list("xy"), list("xyz")):  # a column a sensor
        names = [headings[column].text for column in others] if headings else None
        return Geometry(finish_points(table.numbers(others), [row.unit for row in rows], request), names)
    if axes:
        if counts is None and axes[0] == _surveyed(table).get("longitude"):
            raise ValueError("latitude and longitude have no origin here; give x, y and z in metres, as in the fit")
        geometry = Geometry(coordinates(table, axes, request))
        if counts is None and (time := table.find("t")) is not None:
            geometry.times = to_si(table.numbers([time])[0], [headings[time].unit], "time", request)
        unused = [headings[at].text for at in others if headings[at].role is None and headings[at].text]
        if len(axes) == 2 and unused:
            table.used[others] = True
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
    return from_array(points, None, request, counts)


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
    texts = table.headings.texts
    found = {}
    for column in columns:
        words = _words(texts[column])
        if name := next((name for name, forms in _SPHERICAL.items() if bare(words[0]) in forms), None):
            units = [word[:3] for word in words[1:] if word[:3] in ("deg", "rad")] + ["deg"] * ("°" in texts[column])
            found[name] = column, units[0] if units else None
    polar = "elevation" if "elevation" in found else "colatitude"
    default = {"sofa": "deg", "spherical": "rad"}.get(request.coordinates)
    if {"azimuth", polar, "radius"} <= set(found):
        first, unit = found["azimuth"]
        second, other = found[polar]
        third, _ = found["radius"]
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
        raise ValueError(f"the header {texts} must name x, y and z; {_LENGTHS}")
    if len(columns) != 3 or found.get("radius", (columns[2],))[0] != columns[2]:
        raise ValueError(f"the header {texts} must name azimuth, elevation or colatitude, and radius")
    return finish_points(table.numbers(columns).T, [table.headings[columns[2]].unit], request)
