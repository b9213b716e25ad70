"""From the bytes of a text file to its lines, delimiter and decimal mark."""

import codecs
import csv
import gzip
import re
import zlib
from collections import Counter
from pathlib import Path
from typing import TypeVar

from . import request as limits
from .request import Request

T = TypeVar("T")

MISSING = frozenset(
    {"", "-", "--", "?", "—", "–", "nan", "na", "n/a", "null", "none", "<na>", "\\n"}
    | {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
_NUMBER = re.compile(r"[-+]?(?:\d[\d.,' ]*\d|\d|\d+\.|[.,]\d+)(?:[ed][-+]?\d+)?|[-+]?inf(?:inity)?", re.I)
_BARE_GAP = re.compile(r"\d (?!\d{3}(?!\d))|[.,]\d+ ")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}' ]\d{{3}})+(?:[.,]\d*)?") for mark in ".,"}
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_TYPOGRAPHY = {"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\ufeff": "", "\u200b": "", "’": "'"}


def read_lines(path: Path, request: Request) -> list[str]:
    """Decode a text file, gzipped or not, with any line ends."""
    with open(path, "rb") as file:
        head = file.read(4096)
    if head.startswith(b"\x1f\x8b"):
        raw = _gunzip(path)
    else:
        _encoding(head, request)  # Refuses a large binary file before it is loaded.
        raw = path.read_bytes()
    encoding = _encoding(raw[:4096], request)
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise ValueError(f"`encoding` '{encoding}' is not a known text encoding") from None
    except UnicodeError as error:
        if request.encoding or encoding != "utf-8":
            raise ValueError(f"the text is truncated or is not {encoding}: {error}") from None
        # Digits are the same in every code page, so only names and units depend on this choice.
        # Line by line, because one stray byte should not garble an otherwise UTF-8 header.
        text = "\n".join(map(_decode_line, raw.splitlines()))
        request.encoding = "legacy"
    if not text.isascii():
        for typeset, plain in _TYPOGRAPHY.items():
            text = text.replace(typeset, plain)
    lines = text.rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    if '"' in text:
        _join_quoted_breaks(lines)
    return lines


def _decode_line(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeError:
        return line.decode("cp1252", errors="replace")


def _join_quoted_breaks(lines: list[str]) -> None:
    """Rejoin a quoted cell that holds one line break. The emptied line keeps the numbering."""
    for number in range(len(lines) - 1):
        line, following = lines[number : number + 2]
        is_open = line.count('"') % 2 and re.search(r'(?:^|[,;\t])"[^"]*$', line)
        if is_open and following.count('"') % 2 and re.match(r'[^"]*"(?:[,;\t]|$)', following):
            lines[number : number + 2] = [f"{line} {following}", ""]


def _gunzip(path: Path) -> bytes:
    try:
        with gzip.open(path) as file:
            size = 0
            while block := file.read(2**22):
                size += len(block)
                limits.check_bytes(size)
            file.seek(0)
            return file.read()
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"the gzip file is truncated or damaged: {error}") from None


def _encoding(head: bytes, request: Request) -> str:
    if request.encoding:
        return request.encoding
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 3 and min(even, odd) < len(head) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    if re.search(rb"[\x00-\x08\x0e-\x19]", head):
        raise ValueError("this is not a text table, nor a NumPy, MATLAB, WAV, HDF5 or SOFA file")
    return "utf-8"


def split(line: str, delimiter: str | None) -> list[str]:
    """The trimmed cells of a line. A delimiter of None stands for any run of blanks."""
    if '"' not in line:
        return line.split() if delimiter is None else [cell.strip() for cell in line.split(delimiter)]
    if delimiter is None:
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def sample_of(items: list[T]) -> list[T]:
    """About sixty items, evenly spread."""
    return items[:: max(1, len(items) // 60)]


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number under some convention for the decimal mark."""
    if not _NUMBER.fullmatch(cell) or _BARE_GAP.search(cell):
        return False
    return cell.count(",") + cell.count(".") < 2 or any(form.fullmatch(cell) for form in _GROUPED.values())


def find_delimiter(lines: list[str]) -> str | None:
    """The delimiter that cuts a sample of the lines most evenly into numbers."""
    sample = sample_of(lines)

    def score(delimiter: str | None) -> float:
        rows = [split(line, delimiter) for line in sample]
        widths = Counter[int]()
        shares = 0.0
        for row in rows:
            filled = [cell for cell in row[:200] if cell.lower() not in MISSING]
            if len(row) > 1 and (numeric := sum(map(looks_numeric, filled))):
                shares += numeric / len(filled)
                widths[len(row)] += 1
        # Blanks also fit tab-separated lines, but would close up their empty cells.
        bonus = 1.3 if delimiter in ("\t", ";") else 1.0
        return bonus * (shares + max(widths.values(), default=0))

    best = max(["\t", ";", ",", "|", None], key=score)
    by_tabs, by_blanks = ({len(split(line.rstrip(), mark)) for line in sample} for mark in ("\t", None))
    is_padded = best == "\t" and len(by_blanks) == 1 < len(by_tabs)  # Runs of tabs line the columns up.
    return None if is_padded else best


def find_decimal(lines: list[str], delimiter: str | None) -> str:
    """The decimal mark, from the first cell that can be read in only one way."""
    doubtful = None
    for line in lines:
        if "," not in line or (delimiter == "," and '"' not in line):
            continue
        for cell in split(line, delimiter):
            if "," in cell and looks_numeric(cell):
                if "." in cell:
                    return max(".,", key=cell.rfind)
                if cell.count(",") > 1:
                    return "."
                if not _GROUPED[","].fullmatch(cell):
                    return ","
                doubtful = doubtful or cell
    if doubtful:
        raise ValueError(
            f"the comma in '{doubtful}' may be a decimal mark or separate thousands; give `decimal` as ',' or '.'"
        )
    return "."


def parse_number(cell: str, decimal: str) -> float | None:
    """A cell's number: NaN if it is marked as missing, None if it is text."""
    if cell.lower() in MISSING:
        return float("nan")
    if not _NUMBER.fullmatch(cell):
        return None
    group = "," if decimal == "." else "."
    if _GROUPED[group].fullmatch(cell):
        cell = re.sub(f"[{group}' ]", "", cell)
    elif group in cell:
        return None
    try:
        return float(cell.replace(",", ".").lower().replace("d", "e"))
    except ValueError:
        return None
