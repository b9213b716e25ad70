"""The file that `--response` names."""

import sys
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from ..data.account import settle
from ..data.file_units import NO_UNITS, Units
from ..data.parsing.body import read_table
from ..data.parsing.units import to_si
from ..data.request import Request


def read_response(path: Path, units: Units = NO_UNITS) -> tuple[np.ndarray, np.ndarray]:
    """Lags and taps, for a recording that was written in `units`. A heading may give the lags' unit."""
    request = Request()
    try:
        lags, taps = _columns(path, request)
    except (ValueError, KeyError, EOFError, BadZipFile) as error:
        raise ValueError(f"--response needs two columns, lags and taps, but in {path}: {error}") from None
    own = request.units.get("time")
    if own is not None and own.size != 1 and not units.time.symbol:
        raise ValueError(f"the lags in {path} are in {own.symbol}, but the recording has no unit; give --time-unit")
    if own is None and units.time.size != 1:
        request.warnings.append(f"the lags have no unit, and were read as seconds and not as {units.time.symbol}")
    settle(request)
    for warning in request.warnings:
        print(f"warning: {path}: {warning}", file=sys.stderr)
    return lags, taps


def _columns(path: Path, request: Request) -> tuple[np.ndarray, np.ndarray]:
    if path.suffix.lower() == ".npz":
        with np.load(path) as archive:
            return archive["lags"], archive["taps"]
    if path.suffix.lower() == ".npy":
        rows = np.load(path)
        unit = None
    else:
        table = read_table(path, request, is_recording=False)
        rows = table.numbers(table.filled).T
        unit = table.headings[0].unit if table.headings else None
    if rows.shape[1:] != (2,):
        raise ValueError(f"its shape is {rows.shape}")
    return to_si(rows[:, 0], [unit], "time", request), rows[:, 1]
