"""Where the data of a table start and end, among titles, statements, comments and footers."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import pairwise

from ..request import Request
from .comments import HashNames, without_mark
from .header import find_header
from .statements import Statement, in_preamble, meaning
from .text import EXAMINED, count_of, is_text, looks_numeric, sample_of, split, trimmed
from .units import Heading, Headings, parse_heading

_SKETCHED = 2**14  # characters at each end of a line
_SUMMARY = re.compile(
    r"(?:(?:grand |sub)?totals?|summe?|mean|average|gesamt|count|min(?:imum)?|max(?:imum)?|std|rms):?", re.I
)


@dataclass
class Frame:
    """The shape of a table, and what stands above it.

    Attributes:
        first: The index of the first line of data.
        text_columns: The columns that hold names or other text.
        headings: One a column, or None without a header.
        hints: Without a header, what may be the columns' names: words in a comment, or numbers.
        has_index: Whether the first column labels the rows, under a header that only numbers the others.
        has_remarks: Whether a row may have a remark after its last column.
        above: The cells of the lines above the data.
        titles: The lines and comments above the data, but for the header, by their number from 1.
    """

    delimiter: str | None
    first: int
    width: int
    text_columns: set[int]
    headings: Headings | None = None
    hints: list[str] | None = None
    has_index: bool = False
    has_remarks: bool = False
    ends_in_separator: bool = False
    above: list[list[str]] = field(default_factory=list)
    titles: dict[int, str] = field(default_factory=dict)
    statements: list[Statement] = field(default_factory=list)
    hash_names: HashNames = HashNames()

    def resembles_data(self, line: str) -> bool:
        """Whether a line that is passed over, be it a comment, has the shape of a row or is nothing but numbers."""
        cells = trimmed(sketch_of(without_mark(line).strip(" "), self.delimiter))
        counts = list(map(str, range(EXAMINED + 1)))
        if not cells or meaning(cells[0]) or cells[:EXAMINED] in (counts[:-1][: len(cells)], counts[1:][: len(cells)]):
            return False  # A statement, or numbers that count the columns.
        if len(cells) > 1 and all(map(looks_numeric, cells[:EXAMINED])):
            return True
        numeric = [cell for column, cell in enumerate(cells[:EXAMINED]) if column not in self.text_columns]
        if len(cells) != self.width or not numeric or (is_text(numeric[0]) and 0 not in self.text_columns):
            return False
        return _count_numbers(numeric) > sum(map(is_text, numeric))


def cells_of(line: str, delimiter: str | None) -> list[str]:
    """The cells of a line of data, without a comment at its end."""
    return split(re.sub(r"\s#\s.*", "", line) if "# " in line and '"' not in line else line, delimiter) or [""]


def sketch_of(line: str, delimiter: str | None) -> list[str]:
    """As many cells as `cells_of` gives, but with zeros in the middle of a very long line. They tell its kind."""
    if len(line) < 4 * _SKETCHED or delimiter is None or '"' in line or "#" in line:
        return cells_of(line, delimiter)
    left = split(line[:_SKETCHED], delimiter)[:-1]
    right = split(line[-_SKETCHED:], delimiter)[1:]
    if not any(right):
        return cells_of(line, delimiter)
    return left + ["0"] * (count_of(line.encode(), delimiter) + 1 - len(left) - len(right)) + right


def find_frame(lines: list[str], delimiter: str | None, request: Request, is_recording: bool) -> Frame:
    """Frame a table from its first lines."""
    hash_names = HashNames.of(lines, delimiter, request.has_hash_names)
    if not (numbers := [number for number, line in enumerate(lines) if hash_names.is_row(line)]):
        raise ValueError("the file is empty: it has no rows of data")
    rows = [sketch_of(lines[number], delimiter) for number in numbers]
    if frame := _beside_preamble(rows, numbers[0], delimiter):
        return _renamed(frame, frame.width, request)
    pattern = _Pattern.of(rows)
    if pattern is None or (top := pattern.first_row(rows)) is None:
        raise ValueError(f"found no rows of numbers; the file starts with {lines[numbers[0]][:60]!r}")
    if all(map(str.isdigit, rows[top][1:EXAMINED])):  # It may number the columns.
        rows[top] = cells_of(lines[numbers[top]], delimiter)
    is_headed = any(map(pattern.is_header, rows[max(top - 2, 0) : top]))
    numbering = None if is_headed else _numbering(rows[top : top + 20], numbers[top] + 1, request, is_recording)
    top += numbering is not None
    sample = list(filter(pattern.fits, sample_of(rows[top:]))) or rows[top : top + 1]
    usual = sorted(map(len, sample))[len(sample) // 2]  # A longer row is the one at fault.
    lengths = sorted(len(trimmed(row)) for row in sample if len(row) <= usual or not delimiter)
    frame = Frame(delimiter, numbers[top], lengths[-1 if delimiter else len(lengths) // 2], pattern.text_columns)
    frame.hash_names = hash_names
    frame.ends_in_separator = min(map(len, sample)) > frame.width
    # Rows of empty cells are samples too, unless they only set a title off.
    while (is_headed or numbering or not top) and frame.first and _is_empty_row(lines[frame.first - 1], delimiter):
        frame.first -= 1
    texts = dict(enumerate(map(without_mark, lines[: frame.first]), start=1))
    comments = list(map(without_mark, filter(hash_names.is_comment, lines[: frame.first])))
    above = [lines[number] for number in numbers[:top]]
    frame.above = [cells_of(line, delimiter) for line in above]
    frame.titles = texts
    frame.statements = list(in_preamble(frame.above + [split(line, delimiter) for line in comments], above + comments))
    if numbering is not None:
        frame.titles.pop(numbers[top - 1] + 1, None)
        frame.hints, frame.has_index, frame.width = numbering, not numbering[0], max(frame.width, len(numbering))
        return _renamed(frame, max(map(len, sample)), request)
    header = find_header(above, comments, delimiter, sample, frame.width, is_strict=request.columns is None)
    frame.headings = header.headings
    frame.hints = header.hints
    frame.has_remarks = header.has_remarks
    frame.titles = {number: line for number, line in texts.items() if line not in header.lines}
    frame.width = len(header.headings) if header.headings and request.columns is None else frame.width
    return _renamed(frame, max(map(len, sample)), request)


def _is_empty_row(line: str, delimiter: str | None) -> bool:
    return delimiter is not None and delimiter in line and not line.strip(delimiter + ' "')


def _renamed(frame: Frame, widest: int, request: Request) -> Frame:
    """Apply `columns`. Renaming a column must not lose the unit that the file declares for it."""
    if request.columns is not None:
        if not frame.width - frame.has_remarks <= len(request.columns) <= max(frame.width, widest):
            raise ValueError(f"`columns` has {len(request.columns)} names, but the table has {frame.width} columns")
        units = [heading.unit for heading in frame.headings or []] + [None] * len(request.columns)
        named = map(parse_heading, request.columns)
        frame.headings = Headings.of(
            replace(new, unit=new.unit or unit) for new, unit in zip(named, units, strict=False)
        )
        frame.width = len(frame.headings)
        frame.hints = None
        frame.has_index = False
    return frame


def _count_numbers(cells: list[str]) -> int:
    return sum(map(looks_numeric, cells[:EXAMINED]))


def _has_text(cells: list[str]) -> bool:
    return any(map(is_text, cells[:EXAMINED]))


@dataclass
class _Pattern:
    """What a row of data looks like.

    Attributes:
        titles: Words in the columns of text that head them or start a statement, such as `sensor`.
    """

    width: int
    text_columns: set[int]
    titles: set[str]

    @classmethod
    def of(cls, rows: list[list[str]]) -> "_Pattern | None":
        """Learn from the later half of the rows that hold numbers, which is past any preamble."""
        numeric = [row for row in rows[-200:] if any(map(looks_numeric, row[:EXAMINED]))]
        body = [row for row in numeric if not (meaning(row[0]) or _SUMMARY.fullmatch(row[0]))] or numeric
        if not (body := sample_of(body[len(body) // 2 :])):
            return None
        width = Counter(len(trimmed(row)) for row in body).most_common(1)[0][0]
        text_columns = set()
        for column in {*range(min(width, EXAMINED)), width - 1}:
            cells = [row[column] for row in body if column < len(row)]
            if sum(map(is_text, cells)) > sum(map(looks_numeric, cells)):
                text_columns.add(column)
        top = rows[:200]
        words = Counter(row[column] for row in top for column in text_columns if column < len(row))
        titles = {
            word for word in words if word == "t" or (len(word) > 1 and parse_heading(word).role in ("sensor", "t"))
        }
        # A sensor may be called c0 or T0, so a statement must also look like one: short, or one value throughout.
        for row in top if 0 in text_columns else ():
            if meaning(row[0]) and (len(trimmed(row)) < width or (len(row[0]) > 5 and len(set(row[1:width])) == 1)):
                titles.add(row[0])
        for above, row in pairwise(top):  # Under a header, "mic" is a name.
            if sum(parse_heading(cell).role is not None for cell in above[:8]) > 1 and not _count_numbers(above):
                titles -= set(row[:EXAMINED]) - set(above[:EXAMINED])
        return cls(width, text_columns, {word for word in titles if words[word] == 1})

    def _numeric_cells(self, cells: list[str]) -> list[str]:
        return [cell for at, cell in enumerate(cells[: min(self.width, EXAMINED)]) if at not in self.text_columns]

    def _is_titled(self, cells: list[str]) -> bool:
        return any(cells[column] in self.titles for column in self.text_columns if column < len(cells))

    def fits(self, cells: list[str]) -> bool:
        numeric = self._numeric_cells(cells)
        return len(cells) >= self.width and any(numeric) and not _has_text(numeric) and not self._is_titled(cells)

    def is_header(self, cells: list[str]) -> bool:
        return len(trimmed(cells)) >= self.width and not _count_numbers(cells) and not self.fits(cells)

    def is_damaged(self, cells: list[str]) -> bool:
        """Whether a row just above the data is data too, which must be refused and not skipped as a title."""
        has_role = any(parse_heading(cell).role in ("x", "y", "z", "t") for cell in cells[:2])
        if has_role or parse_heading(cells[0]).role == "sensor" or meaning(cells[0]) or self._is_titled(cells):
            return False
        if not _has_text(cells):
            return len(trimmed(cells)) > 1
        numeric = self._numeric_cells(cells)
        if len(cells) < self.width or (len(cells) > self.width and not looks_numeric(cells[0])):
            return False
        # Whole numbers may name sensors, so it takes a fraction, or a number where a title would start with a word.
        has_fraction = any(looks_numeric(cell) and not cell.isdigit() for cell in numeric)
        return _count_numbers(cells[:2]) == 2 or (has_fraction and 2 * _count_numbers(numeric) >= len(numeric))

    def first_row(self, rows: list[list[str]]) -> int | None:
        top = next((place for place, cells in enumerate(rows) if self.fits(cells)), None)
        if top is None:
            return None
        if not any(map(self.is_header, rows[max(top - 2, 0) : top])):
            # A preamble may hold a few lines that look like data, with the header below them.
            later = next((at for at in range(top, min(top + 40, len(rows))) if self.is_header(rows[at])), None)
            if later is not None and sum(map(self.fits, rows[top:later])) <= (10 if self.text_columns else 1):
                top = next((place for place in range(later, len(rows)) if self.fits(rows[place])), top)
        while top and self.is_damaged(rows[top - 1]):
            top -= 1
        return top


def _numbering(rows: list[list[str]], line: int, request: Request, is_recording: bool) -> list[str] | None:
    """The first row, if it only numbers the columns, as pandas and many loggers do."""
    cells = trimmed(rows[0])
    following = rows[1:]
    has_corner = bool(cells) and not cells[0]
    if not following or not all(cell.isascii() and cell.isdigit() and len(cell) <= 8 for cell in cells[has_corner:]):
        return None
    numbers = list(map(int, cells[has_corner:]))
    in_order = bool(numbers) and numbers[0] in (0, 1) and numbers == list(range(numbers[0], numbers[0] + len(numbers)))
    if has_corner:
        return cells if in_order and all(row[0] for row in following) else None
    if len(set(numbers)) < len(numbers) or len(numbers) < 2:
        return None
    below = [cell for row in following[:3] for cell in row[:EXAMINED] if looks_numeric(cell)]
    fractions = sum(not cell.lstrip("+-").isdigit() for cell in below)
    if not is_recording:  # (1, 2, 3) is a likely point
        is_header = in_order and numbers[0] == 0 and len(numbers) > 2 and fractions > 0
    elif len(numbers) == 2:  # and (0, 1) a likely time and value
        is_header = numbers == [1, 2] and fractions == len(below)
    else:
        is_header = fractions > 0 if in_order else 0 not in numbers and fractions == len(below)
    if is_header:
        request.warnings.append(f"line {line} only counts the columns, so it was not read as data")
    elif in_order and is_recording:
        request.warnings.append(f"line {line} was read as data, though it may only count the columns")
    return cells if is_header else None


def _beside_preamble(rows: list[list[str]], first: int, delimiter: str | None) -> Frame | None:
    """Tektronix writes, for each channel, three columns of statements and then the times and the values."""
    top = trimmed(rows[0])
    starts = [column for column, cell in enumerate(top[: 6 * EXAMINED]) if cell.lower() == "record length"]
    if not starts or any(_count_numbers(top[at + 3 : at + 5]) < 2 or looks_numeric(top[at + 2]) for at in starts):
        return None
    frame = Frame(delimiter, first, len(top), {at + step for at in starts for step in range(3)})
    headings = [Heading("-", None, None)] * len(top)
    for number, at in enumerate(starts, start=1):
        own = {row[at].lower(): row[at + 1] for row in rows[:40] if len(row) > at + 1}
        headings[at + 3] = Heading("time", "t", own.get("horizontal units") or "s")
        headings[at + 4] = Heading(own.get("source") or f"CH{number}", None, own.get("vertical units"))
    frame.headings = Headings.of(headings)
    return frame


def footer_length(rows: list[list[str]], frame: Frame) -> int:
    """How many of the last rows are text or totals below the data."""
    for count, (cells, previous) in enumerate(zip(rows[::-1], rows[-2::-1], strict=False)):
        if _SUMMARY.fullmatch(cells[0]) and cells[0] != previous[0]:
            continue
        # A row that was cut short is no footer: it must be refused.
        starts_like_data = re.match(r"[-+.]?\d|[-+.]$", cells[0]) or previous[0] == cells[0]
        numeric = [cell for column, cell in enumerate(cells[: 2 * EXAMINED]) if column not in frame.text_columns]
        is_whole = len(cells) >= frame.width and not _has_text(numeric)
        if starts_like_data or is_whole or not _has_text(cells) or _count_numbers(cells) > 1:
            return count
    return max(len(rows) - 1, 0)
