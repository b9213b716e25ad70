"""Column headings and units."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..file_units import Unit
from ..request import Request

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
    "rate": {
        prefix + symbol: scale
        for prefix, scale in {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}.items()
        for symbol in ("hz", "s/s", "sa/s", "sps")
    }
    | {"hertz": 1.0, "1/s": 1.0, "samples/s": 1.0},
    "speed": {"m/s": 1.0, "km/s": 1e3, "mm/us": 1e3, "cm/s": 1e-2, "mm/s": 1e-3, "ft/s": 0.3048},
    "value": _prefixed("pa v", "pascal volt") | {"hpa": 1e2, "bar": 1e5, "mbar": 1e2, "psi": 6894.757293168},
}
_SYMBOLS = {"length": "m", "time": "s"}
_COUNTS = ("sample", "samples", "sequence")

_INNER_UNIT = re.compile(r"[^(\[]+[(\[](\w+)[)\]]\W+\w")  # as in "p (kPa), Point: (0, 0, 1)"

_LEADING = 64  # columns, after which a very wide table has only samples
_NUMBERED = ("id", "name", "no", "nr", "num", "number", "index")
_SENSOR_NOUNS = "sensor channel ch chan mic microphone receiver detector station element hydrophone probe transducer"
_ROLES = {
    name: role
    for role, names in {
        **{
            axis: f"{axis} pos{axis} {axis}pos position{axis} {axis}position sensor{axis} {axis}sensor "
            f"{axis}coord coord{axis} {axis}coordinate mic{axis} receiver{axis}"
            for axis in "xyz"
        },
        "t": "t time times timestamp seconds zeit temps tiempo xvalue",
        "value": "value values val p u w pressure amplitude amp signal measurement reading observation voltage",
        "sensor": "sensor name id label channel ch mic microphone receiver detector station "
        + " ".join(noun + end for noun in _SENSOR_NOUNS.split() for end in _NUMBERED),
        "counter": "index idx sample samples sampleindex sampleno samplenumber sequence n no nr row unnamed0",
    }.items()
    for name in names.split()
}


@dataclass(frozen=True)
class Heading:
    """A column's text, the quantity it names (x, y, z, t, value, sensor, counter or None) and its unit."""

    text: str
    role: str | None
    unit: str | None

    @property
    def suggests_time(self) -> bool:
        """Whether the unit or a word of the heading speaks of time, as in `Elapsed (ms)` or `rel_time`."""
        words = re.findall(r"[a-z]+", _plain(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", self.text)).lower())
        return is_unit(self.unit or "", "time") or bool({"time", "elapsed", "zeit", "timestamp"} & set(words))

    @property
    def suggests_spectrum(self) -> bool:
        """Whether this is the axis of a spectrum."""
        return is_unit(self.unit or "", "rate") or bool(re.match(r"freq|wavelength|wavenumber", self.text.lower()))


class Headings:
    """The headings of a table's columns. There may be a million times among them, so each is parsed on demand."""

    def __init__(self, texts: list[str], parsed: dict[int, Heading] | None = None) -> None:
        self.texts = texts
        self._parsed = parsed or {}

    @classmethod
    def of(cls, headings: Iterable[Heading]) -> "Headings":
        parsed = dict(enumerate(headings))
        return cls([heading.text for heading in parsed.values()], parsed)

    def __len__(self) -> int:
        return len(self.texts)

    def __getitem__(self, column: int) -> Heading:
        if column not in self._parsed:
            self._parsed[column] = parse_heading(self.texts[column])
        return self._parsed[column]

    def __iter__(self) -> Iterator[Heading]:
        return iter(self.first(len(self)))

    def first(self, count: int) -> list[Heading]:
        """At most so many, from the left."""
        return [self[column] for column in range(min(count, len(self)))]

    @cached_property
    def roles(self) -> dict[str, list[int]]:
        """The columns that have each role. Later headings that all end in a digit are times or channels."""
        found: dict[str, list[int]] = {}
        are_numbered = not re.search(r"\n(?<!\d\n)", "\n".join([*self.texts[_LEADING:], ""]))
        for column in range(min(len(self), _LEADING) if are_numbered else len(self)):
            if role := self[column].role:
                found.setdefault(role, []).append(column)
        return found


def _plain(text: str) -> str:
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFKC", text).replace("μ", "u").replace("Μ", "u").strip()


def bare(name: str) -> str:
    """A name in lower case, with only its letters and digits."""
    return re.sub(r"[\W_]", "", name.lower())


def is_unit(text: str, *quantities: str) -> bool:
    """Whether `text` is a unit of one of these quantities: by default length, time, pressure or voltage."""
    text = _plain(text).strip("()[]").lower()
    return any(text in _SCALES[quantity] for quantity in quantities or ("length", "time", "value"))


def is_count(unit: str | None) -> bool:
    """Whether labels in this unit number the samples."""
    return (unit or "").lower() in _COUNTS


def parse_heading(text: str) -> Heading:
    """Understand `x`, `X (mm)`, `time [µs]`, `t/ms`, `x_mm`, `t in s` and the like."""
    text = text.strip()
    plain = _plain(text)
    inner = _INNER_UNIT.match(plain) if "(" in plain or "[" in plain else None
    if inner and (is_unit(inner[1], "value") or inner[1].startswith("dB")):
        return Heading(text, None, inner[1])
    if plain[-1:].isdigit():
        return Heading(text, _ROLES.get(bare(plain)), None)
    if match := re.fullmatch(r"(.*?)\s*[(\[{]\s*(?:in )?(.*?)\s*[)\]}]", plain[:200]):
        return Heading(text, _ROLES.get(bare(match[1])), match[2] or None)
    if role := _ROLES.get(bare(plain)):
        return Heading(text, role, None)
    if (match := re.fullmatch(r"(?:in )?(\w{2,})|in (s)", plain)) and is_unit(unit := match[1] or match[2], "time"):
        return Heading(text, None, unit)
    match = re.fullmatch(r"(.+?)( in |[\s_/,.-]+)([^\W\d_]+)\.?", plain[:200])
    if match and (is_unit(match[3]) or re.fullmatch("dB[A-Z]*", match[3])):
        role = _ROLES.get(bare(match[1]))
        # In "top bar" the last word is part of a name.
        if role == "value" or match[3].lower() not in ("bar", "psi") or match[2].strip() in ("in", "/"):
            return Heading(text, role, match[3])
    return Heading(text, None, None)


def unit_scale(unit: str, quantity: str) -> float:
    """The size of a unit in SI."""
    plain = _plain(unit)
    if quantity == "value" and plain in ("MPa", "Mpa", "MPA"):
        return 1e6
    scale = _SCALES[quantity].get(plain.lower())
    if scale is None:
        known = "m, cm, mm, µm, km, in, ft" if quantity == "length" else "s, ms, µs, ns"
        hint = "" if unit.isascii() else "; if it looks garbled, give `encoding`"
        raise ValueError(f"'{unit}' is not a known unit of {quantity} (known: {known}){hint}")
    return scale


def _named_unit(text: str, size: float, si: str) -> Unit:
    """The unit under its usual symbol, so that `us` and `Microseconds` both show as µs."""
    prefixes = [prefix.replace("u", "µ") for prefix, scale in _PREFIXES.items() if scale == size]
    return Unit(prefixes[0] + si if prefixes and "bar" not in text else text, size, si)


def to_si(numbers: np.ndarray, units: list[str | None], quantity: str, request: Request) -> np.ndarray:
    """Convert lengths or times, with one declared unit (or None) for each entry of the last axis."""
    option = f"{quantity}_unit"
    given = getattr(request, option)
    if not any(units) and quantity in request.stated.units:
        units = [request.stated.units[quantity]] * len(units)
    declared = [unit for unit in units if unit]
    if not declared and not given:
        return numbers
    if len(declared) < len(units) and not given:
        raise ValueError(f"only some coordinates declare a unit ({declared[0]}); give `{option}` for the others")
    scales = np.array([unit_scale(unit or given, quantity) for unit in units])
    if given and len(declared) == len(units) and (scales != unit_scale(given, quantity)).any():
        raise ValueError(f"`{option}` is {given}, but the file declares {', '.join(dict.fromkeys(declared))}")
    shown = int(np.argmax(scales != 1))
    request.units[quantity] = _named_unit(units[shown] or given, float(scales[shown]), _SYMBOLS[quantity])
    if (scales == 1).all():
        return numbers
    names = ", ".join(dict.fromkeys(unit or given for unit in units))
    request.notes.append(f"{quantity}s converted from {names} to {_SYMBOLS[quantity]}")
    # Dividing by an exact 1000 rounds once; multiplying by an inexact 0.001 would round twice.
    inverse = np.round(1 / scales)
    exact = np.isclose(inverse * scales, 1, rtol=1e-12, atol=0)
    return numbers * np.where(exact, 1, scales) / np.where(exact, inverse, 1)


def values_to_si(traces: np.ndarray, headings: list[Heading], request: Request) -> np.ndarray:
    """Convert to pascals or volts, with a heading for all rows of `traces` or for each. Other units stay.

    Numbers that the file states to mean a missing sample become NaN.
    """
    if request.stated.missing:
        traces = np.where(np.isin(traces, request.stated.missing), np.nan, traces)
    stated = request.stated.value_units
    if len(set(stated)) == 1:
        stated = stated[:1] * len(headings)
    elif stated and len(stated) != len(headings):
        request.warnings.append(f"the units {stated[:8]} do not match the channels, and were not used")
        stated = []
    units = [head.unit or (stated[place] if stated else "") for place, head in enumerate(headings)]
    for heading, unit in zip(headings, units, strict=True):
        if unit.lower().startswith("db"):
            raise ValueError(f"'{heading.text}' holds levels in dB; a fit needs the signed waveform")
    known = {unit: unit_scale(unit, "value") for unit in dict.fromkeys(units) if is_unit(unit, "value")}
    kinds = {("V" if "v" in unit.lower() else "Pa") if unit in known else unit for unit in units}
    is_scaled = any(scale != 1 for scale in known.values())
    # Other words in brackets, as in "mic (left)", are parts of names.
    are_units = bool(known) or all(is_unit(kind, "length", "speed") for kind in kinds)
    if len(kinds) > 1 and (is_scaled or len(kinds - {""}) > 1) and are_units:
        request.warnings.append(f"the channels do not share a unit, but are in {sorted(k or 'none' for k in kinds)}")
    if "mpa" in known:
        request.warnings.append("'mpa' was read as millipascals; write MPa for megapascals")
    if not any(units) and all(re.search(r"[ _](bar|psi)$", head.text) for head in headings):
        request.warnings.append(f"'{headings[0].text}' was read as a name; write a unit in brackets to convert it")
    if known:
        target = " and ".join(sorted(kinds & {"V", "Pa"}))
        text, size = next(iter(known.items()))
        request.units["value"] = _named_unit(text, size, target) if len(kinds) == 1 else Unit()
        request.notes.append(
            f"values converted from {', '.join(known)} to {target}" if is_scaled else f"values in {target}"
        )
    return traces * np.array([known.get(unit, 1.0) for unit in units])[:, None] if is_scaled else traces
