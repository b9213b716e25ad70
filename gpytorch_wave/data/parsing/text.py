"""From the bytes of a text file to blocks of lines, and their delimiter and decimal mark."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

import numpy as np

from ..request import Request, check_bytes
from .damage import damage

T = TypeVar("T")

BLOCK_BYTES = 2**23
EXAMINED = 64  # cells of a row that are enough to tell its kind
MISSING = frozenset(
    {"", "-", "--", "---", "?", "—", "–", "nan", "-nan", "+nan", "na", "n/a", "null", "none", "<na>", "\\n"}
    | {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
    | {
        sign + mark
        for sign in ("", "-", "+")
        for mark in ("∞", "1.#inf", "1.#ind", "1.#qnan", "nan(ind)", "over", "ol")
    }
    | {"overrange", "over range", "overload", "overflow", "ovld", "ovf", "underrange"}
    | {"*" * count for count in range(2, 17)}
)
"""What stands in place of a sample that is absent or out of range."""

# A spreadsheet's error cell, such as #N/A or #DIV/0!, does not start a comment.
COMMENT = re.compile(r'\s*"?(?:#(?!N/A|[A-Z/0]+[!?])|%|//|!|```)+|;(?= [A-Z][a-z][^;]*$)')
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
_QUOTED_COMMA = re.compile(rb'"[-+]?[\d.\' ]*,\d')
_PLAIN_POINT = re.compile(rb"(?<![\d.])0\.\d|\.\d{4}")
_COMMA_NUMBER = re.compile(r"\s*[-+]?\d+(?:,\d+)?(?:[eE][-+]?\d+)?\s*")


def read_blocks(path: Path, request: Request, size: int | None = None) -> Iterator[bytes]:
    """A text file, gzipped or not, as blocks of whole lines in UTF-8. Lines end in LF or CR LF."""
    with open(path, "rb") as file:
        is_packed = file.read(2) == b"\x1f\x8b"
    try:
        with gzip.open(path) if is_packed else open(path, "rb") as file:
            encoding = _encoding(file.read(4096), request)
            file.seek(0)
            chunks: Iterable[bytes] = iter(lambda: file.read(size or BLOCK_BYTES), b"")
            if encoding is not None:
                "".encode(encoding)  # Refuses codecs that are not for text.
                chunks = (text.encode() for text in codecs.iterdecode(chunks, encoding))
            for block in _whole_lines(chunks):
                yield tidy(block, request)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"the gzip file is truncated or damaged: {error}") from None
    except LookupError:
        raise ValueError(f"`encoding` '{encoding}' is not a known text encoding") from None
    except UnicodeError as error:
        raise ValueError(f"the text is truncated or is not {encoding}: {error}") from None


def _whole_lines(chunks: Iterable[bytes]) -> Iterator[bytes]:
    rest = b""
    for chunk in chunks:
        end = chunk.rfind(b"\n") + 1 or chunk.rfind(b"\r", 0, -2) + 1
        if end:
            yield b"".join([rest, memoryview(chunk)[:end]])
        rest = chunk[end:] if end else rest + chunk
        check_bytes(16 * len(rest), "a line may have a sixteenth of that")
    if rest := rest.rstrip(b"\x1a"):
        yield rest + b"\n"


def tidy(block: bytes, request: Request) -> bytes:
    """A block in UTF-8, with plain minus signs, blanks and line ends."""
    if not block.isascii():
        try:
            text = block.decode()
        except UnicodeError:
            # Digits are the same in every code page, so only names and units depend on this choice.
            # Line by line, because one stray byte should not garble an otherwise UTF-8 header.
            text = "".join(map(_decode_line, block.splitlines(keepends=True)))
            request.is_legacy = True
        for typeset, plain in _TYPOGRAPHY.items():
            text = text.replace(typeset, plain)
        block = text.encode()
    if re.search(rb"\r(?!\n)", block[:65537].removesuffix(b"\r")) or block.endswith(b"\r"):
        block = block.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return block


def _decode_line(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeError:
        return line.decode("cp1252", errors="replace")


def lines_of(block: bytes) -> list[str]:
    """The lines of a block. A quoted cell that holds one line break is rejoined, and an empty line keeps the count."""
    if b"\r" in block:
        block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    lines = [line.decode().removesuffix("\n") for line in io.BytesIO(block)] or [""]
    for number in range(len(lines) - 1 if b'"' in block else 0):
        line, following = lines[number : number + 2]
        is_open = line.count('"') % 2 and re.search(r'(?:^|[,;\t])"[^"]*$', line)
        if is_open and following.count('"') % 2 and re.match(r'[^"]*"(?:[,;\t]|$)', following):
            lines[number : number + 2] = [f"{line} {following}", ""]
    return lines


def count_of(block: bytes, character: str) -> int:
    """Like `bytes.count`, but faster on large blocks."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(character)))


def _encoding(head: bytes, request: Request) -> str | None:
    """None stands for UTF-8, with Windows-1252 to fall back on."""
    if request.encoding:
        return request.encoding
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 3 and min(even, odd) < len(head) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    if re.search(rb"[\x00-\x08\x0e-\x19]", head):
        raise ValueError("this is not a text table or a workbook, nor an audio, NumPy, MATLAB, HDF5 or SOFA file")
    return None


