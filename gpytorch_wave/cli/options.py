"""Values that several commands take."""

from pathlib import Path

from torch import Tensor

from .._checks import as_box


def numbers(text: str, name: str, count: int | None = None, separator: str = ",") -> list[float]:
    try:
        values = [float(part) for part in text.split(separator)]
    except ValueError:
        raise ValueError(f"{name} must be numbers separated by '{separator}'; got {text!r}") from None
    if count not in (None, len(values)):
        raise ValueError(f"{name} needs {count} number(s); got {text!r}")
    return values


def box(text: str, name: str, allow_flat: bool = False) -> Tensor:
    """Two corners, written X,Y,Z:X,Y,Z."""
    return as_box([numbers(corner, name, 3) for corner in text.split(":")], name, allow_flat)


def output_folder(path: Path) -> Path:
    """Create the folder now, so that a long run cannot end with nowhere to write."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"cannot create the output folder {path}: {error.strerror}; choose one with --out") from None
    return path
