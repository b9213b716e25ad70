"""A fit's result as text and as JSON."""

import json
import math
import sys
from pathlib import Path
from typing import Any

from ..data import SensorData
from ..fitting import FitResult, Source
from ..results.doubts import codes
from ..results.storage import PLAIN_FIELDS


def with_error(value: float, error: float) -> str:
    """The value to the digits that its standard error warrants."""
    if error == 0:
        return f"{value:.6g}"
    if not math.isfinite(error):
        return "undetermined"
    digits = 2 + math.floor(math.log10(max(abs(value), error))) - math.floor(math.log10(error))
    return f"{value:.{min(digits, 15)}g} ± {error:.2g}"


def coordinates(source: Source) -> list[str]:
    return [with_error(*pair) for pair in zip(source.center.tolist(), source.center_stderr.tolist(), strict=True)]


def as_text(result: FitResult) -> str:
    lines = [
        f"speed      {with_error(result.speed, result.speed_stderr)}",
        f"delay      {with_error(result.delay, result.delay_stderr)}",
        f"noise      {result.noise:.3g}",
        f"explained  {result.explained_variance:.1%} of the variance",
    ]
    for index, source in enumerate(result.sources):
        lines.append(
            f"source {index}   {source.kind} at ({', '.join(coordinates(source))}), radius {source.radius:.3g}"
        )
    return "\n".join(lines + [f"warning: {warning}" for warning in result.warnings])


def as_json(result: FitResult) -> str:
    """One object. JSON has no infinity, so an undetermined standard error is null."""
    summary = {name: getattr(result, name) for name in (*PLAIN_FIELDS, "warnings", "notes")}
    summary["warning_codes"] = codes(result.warnings)
    summary["sources"] = [vars(source) for source in result.sources]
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
    result.save(paths[0])
    if figures:
        from ..plotting import save_figures  # Matplotlib is slow to import

        paths += save_figures(result, data, folder, truth)
    print(f"wrote {', '.join(path.name for path in paths)} to {folder}", file=sys.stderr)
