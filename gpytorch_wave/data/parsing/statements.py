"""What a file states beside its numbers: in a preamble, in attributes, or in variables of one number."""

import math
import re
from collections.abc import Iterable, Iterator

from ..request import Request
from .text import EXAMINED, is_text, parse_number
from .units import bare, is_unit, unit_scale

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
        "missing": "missingvalue nodata nodatavalue fillvalue nullvalue invalidvalue",
        "segments": "segments segmentcount",
        "steps": "nt",
        "factor": "gain gains sensitivity calibration calibrationfactor scalefactor scale ymult",
        "other": "date time model firmware firmwareversion serialnumber channels samples points recordlength "
        "offset range coupling verticalscale verticaloffset verticalposition horizontalscale probeatten "
        "probeattenuation triggerpoint yzero blocksize notes operator",
    }.items()
    for name in names.split()
}
NUMBER = r"[-+]?(?:\d{1,3}(?:[ ']\d{3})+(?![\d.,])|\.?\d[\d.,]*(?<![.,]))(?:[eE][-+]?\d+)?"
_QUANTITY = re.compile(rf"(?:[A-Za-z]\w*:)?\s*({NUMBER})\s*[(\[]?([^)\]]*?)[)\]]?\.?")
_PHRASE = re.compile(
    r"\b(sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?|interval|period)|speed of sound|sound speed|start time"
    r"|sampled at|fs|dt|t0|tinc|increment)\b\s*([(\[][^)\]]{1,8}[)\]])?\s*[:=]?\s*"
    rf"({NUMBER}(?![\d:/-]))(?: ?[(\[]?(?!(?:and|with|at|on|for|from)\b)([^\W\d]+(?:/\w+)?)\b(?!\s*[:=]))?",
    re.IGNORECASE,
)
_RATE_WORDS = {"k": "kHz", "samples": "Hz", "samples/sec": "Hz", "samples per second": "Hz"}
_NUMBER_THEN_NAME = re.compile(rf"\s*({NUMBER})\s+(?://|[#%!;])\s*(.+)")
_UNIT_ENDINGS = {"Hz": "Hz", "KHz": "kHz", "MHz": "MHz", "MPerS": "m/s", "S": "s", "Sec": "s", "Ms": "ms", "Us": "us"}


def meaning(name: str) -> str | None:
    """What a statement of this name is about, if the name is a known one."""
    return _named(name)[0]


def _named(name: str) -> tuple[str | None, str]:
    """The meaning of a name, and the unit in it, as in `Sample rate (kHz)`, `fs_MHz` or `sampleRateHz`."""
    if found := _MEANINGS.get(bare(name)):
        return found, ""
    match = re.fullmatch(r"(.+?)[\s_(\[]+([^\s_(\[]+?)[)\]]?:?", name[:80])
    if match and is_unit(match[2], "rate", "time", "speed"):
        return _MEANINGS.get(bare(match[1])), match[2]
    if match := re.fullmatch(rf"(\w*?[a-z\d])({'|'.join(_UNIT_ENDINGS)})", name[:80]):
        return _MEANINGS.get(bare(match[1])), _UNIT_ENDINGS[match[2]]
    return None, ""


def in_preamble(rows: list[list[str]], lines: list[str]) -> Iterator[Statement]:
    """The statements in the cells and in the prose above a table."""
    for cells, following in zip(rows, [*rows[1:], []], strict=False):
        if len(cells) > 1 and meaning(cells[0]) and not meaning(cells[1]):
            values = [cell for cell in cells[1:] if cell not in ("", "=", ":")]
            has_unit_cell = len(values) == 2 and values[0][-1].isdigit() and is_text(values[1]) and ":" not in values[1]
            yield cells[0], [" ".join(values)] if has_unit_cell else values
        for name, below in zip(cells[:EXAMINED], following, strict=False):
            if len(name) > 3 and meaning(name) in ("start", "step", "rate"):  # Rigol writes the value below its name.
                yield name, [below]
    for line in lines:
        if (reverse := _NUMBER_THEN_NAME.fullmatch(line[:200])) and meaning(reverse[2].strip()):
            yield reverse[2].strip(), [reverse[1]]
            continue
        phrases = _PHRASE.findall(line[:500])
        for name, bracket, number, word in phrases:
            yield "sample rate" if name.lower() == "sampled at" else name, [f"{number} {bracket[1:-1] or word}"]
        if not phrases and (pair := re.fullmatch(r"\s*([^:=,;\t]+?)\s*[:=]\s*([^:=;\t]+?)[\s,;]*", line[:200])):
            is_vague = meaning(pair[1]) == "unit"  # of lengths or of values? The account warns of it
            yield pair[1], [] if is_vague else [pair[2]]


def take(statements: Iterable[Statement], request: Request, decimal: str = ".") -> None:
    """Enter statements in `request.stated`, with a warning for each that matters and cannot be used."""
    stated = request.stated
    found = [(name, *_named(name.rsplit(".")[-1] or name), values) for name, values in statements if values]
    for name, about, _, values in found:
        if about == "domain" and values[0].lower().startswith("freq"):
            raise ValueError("the file holds spectra; a fit needs waveforms in time")
        if about in ("length", "time", "value", "unit"):
            _take_units(name, about, [re.sub(r"^\w+:", "", value) for value in values], request)
    for name, about, unit, values in sorted(found, key=lambda statement: statement[1] == "step"):
        if about not in ("rate", "step", "start", "speed", "factor", "missing", "segments", "steps"):
            continue
        written = [number for value in values if (number := _number(value, "", "factor", decimal)) is not None]
        request.account.taken.update(written)
        if about == "missing":
            stated.missing += written
        elif about in ("segments", "steps") and written:
            stated.counts[about] = written[0]
        elif about == "step" and not unit:
            stated.bare_steps += written
        if about in ("missing", "segments", "steps"):
            continue
        quantity = "time" if about in ("step", "start") else about
        unit = unit or (stated.units.get("time", "") if quantity == "time" else "")
        numbers = {number for value in values if (number := _number(value, unit, quantity, decimal)) is not None}
        if not numbers or (about == "factor" and numbers == {1}):
            continue
        number = numbers.pop()
        is_valid = not numbers and math.isfinite(number) and (about == "start" or number > 0)
        # A rate outranks a step, whose unit is more often left unsaid.
        clashes = about == "step" and any(
            not math.isclose(number * rate, 1, rel_tol=1e-3) for rate in stated.rates.values()
        )
        if not is_valid or clashes or about == "factor":
            request.warnings.append(f"the file states {name} = {', '.join(values[:8])}, which was not used")
        elif about == "speed":
            stated.speed = number
        elif about == "start":
            stated.starts[name] = number
        else:
            stated.rates[name] = number if about == "rate" else 1 / number


def rate_in(name: str, text: str) -> float:
    """The sample rate that a statement gives, whatever its name; NaN if it gives none."""
    about, unit = _named(name.rsplit(".")[-1])
    number = _number(text, unit, "time" if about == "step" else "rate", ".") or math.nan
    return 1 / number if about == "step" else number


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
    if not match or re.match(r"[-:/.]\d|-?[A-Z][a-z]{2}[a-z]*[- ]\d", match[2]):  # a date or a time of day
        return None
    number = parse_number(match[1], decimal)
    number = parse_number(match[1], "." if decimal == "," else ",") if number is None else number
    unit = match[2] or unit
    unit = _RATE_WORDS.get(unit.lower(), unit) if quantity == "rate" else unit
    if number is None or not unit or quantity == "factor":
        return number
    return number * unit_scale(unit, quantity) if is_unit(unit, quantity) else math.nan
