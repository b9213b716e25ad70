"""First-arrival times through a map of speeds, by factored fast marching (Treister and Haber 2016)."""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import eikonalfm
import torch
from torch import Tensor
from torch.nn import functional

from .._storable import storable
from .speed_map import SpeedMap

MOST_SENSORS = 256
"""That get a table of their own."""

_NODES = {2: 2**16, 3: 2**17}  # of a table, by dimensions
_MARGIN = 0.25  # of the longest side, added all round
_SUBSAMPLES = 3  # along each axis of a cell, so that an interface between nodes counts by its share


@storable("rays")
@dataclass(frozen=True, eq=False)
class Rays:
    """How much longer than at one speed a wave takes between two points. That ratio is smooth, even at a source.

    Attributes:
        speeds: The map's values, over the one speed.
        box: Its first and last node.
        dimensions: 3, or 2 for rays in the plane of the sensors.
        sensors: (q, 3). From each of these the times to everywhere are kept, so that a source can move freely.
    """

    speeds: Tensor
    box: Tensor
    dimensions: int
    sensors: Tensor

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rays) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    @cached_property
    def digest(self) -> str:
        arrays = [part.cpu().numpy() for part in (self.speeds, self.box, self.sensors)]
        return hashlib.sha256(
            repr((arrays[0].shape, self.dimensions)).encode() + b"".join(one.tobytes() for one in arrays)
        ).hexdigest()

    @cached_property
    def extent(self) -> Tensor:
        """The box, (2, 3), in which the sensors' tables hold: around them and the map."""
        return self._around(self.sensors.cpu())

    def stretch(self, sources: Tensor, places: Tensor) -> Tensor:
        """The ratio from each of `sources` (..., 3) to each of `places` (..., 3). The two broadcast.

        It has gradients in the places, and in the sources where the place is a sensor.
        """
        shape = torch.broadcast_shapes(sources.shape, places.shape)
        if not math.prod(shape):
            return places.new_zeros(shape[:-1])
        if not len(self.sensors):
            return self._from_sources(sources, places)
        sensors = self.sensors.to(places)[:, : self.dimensions]
        own = places.detach()[..., : self.dimensions].reshape(-1, self.dimensions)
        gaps, nearest = (one.view(places.shape[:-1]) for one in torch.cdist(own, sensors, p=math.inf).min(dim=1))
        is_sensor = gaps <= 1e-6 * float(self.extent.abs().max())
        if not is_sensor.any():
            return self._from_sources(sources, places)
        # A sensor always reads its own table, whatever other places are asked for: the two differ a little.
        at_sensors = _sensor_tables(self, places.device).read(nearest, sources)
        if is_sensor.all() and not places.requires_grad:
            return at_sensors
        elsewhere = self._from_sources(sources, places)
        return elsewhere + (at_sensors - elsewhere.detach()) * is_sensor

    def _from_sources(self, sources: Tensor, places: Tensor) -> Tensor:
        starts, index = sources.detach().reshape(-1, 3).cpu().unique(dim=0, return_inverse=True)
        corners = torch.stack(places.detach().reshape(-1, 3).aminmax(dim=0)).cpu()
        extent = self.extent if len(self.sensors) else None
        points = torch.cat([starts, corners])
        if extent is None or ((points < extent[0]) | (points > extent[1]))[:, : self.dimensions].any():
            extent = self._around(torch.cat([points, self.sensors.cpu()]))
        tables = _source_tables(self, _as_tuples(starts), _as_tuples(extent), places.device)
        return tables.read(index.to(places.device).view(sources.shape[:-1]), places)

    def _around(self, points: Tensor) -> Tensor:
        low, high = points.double().aminmax(dim=0)
        for axis, (first, last) in enumerate(self.box.T.tolist()[: self.dimensions]):
            if self.speeds.shape[axis] > 1:
                low[axis] = low[axis].clamp_max(first)
                high[axis] = high[axis].clamp_min(last)
        margin = functional.pad((_MARGIN * (high - low).max()).expand(self.dimensions), (0, 3 - self.dimensions))
        return torch.stack([low - margin, high + margin])


