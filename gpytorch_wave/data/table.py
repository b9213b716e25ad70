"""From lines of text to headed columns of numbers."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from .framing import find_header, find_rows, trimmed
from .request import Request, check_samples
from .text import find_decimal, find_delimiter, looks_numeric, parse_number, read_lines, sample_of, split
from .units import Heading, parse_heading

# A spreadsheet's error cell, such as #N/A or #DIV/0!, does not start a comment.
_COMMENT = re.compile(r'"?(?:#(?!N/A|[A-Z/0]+[!?])|%|//|!|```)+')
_BLOCK_LINES = 5000


@dataclass
class Table:
    """The data rows of a text file, with what stood above them.

    Attributes:
        headings: One a column, or None without a header.
        above: The cells of the lines above the data.
        complaints: For each column that holds text, where it first does.
    """

    lines: list[str]
    line_numbers: list[int]
    delimiter: str | None
    decimal: str
    above: list[list[str]]
    headings: list[Heading] | None = None
    cells: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    complaints: dict[int, str] = field(default_factory=dict)

    def find(self, role: str) -> int | None:
        """The column with this role, if there is one."""
        found = {index: head.text for index, head in enumerate(self.headings or []) if head.role == role}
        if len(found) > 1:
            raise ValueError(
                f"the columns {list(found.values())} could each be '{role}'; name all columns with `columns`"
            )
        return next(iter(found), None)

    def filled(self) -> list[int]:
        """The columns that have a heading or any content."""
        used = ~np.isnan(self.cells).all(axis=0)
        named = [index for index, head in enumerate(self.headings or []) if head.text]
        return sorted({*np.flatnonzero(used).tolist(), *self.complaints, *named})

    def numbers(self, columns: list[int]) -> np.ndarray:
        """These columns side by side, with NaN for missing cells. Text in them is refused."""
        for column in columns:
            if column in self.complaints:
                raise ValueError(self.complaints[column])
        return self.cells[:, columns]

    def texts(self, column: int) -> list[str]:
        """A column as written."""
        return [(split(line, self.delimiter)[column : column + 1] or [""])[0] for line in self.lines]


def read_table(path: Path, request: Request) -> Table:
    """Find the header and the data among titles, comments and empty rows."""
    lines = read_lines(path, request)
    kept = [
        number
        for number, line in enumerate(lines)
        if (text := line.lstrip(' \t,;|"').lstrip()) and not (text[0] in "#%/!`" and _COMMENT.match(line.lstrip()))
    ]
    if not kept:
        raise ValueError("the file is empty: it has no rows of data")
    delimiter = find_delimiter([lines[number] for number in kept])
    above, rows = find_rows(lines, kept, delimiter, request)
    body = [lines[number] for number in rows]
    body = [re.sub(r"\s+#\s.*", "", line) if "# " in line and '"' not in line else line for line in body]
    decimal = request.decimal or find_decimal(body, delimiter)
    table = Table(body, [n + 1 for n in rows], delimiter, decimal, [split(line, delimiter) for line in above])
    sample = [split(line, delimiter) for line in sample_of(body)]
    width = max(len(trimmed(row)) for row in sample)
    comments = [text[m.end() :] for line in lines[: rows[0]] if (m := _COMMENT.match(text := line.lstrip()))]
    if request.columns is None:
        table.headings = find_header(above, comments, delimiter, width)
    else:
        table.headings = [parse_heading(name) for name in request.columns]
        if not width <= len(table.headings) <= max(map(len, sample)):
            raise ValueError(f"`columns` has {len(table.headings)} names, but the table has {width} columns")
        _inherit_units(table.headings, above, comments, delimiter, width)
    if table.headings is None:
        width = int(np.median([len(row) for row in sample]) + 0.5) if delimiter is None else width
    _parse_cells(table, len(table.headings) if table.headings else width)
    return table


def _inherit_units(
    headings: list[Heading], above: list[str], comments: list[str], delimiter: str | None, width: int
) -> None:
    """Renaming a column must not lose the unit that the file declares for it."""
    try:
        declared = find_header(above, comments, delimiter, width) or []
    except ValueError:
        return
    for index, (new, old) in enumerate(zip(headings, declared, strict=False)):
        headings[index] = Heading(new.text, new.role, new.unit or old.unit)


def _parse_cells(table: Table, width: int) -> None:
    check_samples(len(table.lines) * width // 5)  # The long form spends five cells on a sample.
    table.cells = np.empty((len(table.lines), width))
    for start in range(0, len(table.lines), _BLOCK_LINES):
        lines = table.lines[start : start + _BLOCK_LINES]
        block = _parse_clean(lines, table)
        if block is None or block.shape != (len(lines), width):
            block = _parse_carefully(lines, table.line_numbers[start : start + _BLOCK_LINES], table, width)
        table.cells[start : start + len(lines)] = block


def _parse_clean(lines: list[str], table: Table) -> np.ndarray | None:
    if table.decimal == ",":
        if table.delimiter == "," or any("." in line for line in lines):
            return None
        lines = [line.replace(",", ".") for line in lines]
    try:
        return np.loadtxt(lines, delimiter=table.delimiter, comments=None, quotechar='"', ndmin=2)
    except ValueError:
        return None


def _parse_carefully(lines: list[str], numbers: list[int], table: Table, width: int) -> np.ndarray:
    rows = [split(line, table.delimiter) for line in lines]
    for number, row in zip(numbers, rows, strict=True):
        if len(row) < width or any(row[width:]):
            cause = "; the file may be truncated" if number == table.line_numbers[-1] else ""
            raise ValueError(f"line {number} has {len(row)} cells, but the table has {width} columns{cause}")
    block = np.empty((len(rows), width))
    for column, cells in zip(range(width), zip(*rows, strict=False), strict=False):
        parsed = {cell: parse_number(cell, table.decimal) for cell in dict.fromkeys(cells)}
        block[:, column] = np.array([parsed[cell] for cell in cells], dtype=float)
        text = next((cell for cell, number in parsed.items() if number is None), None)
        if text is not None and column not in table.complaints:
            hint = f" with the decimal mark '{table.decimal}'" if looks_numeric(text) else ""
            place = f"line {numbers[cells.index(text)]}, column {column + 1}"
            table.complaints[column] = f"{place}: {text[:40]!r} is not a number{hint}"
    return block
