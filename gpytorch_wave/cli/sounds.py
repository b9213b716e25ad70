"""The WAV files that stand beside a fit of steady sources."""

from pathlib import Path

import numpy as np
from scipy.io import wavfile

from ..data.writers import write_wav
from ..fitting import FitResult, load
from ..models.signal import SignalPosterior
from . import outputs


def write(result: FitResult, folder: Path) -> list[Path]:
    """What each source emitted, at unit distance and in the data's units."""
    sounds = _sounds(result, folder)
    for path, (samples, rate) in sounds.items():
        outputs.set_aside(path)
        write_wav(path, samples, rate)
    return list(sounds)


def remove_old(folder: Path) -> None:
    """Remove the files that hold just what the folder's saved fit does. Call it before that fit is replaced."""
    if not any(folder.glob("source*.wav")):
        return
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
