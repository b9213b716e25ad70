"""A uniform medium between flat walls, by the method of images (Allen and Berkley 1979)."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..._storable import storable
from ...kernels.rooms.mirrored import MirroredKernel
from ...kernels.rooms.walls import Wall, as_walls, facing, heights, wall_table
from ...operators.features import FeatureMap, Maps
from ...operators.rooms.images import Images
from ...operators.rooms.mirrored_basis import MirroredBasis, is_radial, mirrored, radial_rows
from .base import Unknowns
from .uniform import Uniform

SLACK = 0.005
"""The standard deviation of a wall's place, over the room's size: 3 cm in 6 m."""
FARTHEST_SHIFT = 2.5
"""How many of those standard deviations a wall may move."""
# A prior that spans hard and soft walls.
_TYPICAL_FACTOR = 0.6
_FACTOR_DEVIATION = 0.5


@storable("walls medium")
@dataclass(frozen=True)
class Walls(Uniform):
    """Its unknowns are each wall's shift along its normal, and then each wall's reflection factor.

    Attributes:
        stated: The walls as they were given, facing the sensors.
        size: The room's size.
        shifts: How far each wall stands from its stated place, into the room.
        factors: Each wall's reflection factor.
        order: The most reflections that are modelled; None for all that are heard.
    """

    stated: tuple[Wall, ...] = ()
    size: float = 0.0
    shifts: tuple[float, ...] = ()
    factors: tuple[float, ...] = ()
    order: int | None = None

    is_uniform = False

    @classmethod
    def of(cls, inside: Uniform, walls: list[Wall], sensors: Tensor) -> Self:
        """The medium `inside` between these walls, which face the `sensors` (q, 3), with the priors' means."""
        factors = tuple(_TYPICAL_FACTOR if wall.reflection is None else wall.reflection for wall in walls)
        size = room_size(walls, sensors)
        return cls(inside.speed, inside.dimensions, tuple(walls), size, (0.0,) * len(walls), factors)

    def unknowns(self) -> Unknowns:
        deviation = SLACK * self.size
        reach = FARTHEST_SHIFT * deviation
        rows = [(shift, 0.0, deviation, -reach, reach) for shift in self.shifts]
        for wall, factor in zip(self.stated, self.factors, strict=True):
            if wall.reflection is None:
                rows.append((factor, _TYPICAL_FACTOR, _FACTOR_DEVIATION, -1.0, 1.0))
            else:
                rows.append((factor, factor, _FACTOR_DEVIATION, factor, factor))
        return Unknowns(*np.array(rows).T)

    def with_unknowns(self, values: np.ndarray) -> Self:
        shifts, factors = values.reshape(2, -1).tolist()
        return replace(self, shifts=tuple(shifts), factors=tuple(factors))

    def table(self, like: Tensor, unknowns: Tensor | None = None) -> Tensor:
        """A row for each wall: its normal, its offset and its factor. `unknowns` take the place of the medium's."""
        stated = wall_table(self.stated, like)
        shifts, factors = stated.new_tensor([self.shifts, self.factors]) if unknowns is None else unknowns.view(2, -1)
        return torch.column_stack([stated[:, :3], stated[:, 3] + shifts, factors])

    def walls(self, errors: np.ndarray | None = None) -> list[Wall]:
        """The walls as they are estimated, with the standard errors of the unknowns if those are given."""
        errors = np.zeros((2, len(self.stated))) if errors is None else errors.reshape(2, -1)
        found = []
        for wall, shift, factor, own in zip(self.stated, self.shifts, self.factors, errors.T.tolist(), strict=True):
            point = np.add(wall.point, np.multiply(shift, wall.normal))
            found.append(Wall(point, wall.normal, factor, offset_stderr=own[0], reflection_stderr=own[1]))
        return found

    def holds(self, points: Tensor) -> Tensor:
        """Whether each of the points (p, 3) is in the room, to within the error of the walls' places."""
        return (heights(self.table(points), points) >= -SLACK * self.size).all(1)

    def order_within(self, count: int) -> int:
        """The most reflections, at least one, that give no more than `count` images."""
        table = self.table(torch.empty(0, device="cpu"))
        order = 1
        while len(Images.of(table, order)) < len(Images.of(table, 2 * order)) <= count:
            order *= 2
        reflections = Images.of(table, 2 * order).counts.sum(1)
        return 2 * order if len(reflections) <= count else max(int(reflections[count]) - 1, 1)

    def wrap(self, waves: FeatureMap, unknowns: Tensor) -> FeatureMap:
        return mirrored(super().wrap(waves, unknowns), self.table(unknowns, unknowns), self.order)

    def kernel(self, waves: Kernel) -> Kernel:
        return MirroredKernel(waves, self.walls(), self.order)

    def jacobian(self, maps: Maps, weights: Tensor, x: Tensor) -> Tensor | None:
        """By the chain rule through each image's range and factor."""
        if not all(isinstance(one.basis, MirroredBasis) and is_radial(one.basis.inner) for one in maps):
            return None
        blocks = weights.split([one.rank for one in maps])
        columns = [_echo_jacobian(one, block, x) for one, block in zip(maps, blocks, strict=True)]
        shared = torch.stack(columns).sum(0)
        return torch.cat([shared[:, :2], *(own[:, 2:5] for own in columns), shared[:, 5:]], dim=1)


