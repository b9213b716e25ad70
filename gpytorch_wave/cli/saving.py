"""The files of a fit's folder: the fit, what steady sources emitted, and the figures."""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..data import SensorData
from ..data.writers import write_wav
from ..fitting import FitResult, load
from ..models.signal import SignalPosterior
from . import options, outputs
from .events import write_tables

FIT_NAME = "fit.npz"


def prepare(folder: Path) -> Callable[[FitResult], None]:
    """Look at the folder's earlier fit now, so that nothing has to precede the saving of the new one.

    Returns:
        A function that saves a fit, and only then removes the figures, tables and sounds of the one that it replaced.
    """
    sounds = {path: path.stat().st_mtime_ns for path in _earlier_sounds(folder) + _earlier_tables(folder)}

    def save(result: FitResult) -> None:
        _save(result, folder)
        for path, modified in sounds.items():
            if path.is_file() and path.stat().st_mtime_ns == modified:
                path.unlink()
        for name in outputs.FIGURES:
            if outputs.is_figure(folder / name):
                (folder / name).unlink()

    return save


def _save(result: FitResult, folder: Path) -> None:
    """Save the fit in its folder or, if that has become impossible, among the temporary files."""
    try:
        result.save(options.output_folder(folder) / FIT_NAME)
    except (OSError, ValueError) as error:
        refuge = Path(tempfile.mkdtemp(prefix="gpytorch-wave-"), FIT_NAME)
        result.save(refuge)
        raise ValueError(f"could not save the fit in {folder} ({error}), so it was saved as {refuge}") from None


def write_files(result: FitResult, data: SensorData | None, folder: Path, figures: bool, truth: Any = None) -> None:
    """Write the sounds and figures of a fit that has been saved, and say what the folder holds."""
    paths = [folder / FIT_NAME, *write_tables(result.sources, folder, result._units), *_write_sounds(result, folder)]
    if figures:
        paths += _write_figures(result, data, folder, truth)
    print(f"wrote {', '.join(path.name for path in paths)} to {folder}", file=sys.stderr)


def _write_figures(result: FitResult, data: SensorData | None, folder: Path, truth: Any) -> list[Path]:
    """Draw the figures. The earlier fit's are gone by now, so whatever bears one of their names is kept."""
    from ..plotting import save_figures  # Matplotlib is slow to import

    paths = []
    with tempfile.TemporaryDirectory(prefix=".", dir=folder) as scratch:
        for drawn in save_figures(result, data, scratch, truth):
            outputs.set_aside(folder / drawn.name)
            paths.append(drawn.replace(folder / drawn.name))
    return paths


def _write_sounds(result: FitResult, folder: Path) -> list[Path]:
    """What each source emitted, at unit distance and in the data's units."""
    sounds = _sounds(result, folder)
    for path, (samples, rate) in sounds.items():
        outputs.set_aside(path)
        write_wav(path, samples, rate)
    return list(sounds)


def _earlier_tables(folder: Path) -> list[Path]:
    """The files that hold just the tables of the folder's saved fit."""
    if not any((folder / name).is_file() for name in (outputs.EVENTS, outputs.PATHS)):
        return []
    try:
        earlier = load(folder / FIT_NAME)
        with tempfile.TemporaryDirectory() as scratch:
            tables = {
                folder / one.name: one.read_bytes()
                for one in write_tables(earlier.sources, Path(scratch), earlier._units)
            }
        return [path for path, content in tables.items() if path.is_file() and path.read_bytes() == content]
    except (OSError, ValueError):  # then they are not known to be ours
        return []


def _earlier_sounds(folder: Path) -> list[Path]:
    """The files that hold just what the sources of the folder's saved fit emitted."""
    if not any(folder.glob("source*.wav")):
        return []
    from scipy.io import wavfile

    try:
        return [
            path
            for path, (samples, _) in _sounds(load(folder / FIT_NAME), folder).items()
            if path.is_file() and np.array_equal(wavfile.read(path)[1], samples)
        ]
    except (OSError, ValueError):  # then they are not known to be ours
        return []


def _sounds(result: FitResult, folder: Path) -> dict[Path, tuple[np.ndarray, int]]:
    if not isinstance(result.posterior, SignalPosterior):
        return {}
    signals = enumerate(map(result.posterior.samples, range(len(result.sources))))
    return {
        folder / f"source{index}.wav": (samples.float().cpu().numpy(), min(max(round(1 / step), 1), 2**29))
        for index, (samples, _, step) in signals
        if samples.any()
    }
