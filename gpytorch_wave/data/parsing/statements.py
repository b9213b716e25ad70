"""What a file states beside its numbers: in a preamble, in attributes, or in variables of one number."""

import math
import re
from collections.abc import Iterable, Iterator

from ..request import Request
from .text import parse_number
from .units import bare, is_unit, parse_heading, unit_scale

Statement = tuple[str, list[str]]
"""A name, and the values that follow it."""

_MEANINGS = {
    name: meaning
    for meaning, names in {
        "rate": "fs sr samplerate samplingrate samplingfrequency samplefrequency samplefreq samplingfreq srate "
        "fsample adsamplingrate scanrate",
        "step": "dt deltat deltax increment xincrement wfincrement tinc xinc tinterval sampleinterval "
        "samplinginterval sampleperiod samplingperiod timestep timeinterval hresolution",
        "start": "t0 x0 tstart start starttime xorg xorigin xzero xstart hoffset wfstartoffset",
        "speed": "speedofsound soundspeed soundvelocity sos c0 wavespeed",
        "length": "lengthunit lengthunits positionunit positionunits",
        "time": "timeunit timeunits horizontalunit horizontalunits hunit xunit xunits xunitlabel",
        "value": "verticalunit verticalunits vunit yunit yunits yunitlabel",
        "unit": "unit units",
        "domain": "xdimension",
        "factor": "gain gains sensitivity calibration calibrationfactor scalefactor scale ymult",
        "other": "date time model firmware firmwareversion serialnumber channels samples points recordlength segments "
        "offset range coupling verticalscale verticaloffset verticalposition horizontalscale probeatten "
        "probeattenuation triggerpoint yzero blocksize notes operator",
    }.items()
    for name in names.split()
}
_QUANTITY = re.compile(
    r"(?:[A-Za-z]\w*:)?\s*([-+]?(?:\d[\d.,]*\d|\d|\.\d+)(?:[eE][-+]?\d+)?)\s*[(\[]?([^\s)\]]*?)[)\]]?\.?"
)
_PHRASE = re.compile(
    r"\b(sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?|interval|period)|speed of sound|sound speed|start time"
    r"|sampled at|fs|dt|t0|tinc|increment)\b\s*([(\[][^)\]]{1,8}[)\]])?\s*[:=]?\s*"
    r"([-+]?\.?\d[\d.,]*(?<![.,])(?:e[-+]?\d+)?(?![\d:/-]))(?: ?([^\W\d]+(?:/\w+)?))?",
    re.IGNORECASE,
)
_MENTION = re.compile(r"(?:\bin |\bunits?\s*[:=]?\s*|[(\[])([^\W\d_]+)\b", re.IGNORECASE)


def meaning(name: str) -> str | None:
    """What a statement of this name is about, if the name is a known one."""
    return _named(name)[0]


def _named(name: str) -> tuple[str | None, str]:
    """The meaning of a name, and the unit in it, as in `Sample rate (kHz)` or `fs_MHz`."""
    if found := _MEANINGS.get(bare(name)):
        return found, ""
    match = re.fullmatch(r"(.+?)[\s_(\[]+([^\s_(\[]+?)[)\]]?:?", name[:80])
    if match and is_unit(match[2], "rate", "time", "speed"):
        return _MEANINGS.get(bare(match[1])), match[2]
    return None, ""


def in_preamble(rows: list[list[str]], lines: list[str]) -> Iterator[Statement]:
    """The statements in the cells and in the prose above a table."""
    for cells, following in zip(rows, [*rows[1:], []], strict=False):
        if len(cells) > 1 and meaning(cells[0]):
            yield cells[0], [cell for cell in cells[1:] if cell]
        for name, below in zip(cells[1:], following[1:], strict=False):
            if meaning(name) in ("start", "step", "rate"):  # Rigol writes these as two more columns.
                yield name, [below]
    for line in lines:
        for name, bracket, number, word in _PHRASE.findall(line[:500]):
            unit = bracket[1:-1] or (word if is_unit(word, "rate", "time", "speed") else "")
            yield "sample rate" if name.lower() == "sampled at" else name, [f"{number} {unit}"]


