"""Column headings and units."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from .request import Request

_PREFIXES = {"": 1.0, "k": 1e3, "d": 1e-1, "c": 1e-2, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_WORDS = {"": 1.0, "kilo": 1e3, "centi": 1e-2, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9}


def _prefixed(symbols: str, words: str) -> dict[str, float]:
    short = {prefix + symbol: scale for prefix, scale in _PREFIXES.items() for symbol in symbols.split()}
    long = {prefix + word: scale for prefix, scale in _WORDS.items() for word in words.split()}
    return short | long | {name + "s": scale for name, scale in long.items()}


_SCALES = {
    "length": _prefixed("m", "metre meter")
    | {"micron": 1e-6, "in": 0.0254, "inch": 0.0254, "inches": 0.0254, "ft": 0.3048, "feet": 0.3048},
    "time": _prefixed("s sec", "second") | {"min": 60.0},
}
# Case matters here alone: mPa and MPa are both in use.
_VALUE_SCALES = _prefixed("Pa V", "pascal volt") | {"MPa": 1e6, "hPa": 1e2, "bar": 1e5, "mbar": 1e2}

_ROLES = {
    name: role
    for role, names in {
        **{
            axis: f"{axis} pos{axis} {axis}pos position{axis} {axis}position sensor{axis} {axis}sensor "
            f"{axis}coord coord{axis} {axis}coordinate mic{axis} receiver{axis}"
            for axis in "xyz"
        },
        "t": "t time times timestamp seconds zeit temps tiempo",
        "value": "value values val p u w pressure amplitude amp signal measurement reading observation voltage",
        "sensor": "sensor sensorid sensorname name id label channel ch mic microphone receiver detector station",
        "counter": "index idx sample samples sampleindex n no row unnamed0",
    }.items()
    for name in names.split()
}


@dataclass(frozen=True)
class Heading:
    """A column's text, the quantity it names (x, y, z, t, value, sensor, counter or None) and its unit."""

    text: str
    role: str | None
    unit: str | None


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).replace("μ", "u").replace("Μ", "u").strip()


def _role(name: str) -> str | None:
    return _ROLES.get(re.sub(r"[\W_]", "", name.lower()))


def is_unit(text: str) -> bool:
    """Whether `text` is a unit of length, time, pressure or voltage."""
    text = _plain(text).strip("()[]")
    return text in _VALUE_SCALES or any(text.lower() in scales for scales in _SCALES.values())


def parse_heading(text: str) -> Heading:
    """Understand `x`, `X (mm)`, `time [µs]`, `t/ms`, `x_mm`, `t in s` and the like."""
    text = text.strip()
    plain = _plain(text)
    if match := re.fullmatch(r"(.*?)\s*[(\[{]\s*(?:in )?(.*?)\s*[)\]}]", plain):
        return Heading(text, _role(match[1]), match[2] or None)
    if role := _role(plain):
        return Heading(text, role, None)
    match = re.fullmatch(r"(.+?)(?: in |[\s_/,.-]+)([^\W\d_]+)\.?", plain)
    if match and is_unit(match[2]):
        return Heading(text, _role(match[1]), match[2])
    return Heading(text, None, None)


def unit_scale(unit: str, quantity: str) -> float:
    """The size of a unit of "length" or "time" in metres or seconds."""
    scale = _SCALES[quantity].get(_plain(unit).lower())
    if scale is None:
        known = "m, cm, mm, µm, km, in, ft" if quantity == "length" else "s, ms, µs, ns"
        hint = "" if unit.isascii() else "; if it looks garbled, give `encoding`"
        raise ValueError(f"'{unit}' is not a known unit of {quantity} (known: {known}){hint}")
    return scale


def to_si(numbers: np.ndarray, units: list[str | None], quantity: str, request: Request) -> np.ndarray:
    """Convert lengths or times, with one declared unit (or None) for each entry of the last axis."""
    option = f"{quantity}_unit"
    given = getattr(request, option)
    declared = [unit for unit in units if unit]
    if not declared and not given:
        return numbers
    if len(declared) < len(units) and not given:
        raise ValueError(f"only some coordinates declare a unit ({declared[0]}); give `{option}` for the others")
    scales = np.array([unit_scale(unit or given, quantity) for unit in units])
    if given and len(declared) == len(units) and (scales != unit_scale(given, quantity)).any():
        raise ValueError(f"`{option}` is {given}, but the file declares {', '.join(dict.fromkeys(declared))}")
    setattr(request, f"{quantity}_scale", float(scales[np.argmax(scales != 1)]))
    # Dividing by an exact 1000 rounds once; multiplying by an inexact 0.001 would round twice.
    inverse = np.round(1 / scales)
    exact = np.isclose(inverse * scales, 1, rtol=1e-12, atol=0)
    return numbers * np.where(exact, 1, scales) / np.where(exact, inverse, 1)


def value_scales(headings: list[Heading]) -> np.ndarray:
    """The factor to pascals or volts for each column of values; 1 for any other unit."""
    for heading in headings:
        if (heading.unit or "").lower().startswith("db"):
            raise ValueError(f"column '{heading.text}' holds levels in dB; a fit needs the signed waveform")
    return np.array([_VALUE_SCALES.get(heading.unit or "", 1.0) for heading in headings])
