"""The arrays of an .npz file. A part of one is read without holding the rest."""

import math
import zipfile
from collections.abc import Iterator
from functools import cached_property
from typing import IO, Any

import numpy as np

from .. import request as limits
from .damage import Unread

_CHUNK_BYTES = 2**24
_SMALL_BYTES = 2**16


def read_members(archive: zipfile.ZipFile) -> Iterator[tuple[str, Any]]:
    """Each array with its name. Only small ones of text or records are unpacked now."""
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if not members:
        raise ValueError("this zip archive holds neither NumPy arrays nor an .xlsx workbook")
    for info in members:
        name = info.filename[:-4]
        member = Member(archive, info)
        if member.dtype.hasobject:
            yield name, Unread("holds pickled Python objects, which are never loaded", info.file_size // 8)
        elif member.dtype.kind in "fiubc":
            yield name, member
        elif info.file_size <= _SMALL_BYTES:
            yield name, member[()]
        else:
            yield from _fields(name, member, member.dtype, ())


def _fields(name: str, member: "Member", dtype: np.dtype, keys: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
    """The numeric fields, however nested, of a large array of records."""
    for key in dtype.base.names or ():
        yield from _fields(f"{name}.{key}", member, dtype.base[key], (*keys, key))
    if dtype.base.kind in "fiubc":
        yield name, Field(member, keys)
    elif not dtype.base.names and dtype.base.kind not in "US":
        yield name, Unread(f"holds {dtype.base.name} values, which are no numbers", math.prod(member.shape))


class Field:
    """A field of an array of records in a zip archive, indexed like a `Member`."""

    def __init__(self, member: "Member", keys: tuple[str, ...]) -> None:
        self.member = member
        self.keys = keys
        nothing = self._of(np.empty(0, member.dtype))
        self.shape = member.shape + nothing.shape[1:]
        self.dtype = nothing.dtype

    def _of(self, records: np.ndarray) -> np.ndarray:
        for key in self.keys:
            records = records[key]
        return records

    def __getitem__(self, key: tuple[int | slice, ...]) -> np.ndarray:
        outer = key[: len(self.member.shape)]
        inner = key[len(self.member.shape) :]
        spans = [range(length)[part] for length, part in zip(self.member.shape, outer, strict=True)]
        limits.check_bytes(self.member.dtype.itemsize * math.prod(len(s) for s in spans if isinstance(s, range)))
        return self._of(self.member[outer])[(..., *inner)].copy()


class Member:
    """An array in a zip archive, indexed by a number or a slice for each axis."""

    def __init__(self, archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> None:
        self.archive = archive
        self.info = info
        self.is_checked = info.file_size > limits.MAX_BYTES
        with archive.open(info) as file:
            is_first = np.lib.format.read_magic(file) == (1, 0)
            read_header = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
            self.shape, self.is_fortran, self.dtype = read_header(file)
            self.offset = file.tell()
        if not self.dtype.hasobject and self.offset + math.prod(self.shape) * self.dtype.itemsize != info.file_size:
            raise ValueError(f"{info.filename} has not the length that its shape needs")

    def __getitem__(self, key: tuple[int | slice, ...]) -> np.ndarray:
        if not key or self.info.file_size <= min(8 * _CHUNK_BYTES, limits.MAX_BYTES):
            return np.array(self._whole[key])
        spans = [slice(part, part + 1) if isinstance(part, int) else part for part in key]
        order = -1 if self.is_fortran else 1
        with self.archive.open(self.info) as file:
            block = self._gather(file, self.offset, self.shape[::order], spans[::order])
            while not self.is_checked and file.read(_CHUNK_BYTES):
                pass  # The checksum is compared at the end.
        self.is_checked = True
        block = block.T if self.is_fortran else block
        return block[tuple(0 if isinstance(part, int) else slice(None) for part in key)]

    @cached_property
    def _whole(self) -> np.ndarray:
        """A small array is unpacked once, however many parts of it are wanted."""
        with self.archive.open(self.info) as file:
            return np.lib.format.read_array(file)

    def _gather(self, file: IO[bytes], offset: int, shape: tuple[int, ...], spans: list[slice]) -> np.ndarray:
        rows = range(shape[0])[spans[0]]
        stride = math.prod(shape[1:]) * self.dtype.itemsize
        if stride > _CHUNK_BYTES:
            return np.stack([self._gather(file, offset + row * stride, shape[1:], spans[1:]) for row in rows])
        kept = [len(range(length)[span]) for length, span in zip(shape, spans, strict=True)]
        block = np.empty(kept, self.dtype)
        step = _CHUNK_BYTES // stride
        while (ahead := offset + rows.start * stride - file.tell()) > 0 and file.read(min(ahead, _CHUNK_BYTES)):
            pass  # Seeking would switch the checksum off.
        for start in range(0, len(rows), step):
            count = min(step, len(rows) - start)
            chunk = np.frombuffer(file.read(count * stride), self.dtype).reshape(count, *shape[1:])
            block[start : start + count] = chunk[(slice(None), *spans[1:])]
        return block
