"""Named arrays in NumPy, MATLAB and HDF5 files. Nothing here unpickles."""

import math
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .request import check_bytes, check_samples

_HDF5 = b"\x89HDF\r\n\x1a\n"


@dataclass
class Variables:
    """A file's arrays by name, with dots between the levels of a struct or group.

    Attributes:
        arrays: NumPy arrays, or HDF5 datasets that are not yet in memory.
        hdf5: The open file, if it is HDF5.
        transposed: MATLAB v7.3 stores its axes in reverse.
    """

    arrays: dict[str, Any]
    hdf5: Any = None
    transposed: bool = False

    def __contains__(self, name: str) -> bool:
        return _dotted(name) in self.arrays

    def shape(self, name: str) -> tuple[int, ...]:
        """The shape that the file's author saw, without axes of length one."""
        if name not in self:
            raise ValueError(f"there is no numeric variable '{name}'; the file has {self.describe()}")
        shape = tuple(length for length in self.arrays[_dotted(name)].shape if length != 1)
        return shape[::-1] if self.transposed else shape

    def load(self, name: str, index: tuple[int, ...] = ()) -> np.ndarray:
        """A variable in float64 with the shape that `shape` gives; `index` picks along its last axes."""
        shape = self.shape(name)
        array = self.arrays[_dotted(name)]
        if array.dtype.kind not in "fiub":
            raise ValueError(f"'{name}' holds {array.dtype.name} values; a fit needs real numbers in time")
        check_samples(math.prod(shape[: len(shape) - len(index)]))
        long_axes = [axis for axis, length in enumerate(array.shape) if length != 1]
        long_axes = long_axes[::-1] if self.transposed else long_axes
        chosen = dict(zip(long_axes[len(shape) - len(index) :], index, strict=True))
        with _damage("HDF5"):
            block = array[tuple(chosen.get(axis, slice(None)) for axis in range(len(array.shape)))]
        block = np.array(block, dtype=np.float64).squeeze()
        return block.T if self.transposed else block

    def find(self, aliases: tuple[str, ...], option: str, fits: Callable[[tuple[int, ...]], bool]) -> str | None:
        """The one variable of a fitting shape whose own name is among `aliases`, if any."""
        found = [
            name
            for name in self.arrays
            if re.sub(r"[\W_]", "", name.rsplit(".")[-1].lower()) in aliases and fits(self.shape(name))
        ]
        if len(found) > 1:
            raise ValueError(f"any of {found} could be meant; choose with `{option}`")
        return found[0] if found else None

    def describe(self) -> str:
        """The largest variables and their shapes, for messages."""
        names = sorted(self.arrays, key=lambda name: -math.prod(self.shape(name)))
        listed = [f"{name} {self.shape(name) or '(a number)'}" for name in names[:12]]
        return ", ".join(listed + ["..."] * (len(names) > 12)) or "no numeric arrays"


def _dotted(name: str) -> str:
    return name.strip("/").replace("/", ".")


def _kind(path: Path) -> str | None:
    with open(path, "rb") as file:
        head = file.read(520)
    if _HDF5 in (head[:8], head[512:]):
        return "MATLAB v7.3" if head.startswith(b"MATLAB") else "HDF5"
    if head.startswith(b"\x93NUMPY"):
        return "NumPy"
    if head.startswith(b"PK\x03\x04"):
        return "npz"
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI") or (path.suffix.lower() == ".mat" and 0 in head[:4]):
        return "MATLAB"
    return None


def is_container(path: Path) -> bool:
    """Whether the contents, whatever the suffix, are those of a NumPy, MATLAB or HDF5 file."""
    return _kind(path) is not None


@contextmanager
def _damage(kind: str) -> Iterator[None]:
    """Libraries report a damaged file through many kinds of exception."""
    try:
        yield
    except Exception as error:
        if "size limit" in str(error):
            raise
        if "object" in str(error).lower() and kind == "NumPy":
            raise ValueError("it holds pickled Python objects, which are never loaded") from None
        raise ValueError(f"the {kind} file is truncated or damaged: {error}") from None


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    """Open a file for which `is_container` holds."""
    kind = str(_kind(path))
    with ExitStack() as stack:
        if kind in ("HDF5", "MATLAB v7.3"):
            try:
                import h5py
            except ImportError:
                raise ValueError(f"reading {kind} needs h5py: pip install 'gpytorch_wave[hdf5]'") from None
            with _damage(kind):
                file = stack.enter_context(h5py.File(path, "r"))
                variables = Variables(_datasets(file), file, transposed=kind != "HDF5")
        else:
            check_bytes(path.stat().st_size)
            with _damage(kind):
                variables = Variables({"NumPy": _npy, "npz": _npz, "MATLAB": _mat}[kind](path))
        yield variables


def _npy(path: Path) -> dict[str, Any]:
    # Mapping compares the header's shape with the file's length before any memory is taken.
    return dict(_flatten("array", np.load(path, mmap_mode="r", allow_pickle=False)))


def _npz(path: Path) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise ValueError("this zip archive holds no NumPy arrays; save a spreadsheet as CSV")
        check_bytes(sum(member.file_size for member in members))
        for member in members:
            with archive.open(member) as file:
                try:
                    arrays.update(_flatten(member.filename[:-4], np.lib.format.read_array(file)))
                except ValueError as error:
                    if "allow_pickle" not in str(error):
                        raise
                    arrays[member.filename[:-4] + " [pickled, never loaded]"] = np.empty(0)
    return arrays


def _mat(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    check_bytes(_unpacked_mat_size(path))
    with open(path, "rb") as file:
        contents = loadmat(file, simplify_cells=True)
    named = (item for item in contents.items() if not item[0].startswith("__"))
    return {name: array for key, value in named for name, array in _flatten(key, value)}


def _unpacked_mat_size(path: Path) -> int:
    """Add up the sizes that the variables declare, unpacking only the tag of each."""
    size = 0
    with open(path, "rb") as file:
        order = {b"IM": "<II", b"MI": ">II"}.get(file.read(128)[126:])
        while order and len(tag := file.read(8)) == 8:
            kind, length = struct.unpack(order, tag)
            end = file.tell() + length
            if end > path.stat().st_size:
                raise ValueError("a variable runs past the end of the file")
            if kind == 15:  # miCOMPRESSED
                length = struct.unpack(order, zlib.decompressobj().decompress(file.read(4096), 8))[1]
            size += length
            file.seek(end)
    return size


def _flatten(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {key: value[key] for key in value.dtype.names}
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype.hasobject):
        value = dict(enumerate(value if isinstance(value, list) else value.ravel(), start=1))
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flatten(f"{name}.{key}", item)
    elif (array := np.asarray(value)).dtype.kind in "fiubc" and array.size:
        yield name, array


def _datasets(file: Any) -> dict[str, Any]:
    found = {}

    def visit(name: str, item: Any) -> None:
        if not getattr(item, "size", 0) or item.dtype.kind not in "fiubc" or name.startswith("#"):
            return
        is_text = item.attrs.get("MATLAB_class") in (b"char", "char")
        # External and virtual datasets would read other files on this machine.
        if not (is_text or "MATLAB_empty" in item.attrs or item.external or item.is_virtual):
            found[_dotted(name)] = item

    file.visititems(visit)
    return found
