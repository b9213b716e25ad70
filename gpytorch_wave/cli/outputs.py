"""The guard on what commands write: no input and no file of the user's is replaced, and no old figure stays.

Call it before the long computation. A command that writes one file says how to recognise its own::

    outputs.claim(args.out, inputs=[args.points], is_ours=outputs.has_header("x,y,z,field_mean.*"))

A command that writes a fit claims the folder with `claim_fit`.

Where a user's file may look just like the command's own, `set_aside` keeps it under another name.
"""

import json
import os
import re
import sys
import zipfile
from collections.abc import Callable, Iterable
from itertools import count
from pathlib import Path

import numpy as np

FIGURES = (
    "traces.png",
    "location.png",
    "events.png",
    "directions.png",
    "signals.png",
    "slices.png",
    "profiles.png",
    "projections.png",
    "velocity.png",
    "focus.png",
)
"""Every figure that may stand beside a fit."""

EVENTS = "events.csv"
PATHS = "paths.csv"
SERIES = ("series.tif", "series_stddev.tif", "series.png")

Recogniser = Callable[[Path], bool]


def claim(path: Path, inputs: Iterable[object] = (), is_ours: Recogniser = lambda path: False) -> None:
    """Raise unless `path` is free, empty or an earlier output. Entries of `inputs` that name no file are ignored."""
    if not path.exists():
        return
    for given in inputs:
        if isinstance(given, str | Path) and os.path.exists(given) and path.samefile(given):
            raise ValueError(f"--out would overwrite the input {path}")
    if not path.is_file():
        raise ValueError(f"cannot write {path}: it is a folder or a device, not a file")
    if path.stat().st_size and not _recognises(is_ours, path):
        raise ValueError(f"will not overwrite {path}, which this command did not write; move it or change --out")


def claim_fit(folder: Path, inputs: Iterable[object], figures: bool) -> None:
    """Claim fit.npz in `folder` and, if they will be drawn, the figures."""
    inputs = list(inputs)
    claim(folder / "fit.npz", inputs, _is_fit)
    for name in (EVENTS, PATHS, *SERIES):  # any other file of that name is set aside
        claim(folder / name, inputs, lambda _: True)
    for name in FIGURES if figures else ():
        claim(folder / name, inputs, lambda path: is_figure(path) or _may_be_old_figure(path))


def is_figure(path: Path) -> bool:
    """Whether a file bears this package's signature. No other picture may be removed."""
    return path.is_file() and _recognises(lambda path: b"tEXtSoftware\0gpytorch_wave" in _head(path), path)


def set_aside(path: Path) -> None:
    """Rename a file that is about to be replaced: traces.csv becomes traces.1.csv, or the next free number."""
    if path.is_file() and path.stat().st_size:
        names = (path.with_name(f"{path.stem}.{number}{path.suffix}") for number in count(1))
        kept = path.rename(next(name for name in names if not os.path.lexists(name)))
        print(f"kept the earlier {path.name} as {kept}", file=sys.stderr)


def has_header(pattern: str) -> Recogniser:
    """Recognise a text file by a regular expression for its first line."""

    def recognise(path: Path) -> bool:
        with open(path, "rb") as file:
            return re.fullmatch(pattern + "\n", file.readline(4096).decode()) is not None

    return recognise


def has_arrays(pattern: str) -> Recogniser:
    """Recognise an .npz file by a regular expression for its arrays' names, joined by commas."""

    def recognise(path: Path) -> bool:
        with zipfile.ZipFile(path) as archive:
            return re.fullmatch(pattern, ",".join(name.removesuffix(".npy") for name in archive.namelist())) is not None

    return recognise


def _recognises(is_ours: Recogniser, path: Path) -> bool:
    try:
        return is_ours(path)
    except Exception:  # A stranger's file can upset a parser in any way, and is then not ours.
        return False


def _is_fit(path: Path) -> bool:
    with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        return json.loads(archive["header"].tobytes())["format"] == "gpytorch_wave.fit"


def _may_be_old_figure(path: Path) -> bool:
    """Release 0.1.0 did not sign its figures: they are Matplotlib's, at 110 dots an inch, as a user's may be too."""
    head = _head(path)
    resolution = b"pHYs" + round(110 / 0.0254).to_bytes(4, "big")
    return b"tEXtSoftware\0Matplotlib" in head and resolution in head and _is_fit(path.with_name("fit.npz"))


def _head(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(512)
