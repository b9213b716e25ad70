"""The events of a recording that stays on disk: their times and places, without their waves."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..arrivals.answer import Reporter
from ..data.long_sound import LongSound
from ..events.catalogue import catalogue
from ..results.doubts import NO_SOURCE, Doubt
from ..scene.domain import Domain
from ..scene.media import Wind
from ..scene.request import Request
from ..scene.sensors.band import band_passed
from ..scene.sources import Source
from ..scene.sources.signal import Signal
from ..scene.traces import Traces
from .events import listener_for

_HEAD = 2**22  # samples of all channels, in which a speed that is open is looked for


@dataclass(frozen=True)
class EventList:
    """As in `FitResult`."""

    sources: list[Source]
    speed: float
    speed_stderr: float
    sensor_delays: Tensor | None
    warnings: list[Doubt]
    notes: list[str]


@torch.no_grad()
def list_events(sound: LongSound, request: Request) -> EventList:
    """A block at a time, so that the memory does not grow with the recording."""
    unusable = {"named sources": request.kinds, "walls": request.walls, "a response": request.response is not None}
    unusable |= {
        "two dimensions": request.dimensions == 2,
        "SVGP": request.is_variational,
        "a checkpoint": request.checkpoint,
    }
    if given := [name for name, value in unusable.items() if value]:
        raise ValueError(
            f"a recording of this length is searched for events, which takes no {' or '.join(given)}; or give a window"
        )
    if len(sound.head.positions) < 3 or sound.head.grid is None:
        raise ValueError("events are located from three sensors or more, each at a position of its own")

    def read(first: int, count: int) -> Traces:
        traces = Traces.of(sound.span(first, count))
        if traces is None:
            raise ValueError(f"too many samples are missing from {sound.start + first * sound.step:g} on")
        values = traces.values if request.band is None else band_passed(traces.values, request.band, traces.step)
        return replace(traces, positions=traces.positions.to(request.device), values=values.to(request.device))

    head = read(0, min(_HEAD // len(sound.head.positions), sound.length))
    if isinstance(request.wind, tuple):
        if not request.speeds or request.speeds[0] < request.speeds[1]:
            raise ValueError("in a recording of this length, a given wind needs the speed too")
        request = replace(request, medium=Wind.of(request.wind, request.speeds[0], 3))
    duration = sound.step * (sound.length - 1)
    audible = head if head.values.any() else replace(head, values=head.values + 1)  # a recording may start in silence
    domain = replace(Domain.of(audible, replace(request, delay=None)), end=sound.start + duration, duration=duration)
    hidden = None if request.progress is None else not request.progress
    with tqdm(desc="preparing", bar_format="{desc} [{elapsed}]", disable=hidden) as bar:
        listener = listener_for(read, sound.length, head, domain, request, bar.set_description_str)
        if listener is None:
            raise ValueError(
                f"the first {head.step * head.values.shape[1]:.3g} of the recording do not show the speed: give it"
            )
        reporter = Reporter(domain, head.positions, sound.head.names, Signal.kind)
        listed = catalogue(listener.events(needs_passing=False), listener, reporter, request.wind == "auto")
    delays = None if listed.clocks is None else head.positions.new_tensor(sound.step * listed.clocks)
    doubts = [Doubt("reading", warning) for warning in sound.head.warnings] + listed.doubts
    sources = [answer.source for answer in listed.answers]
    if not sources:
        doubts.append(NO_SOURCE)
    return EventList(sources, listed.medium.speed, listed.speed_stderr, delays, doubts, listed.notes)
