"""A folder with a file for each channel: which of its files are the recording, and reading those that are tables."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..account import pass_over, settle
from ..file_units import Unit
from ..parsing.body import read_table
from ..parsing.table import Labels
from ..parsing.text import is_text, looks_numeric, read_blocks
from ..request import Account, Request, Stated, check_samples
from ..sensor_data import SensorData
from .assembly import from_rows, from_traces
from .audio import SOUND_SUFFIXES, from_audio, is_audio
from .layouts import channels_of, sifter
from .matching import natural_order
from .positions import locate
from .wide import Channels

_OTHER_RECORDINGS = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".sofa", ".tdms", ".xls", ".raw", ".pcm", ".bin", ".m4a")
_COPY = re.compile(r"\.(bak|old|orig|tmp|part)$|~$", re.IGNORECASE)


def from_folder(folder: Path, request: Request) -> SensorData:
    """Read the sound files of a folder or, if it has none, its tables, in the order of their names."""
    entries = sorted(
        (one for one in folder.iterdir() if not one.name.startswith((".", "~$")) and not _is_positions(one, request)),
        key=lambda one: (natural_order(one.stem), one.name),
    )
    files = [one for one in entries if _is_readable(one) and not _COPY.search(one.name)]
    sounds = [one for one in files if one.suffix.lower() in SOUND_SUFFIXES or is_audio(one)]
    chosen = sounds or [one for one in files if _holds_rows(one) and not _holds_places(one)]
    # A file that is named like a channel is one, however damaged: leaving it out would move the others.
    series = set(map(_series, chosen))
    suffixes = {one.suffix for one in chosen}
    chosen = [one for one in entries if _series(one) in series and not one.is_dir()]
    for other in sorted(set(entries) - set(chosen)):
        _pass_over(other, suffixes, request)
    if not chosen:
        raise ValueError("it is a folder without sound files or tables; it must hold one for each sensor")
    return from_audio(chosen, request, is_folder=True) if sounds else _from_tables(chosen, request)


def _is_positions(path: Path, request: Request) -> bool:
    given = request.positions
    return isinstance(given, str | os.PathLike) and os.path.exists(given) and path.exists() and path.samefile(given)


def _is_readable(path: Path) -> bool:
    return path.is_file() and os.access(path, os.R_OK)


def _series(path: Path) -> str:
    return re.sub(r"\d+", "0", path.name.casefold())


def _pass_over(path: Path, suffixes: set[str], request: Request) -> None:
    if path.is_dir():
        is_data = os.access(path, os.R_OK) and any(one.suffix in suffixes for one in path.iterdir())
    elif not _is_readable(path):
        is_data = path.suffix in suffixes
    else:
        is_table = _holds_rows(path) and not _holds_places(path)
        is_data = is_table or is_audio(path) or path.suffix.lower() in _OTHER_RECORDINGS
    request.notes.append(f"{path.name} in the folder is no channel")
    if is_data:
        pass_over(request, f"{path.name} in the folder", is_data=True)


def _first_lines(path: Path) -> list[list[str]]:
    """The words of a text file's first lines; none if it is no text."""
    try:
        block = next(read_blocks(path, Request(), 2**16), b"")
    except ValueError:
        return []
    return [re.findall(r'[^\s,;|"]+', line[:500]) for line in block.decode().splitlines()]


def _holds_rows(path: Path) -> bool:
    """Whether a file is a workbook, or text in which several lines are mostly numbers."""
    if path.suffix.lower() == ".xlsx":
        return True
    lines = _first_lines(path)
    return sum(sum(map(looks_numeric, words)) > sum(map(is_text, words)) for words in lines) >= 3


def _holds_places(path: Path) -> bool:
    """Whether a table's header is that of positions."""
    headers = [{word.lower() for word in words} for words in _first_lines(path)[:10]]
    return any({"x", "y", "z"} <= words and not {"t", "time"} & words for words in headers)


def _from_tables(paths: list[Path], request: Request) -> SensorData:
    request.refuse("each table of a folder has a row for each instant", "axes")
    if request.positions is None:
        raise ValueError(f"the folder's {len(paths)} tables are read as one channel or more each; give `positions`")
    names: list[str] = []
    clocks: list[np.ndarray] = []
    traces: list[np.ndarray] = []
    units = []
    for path in paths:
        own = replace(request, stated=Stated(), account=Account(), warnings=[], notes=[], units={})
        channels = _read_channels(path, own)
        request.warnings += [f"{path.name}: {warning}" for warning in own.warnings]
        request.notes += own.notes
        request.is_legacy |= own.is_legacy
        units.append(own.units)
        names += [path.stem] if len(channels.names) == 1 else [f"{path.stem}:{name}" for name in channels.names]
        clocks += list(np.broadcast_to(channels.times, channels.traces.shape))
        traces += list(channels.traces)
        if request.window is None:
            check_samples(sum(map(len, traces)))
    _share_units(units, request)
    request.notes.append(f"{len(names)} channel(s) in {len(paths)} tables")
    geometry = locate(request, len(names), names, is_loose=True)
    if len({(times[0], len(times)) for times in clocks}) == 1:
        return from_traces(geometry, np.stack(clocks), np.stack(traces), request)
    spans = [(np.nanmin(times), np.nanmax(times)) for times in clocks]
    if max(start for start, _ in spans) > min(stop for _, stop in spans):
        request.warnings.append("some tables share no time; each was read as a sensor, and not as a part of one take")
    sensor = np.arange(len(names)).repeat(list(map(len, traces)))
    labels = Labels(sensor, geometry.names or names)
    return from_rows(geometry.points[sensor], np.concatenate(clocks), np.concatenate(traces), request, labels)


def _read_channels(path: Path, request: Request) -> Channels:
    try:
        table = read_table(path, request, keep=sifter(request))
        request.refuse("a table has no variables; see `columns`", "variable")
        channels = channels_of(table, request)
        settle(request, channels.traces)
    except ValueError as error:
        raise ValueError(f"in {path.name}: {error}") from None
    return channels


def _share_units(units: list[dict[str, Unit]], request: Request) -> None:
    """Give the recording the units of its tables, which must all be in SI or all be without one."""
    for quantity in ("time", "value"):
        kinds = {own.get(quantity, Unit()).si for own in units}
        if len(kinds) > 1:
            found = sorted(kind or "none" for kind in kinds)
            request.warnings.append(f"the tables do not share a unit of {quantity}, but are in {found}")
        elif quantity in units[0]:
            request.units[quantity] = units[0][quantity]
