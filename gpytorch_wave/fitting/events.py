"""Sounds that come and go, or move: list the events of the traces, and recover what each emitted."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from tqdm.auto import tqdm

from ..arrivals.answer import Reporter
from ..arrivals.deflation import is_line_of
from ..arrivals.paths import Paths
from ..events.catalogue import Catalogue, catalogue
from ..events.event import Event, Still
from ..events.listening import FEWEST_FRAMES, Listener, Reader, speed_of_the_loudest
from ..events.signals import emissions_of
from ..results.findings import Findings
from ..scene.background.lines import without_lines
from ..scene.domain import Domain
from ..scene.request import Request
from ..scene.sensors import Sensors
from ..scene.sources.signal import Signal
from ..scene.traces import Traces, powers
from .signals import Separation, findings_of

_FEWEST_SAMPLES = 2800  # twice that many frames of the smallest size


def listener_for(
    read: Reader, length: int, head: Traces, domain: Domain, request: Request, tick: Callable[[str], object]
) -> Listener | None:
    """None if the recording is too short for events, or if the speed is open and its `head` does not show it."""
    if length < _FEWEST_SAMPLES:
        return None
    rng = np.random.default_rng(request.seed)
    paths: Paths | None = Paths.of(head.positions.cpu().numpy(), domain)
    assert paths is not None
    if not domain.speed_known:
        tick("estimating the speed")
        paths = speed_of_the_loudest(head, paths, request.has_amplitudes, rng)
    if paths is None:
        return None
    listener = Listener(read, length, paths, request.has_amplitudes, rng, tick)
    return listener if listener.frames >= FEWEST_FRAMES * (2 if request.kinds else 1) else None


class Hearing:
    """The events of traces in memory. There are none if all that sounds is steady, or if nothing does."""

    @torch.no_grad()
    def __init__(self, traces: Traces, names: list[str], request: Request, bar: tqdm) -> None:
        self.traces = traces
        self.names = names
        self.request = request
        self.domain = Domain.of(traces, replace(request, delay=None))
        self.listener = listener_for(
            traces.span, traces.values.shape[1], traces, self.domain, request, bar.set_description_str
        )
        self.events: list[Event] = [] if self.listener is None else self.listener.events(needs_passing=True)

    @property
    def is_one_onset(self) -> bool:
        """Whether all that was heard is over within two frames, as the waves of initial conditions are."""
        if self.listener is None or not self.events:
            return False
        return max(one.last for one in self.events) - min(one.first for one in self.events) < self.listener.size

    @property
    def has_counted_one_at_most(self) -> bool:
        """Of the steady sources. Only at a compact array are those counted here, and several would be events."""
        return self.listener is not None and self.listener.is_compact and not self.events

    @torch.no_grad()
    def findings(self) -> Findings | None:
        """None if there are fewer events than sources that were asked for."""
        if self.listener is None or not self.events:
            return None
        request = self.request
        traces = self.traces
        reporter = Reporter(self.domain, traces.positions, self.names, Signal.kind)
        listed = catalogue(self.events, self.listener, reporter, request.wind == "auto", len(request.kinds) or None)
        if len(listed.events) < len(request.kinds):
            return None
        answers = listed.answers
        if request.kinds:
            answers = [replace(one, source=replace(one.source, kind=Signal.kind)) for one in answers]
        self.listener.tick("recovering the signals")
        lines = self.listener.lines
        steady = [one for one in listed.events if isinstance(one, Still) and one.is_steady]
        is_hum = [
            not any(is_line_of(one.arrivals, one.found.heard_gains(), lines, line, traces.step) for one in steady)
            for line in range(len(lines.frequencies))
        ]
        hum = lines.select(lines.frequencies.new_tensor(is_hum, dtype=torch.bool))
        residual = without_lines(traces, hum.frequencies)
        power = powers(residual)
        sensors = _sensors(listed, traces, self.domain)
        assert sensors.gains is not None
        emissions = emissions_of(listed.events, residual, sensors.gains.sign().cpu().numpy())
        notes = listed.notes + ([hum.describe()] if len(hum.frequencies) else [])
        separation = Separation(
            answers,
            emissions,
            residual,
            power,
            hum,
            listed.medium,
            sensors,
            listed.speed_stderr,
            listed.doubts,
            notes,
            are_events=True,
        )
        return findings_of(separation, traces, self.names, self.domain, request.delay or None)


def _sensors(listed: Catalogue, traces: Traces, domain: Domain) -> Sensors:
    """The gains and the clocks that most events show."""
    like = traces.positions
    found = listed.locations
    gains = np.median([one.sensor_gains() for one in found], axis=0) if found else np.ones(len(like))
    shifts = found[0].shifts(traces.step, like) if len(found) == 1 else None
    if listed.clocks is not None:
        shifts = torch.nn.functional.pad(like.new_tensor(-traces.step * listed.clocks)[:, None], (3, 0))
    return Sensors(like.new_tensor(np.where(gains == 0, 1, gains)), shifts, domain.response)