def _echo_jacobian(waves: FeatureMap, weights: Tensor, x: Tensor) -> Tensor:
    """One source's derivatives at `x` in the log speed, the delay, its centre, the shifts and the factors."""
    basis = waves.basis
    assert isinstance(basis, MirroredBasis)
    own = waves.geometry[basis.walls :]
    reflections = waves.geometry[: basis.walls, 4]
    total = x.new_zeros(len(x), 5 + 2 * basis.walls)
    for images, factors, row, image, rays in basis.echoes(x, waves.geometry):
        ranges = rays.norm(dim=1)
        with torch.enable_grad():
            rows, centred = radial_rows(ranges, x[row, 3], own)
            values = basis.inner.combine(rows.requires_grad_(), centred, waves.root, weights, False)
            (slopes,) = torch.autograd.grad(values.sum(), rows)
        slopes = slopes * factors[image, None]
        by_image = -slopes[:, :1] * rays / ranges[:, None].clamp_min(1e-300)
        moves = torch.cat([images.turns, images.shifts], dim=2)[image]
        columns = [
            -slopes[:, :1] * ranges[:, None],
            -slopes[:, 3:],
            (by_image[:, None] @ moves)[:, 0],
            values.detach() * images.factor_gradients(reflections)[image],
        ]
        total.index_add_(0, row, torch.cat(columns, dim=1))
    return total


def room_size(walls: list[Wall], sensors: Tensor) -> float:
    """The largest distance between opposite walls, or across the array and its walls."""
    table = wall_table(walls, sensors)
    inside = heights(table, sensors)
    is_opposite = table[:, :3] @ table[:, :3].T < -0.999
    # Widths are taken at the array, since walls need not be quite parallel and the origin may be far away.
    widths = (inside.mean(0)[:, None] + inside.mean(0)) * is_opposite
    spread = (sensors.amax(0) - sensors.amin(0)).norm()
    return float(widths.max().maximum(inside.abs().max()).maximum(spread))


def checked_walls(
    given: Any, sensors: Tensor, names: list[str], region: np.ndarray | None, dimensions: int = 3
) -> list[Wall]:
    """The walls, facing the `sensors` (q, 3). Raises if a sensor or the region lies outside them."""
    walls = facing(as_walls(given), sensors)
    for index, wall in enumerate(walls):
        if dimensions == 2 and wall.normal[2]:
            raise ValueError(f"with dimensions=2 the waves spread in x and y, but the normal of wall {index} has a z")
    table = wall_table(walls, sensors)
    size = room_size(walls, sensors)
    # That of single precision, which in map coordinates would let a sensor stand a metre behind a wall.
    rounding = min(1e-6 * (size + 0.2 * float(sensors.abs().max())), SLACK * size)
    inside = heights(table, sensors)
    if inside.min() < -rounding:
        sensor, index = divmod(int(inside.argmin()), len(walls))
        raise ValueError(
            f"sensor {names[sensor]} at {sensors[sensor].tolist()} lies {-float(inside.min()):.3g} outside wall "
            f"{index}: check the walls, the units, and that each normal points into the room"
        )
    if region is not None:
        inside = heights(table, torch.cartesian_prod(*sensors.new_tensor(region).T)).amin(0)
        if inside.min() < -rounding:
            raise ValueError(
                f"the region reaches {-float(inside.min()):.3g} outside wall {int(inside.argmin())}: "
                "sources must lie inside the walls"
            )
    return walls
