"""The mirror images that flat walls make. A wall is a row of its inward normal n, its offset n·x and its factor."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..hooks.compilation import uncompiled

MOST_IMAGES = 200_000
_SQUARE = 2e-3  # radians by which an angle may miss


def cosines(normals: np.ndarray) -> np.ndarray:
    """The products of the normals, made exact. Raises unless each two walls meet at 180° / k, or face each other."""
    angles = np.arccos(np.clip(-normals @ normals.T, -1, 1))
    with np.errstate(divide="ignore"):
        exact = np.where(angles < _SQUARE, 0, math.pi / np.round(math.pi / angles))
    wrong = (np.abs(angles - exact) > _SQUARE) | (exact > 2)
    for first, second in np.argwhere(np.triu(wrong, 1)):
        raise ValueError(
            f"walls {first} and {second} enclose {math.degrees(angles[first, second]):.4g}°, but mirror images are "
            "exact only for walls that face each other or meet at 90°, 60°, 45°, ...; normals point into the room"
        )
    return -np.cos(exact)


def _as_arrays(tensors: list[Tensor]) -> list[np.ndarray]:
    """In one read from their device."""
    flat = torch.cat([one.detach().flatten() for one in tensors]).cpu()
    parts = flat.split([one.numel() for one in tensors])
    return [part.view(one.shape).numpy() for part, one in zip(parts, tensors, strict=True)]


@dataclass(frozen=True)
class Images:
    """K maps from a place p to its image `turns` p + `shifts` offsets. The first is p itself.

    Attributes:
        turns: (K, 3, 3).
        shifts: (K, 3, W).
        counts: How often each wall has reflected, (K, W).
    """

    turns: Tensor
    shifts: Tensor
    counts: Tensor

    @classmethod
    @uncompiled
    def of(
        cls,
        walls: Tensor,
        order: int | None,
        center: Tensor | None = None,
        box: Tensor | None = None,
        reach: Tensor | float = 0,
    ) -> "Images":
        """Those of up to `order` reflections and, given a `center`, whose image of it is within `reach` of `box`."""
        given = [walls] if center is None or box is None else [walls, center, *box, walls.new_zeros(()) + reach]
        table, *bounds = _as_arrays(given)
        normals = table[:, :3]
        offsets = table[:, 3]
        size = len(table)
        products = cosines(normals)
        mirrors = np.eye(3) - 2 * normals[:, :, None] * normals[:, None]
        # Heights above the walls, in a room of the same angles, name each image without rounding.
        level = [np.eye(3)[None], np.zeros((1, 3, size)), np.zeros((1, size)), np.ones((1, size))]
        levels = [level]
        total = 1
        while len(level[0]) and (order is None or len(levels) <= order):
            parent, wall = np.nonzero(level[3] > 0)
            turns, shifts, counts, heights = (one[parent] for one in level)
            heights = heights - 2 * heights[np.arange(len(wall)), wall, None] * products[wall]
            step = np.eye(size)[wall]
            shifts = mirrors[wall] @ shifts + 2 * normals[wall, :, None] * step[:, None]
            level = [mirrors[wall] @ turns, shifts, counts + step, heights]
            # Several paths lead to one image. Its own is the one through the first wall that it lies behind.
            kept = (heights < 0).argmax(1) == wall
            if bounds:
                places = level[0] @ bounds[0] + shifts @ offsets
                kept &= np.linalg.norm(places - places.clip(bounds[1], bounds[2]), axis=1) <= bounds[3]
            level = [one[kept] for one in level]
            levels.append(level)
            total += len(level[0])
            if total > MOST_IMAGES:
                raise ValueError(f"more than {MOST_IMAGES} mirror images reach these rows: use earlier times")
        return cls(*(torch.from_numpy(np.concatenate(one)).to(walls) for one in list(zip(*levels, strict=True))[:3]))

    def __len__(self) -> int:
        return len(self.turns)

    def __getitem__(self, index: slice | Tensor) -> "Images":
        return Images(self.turns[index], self.shifts[index], self.counts[index])

    def places(self, points: Tensor, offsets: Tensor) -> Tensor:
        """The images (..., K, 3) of points (..., 3)."""
        return (self.turns @ points[..., None, :, None])[..., 0] + self.shifts @ offsets

    def factors(self, reflections: Tensor) -> Tensor:
        """The product of the factors (..., W) of the walls that each image has met, (..., K)."""
        is_met = self.counts > 0
        return (reflections[..., None, :].where(is_met, 1) ** self.counts.clamp_min(1)).prod(-1)

    def factor_gradients(self, reflections: Tensor) -> Tensor:
        """The derivatives of `factors` in each of the walls' factors (W,): (K, W)."""
        one_less = (self.counts[:, None] - torch.eye(len(reflections)).to(reflections)).clamp_min(0)
        return self.counts * (reflections**one_less).prod(-1)

    def unfolded(self, x: Tensor, offsets: Tensor) -> Tensor:
        """Where the source itself is heard as each image is at the rows (..., n, 4): (..., K, n, 4)."""
        places = (x[..., None, :, :3] - (self.shifts @ offsets)[:, None]) @ self.turns
        return torch.cat([places, x[..., None, :, 3:].expand(*places.shape[:-1], 1)], -1)
