"""Named arrays in NumPy, MATLAB and HDF5 files, loaded only as far as they are wanted. Nothing here unpickles."""

import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from os.path import commonprefix
from pathlib import Path
from typing import Any

import numpy as np

from ..account import may_state, pass_over
from ..request import Request, check_bytes, check_samples
from . import hdf5, statements
from .damage import COMPLEX, Unread, damage, matlab_object
from .npz import read_members
from .text import parse_number
from .units import bare, is_count, is_unit
from .workbook import is_workbook

_HDF5 = b"\x89HDF\r\n\x1a\n"
UNIT_KEYS = ("units", "unit", "unitstring")
_FILL_KEYS = ("fillvalue", "missingvalue")
_FEW_ENTRIES = 8  # A variable with no more is a setting, and no recording.
_MOST_STATED = 1024  # numbers of a variable that may state something for each channel
_VAGUE = ("x0", "deltax", "xstart", "start", "scale", "increment")  # as variables, these may belong to a grid


@dataclass
class Variables:
    """A file's arrays by name, with dots between the levels of a struct or group.

    Attributes:
        arrays: NumPy arrays, or arrays on disk that are indexed like them.
        attributes: Short texts and HDF5 attributes, named like variables: `p.units` belongs to `p`.
        transposed: MATLAB v7.3 stores its axes in reverse.
        unread: The variables that are neither arrays nor short texts.
        used: The arrays that were loaded.
    """

    arrays: dict[str, Any]
    attributes: dict[str, str] = field(default_factory=dict)
    transposed: bool = False
    unread: dict[str, Unread] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)

    def __contains__(self, name: str) -> bool:
        return dotted(name) in self.arrays

    def stored_shape(self, name: str) -> tuple[int, ...]:
        """The shape that the file's author saw."""
        if dotted(name) in self.unread:
            raise ValueError(f"'{name}' {self.unread[dotted(name)].reason}")
        if name not in self:
            raise ValueError(f"there is no numeric variable '{name}'; the file has {self.describe()}")
        shape = tuple(self.arrays[dotted(name)].shape)
        return shape[::-1] if self.transposed else shape

    def shape(self, name: str) -> tuple[int, ...]:
        """The shape without axes of length one."""
        return tuple(length for length in self.stored_shape(name) if length != 1)

    def load(self, name: str, *key: int | slice) -> np.ndarray:
        """A variable in float64, indexed along the axes that `shape` gives."""
        picks = iter(key)
        whole = [0 if length == 1 else next(picks, slice(None)) for length in self.stored_shape(name)]
        return self.load_stored(name, *whole)

    def load_stored(self, name: str, *key: int | slice) -> np.ndarray:
        """A variable in float64, indexed along the axes that `stored_shape` gives."""
        shape = self.stored_shape(name)
        array = self.arrays[dotted(name)]
        if array.dtype.kind not in "fiub":
            raise ValueError(f"'{name}' {COMPLEX}")
        key += (slice(None),) * (len(shape) - len(key))
        lengths = [len(range(length)[part]) for length, part in zip(shape, key, strict=True) if isinstance(part, slice)]
        check_samples(math.prod(lengths), array.dtype.itemsize)
        hdf5.check_chunks(array)
        self.used.add(dotted(name))
        with damage("array"), np.errstate(invalid="ignore"):
            block = array[key[::-1] if self.transposed else key]
            convert = np.array if isinstance(array, np.ndarray) else np.asarray  # A view must be copied.
            block = convert(block, np.float64)
            block = self._unpacked(name, block)
        return block.T if self.transposed else block

    def _unpacked(self, name: str, numbers: np.ndarray) -> np.ndarray:
        """Undo the packing of netCDF's conventions."""
        dtype = self.arrays[dotted(name)].dtype
        for key in _FILL_KEYS:
            for text in filter(None, (self.attribute(name, key) or "").split(", ")):
                if (fill := parse_number(text, ".")) is not None:
                    numbers[numbers == (float(dtype.type(fill)) if dtype.kind == "f" else fill)] = np.nan
        scale, offset = (self.attribute(name, key) for key in ("scalefactor", "addoffset"))
        return numbers if scale is None and offset is None else numbers * float(scale or 1) + float(offset or 0)

    def find(
        self, aliases: tuple[str, ...], option: str, fits: Callable[[tuple[int, ...]], bool], near: str = ""
    ) -> str | None:
        """The one variable of a fitting shape whose own name is among `aliases`; of several, the nearest to `near`."""
        found = [name for name in self.arrays if bare(name.rsplit(".")[-1]) in aliases and fits(self.shape(name))]
        found = _nearest(found, near) if near else found
        if len(found) > 1:
            raise ValueError(f"any of {found} could be meant; choose with `{option}`")
        return found[0] if found else None

    def describe(self) -> str:
        """The largest variables and their shapes, for messages."""
        names = sorted(self.arrays, key=lambda name: -math.prod(self.shape(name)))
        listed = [f"{name} {self.shape(name) or '(a number)'}" for name in names[:12]]
        return ", ".join([*listed, "..."] if len(names) > 12 else listed) or "no numeric arrays"

    def pass_over_unused(self, traces: str, request: Request) -> None:
        """Hand the account what was neither loaded nor taken as a statement about the variable `traces`."""
        for name, (reason, size) in self.unread.items():
            if size > _FEW_ENTRIES:
                pass_over(request, f"the variable '{name}'", f"it {reason}", is_data=True)
        texts = {key: text for key, text in self.attributes.items() if self._bears_on(key, dotted(traces))}
        unused = (name for name in self.arrays if name not in self.used and self._is_short(name))
        for name in islice((name for name in unused if may_state(name.rpartition(".")[2])), _MOST_STATED):
            with suppress(ValueError):  # What cannot be loaded is no cause to refuse the traces.
                texts[name] = self.text(name)
        for key, text in texts.items():
            own = key.rpartition(".")[2]
            is_taken = statements.meaning(own) and not (key in self.arrays and bare(own) in _VAGUE)
            if not is_taken and bare(own) not in ("axes", "addoffset"):
                pass_over(request, f"the entry '{key}':", f"{own} = {text}")

    def _bears_on(self, key: str, name: str) -> bool:
        """Whether an attribute belongs to the variable `name`, or to no other variable."""
        owner = key.rpartition(".")[0]
        return owner == name or not (owner in self.arrays or owner in self.unread)

    def _is_short(self, name: str) -> bool:
        shape = self.shape(name)
        return len(shape) < 2 and math.prod(shape) <= _MOST_STATED

    def attribute(self, name: str, *keys: str) -> str | None:
        """A variable's attribute under the first of these keys that it has, in any case and spelling."""
        own = self._by_owner.get(dotted(name), {})
        return next((own[key] for key in keys if key in own), None)

    @cached_property
    def _by_owner(self) -> dict[str, dict[str, str]]:
        found: dict[str, dict[str, str]] = {}
        for key, text in self.attributes.items():
            owner, _, own = key.rpartition(".")
            found.setdefault(owner, {})[bare(own)] = text
        return found

    def unit(self, name: str, quantity: str, request: Request) -> str | None:
        """The unit of length or time that a variable declares, if it is a known one."""
        unit = self.attribute(name, *UNIT_KEYS)
        if not unit or is_unit(unit, quantity) or (quantity == "time" and is_count(unit)):
            return unit or None
        request.warnings.append(
            f"'{name}' states the unit '{unit}', which is no known unit of {quantity} and was not used"
        )
        return None

    def state(self, name: str, request: Request, only_units: bool = False) -> None:
        """Enter what attributes and single numbers say of the variable `name`. The nearest of each kind counts."""
        kinds: dict[str, dict[str, str]] = {}
        holds_only_values = not only_units and self.shape(name)[1:] != (5,)
        for key, about, text in self._statements(dotted(name)):
            # Traces of displacement are in nm, say, which tells nothing of the positions.
            is_own_length = about == "unit" and key.rpartition(".")[0] == dotted(name) and is_unit(text, "length")
            if is_own_length and holds_only_values:
                continue
            if not only_units or about in ("unit", "length"):
                kinds.setdefault("rate" if about == "step" else about, {})[key] = text
        nearest = [(key, own[key].split(", ")) for own in kinds.values() for key in _nearest(list(own), dotted(name))]
        statements.take(nearest, request)

    def _statements(self, name: str) -> Iterator[tuple[str, str, str]]:
        """The name, meaning and text of each statement that may bear on the variable `name`."""
        for key, text in self.attributes.items():
            owner, _, own = key.rpartition(".")
            about = statements.meaning(own)
            is_ancestor = not owner or f"{name}.".startswith(f"{owner}.")
            is_general = owner not in self.arrays and about not in ("unit", "factor", "missing")
            is_packing = owner == name and bare(own) in ("scalefactor", *_FILL_KEYS)  # which is undone on loading
            if about and (is_ancestor or is_general) and not is_packing:
                yield key, about, text
        for key, array in self.arrays.items():
            about = statements.meaning(own := key.rpartition(".")[2])
            # A list of speeds is a map, whereas starts, rates and gains may be given for each channel.
            is_short = not self.shape(key) if about == "speed" else self._is_short(key) and key != name
            is_numeric = about in ("rate", "step", "start", "speed", "factor", "missing", "steps")
            if about and is_numeric and is_short and array.dtype.kind != "c" and bare(own) not in _VAGUE:
                yield key, about, self.text(key)

    def text(self, name: str) -> str:
        """An attribute, or the distinct numbers of a short variable with their unit."""
        if name in self.attributes:
            return self.attributes[name]
        unit = self.attribute(name, *UNIT_KEYS) or ""
        return ", ".join(f"{number!r} {unit}".strip() for number in dict.fromkeys(self.load(name).ravel().tolist()))


