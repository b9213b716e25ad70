"""Which trace belongs at which position."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..request import Request

_NOUN = re.compile(r"^(?:channel|chan|ch|microphone|mic|sensor|track)[\s_.-]+")
_FILE_NAME = re.compile(
    r"(?:.*[/\\])?(.+?)\.(?:wave?|flac|aif[fc]?|w64|rf64|bwf|caf|au|og[ga]|opus|mp3|[ct]sv|txt|dat|asc|lvm|xlsx)(?:\.gz)?",
    re.IGNORECASE,
)


@dataclass
class Geometry:
    """Cartesian positions of shape (q, 3), with the sensors' names where they have any.

    Attributes:
        is_loose: Whether the names may be mere numbering, which the recording need not share.
        is_regular: Whether the positions were generated for the number of traces.
        times: A positions file's column of times, if it has one.
    """

    points: np.ndarray
    names: list[str] | None = None
    is_loose: bool = False
    is_regular: bool = False
    times: np.ndarray | None = None

    def take(self, rows: list[int]) -> "Geometry":
        return Geometry(self.points[rows], self.names and [self.names[row] for row in rows])


def natural_order(name: str) -> list[int | str]:
    """A sort key under which mic2 comes before mic10."""
    return [int(part) if odd % 2 else part for odd, part in enumerate(re.split(r"([0-9]{1,18})", name.casefold()))]


def numbers_in(names: list[str]) -> list[int] | None:
    """The numbers of names that differ in one number alone, such as CH1 and CH2, or take3_mic07 and take3_mic08."""
    keys = [natural_order(_without_unit(_stem(name))) for name in names]
    if len({len(key) for key in keys}) != 1 or len(keys[0]) < 3:
        return None
    varying = [at for at, parts in enumerate(zip(*keys, strict=True)) if len(set(parts)) > 1] or [len(keys[0]) - 2]
    if len(varying) > 1 or varying[0] % 2 == 0:  # Text and numbers alternate in a key.
        return None
    numbers = [int(key[varying[0]]) for key in keys]
    return numbers if len(set(numbers)) == len(numbers) else None


def _key(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip()


def _stem(name: str) -> str:
    """A name without the folders and the suffix that it has as a file's."""
    match = _FILE_NAME.fullmatch(name[:500])
    return match[1] if match else name


def _distinct_parts(names: list[str]) -> list[str]:
    """Names without the words that all share, so that take1_north and take1_east leave north and east."""
    words = [re.findall(r"[^\W_]+", _key(_stem(name))) for name in names]
    shared = set(words[0]).intersection(*words)
    return [" ".join(word for word in own if word not in shared) for own in words]


def _without_unit(name: str) -> str:
    return re.sub(r"\s*[(\[].*[)\]]$|(?: in |[ _/])[mµμuk]?(?:V|Pa)$", "", name[:200])


def rows_by_name(names: list[str], known: list[str]) -> list[int | None]:
    """For each name, its row among `known`, under the strictest spelling that finds the most."""
    spellings: list[Callable[[str], str]] = [
        str,
        _key,
        lambda name: _key(_stem(name)),
        lambda name: _key(_without_unit(name)),
        lambda name: re.sub(r"[\W_]+|(?<!\d)0+(?=\d)", "", _NOUN.sub("", _key(_without_unit(_stem(name))))),
    ]
    pairs: list[tuple[list, list]] = [(list(map(spell, names)), list(map(spell, known))) for spell in spellings]
    if (own := numbers_in(names)) and (theirs := numbers_in(known)):
        pairs.append((own, theirs))
    found: list[list[int | None]] = [[None] * len(names)]
    for keys, others in pairs:
        if len(rows := {key: row for row, key in enumerate(others)}) == len(others):
            found.append([rows.get(key) for key in keys])
    if len(names) > 1 and len(known) > 1 and all(None in rows for rows in found):
        rows = {key: row for row, key in enumerate(_distinct_parts(known))}
        keys = _distinct_parts(names)
        if len(rows) == len(known) and len(set(keys)) == len(keys) and set(keys) <= set(rows):
            found.append([rows[key] for key in keys])
    return min(found, key=lambda rows: rows.count(None))


def place(
    geometry: Geometry, count: int, names: list[str] | None, request: Request, is_loose: bool = False
) -> Geometry:
    """Give each of `count` traces its position: by name or number if both sides have them, else in order.

    Names that are loose, such as those of files, need not be found among the positions.
    """
    known = geometry.names
    is_strict = not (is_loose or geometry.is_loose)
    if names and known:
        rows = rows_by_name(names, known)
        if None not in rows:
            if unused := sorted(set(range(len(known))) - set(rows)):
                request.notes.append(f"the recording has no trace for {[known[row] for row in unused[:8]]}")
            request.notes.append("traces matched to positions by name")
            return geometry.take([row for row in rows if row is not None])
        if is_strict and len(set(known)) < len(known):
            raise ValueError("the positions file uses a sensor name twice")
        theirs = numbers_in(known) or []
        counts_rows = geometry.is_loose and theirs in (list(range(count)), list(range(1, count + 1)))
        if is_strict or (rows.count(None) < count and not (counts_rows or _are_shifted(names, known))):
            raise ValueError(f"the positions file has no sensor '{names[rows.index(None)]}'; it has {known[:8]}")
    if len(geometry.points) != count:
        listed = f": {names[:8]}" if names else " traces"
        raise ValueError(f"`positions` has {len(geometry.points)} sensors, but the file has {count}{listed}")
    placed = _in_order(geometry, names, request)
    prefers_known = known and is_loose and not geometry.is_loose
    return Geometry(placed.points, placed.names if prefers_known or not names else names)


def _in_order(geometry: Geometry, names: list[str] | None, request: Request) -> Geometry:
    """Pair traces and positions that share no names, with a warning wherever the order is in doubt."""
    known = geometry.names or []
    own = numbers_in(names or []) or []
    theirs = numbers_in(known) or []
    are_in_step = bool(theirs) and theirs == sorted(theirs) and (not own or np.ptp(np.subtract(own, theirs)) == 0)
    if geometry.is_regular and len(set(np.diff(own))) > 1:
        request.warnings.append(f"the sensors' numbers {own[:12]} are uneven, but they were placed at equal steps")
    if theirs != sorted(theirs) and max(theirs) - min(theirs) == len(theirs) - 1:
        if all(map(str.isdigit, known)) and own == sorted(own):
            request.warnings.append(f"the positions are numbered {theirs[:8]}, and were given to the traces by number")
            return geometry.take(np.argsort(theirs).tolist())
        request.warnings.append(f"the positions are listed as {known[:8]}, and were given to the traces in that order")
    elif names and known and not are_in_step:
        request.warnings.append(f"the names {names[:4]} are not the positions' {known[:4]}, and were paired in order")
    elif not known and own != sorted(own):
        request.notes.append(f"the traces come in the order {own[:12]}, as must the positions")
    request.notes.append("traces matched to positions in order")
    return geometry


def _are_shifted(names: list[str], known: list[str]) -> bool:
    """Whether both sides number the same sensors, one from 0 and the other from 1."""
    own = sorted(numbers_in(names) or [])
    theirs = sorted(numbers_in(known) or [])
    return bool(own) and sorted([own, theirs]) == [list(range(len(own))), list(range(1, len(own) + 1))]
