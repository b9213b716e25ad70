"""The nodes of an image. Values on them have shape (kinds, *shape, k), for k images at once."""

import math
from functools import cached_property
from itertools import combinations_with_replacement

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from ..operators.blobs.basis import lattice_axes


class Lattice:
    """Evenly spaced nodes that span a region.

    Attributes:
        axes: Their coordinates along x, y and z.
        wide: The axes along which the region is not flat.
        shape: The number of nodes along those.
    """

    def __init__(self, region: Tensor, spacing: float) -> None:
        self.region = region
        self.spacing = spacing
        self.axes = lattice_axes(region, spacing)
        self.wide = wide_axes(region)
        self.shape = tuple(len(self.axes[axis]) for axis in self.wide)
        self._windows: dict[tuple[int, float], Tensor] = {}

    def __len__(self) -> int:
        return math.prod(self.shape)

    @property
    def centers(self) -> Tensor:
        return torch.cartesian_prod(*self.axes)

    def slices_within(self, region: Tensor) -> tuple[slice, ...]:
        """Along each wide axis, the nodes that cover a part of its own region."""
        ends = (torch.searchsorted(self.axes[axis], region[:, axis].contiguous()).tolist() for axis in self.wide)
        return tuple(slice(max(first - 1, 0), last + 1) for first, last in ends)

    def pooled(self, values: Tensor, width: float) -> Tensor:
        """Local means, under a Gaussian window of `width` spacings. `values` may also lie between the nodes."""
        for count in values.shape[1:-1]:
            if (count, width) not in self._windows:
                places = torch.arange(count, dtype=values.dtype, device=values.device) / width
                window = torch.softmax((places[:, None] - places).square() / -2, dim=1)
                self._windows[count, width] = window * (window > 1e-6)
        return along_axes([self._windows[count, width] for count in values.shape[1:-1]], values)

    def resampled(self, values: Tensor, source: "Lattice") -> Tensor:
        """Values on the nodes of `source`, interpolated onto these."""
        return along_axes([_hats(self.axes[axis], source.axes[axis], source.spacing) for axis in self.wide], values)

    def motions(self) -> Tensor:
        """A basis of smooth displacements of the nodes, (count, *shape, axes), of about one spacing each."""
        like = self.region.float()
        count = len(self.shape)
        lines = [torch.linspace(-1, 1, size, dtype=like.dtype, device=like.device) for size in self.shape]
        places = torch.meshgrid(*lines, indexing="ij")
        directions = torch.eye(count, dtype=like.dtype, device=like.device)
        squares = [a * b for a, b in combinations_with_replacement(places, 2)] if count < 3 else []
        shapes = [torch.ones_like(places[0]), *places, *squares]
        return torch.stack([shape[..., None] * direction for shape in shapes for direction in directions])

    def moved(self, image: Tensor, motion: Tensor) -> Tensor:
        """One image (kinds, *shape, 1), displaced by `motion` (*shape, axes) spacings."""
        lines = [torch.arange(size, dtype=image.dtype, device=image.device) for size in self.shape]
        places = torch.stack(torch.meshgrid(*lines, indexing="ij"), dim=-1) - motion
        # grid_sample wants three axes, in reverse order, from -1 to 1.
        places = pad(places * 2 / (places.new_tensor(self.shape) - 1) - 1, (0, 3 - len(self.shape))).flip(-1)
        full = (*self.shape, 1, 1)[:3]
        return grid_sample(image.view(1, -1, *full), places.view(1, *full, 3), align_corners=True).view_as(image)

    @cached_property
    def coarser(self) -> list[tuple[int, list[Tensor]]]:
        """Lattices with 3, 9, ... times the spacing: that factor, and the matrices that interpolate from them."""
        levels = []
        factor = 3
        while 2 * factor < max(self.shape):
            axes = lattice_axes(self.region, factor * self.spacing)
            levels.append((factor, [_hats(self.axes[axis], axes[axis], factor * self.spacing) for axis in self.wide]))
            factor *= 3
        return levels


def wide_axes(region: Tensor) -> list[int]:
    return [axis for axis, side in enumerate((region[1] - region[0]).tolist()) if side > 0]


def longest_side(region: Tensor) -> float:
    return float((region[1] - region[0]).max())


def count_nodes(region: Tensor, spacing: float) -> float:
    return float(((region[1] - region[0]) / spacing + 1).prod())


def spacing_within(region: Tensor, spacing: float, most: float) -> float:
    """This spacing, or a wider one if it takes more than `most` nodes."""
    for _ in range(20):
        spacing *= max(count_nodes(region, spacing) / most, 1) ** (1 / len(wide_axes(region)))
    return spacing


def along_axes(matrices: list[Tensor], values: Tensor) -> Tensor:
    """Multiply each axis of the lattice by its own matrix."""
    for axis, matrix in enumerate(matrices, start=1):
        before = values.shape[:axis]
        after = values.shape[axis + 1 :]
        flat = values.reshape(before.numel(), matrix.shape[1], -1)
        flat = flat[..., 0] @ matrix.T if after.numel() == 1 else matrix @ flat
        values = flat.view(*before, len(matrix), *after)
    return values


def _hats(points: Tensor, nodes: Tensor, spacing: float) -> Tensor:
    return (1 - (points[:, None] - nodes).abs() / spacing).clamp_min(0).float()
