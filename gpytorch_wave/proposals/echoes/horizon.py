"""The early part of a recording between walls. Later the images are too many to sum, and merge into a diffuse field."""

import math
from dataclasses import replace

import torch

from ...operators.rooms.images import Images
from ...scene.media import Walls
from ...scene.recording import Recording
from ...scene.traces import SHORTEST_TRACE
from .envelopes import Place

_MARGIN = 16  # periods that a pulse may last
_LEAD_IN = 8 * _MARGIN  # periods of silence before it, which fix the noise, the offsets and the hum


def early_span(walls: Walls, place: Place, positions: torch.Tensor, period: float, images: int) -> tuple[float, float]:
    """From a while before the first arrival until a typical sensor has heard this many images.

    Args:
        positions: The sensors, (q, 3).
        period: That of the sound, as a time.
    """
    ranges, _ = _ranges(walls, place, positions, walls.order_within(4 * images))
    ranges = ranges.sort(1).values
    first = place.delay + float(ranges.min()) / place.speed - _LEAD_IN * period
    if ranges.shape[1] <= images:
        return first, math.inf
    farthest = max(float(ranges[:, images].mean()), float(ranges[:, 0].max()))
    return first, place.delay + farthest / place.speed + _MARGIN * period


def affordable_order(walls: Walls, place: Place, positions: torch.Tensor, end: float, images: int) -> int | None:
    """The most reflections that give no more than this many images; None if no others are heard by the `end`."""
    order = walls.order_within(images)
    ranges, reflections = _ranges(walls, place, positions, order + 1)
    is_heard = ranges[:, reflections > order] < place.speed * (end - place.delay)
    return order if is_heard.any() else None


def within(recording: Recording, span: tuple[float, float]) -> Recording:
    """The rows in this span of time, if they are at hand and leave every sensor a trace."""
    if not recording.is_at_hand:
        return recording
    times = recording.table.inputs[:, 3]
    is_kept = (times >= span[0]) & (times <= span[1])
    if is_kept.all() or recording.sensor_sums(is_kept.double()).min() < SHORTEST_TRACE:
        return recording
    return replace(recording, data=recording.table.window(span[0], min(span[1], float(times.max()))))


def _ranges(walls: Walls, place: Place, positions: torch.Tensor, order: int) -> tuple[torch.Tensor, torch.Tensor]:
    """The range (q, K) of each image of up to `order` reflections, and its number of reflections."""
    table = walls.table(positions)
    images = Images.of(table, order)
    places = images.places(table.new_tensor(place.center), table[:, 3])
    return (positions[:, None] - places).norm(dim=-1), images.counts.sum(1)