def take(statements: Iterable[Statement], request: Request, decimal: str = ".") -> None:
    """Enter statements in `request.stated`, with a warning for each that matters and cannot be used."""
    stated = request.stated
    found = [(name, *_named(name.rsplit(".")[-1] or name), values) for name, values in statements if values]
    for name, about, _, values in found:
        if about == "domain" and values[0].lower().startswith("freq"):
            raise ValueError("the file holds spectra; a fit needs waveforms in time")
        if about in ("length", "time", "value", "unit"):
            _take_units(name, about, [re.sub(r"^\w+:", "", value) for value in values], request)
    for name, about, unit, values in found:
        if about not in ("rate", "step", "start", "speed", "factor"):
            continue
        quantity = "time" if about in ("step", "start") else about
        unit = unit or (stated.units.get("time", "") if quantity == "time" else "")
        numbers = {number for value in values if (number := _number(value, unit, quantity, decimal)) is not None}
        if not numbers or (about == "factor" and numbers == {1}):
            continue
        number = numbers.pop()
        if numbers or about == "factor" or not math.isfinite(number) or (about != "start" and number <= 0):
            request.warnings.append(f"the file states {name} = {', '.join(values[:8])}, which was not used")
        elif about == "speed":
            stated.speed = number
        elif about == "start":
            stated.starts[name] = number
        else:
            stated.rates[name] = number if about == "rate" else 1 / number


def _take_units(name: str, about: str, units: list[str], request: Request) -> None:
    if about == "unit":
        about = next((kind for kind in ("length", "time") if all(is_unit(unit, kind) for unit in units)), "value")
        units = [unit for unit in units if not is_unit(unit, "time")] if about == "value" else units
    if about == "value":
        request.stated.value_units = units
    elif is_unit(units[0], "rate"):
        raise ValueError("the file holds spectra; a fit needs waveforms in time")
    elif is_unit(units[0], about) and len(set(units)) == 1:
        request.stated.units[about] = units[0]
    else:
        request.warnings.append(f"the file states {name} = {', '.join(units[:8])}, which was not used")


def _number(text: str, unit: str, quantity: str, decimal: str) -> float | None:
    """A number in SI: None if the text is none, and NaN if its unit is unknown."""
    match = _QUANTITY.fullmatch(text.strip()[:80])
    if not match or re.match(r"[-:/.]\d", match[2]):  # a date or a time of day
        return None
    number = parse_number(match[1], decimal)
    number = parse_number(match[1], "." if decimal == "," else ",") if number is None else number
    unit = match[2] or unit
    if number is None or not unit or quantity == "factor":
        return number
    return number * unit_scale(unit, quantity) if is_unit(unit, quantity) else math.nan


def check_titles(lines: list[str], request: Request) -> None:
    """Warn of a unit in prose above a table, unless the quantity's unit is known from elsewhere."""
    for line in lines:
        if parse_heading(line).role == "t" or meaning(re.split(r"[,;:=\t]", line)[0]) not in (None, "unit"):
            continue
        units = [unit for unit in _MENTION.findall(line[:500]) if unit not in ("in", "min")]
        is_unused = any(
            is_unit(unit, kind) and unit_scale(unit, kind) != 1 and kind not in request.scales
            for unit in units
            for kind in ("length", "time", "value")
        )
        if is_unused or (re.search(r"\b(dB(FS|V|A|m)?|[dD]ecibels?)\b", line) and "value" not in request.scales):
            request.warnings.append(
                f"the line {line.strip()[:60]!r} mentions a unit, which was not applied; units are read from "
                "headings, `length_unit` and `time_unit`, and levels in dB cannot be fitted"
            )