def split(line: str, delimiter: str | None) -> list[str]:
    """The trimmed cells of a line. A delimiter of None stands for any run of blanks."""
    if '"' not in line:
        cells = line.split(delimiter)
        is_trim = delimiter is None or not (" " in line or ("\t" in line and delimiter != "\t"))
        return cells if is_trim and line.isascii() else list(map(str.strip, cells))
    if delimiter is None:
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def trimmed(cells: list[str]) -> list[str]:
    """The cells without empty ones at the end."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end] if end < len(cells) else cells


def is_text(cell: str) -> bool:
    """Whether a cell is neither a number nor the mark of a missing one."""
    return cell.lower() not in MISSING and not looks_numeric(cell)


def sample_of(items: list[T]) -> list[T]:
    """About sixty items, evenly spread."""
    return items[:: max(1, len(items) // 60)]


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number under some convention for the decimal mark."""
    if not _NUMBER.fullmatch(cell) or _BARE_GAP.search(cell):
        return False
    return cell.count(",") + cell.count(".") < 2 or any(form.fullmatch(cell) for form in _GROUPED.values())


def find_delimiter(lines: list[str], decimal: str | None) -> str | None:
    """The delimiter that cuts a sample of the lines most evenly into numbers."""
    sample = [line[:4000] for line in sample_of(lines)]
    is_cut = any(len(line) == 4000 for line in sample)
    later = [line.strip() for line in sample[len(sample) // 2 :]]
    if len(later) > 1 and all(looks_numeric(line) and not re.search("[, ]", line) for line in later):
        return "\t"  # One column has no delimiter, and the prose above it must not suggest one.

    def score(delimiter: str | None) -> float:
        rows = [split(line, delimiter) for line in sample]
        widths = Counter[int]()
        shares = 0.0
        for row in rows:
            filled = [cell for cell in row[:200] if cell.lower() not in MISSING]
            if len(row) > 1 and (numeric := sum(map(looks_numeric, filled))):
                shares += numeric / len(filled)
                widths[0 if is_cut else len(row)] += 1
        # Blanks also fit tab-separated lines, but would close up their empty cells.
        bonus = 1.3 if delimiter in ("\t", ";") else 1.0
        return bonus * (shares + max(widths.values(), default=0))

    best = max(["\t", ";", ",", "|", None], key=score)
    # Whole numbers in two columns have no leading zeros, so such lines are one column of fractions.
    has_fractions = decimal == "," or (decimal is None and any(re.search(r"^-0,|,0\d", line) for line in sample))
    if best == "," and has_fractions and all(_COMMA_NUMBER.fullmatch(line) for line in sample[len(sample) // 2 :]):
        return ";"
    return None if best == "\t" and not is_cut and _is_padded(sample) else best


def _is_padded(sample: list[str]) -> bool:
    """Whether runs of tabs line the columns up, and hold no empty cells: lines differ in tabs but not in words."""
    lines = [line.strip() for line in sample if "\t" in line.strip()]
    counts = {len(split(line, None)) for line in lines[len(lines) // 2 :]}
    alike = [line for line in lines if len(split(line, None)) in counts]
    has_runs = 2 * sum("\t\t" in line for line in alike) > len(alike)
    return has_runs and len(counts) == 1 and len({line.count("\t") for line in alike}) > 1


def find_decimal(blocks: Iterable[bytes], delimiter: str | None, is_comment: Callable[[str], bool]) -> str:
    """The decimal mark, from the first cell that can be read in only one way."""
    doubtful = None
    for block in blocks:
        # Between commas, only a quoted cell can hold one.
        has_commas = b'"' in block and _QUOTED_COMMA.search(block) if delimiter == "," else b"," in block
        for line in _lazy_lines(block) if has_commas else ():
            for cell in split(line, delimiter) if "," in line and not is_comment(line) else ():
                if "," in cell and looks_numeric(cell):
                    if "." in cell:
                        return max(".,", key=cell.rfind)
                    if cell.count(",") > 1:
                        return "."
                    if not _GROUPED[","].fullmatch(cell):
                        return ","
                    doubtful = doubtful or cell
        if not doubtful and len(block) > 4096 and _PLAIN_POINT.search(block):
            break
    if doubtful:
        raise ValueError(
            f"the comma in '{doubtful}' may be a decimal mark or separate thousands; give `decimal` as ',' or '.'"
        )
    return "."


def _lazy_lines(block: bytes) -> Iterator[str]:
    return (line.decode().rstrip("\r\n") for line in io.BytesIO(block))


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


def likely_size(path: Path, request: Request) -> tuple[int, bool]:
    """The bytes of a text file, unpacked and at one byte a digit, and whether that is more than an estimate."""
    size = path.stat().st_size
    is_sure = True
    with open(path, "rb") as file:
        head = file.read(2**14)
        file.seek(max(size - 4, 0))
        stated = int.from_bytes(file.read(4), "little")  # the length of gzip's last member, modulo 4 GiB
    if head.startswith(b"\x1f\x8b"):
        unpacker = zlib.decompressobj(zlib.MAX_WBITS | 16)
        with damage("gzip"):
            packed = len(head)
            head = unpacker.decompress(head)
        size = size * len(head) // max(packed - len(unpacker.unused_data), 1)
        # A truncated file ends in any four bytes, and the start of a file may pack better than the rest.
        is_sure = size / 4 < stated < 4 * size
        size = stated if is_sure else max(size, min(stated, 1032 * path.stat().st_size))  # deflate's best ratio
    encoding = _encoding(head[:4096], request) or "utf-8"
    return size // max(len("00".encode(encoding)) - len("0".encode(encoding)), 1), is_sure
