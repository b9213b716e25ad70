"""Points from a file, by the rules of a positions file."""

import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._checks import as_points
from .readers.positions import from_file
from .request import Request


def read_points(path: Path, **options: Any) -> Tensor:
    """Rows of x, y, z. The options are those of `read` that bear on positions."""
    points, times = read_timed_points(path, **options)
    if times is not None:
        warnings.warn(f"{path}: the column of times was not used", stacklevel=2)
    return points


def read_timed_points(path: Path, **options: Any) -> tuple[Tensor, Tensor | None]:
    """Rows of x, y, z, and their times if the file has a column of them."""
    if not path.is_file():
        raise ValueError(f"{path}: no such file")
    request = Request(**options)
    try:
        geometry = from_file(path, request, counts=None)
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    for warning in request.warnings:
        warnings.warn(f"{path}: {warning}", stacklevel=2)
    times = None if geometry.times is None else torch.tensor(geometry.times)
    return as_points(geometry.points, f"the points in {path}"), times
