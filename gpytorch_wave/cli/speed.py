"""The value of --speed: numbers, or a file that holds a map."""

import zipfile
from pathlib import Path

import numpy as np
import torch

from ..data.parsing.npz import Member, read_members
from ..simulation import SpeedMap
from ..simulation.memory import require_memory
from . import options

_FORM = "the arrays speed, (nx, ny, nz) or (nx, ny), and either box, with its first and last node, or x, y and z"


def names_a_map(text: str | None) -> bool:
    return text is not None and Path(text).suffix.lower() == ".npz"


def read_speed(text: str | None) -> list[float] | SpeedMap | None:
    if text is None:
        return None
    if names_a_map(text):
        return read_speed_map(Path(text))
    try:
        return options.numbers(text, "--speed", separator=":")
    except ValueError as error:
        raise ValueError(f"{error}. A map must be an .npz file") from None


def read_speed_map(path: Path) -> SpeedMap:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                members = {name.lower(): member for name, member in read_members(archive)}
                speeds = _array(members, "speed")
                return SpeedMap(speeds, _array(members, "box") if "box" in members else _box_of_axes(members, speeds))
        except MemoryError:
            raise
        except Exception as error:  # Damage can upset zipfile or NumPy in any way.
            raise ValueError(f"{path} is no map of speeds: {' '.join(str(error).split())}") from None


def _array(members: dict[str, object], name: str) -> np.ndarray:
    if not isinstance(member := members.get(name), Member):
        raise ValueError(f"it holds no numbers called {name}, and needs {_FORM}")
    require_memory(3 * member.info.file_size, torch.device("cpu"), f"its array {name}", "use a coarser map")
    return member[()]


def _box_of_axes(members: dict[str, object], speeds: np.ndarray) -> np.ndarray:
    ends = []
    for name, count in zip("xyz", speeds.shape, strict=False):
        axis = _array(members, name).astype(float)
        if axis.shape != (count,):
            raise ValueError(
                f"speed has shape {speeds.shape}, so {name} must hold {count} numbers; got shape {axis.shape}"
            )
        if count > 1 and not np.allclose(np.diff(axis), (axis[-1] - axis[0]) / (count - 1), rtol=1e-2, atol=0):
            raise ValueError(f"{name} must rise in equal steps")
        ends.append(axis[[0, -1]])
    return np.column_stack(ends)
