"""From the data as given to the recording that a fit works on."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..data.sensor_data import SensorData
from ..data.stream import Samples, SensorStream
from ..results.doubts import Doubt
from ..scene.media import Refracting, Uniform, Walls
from ..scene.media.walls import checked_walls
from ..scene.recording import Recording
from ..scene.request import Request
from ..scene.residuals import is_white
from ..scene.sensors.band import band_passed
from ..scene.sensors.clipping import clipped
from ..scene.traces import SHORTEST_TRACE, Traces, canonical_order
from ..simulation.first_arrivals import MOST_SENSORS

MOST_SORTED = 1_000_000  # of more rows than this, only a sample's residuals are studied
_ANOTHER_SOUND = 0.01  # of a trace's power: a difference between two takes that is worth a word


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


def without_repeated_traces(data: Samples) -> Samples:
    """With only the first trace at a position that has several which hear different sounds, and a warning.

    Two microphones that were given one place are the usual cause. Takes that repeat at every sensor are left alone.
    """
    if not isinstance(data, SensorData) or data.grid is not None or len(data) > MOST_SORTED:
        return data
    counts = data.sensor_index.bincount()
    if counts.min() < SHORTEST_TRACE or counts.max() < 2 * counts.min():
        return data
    is_kept = torch.ones_like(data.values, dtype=torch.bool)
    warnings = []
    for sensor in (counts >= 2 * counts.min()).nonzero()[:, 0].tolist():
        rows = (data.sensor_index == sensor).nonzero()[:, 0]
        times, order = data.inputs[rows, 3].sort(stable=True)
        is_again = torch.nn.functional.pad(times.diff() == 0, (1, 0))
        if 2 * is_again.sum() < len(rows):
            continue
        values = data.values[rows[order]].double()
        gaps = values.diff()[is_again[1:]]
        if gaps.var() > _ANOTHER_SOUND * values.var() and not is_white(gaps - gaps.mean()):
            is_kept[rows[order[is_again]]] = False
            place = ", ".join(f"{x:.7g}" for x in data.positions[sensor].tolist())
            sentence = (
                f"The position ({place}) is repeated: the traces that were given it differ, so only the first was used."
            )
            warnings.append(Doubt("repeated_position", f"{sentence} If that one stood elsewhere, the fit is wrong."))
    if not warnings:
        return data
    kept = data._derive(is_kept.nonzero()[:, 0], data.values)
    kept.warnings += warnings
    return kept


def with_clipping(request: Request, recording: Recording) -> tuple[Request, list[Doubt]]:
    """The request that knows whether traces saturate, and a doubt if they do."""
    if not recording.has_traces or (traces := Traces.of(recording.table)) is None:
        return request, []
    counts = clipped(traces.values).sum(1)
    if not counts.any():
        return request, []
    sentence = (
        f"{int(counts.sum())} samples are clipped, at {int(counts.count_nonzero())} of the {len(counts)} sensors. "
        "Times of arrival hold, but waveforms and levels are too low there, and their bands do not allow for that."
    )
    return replace(request, is_clipped=True), [Doubt("clipped", sentence)]


def within_band(recording: Recording, request: Request) -> Recording:
    if request.band is None:
        return recording
    if not recording.has_traces or (traces := Traces.of(recording.table)) is None:
        raise ValueError("a band is cut from traces on one even time grid, in the memory of one process")
    passed = band_passed(traces.values, request.band, traces.step)
    is_table = recording.table.grid is not None and not traces.gaps
    return recording.with_values(passed.flatten() if is_table else traces.rows(passed, recording.table))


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
