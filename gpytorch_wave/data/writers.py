"""Atomic writers for tables, arrays, sound and volumes."""

import base64
import csv
import math
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from torch import Tensor

_CSV_BLOCK_ROWS = 65536


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and move it into place if the block succeeds.

    On failure the target is untouched. The suffix is kept, since libraries choose a format by it.
    """
    target = Path(os.path.realpath(path))  # Write through a symbolic link instead of replacing it.
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {path}: the folder {target.parent} does not exist")
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it is a folder or a device, not a file")
    temporary = target.with_name(f".{secrets.token_hex(8)}{Path(path).suffix}")
    temporary.touch(exist_ok=False)  # Unlike tempfile's private files, this follows the umask.
    try:
        yield temporary
        with open(temporary, "rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def write_csv(path: str | os.PathLike[str], columns: Mapping[str, Tensor]) -> None:
    """Write equally long columns under a header, with digits enough to read back every bit."""
    arrays = [_as_numpy(column) for column in columns.values()]
    if not arrays or any(array.shape != (arrays[0].size,) for array in arrays):
        shapes = {name: array.shape for name, array in zip(columns, arrays, strict=True)}
        raise ValueError(f"columns must be one-dimensional and equally long; got shapes {shapes}")
    with atomic_path(path) as temporary, open(temporary, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        for start in range(0, len(arrays[0]), _CSV_BLOCK_ROWS):
            block = (array[start : start + _CSV_BLOCK_ROWS].tolist() for array in arrays)
            writer.writerows(zip(*block, strict=True))


def write_npz(path: str | os.PathLike[str], arrays: Mapping[str, Any]) -> None:
    """Write named tensors or arrays as an .npz file that loads without pickle."""
    converted: dict[str, Any] = {name: _as_numpy(array) for name, array in arrays.items()}
    for name, array in converted.items():
        if array.dtype.hasobject:
            raise ValueError(f"{name} holds Python objects, which only pickle could store")
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, **converted)


def write_wav(path: str | os.PathLike[str], samples: Any, sample_rate: float) -> None:
    """Write one signal (N,) or traces (channels, N) as 32-bit floats, which are neither scaled nor clipped."""
    from scipy.io import wavfile

    array = np.atleast_2d(_as_numpy(samples))
    if array.ndim != 2 or array.size == 0 or array.dtype.kind not in "fiu" or len(array) > 1024:
        raise ValueError(f"samples must be real, (N,) or (channels, N) with at most 1024 channels; got {array.shape}")
    if not max(abs(float(array.min())), abs(float(array.max()))) <= float(np.finfo(np.float32).max):
        raise ValueError("samples must be finite in single precision")
    if not 1 <= sample_rate < 2**30 / len(array) or not math.isclose(sample_rate, round(sample_rate), rel_tol=1e-6):
        limit = 2**30 // len(array)
        raise ValueError(f"a WAV file's sample rate must be a whole number of hertz below {limit}; got {sample_rate}")
    with atomic_path(path) as temporary:
        wavfile.write(temporary, round(sample_rate), np.ascontiguousarray(array.T, dtype=np.float32))


def write_vti(
    path: str | os.PathLike[str],
    origin: Sequence[float] | Tensor,
    spacing: Sequence[float] | Tensor,
    fields: Mapping[str, Tensor],
) -> None:
    """Write fields on a regular grid as VTK image data, which ParaView opens.

    Args:
        path: The file to write, usually ending in .vti.
        origin: The position of the grid point with index (0, 0, 0).
        spacing: The positive steps along x, y and z.
        fields: Values by name, each of shape (nx, ny, nz).
    """
    arrays = {name: _as_numpy(field) for name, field in fields.items()}
    shapes = {array.shape for array in arrays.values()}
    shape = next(iter(shapes), ())
    if len(shapes) != 1 or len(shape) != 3 or 0 in shape:
        raise ValueError(f"fields must share one shape (nx, ny, nz); got {sorted(shapes)}")
    corner = [float(x) for x in origin]
    steps = [float(x) for x in spacing]
    if len(corner) != 3 or not all(map(math.isfinite, corner)):
        raise ValueError(f"origin must be three finite numbers; got {corner}")
    if len(steps) != 3 or not all(0 < step < math.inf for step in steps):
        raise ValueError(f"spacing must be three positive numbers; got {steps}")
    extent = " ".join(f"0 {count - 1}" for count in shape)
    root = ElementTree.Element(
        "VTKFile", type="ImageData", version="1.0", byte_order="LittleEndian", header_type="UInt64"
    )
    image = ElementTree.SubElement(
        root,
        "ImageData",
        WholeExtent=extent,
        Origin=" ".join(map(repr, corner)),
        Spacing=" ".join(map(repr, steps)),
    )
    piece = ElementTree.SubElement(image, "Piece", Extent=extent)
    points = ElementTree.SubElement(piece, "PointData", Scalars=next(iter(arrays)))
    for name, array in arrays.items():
        payload = array.astype("<f8").tobytes(order="F")  # VTK runs through x fastest.
        element = ElementTree.SubElement(points, "DataArray", type="Float64", Name=name, format="binary")
        element.text = base64.b64encode(len(payload).to_bytes(8, "little") + payload).decode("ascii")
    with atomic_path(path) as temporary:
        ElementTree.ElementTree(root).write(temporary, encoding="utf-8", xml_declaration=True)


def _as_numpy(array: Any) -> np.ndarray:
    return array.detach().cpu().numpy() if isinstance(array, Tensor) else np.asarray(array)
