"""From the data as given to the recording that a fit works on."""

import math
from dataclasses import replace

from torch import Tensor

from ..data.sensor_data import SensorData
from ..data.stream import Samples, SensorStream
from ..scene.media import Refracting, Uniform, Walls
from ..scene.media.walls import checked_walls
from ..scene.recording import Recording
from ..scene.request import Request
from ..scene.traces import SHORTEST_TRACE, canonical_order
from ..simulation.first_arrivals import MOST_SENSORS

MOST_SORTED = 1_000_000  # of more rows than this, only a sample's residuals are studied


def prepare(data: Samples, request: Request) -> tuple[Recording, Tensor | None]:
    """The recording and, if its rows were sorted, where each of the given sensors went.

    Very many rows are not copied, and so stay in their order, or on disk, unless the solver needs them sorted.
    """
    needs_order = request.is_at_hand and (request.kinds_for("image", "field") or request.walls is not None)
    most_sorted = math.inf if needs_order else MOST_SORTED
    device = request.device
    if isinstance(data, SensorStream):
        if request.distributed or request.is_variational or len(data) > most_sorted:
            return Recording(data, device, request.distributed), None
        data = SensorData(*data[:])
    if data.grid is not None and (data.grid.times.diff() > 0).all():
        return _from_traces(data, request, is_sorted=len(data) <= most_sorted and not request.distributed)
    inputs = data.inputs.detach().to(device)
    values = data.values.detach().to(device)
    if request.distributed or len(data) > most_sorted:
        moved = SensorData(inputs, values)
        moved._names = data._names
        return Recording(moved, device, request.distributed), None
    order = canonical_order(inputs)
    table = SensorData(inputs[order].double(), values[order].double())
    places = table.sensor_index.new_empty(len(table.positions))
    places[data.sensor_index.to(device)[order]] = table.sensor_index
    names = data.names
    table.names = [names[index] for index in places.argsort().tolist()]
    return Recording(table, device, is_ordered=True), places


def with_medium(request: Request, recording: Recording) -> Request:
    """The request with a medium that knows the sensors. Raises if it does not suit them."""
    if isinstance(request.medium, Refracting):
        return _with_map(request, request.medium, recording)
    if request.walls is None:
        return request
    if (sensors := recording.sensors) is None:
        raise ValueError(f"a fit between walls needs traces of {SHORTEST_TRACE} samples or more at each sensor")
    assert isinstance(request.medium, Uniform)
    walls = checked_walls(request.walls, sensors.positions, sensors.names, request.region, request.dimensions)
    return replace(request, medium=Walls.of(request.medium, walls, sensors.positions))


def _with_map(request: Request, medium: Refracting, recording: Recording) -> Request:
    is_image = bool(request.kinds_for("image"))
    if (sensors := recording.sensors) is None or (len(sensors.positions) > MOST_SENSORS and not is_image):
        raise ValueError(
            f"a fit through a SpeedMap needs traces of {SHORTEST_TRACE} samples or more, and to locate sources, "
            f"at most {MOST_SENSORS} sensors"
        )
    medium = medium.with_sensors(sensors.positions)
    request = replace(request, medium=medium, speeds=(medium.speed, medium.speed))
    if is_image:
        return request
    extent = medium.rays.extent.numpy()
    if request.region is None:
        return replace(request, region=extent)
    if ((request.region < extent[0]) | (request.region > extent[1]))[:, : request.dimensions].any():
        raise ValueError(
            f"the region reaches beyond {extent.tolist()}, in which the map and the sensors give travel times: "
            "extend the SpeedMap's box over it"
        )
    return request


def _from_traces(data: SensorData, request: Request, is_sorted: bool) -> tuple[Recording, Tensor | None]:
    """The same for whole traces, whose rows need not be built."""
    assert data.grid is not None
    positions, times, traces = (one.detach().to(request.device) for one in data.grid)
    names = data.names
    places = None
    if is_sorted:
        order = canonical_order(positions)
        positions = positions[order].double()
        times = times.double()
        traces = traces[order].double()
        names = [names[index] for index in order.tolist()]
        places = order.argsort()
    table = SensorData.from_traces(positions, times, traces)
    table.names = names
    return Recording(table, request.device, request.distributed, is_ordered=is_sorted), places
