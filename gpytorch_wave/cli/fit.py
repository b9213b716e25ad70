"""`gpytorch-wave fit`."""

import argparse
import math
from contextlib import suppress
from pathlib import Path

import torch

from .._checks import as_device
from ..data import SensorData
from ..data.file_units import NO_UNITS
from ..fitting import fit
from ..scene.sensors.band import as_band
from ..scene.sources import KINDS
from ..simulation import SpeedMap
from . import events, options, outputs, reading, saving, series, summary
from .response import read_response
from .speed import names_a_map, read_speed

_AS_GIVEN = (
    "gains",
    "noise",
    "spacing",
    "nonnegative",
    "prior",
    "dimensions",
    "method",
    "likelihood",
    "device",
    "seed",
    "checkpoint",
)


def run(args: argparse.Namespace) -> None:
    speed = read_speed(args.speed)
    region = _region(args.region)
    delay = None if args.delay.lower() in ("auto", "none") else options.numbers(args.delay, "--delay", 1)[0]
    band = None if args.band is None else as_band(options.numbers(args.band, "--band", 2, separator=":"))
    wind = args.wind if args.wind in (None, "auto") else options.numbers(args.wind, "--wind", 3)
    kinds = [kind.strip() for kind in args.sources.split(",")]
    _check_flags(kinds, speed, args.device)
    takes = series.takes_of(args, kinds) if args.series else ()
    if takes:  # a Gaussian prior is linear in the traces, and so keeps the ratios between the images
        args = series.at_index(args, (0,) * len(takes))
        args.prior = "gaussian" if args.prior == "auto" else args.prior
    walls = None
    if args.walls is not None or args.wall:
        from . import rooms  # Other fits need none of what it imports.

        walls = rooms.walls(args)
    folder = args.out or Path(f"{Path(args.file).resolve().stem}-fit")
    inputs = [
        args.file,
        args.positions,
        args.response,
        args.checkpoint,
        args.speed if names_a_map(args.speed) else None,
    ]
    outputs.claim_fit(folder, inputs, figures=not args.no_figures)
    sound = None if args.stream else reading.open_long_sound(args)
    data = reading.open_stream(args) if args.stream else sound.head if sound else reading.read_data(args)
    units = getattr(data, "units", NO_UNITS)
    if speed is not None and isinstance(data, SensorData) and sound is None:
        _check_speed_unit(max(speed) if isinstance(speed, list) else float(speed.values.max()), data)
    response = args.response if args.response in (None, "auto") else read_response(Path(args.response), units)
    arguments = {name: getattr(args, name) for name in _AS_GIVEN}
    arguments |= {"sources": kinds, "speed": speed, "region": region, "delay": delay, "response": response}
    arguments |= {"walls": walls, "band": band, "wind": wind}
    for name in ("aperture", "absorption"):
        arguments[name] = None if (text := getattr(args, name)) is None else options.numbers(text, f"--{name}")
    if sound is not None:
        return events.run_long(sound, arguments, args, folder)
    is_new = not folder.exists()
    save = saving.prepare(options.output_folder(folder))
    try:
        reading.print_notes(data)
        result = fit(data, **arguments)
    except BaseException:
        if is_new:
            with suppress(OSError):  # It may hold a checkpoint.
                folder.rmdir()
        raise
    save(result)
    said = getattr(data, "notes", [])
    print(summary.as_json(result, units) if args.json else summary.as_text(result, said, units, args), flush=True)
    traces = data if isinstance(data, SensorData) and result.sensors is not None else None
    saving.write_files(result, traces, folder, figures=not args.no_figures)
    if takes:
        series.write_series(result, takes, args, folder)


def _region(text: str | None) -> torch.Tensor | list[list[float]] | None:
    if text is not None and text.count(":") == 2:
        return [options.numbers(corner, "--region", 3) for corner in text.split(":")]
    return None if text is None else options.box(text, "--region", allow_flat=True)


def _check_flags(kinds: list[str], speed: list[float] | SpeedMap | None, device: str | None) -> None:
    """Refuse the likeliest slips before a large file is read and described."""
    if kinds != ["auto"] and not set(kinds) <= set(KINDS):
        raise ValueError(f"--sources must be auto or a list from {', '.join(KINDS)}; got {','.join(kinds)!r}")
    if isinstance(speed, list) and speed[0] > speed[-1]:
        raise ValueError(f"the lower bound of --speed, {speed[0]:g}, is above its upper bound, {speed[-1]:g}")
    as_device(device, torch.device("cpu"))


def _check_speed_unit(speed: float, data: SensorData) -> None:
    """Refuse a speed that must be in the file's unit, such as 1.5 for water in mm/µs."""
    unit = data.units.length.per(data.units.time)
    if unit.size <= 1:
        return
    times = data.inputs[:, 3] if data.grid is None else data.grid.times
    reach = speed * float(times.max() - times.min())
    if 0 < reach < 0.01 * math.dist(*(corner.tolist() for corner in data.positions.aminmax(dim=0))):
        raise ValueError(
            f"--speed is in m/s, and at {speed:g} m/s a wave would hardly move during the recording; "
            f"{speed:g} {unit.symbol} is --speed {speed * unit.size:g}"
        )
