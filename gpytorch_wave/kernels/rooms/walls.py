"""Flat walls."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ..._checks import ArrayLike, Vector, as_box, as_float_tensor, require_finite
from ..._storable import storable
from ...operators.hooks.module_state import Table
from ...operators.rooms.images import cosines


@storable("wall")
@dataclass(frozen=True)
class Wall:
    """A plane that reflects waves.

    Attributes:
        point: Any point of it.
        normal: The direction into the room. It is kept as a unit vector.
        reflection: The factor on a reflected wave's pressure, from -1 to 1: 1 if the wall is rigid, -1 if it releases
            the pressure, as a water surface or skin does. None to estimate it.
        offset_stderr: In a fit's walls, the standard error of the place along the normal.
        reflection_stderr: In a fit's walls, that of the factor.
    """

    point: Vector
    normal: Vector
    reflection: float | None = None
    offset_stderr: float = field(default=0.0, kw_only=True)
    reflection_stderr: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        point = _vector(self.point, "point")
        normal = _vector(self.normal, "normal")
        if not (length := math.hypot(*normal)):
            raise ValueError("a wall's normal is zero: give the direction from the wall into the room")
        object.__setattr__(self, "point", point)
        object.__setattr__(self, "normal", normal if abs(length - 1) < 1e-15 else tuple(one / length for one in normal))
        if self.reflection is not None:
            factor = as_float_tensor(self.reflection, "a wall's reflection")
            if factor.numel() != 1 or not -1 <= float(factor) <= 1:
                raise ValueError(f"a wall's reflection must be None or a number from -1 to 1; got {self.reflection}")
            object.__setattr__(self, "reflection", float(factor))

    @classmethod
    def box(
        cls, low: ArrayLike, high: ArrayLike, reflection: Vector | Sequence[float | None] | float | None = None
    ) -> list["Wall"]:
        """The six walls between two corners, in the order low x, high x, low y, high y, low z, high z.

        `reflection` is one factor for all, or six. None estimates it.

        Raises:
            ValueError: If the box is empty, or the factors are neither one nor six.
        """
        corners = as_box((low, high), "the box of the walls").cpu()
        is_one = reflection is None or isinstance(reflection, Real) or getattr(reflection, "ndim", 1) == 0
        factors: list = [reflection] * 6 if is_one else list(cast(Iterable, reflection))
        if len(factors) != 6:
            raise ValueError(f"a box takes one reflection factor, or six; got {len(factors)}")
        normals = [[(1.0 - 2 * side) * (axis == k) + 0.0 for k in range(3)] for axis in range(3) for side in (0, 1)]
        return [cls(corners[k % 2], normals[k], factors[k]) for k in range(6)]


def _vector(value: ArrayLike, name: str) -> tuple[float, ...]:
    vector = as_float_tensor(value, f"a wall's {name}")
    if vector.shape != (3,):
        raise ValueError(f"a wall's {name} must be x, y, z; got shape {tuple(vector.shape)}")
    require_finite(vector, f"a wall's {name}")
    return tuple(vector.tolist())


def as_walls(walls: Wall | Iterable[Wall]) -> list[Wall]:
    """One wall or several, as a list."""
    found = list(walls) if isinstance(walls, Iterable) else [walls]
    if not found or not all(isinstance(wall, Wall) for wall in found):
        raise TypeError(f"walls must be a list of one or more gpytorch_wave.Wall, as Wall.box gives; got {walls!r}")
    return found


def wall_table(walls: Sequence[Wall], like: Tensor, unknown: float = 0.0) -> Tensor:
    """Rows of the normal, the offset and the factor, which is `unknown` where it is to be estimated."""
    rows = [
        [*wall.normal, float(np.dot(wall.normal, wall.point)), unknown if wall.reflection is None else wall.reflection]
        for wall in walls
    ]
    return torch.tensor(rows, dtype=torch.float64, device=like.device)


def _wall_rows(walls: Sequence[Wall]) -> list[list[float]]:
    return [[*wall.point, *wall.normal, math.inf if wall.reflection is None else wall.reflection] for wall in walls]


def _walls_of_rows(rows: list[list[float]]) -> list[Wall]:
    return [Wall(row[:3], row[3:6], None if row[6] == math.inf else row[6]) for row in rows]


STORED_WALLS = Table(_wall_rows, _walls_of_rows)
"""How a kernel's state holds its walls: a row of the point, the normal and the factor, or infinity, for each."""


def heights(table: Tensor, points: Tensor) -> Tensor:
    """How far inside each wall each point is, (..., W)."""
    return points.double() @ table[:, :3].T - table[:, 3]


def facing(walls: Sequence[Wall], points: Tensor | None) -> list[Wall]:
    """The walls, checked as a room, and turned round if they all face away from all the points."""
    if points is not None and (inside := heights(wall_table(walls, points), points)).max() <= 0 and inside.any():
        walls = [replace(wall, normal=[0.0 - one for one in wall.normal]) for wall in walls]
    table = wall_table(walls, torch.empty(0, device="cpu")).numpy()
    for first, second in np.argwhere(np.triu((products := cosines(table[:, :3])) < -0.1)):
        pair = f"walls {first} and {second}"
        if products[first, second] == -1:
            # Offsets would not do: far from the origin, a slight tilt changes them by more than a room's width.
            if table[first, :3] @ np.subtract(walls[second].point, walls[first].point) <= 0:
                raise ValueError(f"{pair} leave no room between them: their normals must point into the room")
            continue
        fraction = round(math.pi / math.acos(-products[first, second]))
        factor = walls[first].reflection
        if fraction % 2 and (factor is None or factor != walls[second].reflection):
            raise ValueError(f"{pair} meet at an odd fraction of 180°, so they need the same, given reflection")
    return list(walls)
