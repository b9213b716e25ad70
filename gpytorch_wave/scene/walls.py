"""The walls of a fit, set against its sensors and its region."""

from typing import Any

import numpy as np
import torch

from ..data.sensor_data import SensorData
from ..kernels.rooms.walls import Wall, as_walls, facing, heights, wall_table

SLACK = 0.005
"""The share of the room's size by which a wall is taken to be misplaced: 3 cm in 6 m."""


def room_size(walls: list[Wall], sensors: torch.Tensor) -> float:
    """The largest distance between opposite walls, or across the array and its walls."""
    table = wall_table(walls, sensors)
    inside, is_opposite = heights(table, sensors), table[:, :3] @ table[:, :3].T < -0.999
    # Widths are taken at the array, since walls need not be quite parallel and the origin may be far away.
    widths = (inside.mean(0)[:, None] + inside.mean(0)) * is_opposite
    spread = (sensors.amax(0) - sensors.amin(0)).norm()
    return float(widths.max().maximum(inside.abs().max()).maximum(spread))


def checked_walls(given: Any, data: SensorData, region: np.ndarray | None) -> list[Wall]:
    """The walls, facing the sensors. Raises if a sensor or the region lies outside them."""
    sensors = data.positions
    walls = facing(as_walls(given), sensors)
    table = wall_table(walls, sensors)
    size = room_size(walls, sensors)
    # That of single precision, which in map coordinates would let a sensor stand a metre behind a wall.
    rounding = min(1e-6 * (size + 0.2 * float(sensors.abs().max())), SLACK * size)
    inside = heights(table, sensors)
    if inside.min() < -rounding:
        sensor, wall = divmod(int(inside.argmin()), len(walls))
        raise ValueError(
            f"sensor {data.names[sensor]} at {sensors[sensor].tolist()} lies {-float(inside.min()):.3g} outside wall "
            f"{wall}: check the walls, the units, and that each normal points into the room"
        )
    if region is not None:
        inside = heights(table, torch.cartesian_prod(*sensors.new_tensor(region).T)).amin(0)
        if inside.min() < -rounding:
            raise ValueError(
                f"the region reaches {-float(inside.min()):.3g} outside wall {int(inside.argmin())}: "
                "sources must lie inside the walls"
            )
    return walls
