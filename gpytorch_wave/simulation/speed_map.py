"""A wave speed that varies from place to place."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .._checks import ArrayLike, InfeasibleError, as_float_tensor, require_finite


class SpeedMap(torch.nn.Module):
    """Speeds on the nodes of a regular grid. Between nodes the speed is multilinear; outside, the nearest edge's.

    Calling it on points of shape (..., 3) gives the speeds there, of shape (...).

    Args:
        values: Shape (nx, ny, nz), or (nx, ny) for a speed that does not depend on z. An axis of length one is
            uniform. A `torch.nn.Parameter` is learned. To compute the map from a few parameters, give a module or
            a function that takes no argument and returns the speeds: it is called at each use.
        box: (first node, last node). With values of shape (nx, ny), z may be left out.

    Raises:
        ValueError: If a speed is not positive and finite, here or at any later use.
    """

    values: Tensor
    box: Tensor

    def __init__(self, values: ArrayLike | Callable[[], Tensor], box: ArrayLike) -> None:
        super().__init__()
        if callable(values):
            self.compute = values
            values = values()
        elif isinstance(values, torch.nn.Parameter):
            self.values = values
        elif not hasattr(type(self), "values"):  # a subclass may compute them in a property
            self.register_buffer("values", as_float_tensor(values, "the speed map"))
        speeds = _checked(as_float_tensor(values, "the speed map"))
        self.register_buffer("box", _as_extent(box, speeds.shape).to(speeds.device))

    def __getattr__(self, name: str) -> Any:
        if name == "values" and hasattr(self, "compute"):
            return as_float_tensor(self.compute(), "the speed map")
        return super().__getattr__(name)

    def forward(self, points: ArrayLike) -> Tensor:
        points = as_float_tensor(points, "points")
        speeds = _checked(self.values).to(points)
        dimensions = speeds.dim()
        if points.dim() == 0 or points.shape[-1] not in (dimensions, 3):
            raise ValueError(f"points must have shape (..., 3); got {tuple(points.shape)}")
        low, high = self.box.to(points)
        places = 2 * (points[..., :dimensions] - low) / (high - low).where(high > low, 1) - 1
        # grid_sample takes the last axis first.
        places = places.flip(-1).reshape(*[1] * dimensions, -1, dimensions)
        sampled = functional.grid_sample(speeds[None, None], places, padding_mode="border", align_corners=True)
        return sampled.view(points.shape[:-1])

    def on_nodes(self) -> Tensor:
        """The speeds in float64, as a subclass's own `forward` gives them."""
        box = self.box.double()
        ends = zip(box.T.tolist(), self.values.shape, strict=True)
        axes = [torch.linspace(low, high, count, dtype=box.dtype, device=box.device) for (low, high), count in ends]
        return _checked(self(functional.pad(torch.stack(torch.meshgrid(*axes, indexing="ij"), -1), (0, 3 - len(axes)))))

    def frozen(self) -> "SpeedMap":
        """A copy that holds the present speeds as constants, in float64 on the CPU."""
        return SpeedMap(self.on_nodes().detach().cpu(), self.box.cpu().clone())

    def extra_repr(self) -> str:
        return f"shape={tuple(self.values.shape)}, box={self.box.tolist()}"


def require_positive_speeds(speeds: Tensor) -> None:
    slowest, fastest = map(float, speeds.detach().aminmax())
    if not 0 < slowest <= fastest < math.inf:
        raise InfeasibleError(
            f"the speed map must be positive and finite; its values run from {slowest:g} to {fastest:g}"
        )


def _checked(speeds: Tensor) -> Tensor:
    if speeds.dim() not in (2, 3) or speeds.numel() == 0:
        raise ValueError(f"the speed map must have shape (nx, ny, nz) or (nx, ny); got {tuple(speeds.shape)}")
    require_positive_speeds(speeds)
    return speeds


def _as_extent(value: ArrayLike, shape: torch.Size) -> Tensor:
    """The box as float64, with a column for each axis of the map."""
    if isinstance(value, list | tuple):
        value = [corner.tolist() if isinstance(corner, Tensor) else corner for corner in value]
    box = as_float_tensor(value, "the speed map's box").detach().double().cpu()
    if box.shape not in ((2, 3), (2, len(shape))):
        raise ValueError(
            f"the box of a speed map of shape {tuple(shape)} must be (first node, last node), "
            f"shape (2, {len(shape)}); got {tuple(box.shape)}"
        )
    box = box[:, : len(shape)]
    require_finite(box, "the speed map's box")
    if ((box[1] <= box[0]) & (torch.tensor(shape, device="cpu") > 1)).any():
        raise ValueError(f"the speed map's box is empty: {box[0].tolist()} is not below {box[1].tolist()}")
    return box
