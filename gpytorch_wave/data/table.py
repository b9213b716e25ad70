"""From lines of text to headed columns of numbers."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from .request import Request, check_samples
from .text import MISSING, find_decimal, find_delimiter, looks_numeric, parse_number, read_lines, split
from .units import Heading, is_unit, parse_heading

_COMMENT = re.compile(r'"?(?:#(?!N/A)|%|//|!)+')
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
        if (text := line.lstrip(' \t,;|"')) and not (text[0] in "#%/!" and _COMMENT.match(line.lstrip()))
    ]
    if not kept:
        raise ValueError("the file is empty: it has no rows of data")
    delimiter = find_delimiter([lines[number] for number in kept])
    is_data = (_is_data(split(lines[number], delimiter)) for number in kept)
    first = next((place for place, found in enumerate(is_data) if found), None)
    if first is None:
        raise ValueError(f"found no rows of numbers; the file starts with {lines[kept[0]][:60]!r}")
    if len(kept) > first + 1 and _is_numbering(
        *(split(lines[n], delimiter) for n in kept[first : first + 2])
    ):
        request.notes.append(f"line {kept[first] + 1} only counts the columns, so it was not read as data")
        del kept[first]
    while not any(map(looks_numeric, (last := split(lines[kept[-1]], delimiter))[:1] + last[2:])):
        if _is_data(last):
            break
        request.notes.append(f"ignored line {kept[-1] + 1} below the data: {lines[kept.pop()][:60]!r}")
    above = [lines[number] for number in kept[:first]]
    repeated = set(above)  # Files joined end to end repeat their header.
    rows = [number for number in kept[first:] if lines[number] not in repeated]
    body = [lines[number] for number in rows]
    body = [re.sub(r"\s+#\s.*", "", line) if "# " in line and '"' not in line else line for line in body]
    decimal = request.decimal or find_decimal(body, delimiter)
    table = Table(body, [n + 1 for n in rows], delimiter, decimal, [split(line, delimiter) for line in above])
    sample = [split(line, delimiter) for line in body[:: max(1, len(body) // 60)]]
    width = max(len(_trimmed(row)) for row in sample)
    comments = [text[m.end() :] for line in lines[: rows[0]] if (m := _COMMENT.match(text := line.lstrip()))]
    if request.columns is None:
        table.headings = _find_header(above, comments, delimiter, width)
    else:
        table.headings = [parse_heading(name) for name in request.columns]
        if not width <= len(table.headings) <= max(map(len, sample)):
            raise ValueError(f"`columns` has {len(table.headings)} names, but the table has {width} columns")
        _inherit_units(table.headings, above, comments, delimiter, width)
    if table.headings is None:
        width = int(np.median([len(row) for row in sample]) + 0.5) if delimiter is None else width
    _parse_cells(table, len(table.headings) if table.headings else width)
    return table


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.lower() not in MISSING]
    numeric = sum(map(looks_numeric, filled))
    # Sensors may be called 1, 2, 3, and a row of a wide table may be labelled x, y or z.
    if any(parse_heading(cell).role in ("x", "y", "z", "t") for cell in filled[:2]):
        return False
    if len(filled) == 1:
        return numeric == 1 and len(cells) > 1
    return numeric >= 2 and 2 * numeric >= len(filled)


def _is_numbering(cells: list[str], following: list[str]) -> bool:
    """Whether this is the header 0, 1, 2, ... that pandas writes for unnamed columns."""
    counts = len(cells) > 2 and cells == [str(index) for index in range(len(cells))]
    return counts and not all(cell.lstrip("-").isdigit() for cell in following)


def _header_cells(line: str, delimiter: str | None) -> list[str]:
    cells = split(line, delimiter)
    if delimiter is None and '"' not in line:
        cells = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|\S+", line) or cells
    return _trimmed(cells)


def _find_header(
    above: list[str], comments: list[str], delimiter: str | None, width: int
) -> list[Heading] | None:
    candidates = [_header_cells(line, delimiter) for line in above]
    for line in comments if not any(len(cells) >= width for cells in candidates) else []:
        # numpy.savetxt writes its header as a comment, with whatever delimiter was typed.
        line = re.sub(r"^\s*columns?\s*[:=]", "", line, flags=re.I)
        for cells in (_header_cells(line, mark) for mark in dict.fromkeys([delimiter, ",", None])):
            roles = [parse_heading(cell).role for cell in cells]
            if len(cells) == width and ("t" in roles[:1] or {"x", "y"} <= set(roles)):
                candidates.append(cells)
                break
    best: list[Heading] | None = None
    best_score = -1
    for cells in candidates:
        if best and len(cells) <= len(best) and sum(map(is_unit, cells)) > max(0, _role_count(cells)):
            units = [cell.strip("()[] ") or None for cell in cells] + [None] * len(best)
            best = [Heading(h.text, h.role, h.unit or u) for h, u in zip(best, units, strict=False)]
            continue
        headings = [parse_heading(cell) for cell in cells]
        is_coordinate_row = bool(cells) and headings[0].role in ("x", "y", "z")
        if is_coordinate_row and all(map(looks_numeric, cells[1:])):
            continue
        score = _role_count(cells)
        if len(cells) == width - 1 and score >= 4:  # R leaves out the heading of its row names.
            headings.insert(0, Heading("", None, None))
        if len(headings) < width:
            if score >= 3:
                raise ValueError(
                    f"the header {cells} has {len(cells)} names, but rows have {width} cells; "
                    "are decimal commas mixed with commas between the columns?"
                )
        elif score >= best_score and (score or len(cells) == width):
            best, best_score = headings, score
    return best


def _role_count(cells: list[str]) -> int:
    return len({parse_heading(cell).role for cell in cells} - {None})


def _inherit_units(
    headings: list[Heading], above: list[str], comments: list[str], delimiter: str | None, width: int
) -> None:
    """Renaming a column must not lose the unit that the file declares for it."""
    try:
        declared = _find_header(above, comments, delimiter, width) or []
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
