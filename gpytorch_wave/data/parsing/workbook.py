"""A sheet of an Excel workbook, as the text of a table."""

import csv
import io
import re
import warnings
import zipfile
from itertools import islice
from pathlib import Path
from typing import Any

from ..request import Request, check_bytes
from .damage import damage
from .text import tidy
from .units import parse_heading


def is_workbook(path: Path) -> bool:
    """Whether this is an .xlsx file, whatever its suffix."""
    with open(path, "rb") as file:
        if file.read(4) != b"PK\x03\x04":
            return False
        with damage("zip"), zipfile.ZipFile(file) as archive:
            return "xl/workbook.xml" in archive.namelist()


def as_text(path: Path, request: Request, is_recording: bool) -> bytes:
    """The cells with tabs between them. Formulas give the values that were last computed."""
    import openpyxl

    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions, which hold no data
        with damage("workbook"):
            check_bytes(sum(member.file_size for member in zipfile.ZipFile(file).infolist()))
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            for sheet in sheets:
                sheet.reset_dimensions()  # Programs misstate them.
            tops = {sheet.title: list(islice(sheet.values, 100)) for sheet in sheets}
        name = _choose({title: rows for title, rows in tops.items() if any(map(any, rows))}, request, is_recording)
        with damage("workbook"):
            sheet = next(sheet for sheet in sheets if sheet.title == name)
            rows = [["" if cell is None else " ".join(str(cell).split()) for cell in row] for row in sheet.values]
    width, text = max(map(len, rows)), io.StringIO()
    check_bytes(width * len(rows))
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    request.notes.append(f"sheet '{name}' of {path.name}")
    return tidy(text.getvalue().encode(), request)


def _choose(tops: dict[str, list[Any]], request: Request, is_recording: bool) -> str:
    """The sheet that `variable` names, or the only one that fits."""
    if is_recording and request.variable is not None:
        name, request.variable = request.variable, None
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
