"""Blocks of plain lines, parsed by pandas."""

import io
import re
from typing import Any

import numpy as np

from .framing import Frame
from .text import COMMENT, MISSING, count_of, split

_FEW_BYTES = 2**15  # Python parses these in less time than importing pandas takes.
_MARKS = sorted({form for mark in MISSING for form in (mark, mark.upper(), mark.title())} | {"NaN", "-NaN"})


def _read_csv(block: bytes, **options: Any) -> Any:
    """The data frame, or None if pandas objects."""
    import pandas

    if tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1):
        options["float_precision"] = "round_trip"  # From 3.1 on, the default keeps every bit.
    try:
        return pandas.read_csv(io.BytesIO(block), header=None, keep_default_na=False, low_memory=False, **options)
    except (ValueError, IndexError, OverflowError) as error:
        if "out of memory" in str(error):
            raise MemoryError from None
        return None


def by_pandas(block: bytes, frame: Frame, decimal: str, names: list[int]) -> tuple[np.ndarray, dict[int, Any]] | None:
    """The numbers (columns, rows) and the categories of the columns `names`; None if a line needs a closer look."""
    if b"\0" in block:  # pandas would end a cell there.
        return None
    if frame.delimiter is None and not names and block.count(b" ", 0, block.find(b"\n")) == frame.width - 1:
        # Single blanks parse a third faster than runs of them, and any surprise shows as text.
        found = _read_csv(block, sep=" ", decimal=decimal, na_filter=False)
        if found is not None and found.shape[1] == frame.width and all(kind.kind in "fi" for kind in found.dtypes):
            return found.to_numpy(np.float64).T, {}
    options: dict[str, Any] = {"sep": frame.delimiter or r"\s+", "decimal": decimal, "na_values": _MARKS}
    options["skipinitialspace"] = frame.delimiter is not None and b" " in block  # It costs a third more time.
    if names:
        options["dtype"] = dict.fromkeys(names, "category")
        options["na_values"] = {column: _MARKS for column in range(frame.width + 1) if column not in names}
    if (found := _read_csv(block, **options)) is None:
        return None
    size = found.size
    spare = found.shape[1] - frame.width
    if spare < 0:
        return None
    texts = {column: found.pop(column).array for column in names}
    has_comments = any("# " in name for text in texts.values() for name in text.categories)
    if 0 in texts:
        has_comments |= any(COMMENT.match(name) and not frame.hash_names.holds(name) for name in texts[0].categories)
    has_gaps = any(text.codes.min() < 0 for text in texts.values())
    if has_comments or has_gaps or any(kind.kind not in "fi" for kind in found.dtypes) or found.shape[1] == spare:
        return None
    cells = found.to_numpy(np.float64).T
    cells, beyond = cells[: len(cells) - spare], cells[len(cells) - spare :]
    if not np.isnan(beyond).all():
        return None
    last = texts.get(frame.width - 1)
    if np.isnan(cells[-1]).any() if last is None else "" in last.categories:
        # pandas pads a short row without a word, and cannot tell an empty row from one of NaN.
        total = count_of(block, frame.delimiter) + len(found) if frame.delimiter else len(block.split())
        if total != size or np.isnan(cells).all(axis=0).any():
            return None
    if names:
        cells, numeric = np.empty((frame.width, len(found))), cells
        cells[[column for column in range(frame.width) if column not in names]] = numeric
    return cells, texts


def by_rows(lines: list[str], frame: Frame, decimal: str, lead: int) -> tuple[list[list[str]], np.ndarray] | None:
    """The first `lead` cells of long lines, and the numbers (columns, rows) after them; None if one needs a look.

    pandas spends far longer on a column than on a cell, so it is given all the numbers as one column.
    """
    mark = frame.delimiter
    cell = r'\s*(?:"[^"]*"|[^\s"]+)\s+' if mark is None else rf' *(?:"[^"]*" *)*[^"{mark}]*[{mark}]'
    start = re.compile(f"(?:{cell}){{{lead}}}")
    leads = []
    columns = []
    for line in lines:
        if not (match := start.match(line)) or "# " in line or "\0" in line or not frame.hash_names.is_row(line):
            return None
        rest = line[match.end() :]
        column = "\n".join(rest.split()) if mark is None else rest.replace(mark, "\n")
        spare = count_of(column.encode(), "\n") + 1 - (frame.width - lead)
        if spare < 0 or (spare and not column.endswith("\n" * spare)):
            return None
        leads.append(split(match[0], mark)[:lead])
        columns.append(column[: len(column) - spare])
    options = {"sep": mark or "\t", "decimal": decimal, "na_values": _MARKS, "skip_blank_lines": False}
    # The first number tells pandas that there is one column, even if a missing one follows.
    found = _read_csv("\n".join(["0", *columns, ""]).encode(), skipinitialspace=True, **options)
    if found is None or found.shape != (1 + len(lines) * (frame.width - lead), 1) or found.dtypes[0].kind not in "fi":
        return None
    return leads, found.to_numpy(np.float64)[1:].reshape(len(lines), -1).T


def bare_numbers(text: str, decimal: str) -> np.ndarray | None:
    """The numbers of many lines that each hold one and nothing else; None if they are few, or need a closer look."""
    block = text.encode()
    if len(block) < _FEW_BYTES or block.translate(None, f"-+0123456789eE{decimal}\n".encode()):
        return None
    found = _read_csv(block, sep="\t", decimal=decimal, na_filter=False, dtype=float)
    return None if found is None or len(found) != count_of(block, "\n") + 1 else found.to_numpy(copy=True)[:, 0]
