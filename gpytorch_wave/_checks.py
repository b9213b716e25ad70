"""Conversion and validation of what users pass in."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

ArrayLike: TypeAlias = Tensor | np.ndarray | Sequence["ArrayLike"] | float
"""A tensor, a NumPy array, a number or nested lists of those."""

Vector: TypeAlias = Tensor | np.ndarray | Sequence[float]
"""Three coordinates."""


class InfeasibleError(ValueError):
    """A job that is too large, or a medium that cannot be. An optimiser that strays there may turn back."""


def as_float_tensor(value: ArrayLike, name: str) -> Tensor:
    """Return `value` as float32 or float64. Those two are kept, as is a tensor's device."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; leave those rows out, since traces may have gaps")
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
        except (ValueError, TypeError, RuntimeError) as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
        if array.dtype.kind not in "fiub":
            raise ValueError(f"{name} must hold real numbers, got {array.dtype.name} values")
        is_single = array.dtype.kind == "f" and array.dtype.itemsize == 4
        array = np.require(array, np.float32 if is_single else np.float64, ["C", "W"])
        value = torch.from_numpy(array)
    if value.is_complex():
        raise ValueError(f"{name} must hold real numbers, got {value.dtype}")
    return value if value.dtype in (torch.float32, torch.float64) else value.double()


def require_finite(tensor: Tensor, name: str) -> None:
    """Raise if `tensor` holds NaN or an infinity, naming the first place."""
    if tensor.numel() == 0 or torch.isfinite(tensor.sum()):
        return
    bad = ~torch.isfinite(tensor)
    if bad.any():
        first = tuple(bad.nonzero()[0].tolist())
        raise ValueError(f"{name} holds {int(bad.sum())} NaN or infinite value(s), the first at index {first}")


def as_points(value: ArrayLike, name: str, columns: int = 3) -> Tensor:
    """Return finite rows of x, y, z (and t, with four columns), of shape (n, columns)."""
    points = as_float_tensor(value, name)
    if points.dim() != 2 or points.shape[1] != columns:
        labels = ", ".join("xyzt"[:columns])
        raise ValueError(f"{name} must have shape (n, {columns}), columns {labels}; got {tuple(points.shape)}")
    require_finite(points, name)
    return points


def as_box(value: ArrayLike, name: str, allow_flat: bool = False) -> Tensor:
    """Return (low corner, high corner) as a float64 tensor of shape (2, 3)."""
    if isinstance(value, list | tuple):
        value = [corner.tolist() if isinstance(corner, Tensor) else corner for corner in value]
    box = as_float_tensor(value, name).double()
    if box.shape != (2, 3):
        raise ValueError(f"{name} must be (low corner, high corner), shape (2, 3); got {tuple(box.shape)}")
    require_finite(box, name)
    if (box[0] > box[1] if allow_flat else box[0] >= box[1]).any():
        raise ValueError(f"{name} is empty: its low corner {box[0].tolist()} is not below {box[1].tolist()}")
    return box


def as_device(device: str | torch.device | None, default: torch.device) -> torch.device:
    """Return the device asked for, or raise if this machine does not have it."""
    if device is None:
        return default
    try:
        resolved = torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"device '{device}' is not available on this machine: {reason}") from None
    return resolved


def as_response(value: Any) -> tuple[Tensor, Tensor]:
    """Return an impulse response as float64 lags and taps, both of shape (k,)."""
    if isinstance(value, str | dict) or not hasattr(value, "__len__") or len(value) != 2:
        raise ValueError(f"response must be a pair (lags, taps), or 'auto' in a fit; got {value!r:.60}")
    lags, taps = (as_float_tensor(part, "the response").double() for part in value)
    if lags.dim() != 1 or lags.shape != taps.shape:
        shapes = f"{tuple(lags.shape)} and {tuple(taps.shape)}"
        raise ValueError(f"the response needs one lag for each tap, in two flat arrays; got shapes {shapes}")
    require_finite(lags.detach(), "the response's array of lags")
    require_finite(taps.detach(), "the response's array of taps")
    if not taps.any():
        raise ValueError("the response is empty: it has no tap that is not zero")
    return lags.to(taps.device), taps


def as_dimensions(value: Any) -> int:
    if value not in (2, 3):
        raise ValueError(f"dimensions must be 2 or 3; got {value!r}")
    return int(value)


def require_one_plane(points: Tensor, name: str) -> None:
    """Raise unless the rows of x, y, z share their z, as those of a problem in two dimensions must."""
    low, high = points[:, :3].aminmax(dim=0)
    if high[2] - low[2] > 1e-6 * (high - low).max():
        raise ValueError(
            f"with dimensions=2 the waves spread in x and y, so {name} must share one z; "
            f"got z from {float(low[2]):g} to {float(high[2]):g}"
        )
