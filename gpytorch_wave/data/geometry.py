"""Points from a file, by the rules of a positions file."""

from pathlib import Path

import torch
from torch import Tensor

from .._checks import as_points
from .account import settle
from .readers.positions import from_file
from .request import Request


def read_points(path: Path, request: Request) -> tuple[Tensor, Tensor | None]:
    """Rows of x, y, z, and their times if the file has a column of them. Warnings are left in `request`."""
    if not path.is_file():
        raise ValueError(f"{path}: no such file")
    try:
        geometry = from_file(path, request, counts=None)
        settle(request)
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    times = None if geometry.times is None else torch.tensor(geometry.times)
    return as_points(geometry.points, f"the points in {path}"), times
