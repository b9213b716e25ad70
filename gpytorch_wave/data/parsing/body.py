"""Reading the rows of a table: by pandas where lines are many and plain, and line by line elsewhere."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np

from .. import request as limits
from ..account import pass_over
from ..request import Request
from . import labview, statements, workbook
from .comments import HASHED, is_filled
from .framing import Frame, cells_of, find_frame, footer_length, sketch_of
from .plain import by_pandas, by_rows
from .table import SAMPLE_ROWS, Labels, Table, factorize
from .text import (
    EXAMINED,
    count_of,
    find_decimal,
    find_delimiter,
    likely_size,
    lines_of,
    looks_numeric,
    parse_number,
    read_blocks,
    trimmed,
)

_HEAD_LINES = 2200
_TAIL_LINES = 100
_PIECE_LINES = 2000
SMALL_BYTES = 2**18  # A smaller table is read line by line in less time than importing pandas takes.
_MANY_COLUMNS = 200
_FEW_ROWS = 64

RowFilter = Callable[[Table], np.ndarray]


def read_table(path: Path, request: Request, is_recording: bool = True, keep: RowFilter | None = None) -> Table:
    """Read a text file or a workbook. Beyond the size limit, only the rows that `keep` chooses are held."""
    sheet = workbook.as_text(path, request, is_recording) if workbook.is_workbook(path) else None

    def blocks(skipped: int = 0) -> Iterator[bytes]:
        yield from islice(read_blocks(path, request) if sheet is None else [sheet], skipped, None)

    source = blocks()
    block = b""
    taken = 0
    while _after_lines(block, 20) == len(block) and (more := next(source, None)) is not None:
        block = block + more
        taken = taken + 1
        limits.check_bytes(len(block))
    # The head reaches past any preamble, but has only a few lines if they are very long.
    end = min(_after_lines(block, _HEAD_LINES), block.rfind(b"\n", 0, 2**19) + 1)
    head = lines_of(block[: max(end, _after_lines(block, 20))])
    filled = list(filter(is_filled, head))
    if not any(line.rstrip(' \t,;|"')[-1:].isdigit() for line in filled):  # Every name may start with #.
        filled += filter(HASHED.match, head)
    delimiter = "\t" if sheet else find_delimiter(filled, request.decimal)
    frame = find_frame(head, delimiter, request, is_recording)
    block = block[_after_lines(block, frame.first) :]
    if keep is None and sheet is None:
        _check_length(path, frame, block, blocks(taken), request)
    decimal = request.decimal or find_decimal(chain([block], blocks(taken)), delimiter, frame.hash_names.is_comment)
    body = _Body(frame, decimal, head, request, keep)
    if not labview.have_one_clock(body.segments):
        frame.statements = [(name, values) for name, values in frame.statements if name not in labview.CLOCK_KEYS]
    statements.take(frame.statements, request, decimal)
    for number, title in frame.titles.items():
        body.pass_over(number, title)
    held = [block]  # A footer may straddle the last blocks, so enough of them wait.
    for following in source:
        while len(held) > 1 and len(held[-1]) + len(following) > 2**14:
            body.add(held.pop(0))
        held.append(following)
    while len(held) > 1 and len(held[-1]) > 2**14:
        body.add(held.pop(0))
    body.add(b"".join(held), is_last=True)
    return body.table()


def _check_length(path: Path, frame: Frame, block: bytes, rest: Iterator[bytes], request: Request) -> None:
    """Refuse too many bytes or samples before parsing any. They are counted only if they may be near the limit."""
    advice = "read a shorter span with `window`"
    size, is_sure = likely_size(path, request)
    if is_sure:
        limits.check_bytes(size, advice)
    if size < min(limits.MAX_SAMPLES, limits.MAX_BYTES):
        return
    each = _fewest_samples(frame, block, request)
    lines = count_of(block, "\n")
    may_be_long = size / max(len(block), 1) * lines * each > limits.MAX_SAMPLES / 2
    if not may_be_long and (is_sure or size < limits.MAX_BYTES / 2):
        return
    spacing = 2 if re.match(rb"(?:[^\n]+\n\r?\n){3}", block[: 2**20]) else 1
    size = len(block)
    for following in chain([b""], rest):
        size += len(following)
        lines += count_of(following, "\n")
        limits.check_bytes(size, advice)
        if (lines // spacing - _TAIL_LINES) * each > limits.MAX_SAMPLES:
            raise ValueError(f"the table exceeds the size limit of {limits.MAX_SAMPLES:,} samples; {advice}")


def _fewest_samples(frame: Frame, block: bytes, request: Request) -> int:
    """How many samples a row holds at least, whatever the layout turns out to be."""
    headings = list(frame.headings or [])
    roles = {heading.role for heading in headings[:16]}
    is_long = roles & {"x", "sensor"} or request.positions is None
    if is_long and frame.width <= 16:
        return 1
    others = {at for at, heading in enumerate(headings) if heading.role or heading.suggests_time or heading.text == "-"}
    others = {at for at in others if headings[at].role != "value"} | frame.text_columns
    cells = [cells_of(line[:100], frame.delimiter)[0] for line in lines_of(block[: _after_lines(block, 20)])]
    first = np.array([parse_number(cell.replace(",", "."), ".") for cell in cells], float)
    if not (np.diff(first) < 0).any():  # It may hold times, whatever its heading.
        others.add(0)
    return max(frame.width - len(others), 1)


def _after_lines(block: bytes, count: int) -> int:
    """The offset after so many lines."""
    offset = 0
    for _ in range(count):
        offset = block.find(b"\n", offset) + 1 or len(block)
    return offset


class _Body:
    """Gathers the rows of successive blocks.

    Attributes:
        names: For each column of text, the code of each name.
        gap: A blank line or a second header, which counts as a break once more rows follow.
        line: The number of the next line, and `place` that of the next row.
    """

    def __init__(self, frame: Frame, decimal: str, head: list[str], request: Request, keep: RowFilter | None) -> None:
        self.frame = frame
        self.decimal = decimal
        self.request = request
        self.keep = keep
        start = head[frame.first : frame.first + 200]
        # A sensor's number is kept as written, as 007; a channel that is merely called "mic" holds samples.
        named = set(frame.headings.roles.get("sensor", []) if frame.headings else [])
        reach = 100 * (max(named, default=0) + 1)  # characters that hold those cells
        rows = [cells_of(line[:reach], frame.delimiter) for line in start[:50] if frame.hash_names.is_row(line)]
        named = {at for at in named if all(row[at].isalnum() for row in rows if at < len(row) and row[at])}
        self.names: dict[int, dict[str, int]] = {at: {} for at in frame.text_columns | named if at < frame.width}
        self.repeated = set(head[: frame.first])  # Files joined end to end repeat their header.
        segment = labview.first_segment(frame.above)
        self.segments = [segment] if segment else []
        self.is_double_spaced = len(start) > 2 and not any(line.strip() for line in start[1::2])
        self.parts: list[Table] = []
        self.sample = np.empty((frame.width, 0))
        self.complaints: dict[int, str] = {}
        self.breaks: dict[str, str] = {}
        self.gap: tuple[str, str] | None = None
        self.line = frame.first + 1
        self.place = 0
        self.size = 0
        self.is_cut = False

    def pass_over(self, number: int, line: str) -> None:
        """Hand a line that is no row to the account."""
        cells = trimmed(cells_of(line[:500], self.frame.delimiter))
        if all(parse_number(cell, self.decimal) in self.request.account.taken for cell in cells):
            return  # the values of statements, below their names
        if self.frame.resembles_data(line):
            pass_over(self.request, f"line {number}", repr(line.strip()[:60]), is_data=True)
        else:
            pass_over(self.request, f"line {number}:", line)

    def add(self, block: bytes, is_last: bool = False) -> None:
        self.size += len(block)
        if self.keep is None:
            limits.check_bytes(self.size, "read a shorter span with `window`")
        cut = len(block)
        for count in range(_TAIL_LINES if is_last else 0):
            if count < 2 or len(block) - cut < 2**14:
                cut = block.rfind(b"\n", 0, max(cut - 1, 0)) + 1
        if cut and not self._add_plain(block[:cut]):
            lines = lines_of(block[:cut])
            for start in range(0, len(lines), _PIECE_LINES):
                piece = lines[start : start + _PIECE_LINES]
                if not self._add_plain("\n".join([*piece, ""]).encode()):
                    self._add_lines(piece)
        if cut < len(block):
            self._add_tail(lines_of(block[cut:]))

    def _add_tail(self, lines: list[str]) -> None:
        is_row = self.frame.hash_names.is_row
        filled = [number for number, line in enumerate(lines) if is_row(line) and line not in self.repeated]
        footer = footer_length([sketch_of(lines[number], self.frame.delimiter) for number in filled], self.frame)
        if footer:
            start = f"line {self.line + filled[-footer]}: {lines[filled[-footer]][:60]!r}"
            self.request.warnings.append(f"ignored {footer} line(s) below the data, from {start}")
        end = filled[-footer - 1] + 1 if filled else 0
        for number, line in enumerate(lines[end:], start=self.line + end):
            if self.frame.hash_names.is_comment(line):
                self.pass_over(number, line)
        lines = lines[:end]
        if self.frame.width < _MANY_COLUMNS or not self._add_plain("\n".join([*lines, ""]).encode()):
            self._add_lines(lines, is_last=True)

    def _add_plain(self, block: bytes) -> bool:
        if self.size < SMALL_BYTES:
            return False
        if self.frame.width > _MANY_COLUMNS and self._add_long_rows(block):
            return True
        if self.frame.width > _PIECE_LINES and self.names:
            return False  # pandas would take longer to set up the columns than Python takes to read them.
        if (found := by_pandas(block, self.frame, self.decimal, sorted(self.names))) is None:
            return False
        cells, texts = found
        lines = range(self.line, self.line + count_of(block, "\n"))
        if cells.shape[1] != len(lines) and (b'"' in block or not self.is_double_spaced):
            return False  # Some lines were blank, or lie between quotes.
        codes = {
            column: self._enter(column, [name.strip() for name in text.categories], text.codes, cells[column], lines)
            for column, text in texts.items()
        }
        self._count_rows(cells.shape[1])
        self._append(cells, np.arange(self.place - cells.shape[1], self.place), codes)
        self.line = lines.stop
        return True

    def _add_long_rows(self, block: bytes) -> bool:
        lines = lines_of(block)
        lead = max(self.names, default=-1) + 1
        if lead > EXAMINED or not self.repeated.isdisjoint(lines):
            return False
        if (found := by_rows(lines, self.frame, self.decimal, lead)) is None:
            return False
        cells = np.empty((len(lines), self.frame.width)).T
        cells[lead:] = found[1]
        codes = self._enter_rows(found[0], cells[:lead], range(self.line, self.line + len(lines)))
        self._count_rows(len(lines))
        self._append(cells, np.arange(self.place - len(lines), self.place), codes)
        self.line += len(lines)
        return True

    def _add_lines(self, lines: list[str], is_last: bool = False) -> None:
        """Add lines one by one, skipping what is no data and naming the line of any fault."""
        width = self.frame.width
        line_numbers = []
        places = []
        rows: list[list[str]] = []
        for number, line in enumerate(lines, start=self.line):
            cells = cells_of(line, self.frame.delimiter)
            is_row = self.frame.hash_names.is_row(line)
            if self.is_double_spaced and not line.strip():
                continue
            if not is_row and self.frame.hash_names.is_comment(line):
                if line not in self.repeated:
                    self.pass_over(number, line)
            elif not is_row and (len(cells) > 1 or width == 1):
                self.place += 1
            elif not is_row:
                self.gap = self.gap or ("blank", f"line {number} is blank")
            elif line in self.repeated or (self.segments and cells[0] in self.segments[0].entries):
                self._add_header_line(number, cells)
            elif len(cells) < width or (any(cells[width:]) and not self.frame.has_remarks):
                cause = "; the file may be truncated" if is_last and number == self.line + len(lines) - 1 else ""
                found = len(cells) if len(cells) < width else len(trimmed(cells))
                raise ValueError(f"line {number} has {found} cells, but the table has {width} columns{cause}")
            else:
                if remark := " ".join(cells[width:]).strip() or line.partition(" # ")[2] or line.partition("\t# ")[2]:
                    pass_over(self.request, f"the remark in line {number}:", line if width == 1 else remark)
                rows.append(cells)
                line_numbers.append(number)
                places.append(self.place)
                self._count_rows(1)
        self.line += len(lines)
        if rows:
            numbers = np.empty((width, len(rows)))
            self._append(numbers, np.array(places), self._enter_rows(rows, numbers, line_numbers))

    def _enter_rows(self, rows: list[list[str]], out: np.ndarray, lines: Sequence[int]) -> dict[int, np.ndarray]:
        """Parse rows of cells into `out` (columns, rows), and return the codes of the columns of names."""
        codes = {}
        for column, texts in zip(range(len(out)), zip(*rows, strict=False), strict=False):
            if column not in self.names and len(texts) < _FEW_ROWS:
                numbers = [parse_number(text, self.decimal) for text in texts]
                if None not in numbers:
                    out[column] = numbers
                    continue
            distinct: dict[str, int] = {}
            own = np.array([distinct.setdefault(text, len(distinct)) for text in texts])
            codes[column] = self._enter(column, list(distinct), own, out[column], lines)
        return codes

    def _add_header_line(self, number: int, cells: list[str]) -> None:
        if self.segments:
            if self.gap is None or self.gap[0] != "header":
                self.segments.append(labview.Segment(self.place, self.place, dict(self.segments[-1].entries)))
            self.segments[-1].first = self.segments[-1].end = self.place
            self.segments[-1].entries[cells[0]] = cells
        self.gap = "header", f"the header is repeated at line {number}"

    def _enter(
        self, column: int, texts: list[str], codes: np.ndarray, out: np.ndarray, lines: Sequence[int]
    ) -> np.ndarray:
        """Parse a column's distinct texts into `out`, and return its codes: for names, those of the whole table."""
        parsed = [parse_number(text, self.decimal) for text in texts]
        np.take(np.array(parsed, dtype=float), codes, out=out)
        if None in parsed and column not in self.complaints:
            row = int(np.argmax(np.array([number is None for number in parsed])[codes]))
            text = texts[codes[row]]
            hint = f" with the decimal mark '{self.decimal}'" if looks_numeric(text) else ""
            self.complaints[column] = f"line {lines[row]}, column {column + 1}: {text[:40]!r} is not a number{hint}"
        if (known := self.names.get(column)) is None:
            return codes
        return np.array([known.setdefault(text, len(known)) for text in texts], np.int32)[codes]

    def _count_rows(self, count: int) -> None:
        self.place += count
        if self.segments:
            self.segments[-1].end = self.place
        if self.gap:
            self.breaks.setdefault(*self.gap)
            self.gap = None

    def _append(self, cells: np.ndarray, places: np.ndarray, codes: dict[int, np.ndarray]) -> None:
        if self.sample.shape[1] < SAMPLE_ROWS:
            self.sample = np.hstack([self.sample, cells[:, : SAMPLE_ROWS - self.sample.shape[1]]])
        labels = {column: Labels(codes[column], []) for column in self.names}
        part = Table(self.frame, cells, places, self.sample, self.decimal, labels, self.complaints)
        self.parts.append(replace(part, segments=self.segments))
        is_large = self.size > limits.MAX_BYTES or self.place * len(cells) > limits.MAX_SAMPLES
        if self.keep is not None and is_large:
            for index in [-1] if self.is_cut else range(len(self.parts)):
                part = replace(self.parts[index], sample=self.sample, is_cut=True)
                rows = self.keep(part)
                labels = {column: Labels(own.codes[rows], []) for column, own in part.labels.items()}
                self.parts[index] = replace(part, cells=part.cells[:, rows], places=part.places[rows], labels=labels)
            self.is_cut = True
        limits.check_samples(sum(part.cells.size for part in self.parts) // 7)  # A sample may take seven cells.

    def table(self) -> Table:
        if not any(len(part.places) for part in self.parts):
            raise ValueError("the `window` holds no samples" if self.is_cut else "found no rows of numbers")
        labels = {}
        for column, known in self.names.items():
            codes, order = factorize(np.concatenate([part.labels[column].codes for part in self.parts]))
            names = list(known)
            # A sensor that is silent in the window still counts among the positions.
            absent = sorted(set(range(len(names))) - set(order.tolist()))
            labels[column] = Labels(codes, [names[code] for code in (*order, *absent)])
        places = np.concatenate([part.places for part in self.parts])
        cells = np.empty((self.frame.width, len(places)))
        end = len(places)
        while self.parts:  # Each part is freed as it is copied.
            part = self.parts.pop().cells
            cells[:, end - part.shape[1] : end] = part
            end -= part.shape[1]
        breaks = list(self.breaks.values())
        table = Table(self.frame, cells, places, self.sample, self.decimal, labels, self.complaints, breaks)
        return replace(table, is_cut=self.is_cut, segments=self.segments)