def dotted(name: str) -> str:
    """A name with dots in place of HDF5's slashes."""
    return name.strip("/").replace("/", ".")


def _nearest(names: list[str], other: str) -> list[str]:
    """The names that share the most levels with `other`."""
    shared = [len(commonprefix([name.split(".")[:-1], other.split(".")])) for name in names]
    return [name for name, levels in zip(names, shared, strict=True) if levels == max(shared)]


def _kind(path: Path) -> str | None:
    with open(path, "rb") as file:
        head = file.read(520)
    if _HDF5 in (head[:8], head[512:]):
        return "MATLAB v7.3" if head.startswith(b"MATLAB") else "HDF5"
    if head.startswith(b"\x93NUMPY"):
        return "NumPy"
    if head.startswith(b"PK\x03\x04"):
        return None if is_workbook(path) else "npz"
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI") or (path.suffix.lower() == ".mat" and 0 in head[:4]):
        return "MATLAB"
    return None


def is_container(path: Path) -> bool:
    """Whether the contents, whatever the suffix, are those of a NumPy, MATLAB or HDF5 file."""
    return _kind(path) is not None


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    """Open a file for which `is_container` holds."""
    kind = str(_kind(path))
    if kind in ("HDF5", "MATLAB v7.3"):
        h5py = hdf5.import_h5py()
    with ExitStack() as stack:
        with damage(kind):
            if kind == "NumPy":
                # Mapping compares the header's shape with the file's length before any memory is taken.
                entries = dict(_flatten("array", np.load(path, mmap_mode="r", allow_pickle=False)))
            elif kind == "npz":
                members = read_members(stack.enter_context(zipfile.ZipFile(path)))
                entries = {name: item for key, value in members for name, item in _flatten(key, value)}
            elif kind == "MATLAB":
                entries = _mat(path)
            else:
                entries = hdf5.entries(stack.enter_context(h5py.File(path, "r")))
        texts = {name: item for name, item in entries.items() if isinstance(item, str)}
        unread = {name: item for name, item in entries.items() if isinstance(item, Unread)}
        arrays = {name: item for name, item in entries.items() if name not in texts and name not in unread}
        yield Variables(arrays, texts, "v7.3" in kind, unread)


def _mat(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    check_bytes(_unpacked_mat_size(path), "save it with -v7.3, of which a `window` can be read alone")
    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of variables that are no numbers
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


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The numeric arrays and short texts in nested structs and cells, and `Unread` for the rest."""
    if hasattr(value, "toarray"):
        value = matlab_object("sparse")
    elif type(value).__name__ == "MatlabOpaque":  # Its third field names its class.
        value = matlab_object(hdf5.as_text(value.ravel()[0][2]) or "")
    if isinstance(value, Unread):
        yield name, value
        return
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {key: value[key] for key in value.dtype.names}
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype.hasobject):
        value = dict(enumerate(value if isinstance(value, list) else value.ravel(), start=1))
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flatten(f"{name}.{key}", item)
        return
    array = value if hasattr(value, "dtype") else np.asarray(value)
    if array.dtype.kind in "fiubc" and 0 not in array.shape:
        yield name, np.asarray(array) if isinstance(array, np.generic) else array
    elif array.dtype.kind in "US" and (text := hdf5.as_text(array)) is not None:
        yield name, text
    elif array.dtype.kind in "Mm":
        yield name, Unread("holds dates or durations, which are no plain numbers", array.size)
