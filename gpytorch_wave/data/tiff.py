"""Images as TIFF files with their pixel size, in the form that ImageJ and napari open."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import tifffile

from .file_units import Unit
from .writers import atomic_path

_SOFTWARE = "gpytorch_wave"


def write_tiff(
    path: str | os.PathLike[str],
    images: np.ndarray,
    lines: Sequence[np.ndarray],
    length: Unit,
    labels: Sequence[str] = (),
) -> None:
    """Write 32-bit floats. A flat image lies in the picture's plane, whichever its own is.

    Args:
        images: Shape (frames, channels, nx, ny, nz).
        lines: The even coordinates along those three axes.
        length: The unit in which the pixels' size is stated.
        labels: One for each channel.
    """
    order = sorted(range(3), key=lambda axis: len(lines[axis]) == 1)
    steps = [abs(lines[axis][1] - lines[axis][0]) / length.size if len(lines[axis]) > 1 else 1.0 for axis in order]
    stack = images.transpose(0, 2 + order[2], 1, 2 + order[1], 2 + order[0]).astype(np.float32)
    if not np.isfinite(stack).all():
        raise ValueError("a TIFF file holds single precision, in which these values are not finite")
    unit = length.symbol.replace("µ", "u").replace("μ", "u")
    metadata = {
        "axes": "TZCYX",
        "spacing": float(steps[2]),
        "unit": unit if unit.isascii() and unit.isalpha() else "unit",
    }
    if labels:
        metadata["Labels"] = list(labels) * (stack.shape[0] * stack.shape[1])
    with atomic_path(path) as temporary:
        resolution = 1 / float(steps[0]), 1 / float(steps[1])
        tifffile.imwrite(temporary, stack, imagej=True, resolution=resolution, metadata=metadata, software=_SOFTWARE)


def is_our_tiff(path: Path) -> bool:
    with tifffile.TiffFile(path) as file:
        return file.pages.first.software == _SOFTWARE
