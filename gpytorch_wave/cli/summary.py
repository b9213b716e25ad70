"""A fit's result as text, in the units of the user's file, and as JSON, in those of the fit."""

import argparse
import json
import math
from collections.abc import Sequence
from operator import mul
from typing import Any

from ..data.file_units import NO_UNITS, Unit, Units
from ..fitting import FitResult, Source, Wall
from ..results.doubts import codes
from ..results.storage import PLAIN_FIELDS
from .advice import advice_for

_SOURCES = 20
_RIVALS = 5  # the JSON has all


def with_error(value: float, error: float) -> str:
    """The value to the digits that its standard error warrants."""
    if error == 0:  # It was given, and may be a map coordinate or a clock time.
        return f"{value:z.{6 if abs(value) < 1e3 else 13}g}"
    if not math.isfinite(error):
        return "undetermined"
    decimals = 1 - math.floor(math.log10(error))
    if 1e-7 <= error < 1e7 and abs(value) < 1e10:
        return " ± ".join(f"{round(number, decimals):z.{max(decimals, 0)}f}" for number in (value, error))
    digits = 1 + decimals + math.floor(math.log10(max(abs(value), error)))
    return f"{value:.{min(digits, 15)}g} ± {error:.2g}"


def coordinates(source: Source, size: float = 1.0) -> list[str]:
    """Those of the centre, in a unit of this size."""
    pairs = zip(source.center.tolist(), source.center_stderr.tolist(), strict=True)
    return [with_error(value / size, error / size) for value, error in pairs]


def doubts(warnings: Sequence[str], args: argparse.Namespace | None = None) -> list[str]:
    """The warnings of each kind, and below them what to do that the flags `args` have not done."""
    lines = []
    kinds = codes(warnings)
    for code in dict.fromkeys(kinds):
        lines += [f"warning: {warning}" for warning, own in zip(warnings, kinds, strict=True) if own == code]
        if advice := advice_for(code, args):
            lines.append(f"      -> {advice}")
    return lines


def about_sources(sources: Sequence[Source], warned: list[str], units: Units) -> list[str]:
    """Of the first few. `warned` are the codes of the fit's warnings."""
    lines = [line for index, source in enumerate(sources[:_SOURCES]) for line in _about(index, source, warned, units)]
    if len(sources) > _SOURCES:
        lines.append(f"           and {len(sources) - _SOURCES} more; see events.csv")
    return lines


def about_speed(speed: float, error: float, units: Units) -> str:
    per_time = units.length.per(units.time)
    text = _measured(speed, error, per_time)
    if per_time.symbol != per_time.si and math.isfinite(error):
        text += f" = {with_error(speed, error)} {per_time.si}"
    return f"speed      {text}"


def as_text(
    result: FitResult, said: Sequence[str] = (), units: Units = NO_UNITS, args: argparse.Namespace | None = None
) -> str:
    """The answer, then the doubts, then the notes but for those that are `said` elsewhere."""
    lines = about_sources(result.sources, codes(result.warnings), units)
    per_time = units.length.per(units.time)
    lines.append(about_speed(result.speed, result.speed_stderr, units))
    if not result.sources or any(source._fields for source in result.sources):
        lines.append(f"delay      {_measured(result.delay, result.delay_stderr, units.time)}")
    lines.append(f"noise      {_rough(result.noise, units.value)}")
    lines.append(f"explained  {result.explained_variance:.1%} of the variance")
    lines += [_about_wall(index, wall, units.length) for index, wall in enumerate(result.walls)]
    for rival in result.rivals[:_RIVALS]:
        places = "; ".join(_place(source, units.length) for source in rival.sources)
        speed = _rough(rival.speed, per_time, 4)
        drop = max(result.log_likelihood - rival.log_likelihood, 0)
        lines.append(f"rival      at {places}, speed {speed}, log likelihood lower by {drop:.1f}")
    lines += doubts(result.warnings, args)
    lines += [f"note: {note}" for note in result.notes if note not in said]
    if converted := [unit.si for unit in vars(units).values() if unit.size != 1]:
        lines.append(f"note: Numbers in flags, warnings, notes and fit.npz are in {', '.join(converted)}.")
    return "\n".join(lines)


def _measured(value: float, error: float, unit: Unit) -> str:
    text = with_error(value / unit.size, error / unit.size)
    return unit.after(text) if math.isfinite(error) else text


def _rough(value: float, unit: Unit, digits: int = 3) -> str:
    rounded = float(f"{value / unit.size:.{digits}g}")
    return unit.after(f"{rounded:g}")


def _place(source: Source, length: Unit) -> str:
    return length.after(f"({', '.join(coordinates(source, length.size))})")


def _about(index: int, source: Source, warned: list[str], units: Units) -> list[str]:
    radius = f", radius {_rough(source.radius, units.length)}" if source.radius else ""
    lines = [f"source {index:<3} {source.kind} at {_place(source, units.length)}{radius}"]
    if "open_range" in warned and source.azimuth_stderr < 0.5:
        azimuth = with_error(math.degrees(source.azimuth), math.degrees(source.azimuth_stderr))
        elevation = with_error(math.degrees(source.elevation), math.degrees(source.elevation_stderr))
        lines.append(f"           towards azimuth {azimuth}°, elevation {elevation}°")
    if source.span is not None and not source.radius:
        start, stop = (end / units.time.size for end in source.span)
        decimals = max(1 - math.floor(math.log10(stop - start or 1)), 0)
        span = units.time.after(f"from {start:z.{decimals}f} to {stop:z.{decimals}f}")
        lines.append(f"           {'sounds' if source.path is None else 'moves, as in paths.csv,'} {span}")
    return lines


def _about_wall(index: int, wall: Wall, length: Unit) -> str:
    normal = ", ".join(f"{x:z.3g}" for x in wall.normal)
    place = _measured(sum(map(mul, wall.point, wall.normal)), wall.offset_stderr, length)
    factor = with_error(wall.reflection or 0.0, wall.reflection_stderr)
    return f"wall {index}     ({normal}) · x = {place}, reflection {factor}"


def as_json(result: FitResult, units: Units = NO_UNITS) -> str:
    """One object. JSON has no infinity, so an undetermined standard error is null."""
    summary = {name: getattr(result, name) for name in (*PLAIN_FIELDS, "warnings", "notes")}
    summary["warning_codes"] = codes(result.warnings)
    summary["sources"] = list(map(source_fields, result.sources))
    summary["rivals"] = [vars(rival) | {"sources": list(map(source_fields, rival.sources))} for rival in result.rivals]
    summary["walls"] = [vars(wall) for wall in result.walls]
    summary["sensor_delays"] = result.sensor_delays
    summary["wind"] = result.wind
    summary["units"] = {quantity: unit.si or None for quantity, unit in vars(units).items()}
    columns = {} if result.sensors is None else plain(result.sensors._asdict())
    keys = ("name", "position", "explained_variance", "gain", "noise")
    summary["sensors"] = [dict(zip(keys, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return json.dumps(plain(summary), allow_nan=False)


def source_fields(source: Source) -> dict[str, Any]:
    angles = {"azimuth": source.azimuth, "elevation": source.elevation}
    return vars(source) | angles | {"path": source.path and vars(source.path)}


def plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
