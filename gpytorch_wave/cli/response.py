"""The file that `--response` names."""

from pathlib import Path
from zipfile import BadZipFile

import numpy as np


def read_response(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Lags and taps, from two columns of a text or .npy file, or from those arrays of an .npz file."""
    try:
        if path.suffix.lower() == ".npz":
            with np.load(path) as archive:
                return archive["lags"], archive["taps"]
        if path.suffix.lower() == ".npy":
            table = np.load(path)
        else:
            lines = [line.replace(",", " ").split() for line in path.read_text("utf-8-sig").splitlines()]
            lines = [line for line in lines if line and not line[0].startswith("#")]
            has_header = bool(lines) and lines[0][0].strip("\"'")[:1].isalpha() and lines[0][0].lower() != "nan"
            table = np.array(lines[has_header:], dtype=float)
        if table.ndim != 2 or table.shape[1] != 2:
            raise ValueError(f"its shape is {table.shape}")
    except (ValueError, KeyError, EOFError, BadZipFile) as error:
        raise ValueError(f"--response needs two columns, lags and taps, but in {path}: {error}") from None
    return table[:, 0], table[:, 1]
