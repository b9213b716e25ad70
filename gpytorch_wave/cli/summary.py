"""A fit's result as text and as JSON."""

import json
import math
import sys
from collections.abc import Sequence
from operator import mul
from pathlib import Path
from typing import Any

from ..data import SensorData
from ..fitting import FitResult, Source, Wall
from ..results.doubts import codes
from ..results.storage import PLAIN_FIELDS
from ..scene.kinds import KINDS
from . import sounds

_RIVALS = 5  # the JSON has all


def with_error(value: float, error: float) -> str:
    """The value to the digits that its standard error warrants."""
    if error == 0:
        return f"{value:.6g}"
    if not math.isfinite(error):
        return "undetermined"
    if 1e-7 <= error < 100 and abs(value) < 1e10:
        decimals = 1 - math.floor(math.log10(error))
        return f"{value:z.{decimals}f} ± {error:.{decimals}f}"
    digits = 2 + math.floor(math.log10(max(abs(value), error))) - math.floor(math.log10(error))
    return f"{value:.{min(digits, 15)}g} ± {error:.2g}"


def coordinates(source: Source) -> list[str]:
    return [with_error(*pair) for pair in zip(source.center.tolist(), source.center_stderr.tolist(), strict=True)]


def as_text(result: FitResult, said: Sequence[str] = ()) -> str:
    """The answer, then the doubts, then the notes but for those that were `said` already."""
    lines = [line for index, source in enumerate(result.sources) for line in _about(index, source, result)]
    lines.append(f"speed      {with_error(result.speed, result.speed_stderr)}")
    if not result.sources or any(KINDS[source.kind].fields for source in result.sources):
        lines.append(f"delay      {with_error(result.delay, result.delay_stderr)}")
    lines += [f"noise      {result.noise:.3g}", f"explained  {result.explained_variance:.1%} of the variance"]
    lines += [_about_wall(index, wall) for index, wall in enumerate(result.walls)]
    for rival in result.rivals[:_RIVALS]:
        places = "; ".join(f"({', '.join(coordinates(source))})" for source in rival.sources)
        drop = max(result.log_likelihood - rival.log_likelihood, 0)
        lines.append(f"rival      at {places}, speed {rival.speed:.4g}, log likelihood lower by {drop:.1f}")
    lines += [f"warning: {warning}" for warning in result.warnings]
    return "\n".join(lines + [f"note: {note}" for note in result.notes if note not in said])


def _about(index: int, source: Source, result: FitResult) -> list[str]:
    radius = f", radius {source.radius:.3g}" if source.radius else ""
    lines = [f"source {index}   {source.kind} at ({', '.join(coordinates(source))}){radius}"]
    if "open_range" in codes(result.warnings) and source.direction is not None and source.direction_stderr < 0.5:
        x, y, z = source.direction.tolist()
        azimuth, elevation = math.degrees(math.atan2(y, x)), math.degrees(math.atan2(z, math.hypot(x, y)))
        error = math.degrees(source.direction_stderr)
        lines.append(f"           towards azimuth {azimuth:.2f}°, elevation {elevation:.2f}°, ± {error:.2g}°")
    return lines


def _about_wall(index: int, wall: Wall) -> str:
    normal, offset = ", ".join(f"{x:z.3g}" for x in wall.normal), sum(map(mul, wall.point, wall.normal))
    place, factor = with_error(offset, wall.offset_stderr), with_error(wall.reflection or 0.0, wall.reflection_stderr)
    return f"wall {index}     ({normal}) · x = {place}, reflection {factor}"


def as_json(result: FitResult) -> str:
    """One object. JSON has no infinity, so an undetermined standard error is null."""
    summary = {name: getattr(result, name) for name in (*PLAIN_FIELDS, "warnings", "notes")}
    summary["warning_codes"] = codes(result.warnings)
    summary["sources"] = [vars(source) for source in result.sources]
    summary["rivals"] = [vars(rival) | {"sources": list(map(vars, rival.sources))} for rival in result.rivals]
    summary["walls"] = [vars(wall) for wall in result.walls]
    summary["sensor_delays"] = result.sensor_delays
    columns = {} if result.sensors is None else _plain(result.sensors._asdict())
    keys = ("name", "position", "explained_variance", "gain", "noise")
    summary["sensors"] = [dict(zip(keys, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return json.dumps(_plain(summary), allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_files(result: FitResult, data: SensorData | None, folder: Path, figures: bool, truth: Any = None) -> None:
    paths = [folder / "fit.npz"]
    sounds.remove_old(folder)
    result.save(paths[0])
    paths += sounds.write(result, folder)
    if figures:
        from ..plotting import save_figures  # Matplotlib is slow to import

        paths += save_figures(result, data, folder, truth)
    print(f"wrote {', '.join(path.name for path in paths)} to {folder}", file=sys.stderr)
