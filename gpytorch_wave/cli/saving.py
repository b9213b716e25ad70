"""The files of a fit's folder: the fit, what steady sources emitted, and the figures."""

import sys
from pathlib import Path
from typing import Any

import numpy as np

from ..data import SensorData
from ..data.writers import write_wav
from ..fitting import FitResult, load
from ..models.signal import SignalPosterior
from . import outputs


def write_files(result: FitResult, data: SensorData | None, folder: Path, figures: bool, truth: Any = None) -> None:
    """Save the fit in place of the folder's earlier one, and say what was written."""
    paths = [folder / "fit.npz"]
    _remove_old_sounds(folder)
    result.save(paths[0])
    paths += _write_sounds(result, folder)
    if figures:
        from ..plotting import save_figures  # Matplotlib is slow to import

        paths += save_figures(result, data, folder, truth)
    print(f"wrote {', '.join(path.name for path in paths)} to {folder}", file=sys.stderr)


def _write_sounds(result: FitResult, folder: Path) -> list[Path]:
    """What each source emitted, at unit distance and in the data's units."""
    sounds = _sounds(result, folder)
    for path, (samples, rate) in sounds.items():
        outputs.set_aside(path)
        write_wav(path, samples, rate)
    return list(sounds)


def _remove_old_sounds(folder: Path) -> None:
    """Remove the files that hold just what the folder's saved fit does. Call it before that fit is replaced."""
    if not any(folder.glob("source*.wav")):
        return
    from scipy.io import wavfile

    try:
        for path, (samples, _) in _sounds(load(folder / "fit.npz"), folder).items():
            if path.is_file() and np.array_equal(wavfile.read(path)[1], samples):
                path.unlink()
    except (OSError, ValueError):  # then they are not known to be ours
        pass


def _sounds(result: FitResult, folder: Path) -> dict[Path, tuple[np.ndarray, int]]:
    if not isinstance(result.posterior, SignalPosterior):
        return {}
    signals = enumerate(map(result.posterior.samples, range(len(result.sources))))
    return {
        folder / f"source{index}.wav": (samples.float().cpu().numpy(), min(max(round(1 / step), 1), 2**29))
        for index, (samples, _, step) in signals
        if samples.any()
    }
