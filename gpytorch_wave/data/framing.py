"""Which lines of a table are data, which is the header, and which are titles or footers."""

import re
from statistics import mode

from .request import Request
from .text import MISSING, looks_numeric, sample_of, split
from .units import Heading, is_unit, parse_heading

_SUMMARY = re.compile(r"(?:(?:grand |sub)?totals?|summe?|mean|average|gesamt|count):?", re.I)
_LONGEST_PREAMBLE = 2000


def find_rows(
    lines: list[str], kept: list[int], delimiter: str | None, request: Request
) -> tuple[list[str], list[int]]:
    """Sort the lines numbered in `kept` into the text above the data and the numbers of the data rows."""
    width = mode(len(trimmed(split(lines[number], delimiter))) for number in sample_of(kept)[::-1])
    top = [split(lines[number], delimiter) for number in kept[:_LONGEST_PREAMBLE]]
    first = _first_data_row(top, width)
    if first is None:
        raise ValueError(f"found no rows of numbers; the file starts with {lines[kept[0]][:60]!r}")
    above, rows = [lines[number] for number in kept[:first]], kept[first:]
    if len(top) > first + 1 and _is_numbering(top[first], top[first + 1]):
        request.notes.append(f"line {rows.pop(0) + 1} only counts the columns, so it was not read as data")
    repeated = set(above)  # Files joined end to end repeat their header.
    rows = [number for number in rows if lines[number] not in repeated]
    end = len(rows)
    while end > 1 and _is_footer(*(split(lines[number], delimiter) for number in rows[end - 2 : end])):
        end -= 1
    if end < len(rows):
        start = f"line {rows[end] + 1}: {lines[rows[end]][:60]!r}"
        request.notes.append(f"ignored {len(rows) - end} line(s) below the data, from {start}")
    return above, rows[:end]


def trimmed(cells: list[str]) -> list[str]:
    """The cells without empty ones at the end."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _first_data_row(rows: list[list[str]], width: int) -> int | None:
    """A title may hold numbers too, so a doubtful row counts only if no clear header follows it."""
    doubtful = None
    has_header = False
    for place, cells in enumerate(rows):
        if all(looks_numeric(cell) or cell.lower() in MISSING for cell in cells) and _is_data(cells):
            return place if doubtful is None else doubtful
        if len(cells) >= width and (_is_data(cells) or looks_numeric(cells[0])):
            if has_header:
                return place
            doubtful = place if doubtful is None else doubtful
        elif _role_count(cells[:20]) >= 3:
            doubtful, has_header = None, True
    return doubtful


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.lower() not in MISSING]
    numeric = sum(map(looks_numeric, filled))
    # Sensors may be called 1, 2, 3, and a row of a wide table may be labelled x, y or z.
    if any(parse_heading(cell).role in ("x", "y", "z", "t") for cell in filled[:2]):
        return False
    if len(filled) == 1:
        return numeric == 1 and len(cells) > 1
    return numeric >= 5 or (numeric >= 2 and 2 * numeric >= len(filled))


def _is_footer(previous: list[str], cells: list[str]) -> bool:
    if _SUMMARY.fullmatch(cells[0]):
        return cells[0] != previous[0]
    # A row that was cut short is no footer: it must be refused.
    starts_like_data = re.match(r"[-+.]?\d|[-+.]$", cells[0]) or previous[0] == cells[0]
    return not starts_like_data and sum(map(looks_numeric, cells)) < 2


def _is_numbering(cells: list[str], following: list[str]) -> bool:
    """Whether this is the header 0, 1, 2, ... that pandas writes for unnamed columns."""
    counts = len(cells) > 2 and cells == [str(index) for index in range(len(cells))]
    return counts and not all(cell.lstrip("-").isdigit() for cell in following)


def _header_cells(line: str, delimiter: str | None) -> list[str]:
    cells = split(line, delimiter)
    if delimiter is None and '"' not in line:
        cells = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|\S+", line) or cells
    return trimmed(cells)


def find_header(above: list[str], comments: list[str], delimiter: str | None, width: int) -> list[Heading] | None:
    """The line above the data that best names `width` columns, joined with a row of units below it."""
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
        if best and len(cells) <= len(best) and sum(map(is_unit, cells)) > _role_count(cells):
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
