"""The tables of events and of paths, and `gpytorch-wave fit` on a sound file that is too long for memory."""

import argparse
import json
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from ..data.file_units import Units
from ..data.long_sound import LongSound
from ..data.writers import write_csv
from ..fitting import Source
from ..fitting.long_recording import list_events
from ..results.doubts import codes
from ..scene.request import Request
from ..scene.sources import KINDS
from . import options, outputs, reading, summary

_ANGLES = ("azimuth", "azimuth_stderr", "elevation", "elevation_stderr")


def write_tables(sources: Sequence[Source], folder: Path, units: Units) -> list[Path]:
    """events.csv for pulses and signals, and paths.csv for those that move. Numbers are in SI where units are known."""
    paths = []
    if any(KINDS[source.kind].is_heard for source in sources):
        columns: dict[str, Any] = {"source": torch.arange(len(sources))}
        spans = torch.tensor([source.span for source in sources], dtype=torch.float64)
        columns |= {
            _label(name, units.time.si): column for name, column in zip(("start", "stop"), spans.T, strict=True)
        }
        centers = torch.stack([source.center for source in sources])
        columns |= _places(centers, torch.stack([source.center_stderr for source in sources]), units)
        for name in _ANGLES:
            columns[f"{name} (deg)"] = spans.new_tensor([math.degrees(getattr(source, name)) for source in sources])
        columns["moves"] = torch.tensor([int(source.path is not None) for source in sources])
        paths.append(_write(folder / outputs.EVENTS, columns))
    if moving := [(index, source.path) for index, source in enumerate(sources) if source.path is not None]:
        columns = {"source": torch.cat([torch.full(path.times.shape, index) for index, path in moving])}
        columns[_label("t", units.time.si)] = torch.cat([path.times for _, path in moving])
        means = torch.cat([path.mean for _, path in moving])
        columns |= _places(means, torch.cat([path.stddev for _, path in moving]), units)
        paths.append(_write(folder / outputs.PATHS, columns))
    return paths


def _label(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def _places(mean: torch.Tensor, errors: torch.Tensor, units: Units) -> dict[str, torch.Tensor]:
    names = [*"xyz", *(f"{axis}_stderr" for axis in "xyz")]
    return {_label(name, units.length.si): column for name, column in zip(names, [*mean.T, *errors.T], strict=True)}


def _write(path: Path, columns: dict[str, torch.Tensor]) -> Path:
    outputs.set_aside(path)
    write_csv(path, columns)
    return path


def run_long(sound: LongSound, arguments: dict[str, Any], args: argparse.Namespace, folder: Path) -> None:
    """`arguments` are those of `fit`."""
    request = Request.parse(sound.head, distributed=False, progress=None, **arguments)
    options.output_folder(folder)
    reading.print_notes(sound.head)
    print(
        f"read: {sound.length} samples a channel are too many to hold, so events are listed without their waves",
        file=sys.stderr,
    )
    found = list_events(sound, request)
    units = sound.head.units
    for name in ("fit.npz", outputs.PATHS, *outputs.FIGURES):  # those of an earlier fit would pass for this one's
        outputs.set_aside(folder / name)
    paths = write_tables(found.sources, folder, units)
    if args.json:
        fields = vars(found) | {"sources": list(map(summary.source_fields, found.sources))}
        print(json.dumps(summary.plain(fields | {"warning_codes": codes(found.warnings)}), allow_nan=False), flush=True)
    else:
        lines = summary.about_sources(found.sources, codes(found.warnings), units)
        lines += [summary.about_speed(found.speed, found.speed_stderr, units), *summary.doubts(found.warnings, args)]
        print(*lines, *(f"note: {note}" for note in found.notes), sep="\n", flush=True)
    if found.sources and not args.no_figures:
        from ..plotting._common import save  # Matplotlib is slow to import
        from ..plotting.events import draw_events

        paths.append(save(draw_events(found.sources, sound.head.positions, units), folder / "events.png"))
    print(f"wrote {', '.join(path.name for path in paths) or 'nothing'} to {folder}", file=sys.stderr)
