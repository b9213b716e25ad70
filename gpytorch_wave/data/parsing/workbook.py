"""A sheet of an Excel workbook, as the text of a table."""

import csv
import io
import re
import warnings
import zipfile
from itertools import islice, pairwise
from pathlib import Path
from typing import IO, Any

from ..account import pass_over
from ..request import Request, check_bytes
from .damage import damage
from .text import looks_numeric, tidy
from .units import parse_heading

Rows = dict[int, tuple[Any, ...]]
"""A sheet's rows by their number from 1."""

_MOST_ROWS = 2**20
_SMALL_AREA = 2**15  # cells that cost no time, however few are filled
_WIDE_GAP = 100  # empty rows or columns
_BARE_FORMULA = re.compile(rb"(?:f>|f [^<>]*/>)\s*(?:<(?:\w+:)?v\s*/>|<(?:\w+:)?v></|</(?:\w+:)?c>)")


def is_workbook(path: Path) -> bool:
    """Whether this is an .xlsx file, whatever its suffix."""
    with open(path, "rb") as file:
        if file.read(4) != b"PK\x03\x04":
            return False
        with damage("zip"), zipfile.ZipFile(file) as archive:
            return "xl/workbook.xml" in archive.namelist()


def as_text(path: Path, request: Request, is_recording: bool) -> bytes:
    """The cells with tabs between them. Formulas give the values that were last computed."""
    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions, which hold no data
        with damage("workbook"):
            check_bytes(sum(member.file_size for member in zipfile.ZipFile(file).infolist()))
            sheets = _sheets(file, data_only=True)
            tops = {title: list(islice(sheet.values, 100)) for title, sheet in sheets.items()}
        name = _choose({title: rows for title, rows in tops.items() if any(map(any, rows))}, request, is_recording)
        with damage("workbook"):
            rows = _filled_rows(sheets[name])
            uncomputed = _uncomputed(file, sheets[name])
    if uncomputed:
        advice = "open the workbook in a spreadsheet and save it"
        cause = f"it holds one of {len(uncomputed)} formulas that were never computed; {advice}"
        pass_over(request, f"the cell {uncomputed[0]}", cause, is_data=True)
    rows = _without_strays(rows, request)
    height = max(rows)
    width = max(map(len, rows.values()))
    text = io.StringIO()
    check_bytes(width * height)
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for number in range(1, height + 1):
        cells = ["" if cell is None else " ".join(str(cell).split()) for cell in rows.get(number, ())]
        writer.writerow(cells + [""] * (width - len(cells)))
    request.notes.append(f"sheet '{name}' of {path.name}")
    return tidy(text.getvalue().encode(), request)


def _sheets(file: IO[bytes], data_only: bool) -> dict[str, Any]:
    import openpyxl

    sheets = openpyxl.load_workbook(file, read_only=True, data_only=data_only).worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # Programs misstate them.
    return {sheet.title: sheet for sheet in sheets}


def _filled_rows(sheet: Any) -> Rows:
    """The rows that hold anything, without the cells at their ends that are only formatted."""
    rows = {}
    for number, row in enumerate(sheet.values, start=1):
        if number > _MOST_ROWS:
            raise ValueError(f"a cell lies beyond row {_MOST_ROWS:,}, the last that a sheet can have")
        if row and (count := len(row) - row.count(None)):
            filled = (column for column, cell in enumerate(row, start=1) if cell is not None)
            rows[number] = row if count == len(row) else row[: next(islice(filled, count - 1, None))]
    return rows


def _uncomputed(file: IO[bytes], sheet: Any) -> list[str]:
    """The cells whose formulas have no stored value, as when a program wrote them."""
    with zipfile.ZipFile(file) as archive:
        parts = [name for name in archive.namelist() if "worksheets/" in name]
        if not any(_BARE_FORMULA.search(archive.read(name)) for name in parts):
            return []
    return [
        formula.coordinate
        for rows in zip(_sheets(file, data_only=False)[sheet.title].rows, sheet.rows, strict=True)
        for formula, stored in zip(*rows, strict=True)
        if formula.data_type == "f" and stored.value is None and stored.data_type != "str"
    ]


def _without_strays(rows: Rows, request: Request) -> Rows:
    """Leave out notes far from the table, since all the empty cells between would count as missing samples."""
    from openpyxl.utils import get_column_letter

    filled = sum(len(row) - row.count(None) for row in rows.values())
    if max(rows) * max(map(len, rows.values())) <= max(_SMALL_AREA, 20 * filled):
        return rows
    cells = [(number, at + 1) for number, row in rows.items() for at, cell in enumerate(row) if cell is not None]
    height, width = (_end_of_run(sorted({cell[axis] for cell in cells})) for axis in (0, 1))
    for number, column in cells:
        if number > height or column > width:
            where = f"the cell {get_column_letter(column)}{number}"
            cell = rows[number][column - 1]
            if not isinstance(cell, str) or looks_numeric(cell):
                raise ValueError(f"{where} holds a number, but lies far from the rest of the table; move or clear it")
            request.notes.append(f"{where} lies far from the table, and was not read")
            pass_over(request, f"{where}:", cell)
    return {number: row[:width] for number, row in rows.items() if number <= height}


def _end_of_run(numbers: list[int]) -> int:
    """The last of the ascending numbers before a wide gap."""
    return next((one for one, following in pairwise(numbers) if following - one > _WIDE_GAP), numbers[-1])


def _choose(tops: dict[str, list[Any]], request: Request, is_recording: bool) -> str:
    """The sheet that `variable` names, or the only one that fits."""
    if is_recording and request.variable is not None:
        name = request.variable
        request.variable = None
        if name not in tops:
            raise ValueError(f"there is no sheet '{name}'; choose with `variable` among {list(tops)}")
        return name
    found = [title for title, rows in tops.items() if any(isinstance(c, int | float) for row in rows for c in row)]
    found = found or list(tops)
    if len(found) > 1:
        places = [title for title in found if any(map(_heads_positions, tops[title]))]
        places = places or [title for title in found if re.match("pos|geom", title, re.IGNORECASE)]
        found = [title for title in found if (title in places) != is_recording] or found
    if len(found) != 1:
        advice = "choose with `variable`" if is_recording else "only one may have the headings x and y"
        raise ValueError(f"any of the sheets {found} could be meant; {advice}" if found else "the workbook is empty")
    return found[0]


def _heads_positions(row: tuple[Any, ...]) -> bool:
    roles = {parse_heading(str(cell)).role for cell in row[:16]}
    return {"x", "y"} <= roles and not {"t", "value"} & roles
