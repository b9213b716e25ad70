"""Which lines are comments, given that a sensor's name may start with # too."""

import re
from dataclasses import dataclass

from .text import COMMENT, EXAMINED, is_text, looks_numeric, sample_of, split, trimmed

HASHED = re.compile(r'\s*"?#\w')
_NUMBER_SIGN = re.compile(r"#(?:\d+[^\W\d]?|[^\W\d]\d*)")


def is_filled(line: str) -> bool:
    """Whether a line is neither empty, nor only separators, nor starts like a comment."""
    return bool(line.lstrip(' \t,;|"')[:80].strip()) and not COMMENT.match(line)


def without_mark(line: str) -> str:
    """A line without the mark of a comment. Where each cell is quoted, the first keeps its quote."""
    if not (mark := COMMENT.match(line)):
        return line
    quote = '"' if '"' in mark[0] and line.count('"') > 2 else ""
    return quote + line[mark.end() :]


@dataclass(frozen=True)
class HashNames:
    """The names that start with #, in a table whose first column holds names.

    `#2` or `#B` beside `ref` is a name. `#mic3` beside `mic1`, or `#left` beside `right`, is a row commented out.

    Attributes:
        width: The number of cells of a row, or 0 if the table has no such names.
        forms: The forms of the other rows' names, or None if any name may start with #.
    """

    delimiter: str | None = None
    width: int = 0
    forms: frozenset[str] | None = None

    @classmethod
    def of(cls, lines: list[str], delimiter: str | None, are_expected: bool) -> "HashNames":
        """Learn from a table's first lines. `are_expected` tells that the recording has such names."""
        plain = list(filter(is_filled, lines))
        hashed = list(filter(HASHED.match, lines))
        rows, hashed_rows = (
            [row for line in [*own[:20], *sample_of(own)] if _has_samples(row := _first_cells(line, delimiter))]
            for own in (plain, hashed)
        )
        if len(hashed_rows) > len(rows) and all(len(row) != len(hashed_rows[-1]) for row in rows):
            return cls(delimiter, len(hashed_rows[-1]))
        if not rows or not is_text(rows[-1][0]):
            return cls()
        return cls(delimiter, len(rows[-1]), None if are_expected else frozenset(_form(row[0]) for row in rows))

    def holds(self, name: str) -> bool:
        """Whether a first cell that starts like a comment is a name."""
        if not (self.width and HASHED.match(name)):
            return False
        return self.forms is None or (bool(_NUMBER_SIGN.fullmatch(name)) and _form(name[1:]) not in self.forms)

    def is_comment(self, line: str) -> bool:
        """Whether a line is a comment, and no row of such a name."""
        if not COMMENT.match(line):
            return False
        cells = _first_cells(line, self.delimiter) if self.width else []
        return not (cells and self.holds(cells[0]) and self.width - 1 <= len(cells) and _has_samples(cells))

    def is_row(self, line: str) -> bool:
        """Whether a line has content and is no comment."""
        return is_filled(line) or (bool(HASHED.match(line)) and not self.is_comment(line))


def _first_cells(line: str, delimiter: str | None) -> list[str]:
    return trimmed(split(line[: 64 * EXAMINED], delimiter)[:EXAMINED])


def _has_samples(cells: list[str]) -> bool:
    """Whether more of the cells after the first are numbers than text."""
    return sum(map(looks_numeric, cells[1:])) > sum(map(is_text, cells[1:]))


def _form(name: str) -> str:
    """What names of one series share: mic0 for mic1 and mic12, and a for any one letter."""
    return re.sub(r"^[^\W\d]$", "a", re.sub(r"\d+", "0", name.casefold()))