class _Tables:
    """The stretch from each of some points to the nodes of a grid that has a node at that point."""

    def __init__(self, rays: Rays, starts: Tensor, extent: Tensor, device: torch.device) -> None:
        dimensions = rays.dimensions
        sides = (extent[1] - extent[0])[:dimensions]
        self.step = float(sides.prod() / _NODES[dimensions]) ** (1 / dimensions)
        shape = [math.ceil(side / self.step) + 2 for side in sides.tolist()]
        nodes = ((starts - extent[0])[:, :dimensions] / self.step).ceil()
        origins = starts[:, :dimensions] - self.step * nodes
        speed = SpeedMap(rays.speeds.cpu(), rays.box.cpu())
        tables = []
        for start, origin, node in zip(starts, origins, nodes.long().tolist(), strict=True):
            speeds = _mean_slowness(speed, origin, self.step, shape, start[dimensions:]).reciprocal().numpy()
            tables.append(torch.from_numpy(eikonalfm.factored_fast_marching(speeds, node, [self.step] * dimensions, 2)))
        self.values = torch.stack(tables).to(device)
        self.origins = origins.to(device)

    def read(self, table: Tensor, points: Tensor) -> Tensor:
        """Multilinear between the nodes, and the nearest edge's outside."""
        shape = self.values.shape[1:]
        places = (points[..., : len(shape)] - self.origins[table]) / self.step
        index = table[..., None]
        weights = places.new_ones(1)
        for axis, count in enumerate(shape):
            place = places[..., axis, None].clamp(0, count - 1)
            cell = place.detach().long().clamp_max(count - 2)
            index = torch.cat([index * count + cell, index * count + cell + 1], dim=-1)
            weights = torch.cat([weights * (cell + 1 - place), weights * (place - cell)], dim=-1)
        return (self.values.take(index) * weights).sum(-1)


@lru_cache(maxsize=2)
@torch.inference_mode(False)
def _sensor_tables(rays: Rays, device: torch.device) -> _Tables:
    return _Tables(rays, rays.sensors.cpu(), rays.extent, device)


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _source_tables(rays: Rays, starts: tuple, extent: tuple, device: torch.device) -> _Tables:
    points, box = (torch.tensor(one, dtype=torch.float64, device="cpu") for one in (starts, extent))
    return _Tables(rays, points, box, device)


def _mean_slowness(speed: SpeedMap, origin: Tensor, step: float, shape: list[int], rest: Tensor) -> Tensor:
    """Over each node's cell. The map is multilinear, so it is sampled one axis at a time."""
    values = speed.values.double()
    values = values[..., None] if values.dim() == 2 else values
    box = functional.pad(speed.box, (0, 3 - speed.box.shape[1]))
    for axis, known in enumerate(values.shape):
        if axis < len(shape):
            steps = (torch.arange(_SUBSAMPLES * shape[axis], dtype=origin.dtype, device="cpu") + 0.5) / _SUBSAMPLES
            places = origin[axis] + step * (steps - 0.5)
        else:
            places = rest
        if known > 1:
            places = ((places - box[0, axis]) / (box[1, axis] - box[0, axis]) * (known - 1)).clamp(0, known - 1)
            cell = places.long().clamp_max(known - 2)
            values = values.movedim(axis, -1)
            values = torch.lerp(values[..., cell], values[..., cell + 1], places - cell).movedim(-1, axis)
    slowness = values.reciprocal()
    for axis in range(len(shape)):
        if slowness.shape[axis] > 1:
            slowness = slowness.unflatten(axis, (-1, _SUBSAMPLES)).mean(axis + 1)
    return slowness.expand(*shape, *[1] * (3 - len(shape))).reshape(shape).contiguous()


def _as_tuples(points: Tensor) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, points.tolist()))
