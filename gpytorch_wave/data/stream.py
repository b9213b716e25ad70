"""Rows that stay on disk and are read slice by slice."""

import os
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .parsing.hdf5 import import_h5py
from .sensor_data import SensorData

PathLike = str | os.PathLike[str]


class SensorStream:
    """Data too large for memory: tables of shape (n, 5), with columns x, y, z, t, value.

    Args:
        paths: A `.npy` or HDF5 file, a list of such shards, or a folder of them.
        dataset: The table's name in an HDF5 file. Needed only if the file holds several.
    """

    def __init__(self, paths: PathLike | Sequence[PathLike], dataset: str | None = None) -> None:
        if isinstance(paths, str | os.PathLike):
            path = Path(paths)
            paths = sorted(p for p in path.iterdir() if p.suffix.lower() in _SHARDS) if path.is_dir() else [path]
        self._shards = [_open(Path(path), dataset) for path in paths]
        self._starts = list(accumulate((shard.rows for shard in self._shards), initial=0))
        if len(self) == 0:
            raise ValueError("the data are empty: no .npy or HDF5 file with any rows was given")
        is_single = all(shard.dtype.kind == "f" and shard.dtype.itemsize == 4 for shard in self._shards)
        self._dtype = np.float32 if is_single else np.float64

    def __len__(self) -> int:
        return self._starts[-1]

    def __repr__(self) -> str:
        return f"SensorStream({len(self)} rows, {len(self._shards)} files)"

    def __getitem__(self, rows: slice) -> tuple[Tensor, Tensor]:
        """The inputs (k, 4) and values (k,) of a run of rows."""
        if not isinstance(rows, slice) or rows.step not in (None, 1):
            raise TypeError("a SensorStream reads runs of rows, such as stream[1000:2000]")
        start, stop, _ = rows.indices(len(self))
        parts = [np.empty((0, 5), self._dtype)]
        while start < stop:
            index = bisect_right(self._starts, start) - 1
            shard = self._shards[index]
            offset = self._starts[index]
            part = shard.read(slice(start - offset, min(stop - offset, shard.rows)))
            if not np.isfinite(part).all():
                row = start - offset + int(np.argmin(np.isfinite(part).all(axis=1)))
                raise ValueError(f"{shard.path}: row {row} holds NaN or an infinity")
            parts.append(part)
            start += len(part)
        table = torch.from_numpy(np.concatenate(parts, dtype=self._dtype))
        return table[:, :4], table[:, 4]


Samples = SensorData | SensorStream


def load_rows(data: Samples, rows: slice, device: torch.device) -> tuple[Tensor, Tensor]:
    """The inputs and values of a run of rows, from memory or from disk."""
    inputs, values = data[rows] if isinstance(data, SensorStream) else (data.inputs_at(rows), data.values[rows])
    return inputs.to(device), values.to(device)


class _Shard:
    def __init__(self, path: Path, table: Any) -> None:
        if table.ndim != 2 or table.shape[1] != 5 or table.dtype.kind not in "fiu":
            raise ValueError(
                f"{path}: a stream needs real numbers of shape (n, 5), columns x, y, z, t, value; "
                f"found {table.dtype} of shape {table.shape}"
            )
        self.path = path
        self.rows = table.shape[0]
        self.dtype = table.dtype

    def read(self, rows: slice) -> np.ndarray:
        raise NotImplementedError


class _NpyShard(_Shard):
    def __init__(self, path: Path, dataset: str | None) -> None:
        try:
            table = np.lib.format.open_memmap(path, mode="r")
        except ValueError as error:
            raise ValueError(f"{path}: not a whole .npy file of numbers ({error})") from None
        super().__init__(path, table)
        self.layout: dict[str, Any] = {
            "shape": table.shape,
            "offset": table.offset,
            "order": "F" if np.isfortran(table) else "C",
        }

    def read(self, rows: slice) -> np.ndarray:
        # Mapping anew for each slice lets go of its pages, which would otherwise stay resident.
        return np.memmap(self.path, self.dtype, "r", **self.layout)[rows]


class _Hdf5Shard(_Shard):
    def __init__(self, path: Path, dataset: str | None) -> None:
        with self._file(path) as file:
            names: list[str] = []
            file.visititems(lambda name, item: names.append(name) if hasattr(item, "shape") else None)
            tables = [name for name in names if file[name].shape[1:] == (5,)]
            if dataset is None and len(tables) != 1:
                raise ValueError(f"{path}: name the (n, 5) table with dataset=; the file holds {names}")
            self.name = tables[0] if dataset is None else dataset.lstrip("/")
            if self.name not in names:
                raise ValueError(f"{path}: there is no dataset {dataset!r}; the file holds {names}")
            super().__init__(path, file[self.name])

    def read(self, rows: slice) -> np.ndarray:
        # No handle is kept, so that a stream can be sent to a DataLoader's workers.
        with self._file(self.path) as file:
            return file[self.name][rows]

    @staticmethod
    def _file(path: Path) -> Any:
        try:
            return import_h5py().File(path, "r")
        except OSError as error:
            raise ValueError(f"{path}: not a whole HDF5 file ({error})") from None


_SHARDS = {".npy": _NpyShard, ".h5": _Hdf5Shard, ".hdf5": _Hdf5Shard}


def _open(path: Path, dataset: str | None) -> _Shard:
    if path.suffix.lower() not in _SHARDS:
        raise ValueError(f"{path}: a stream reads {', '.join(_SHARDS)} files")
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file")
    return _SHARDS[path.suffix.lower()](path, dataset)
