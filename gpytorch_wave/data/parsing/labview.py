"""LabVIEW's measurement files, in which each channel of each segment has its own start and step."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date

import numpy as np

from .text import parse_number

_LABELS = "X_Value"
CLOCK_KEYS = ("X0", "Delta_X")


@dataclass
class Segment:
    """The rows under one header.

    Attributes:
        first: The place of its first row, and `end` the place after its last.
        entries: The cells of each line of its header, by the first of them.
    """

    first: int
    end: int
    entries: dict[str, list[str]]

    def values(self, key: str) -> list[str]:
        """The filled cells of an entry."""
        return [cell for cell in self.entries.get(key, [])[1:] if cell]

    def of_columns(self, key: str, columns: list[int]) -> list[str]:
        """An entry's value for the channel in each of these columns."""
        values = self.values(key) or [""]
        if len(set(values)) == 1:
            return values[:1] * len(columns)
        names = self.entries.get(_LABELS, [])
        channels = [at for at, name in enumerate(names) if name not in (_LABELS, "Comment", "")]
        if len(values) != len(channels) or not set(columns) <= set(channels):
            raise ValueError(f"{key} has {len(values)} values, which do not fit the {len(channels)} channels")
        return [values[channels.index(column)] for column in columns]


def first_segment(above: list[list[str]]) -> Segment | None:
    """The segment that the lines above a table's data open, if it is LabVIEW's."""
    if not any(cells[0].startswith("***End_of_Header") for cells in above):
        return None
    return Segment(0, 0, {cells[0]: cells for cells in above if cells[0]})


def have_one_clock(segments: list[Segment]) -> bool:
    """Whether a single start and step serve all samples, as in any other table."""
    if not segments or not segments[0].values("Delta_X"):
        return True
    return len(segments) == 1 and all(len(set(segments[0].values(key))) < 2 for key in (*CLOCK_KEYS, "Date", "Time"))


def check_alike(segments: list[Segment]) -> None:
    """Refuse segments that cannot be parts of one recording."""
    for key, what in ((_LABELS, "channels"), ("Y_Unit_Label", "units")):
        if len({tuple(segment.values(key)) for segment in segments}) > 1:
            raise ValueError(f"the segments differ in their {what}; save each as a file of its own")


def clocks(segments: list[Segment], columns: list[int], decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """X0 and Delta_X, each of shape (segments, columns)."""
    starts, steps = (_entries(segments, key, columns, lambda cell: _number(cell, decimal)) for key in CLOCK_KEYS)
    if not ((steps > 0).all() and np.isfinite([starts, steps]).all()):
        raise ValueError("each channel's X0 must be a number, and its Delta_X a positive one")
    return starts, steps


def stamps(segments: list[Segment], columns: list[int]) -> np.ndarray:
    """Date and Time, as seconds after the earliest of the first segment; shape (segments, columns)."""
    seconds = np.zeros((len(segments), len(columns)))
    for key, parse, size in (("Date", _day, 86400), ("Time", _second, 1)):
        if len({value for segment in segments for value in segment.values(key)}) > 1:
            numbers = _entries(segments, key, columns, parse)
            seconds += size * (numbers - numbers[0, 0])
    return (seconds - seconds[0].min()).round(10)  # A time of day in seconds has rounding errors of about 1e-11.


def _entries(segments: list[Segment], key: str, columns: list[int], parse: Callable[[str], float]) -> np.ndarray:
    return np.array([list(map(parse, segment.of_columns(key, columns))) for segment in segments])


def _number(cell: str, decimal: str) -> float:
    number = parse_number(cell or "0", decimal)
    return np.nan if number is None else number


def _day(cell: str) -> int:
    try:
        return date(*map(int, re.split(r"[-/.]", cell))).toordinal()
    except (ValueError, TypeError, OverflowError):
        raise ValueError(f"the Date {cell[:40]!r} is not year/month/day") from None


def _second(cell: str) -> float:
    match = re.fullmatch(r"(\d\d?):(\d\d):(\d\d(?:\.\d*)?)", cell.replace(",", "."))
    if not match:
        raise ValueError(f"the Time {cell[:40]!r} is not hours:minutes:seconds")
    return 3600 * int(match[1]) + 60 * int(match[2]) + float(match[3])
