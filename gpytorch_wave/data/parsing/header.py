"""Which of the lines above a table's data names its columns."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from .statements import meaning
from .text import EXAMINED, looks_numeric, split, trimmed
from .units import Heading, Headings, is_count, is_unit, parse_heading

REMARKS = ("comment", "comments")
_NO_UNIT = ("", "-", "value")
_ANGLES = ("deg", "degrees", "°", "rad")
_PROSE = re.compile(r"^\*|: |\w \w+\.$|//|\d channel")


@dataclass
class Header:
    """The headings and the `lines` that gave them, or else `hints`: words in a comment that may be names."""

    headings: Headings | None = None
    hints: list[str] | None = None
    has_remarks: bool = False
    lines: list[str] = field(default_factory=list)


def find_header(
    above: list[str], comments: list[str], delimiter: str | None, sample: list[list[str]], width: int, is_strict: bool
) -> Header:
    """The line that best names `width` columns like those of `sample`, joined with a row of units below it."""
    header = Header()
    best_score = -1
    candidates = [(line, _cells(line, delimiter)) for line in above]
    stating = [place for place, (_, cells) in enumerate(candidates) if not cells or _is_statement(cells)]
    # Above two columns, any pair such as "Vendor,ACME" would pass for names, so one among statements needs a role.
    earliest = max(stating, default=0) if width <= 2 else 0
    candidates = [
        (line, cells)
        for place, (line, cells) in enumerate(candidates)
        if place not in stating and (place >= earliest or _role_count(cells) or _is_row_of_units(cells))
    ]
    if width == 1:  # Any line of prose has one cell.
        candidates = [(line, cells) for line, cells in candidates if not _PROSE.search(line.strip())]
    shortest = min(map(len, sample))
    longest = max(map(len, sample))
    if not any(len(cells) >= width for _, cells in candidates):
        found = _in_comments(header, comments, delimiter, width)
        if not found and shortest > width:  # The last channels may be empty.
            found = _in_comments(Header(), comments, delimiter, shortest)
        candidates += found
    for place, (line, cells) in enumerate(candidates):
        if header.headings and _is_row_of_units(cells[: len(header.headings)]):
            units = [None if cell.lower() in _NO_UNIT else cell.strip("()[] ") for cell in cells]
            pairs = zip(header.headings, units + [None] * len(header.headings), strict=False)
            header.headings = Headings.of(replace(heading, unit=heading.unit or unit) for heading, unit in pairs)
            header.lines.append(line)
            continue
        has_remarks = cells[-1].lower() in REMARKS and shortest < len(cells)  # LabVIEW's last column is optional.
        cells = cells[:-1] if has_remarks else cells
        while len(cells) > width and (meaning(cells[-1]) or "=" in cells[-1]):  # Rigol's start and increment
            cells = trimmed(cells[:-1])
        score = _role_count(cells)
        is_near = place >= len(candidates) - 3
        if score == 1 and parse_heading(cells[0]).role is None:
            score = 0  # Any title may hold a word such as "no" or "time".
        if len(cells) == width - 1 and not has_remarks and (score >= 4 or (line[0] == '"' and delimiter is None)):
            cells = ["", *cells]  # R leaves out the heading of its row names.
        if len(cells) < width - has_remarks:
            if score >= 3 and is_strict:
                raise ValueError(
                    f"the header {cells} has {len(cells)} names, but rows have {width} cells; "
                    "are decimal commas mixed with commas between the columns?"
                )
        elif score >= best_score and (score > 1 or (len(cells) <= longest and is_near) or (score and delimiter)):
            header = Header(Headings(cells), None, has_remarks, [line])
            best_score = score
    return header


def _cells(line: str, delimiter: str | None) -> list[str]:
    cells = split(line, delimiter)
    if delimiter is None and '"' not in line:
        cells = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]{0,40}[)\]])?|\S+", line) or cells
    return trimmed(cells)


def _role_count(cells: list[str]) -> int:
    return len({parse_heading(cell).role for cell in cells[:EXAMINED]} - {None})


def _is_statement(cells: list[str]) -> bool:
    """Whether a line gives values, such as the rate or the sensors' x, and does not name the columns."""
    role = parse_heading(cells[0]).role
    about = meaning(cells[0])
    values = [cell for cell in cells[1:EXAMINED] if cell]
    is_axis = role == "t" or parse_heading(cells[0]).suggests_time or cells[0].lower() == "x-axis"
    if cells[0].endswith(":") and role is None:
        return True
    if role in ("x", "y", "z"):
        return all(map(looks_numeric, values))
    if len(set(values)) == 1 and looks_numeric(values[0]) and (len(values) > 1 or not is_axis):
        return True  # "Averages,16" or "Samples,6,6"; but "x-axis,1" heads a channel
    if role in ("t", "counter"):  # "Time,1,2" is a header, but not "Time,10:15"
        return any(re.match(r"\d+:\d", value) for value in values)
    if about in ("other", "segments", "steps", "missing"):  # and so is "Date,left,right"
        return len(values) < 2 or looks_numeric(values[0]) or bool(re.match(r"\d", values[0]))
    if about in ("rate", "step", "start", "speed", "factor"):  # and "c0,c1" or "SR,SL"
        return not values or re.match(r"(\w+:)?\s*[-+=:]?\s*\.?\d|[=:]$", values[0]) is not None
    return about is not None and _role_count(cells) < 2


