"""Sensor positions from an array, a file, a regular layout or a recording's own variables."""

import math
import os
import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..._checks import ArrayLike, as_float_tensor
from ..account import losses, settle
from ..parsing.body import read_table
from ..parsing.containers import Variables, is_container, open_variables
from ..parsing.damage import damage
from ..parsing.units import to_si
from ..request import Account, Request, Stated, check_bytes
from .matching import Geometry, place
from .points import Counts, finish_points, from_array
from .position_tables import from_table

POSITION_NAMES = ("positions", "sensorpositions", "sensors", "micpositions", "receiverpositions", "pos", "xyz")


def as_numbers(value: ArrayLike, name: str) -> np.ndarray:
    """A tensor, array or list as a float64 array."""
    return as_float_tensor(value, name).detach().cpu().double().numpy()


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
    outside = replace(request, stated=Stated(), account=Account(), columns=None)
    if not isinstance(given, str | os.PathLike):
        return from_array(as_numbers(given, "positions"), None, outside, counts)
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
    request.account.losses += [f"in the positions file, {loss}" for loss in losses(outside)]
    settle(replace(outside, account=Account(passed=outside.account.passed)))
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
        return from_array(points, variables.unit(names[-1], "length", request), request, counts)
    return Geometry(finish_points(points, [variables.unit(name, "length", request) for name in names], request))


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
    geometry = from_table(table, request, counts)
    table.pass_over_unused(request)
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