def _is_row_of_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells[:EXAMINED] if cell.lower() not in _NO_UNIT]
    others = [
        cell
        for cell in filled
        if not (is_unit(cell) or is_count(cell) or cell.lower() in _ANGLES or cell[0] + cell[-1] in ("()", "[]"))
    ]
    return len(filled) - len(others) > _role_count(others)


def _in_comments(header: Header, comments: list[str], delimiter: str | None, width: int) -> list[tuple[str, list[str]]]:
    """numpy.savetxt writes its header as a comment, with whatever delimiter was typed."""
    found: list[tuple[str, list[str]]] = []
    for line in comments:
        text = re.sub(r"^\s*columns?\s*[:=]", "", line, flags=re.I)
        cuts = [(mark, _cells(text, mark)) for mark in dict.fromkeys([delimiter, ",", None])]
        if delimiter is None:
            cuts[1:1] = [("  ", cells) for cells in _aligned_cells(text) if not cells[0].endswith(",")]
        for mark, cells in cuts:
            if len(cells) > 1 and all(cell.startswith("#") for cell in cells[1:EXAMINED]):
                cells = [f"#{cells[0]}", *cells[1:]]  # The mark of the comment was part of the first name.
            if len(cells) != width or not cells or _is_statement(cells):
                continue
            if _is_surely_header(Headings(cells).first(EXAMINED), mark) or (found and _is_row_of_units(cells)):
                found.append((line, cells))
            elif not re.search("[:=]", text):
                header.hints = cells
            break
    return found


def _aligned_cells(text: str) -> Iterator[list[str]]:
    """Ways to cut headings that hold blanks and stand in aligned columns, where long ones run together, as COMSOL's."""
    cells = re.split(r"\s{2,}", text.strip())
    yield cells
    yield [part for cell in cells for part in re.split(rf" (?={re.escape(cell.split(' ')[0])} )", cell)]
    for ending in (r"\)", r"\bt=\S+"):
        yield [part for cell in cells for part in re.sub(rf"({ending}) (?=[^\W\d])", r"\1\n", cell).split("\n")]


def _is_surely_header(headings: list[Heading], delimiter: str | None) -> bool:
    """Whether the words of a comment cannot be prose."""
    roles = [heading.role for heading in headings]
    has_units = [is_unit(heading.unit or "") and heading.text[-1] in ")]" for heading in headings]
    if roles[0] == "t" or roles[:2] == ["counter", "t"] or {"x", "y"} <= set(roles) or all(has_units):
        return True
    is_led = not headings[0].text or roles[0] == "counter" or headings[0].suggests_time
    return delimiter is not None and (is_led or "t" in roles or any(has_units))
