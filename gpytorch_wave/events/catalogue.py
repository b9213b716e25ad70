"""The events of a whole recording in the data's own units, once they have calibrated the sensors together."""

import math
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline

from ..arrivals.answer import Answer, Place, Reporter, wiring
from ..arrivals.location import Location
from ..arrivals.paths import SLOWNESS
from ..results import ambiguity, diagnostics
from ..results.doubts import Doubt
from ..scene.media import Medium
from ..scene.motion import SourcePath
from ..scene.sources import Source
from ..scene.sources.pulse import Pulse
from ..scene.sources.signal import Signal
from .calibration import Calibration, calibration
from .event import Event, Moving, Still, merged
from .listening import Listener

_MOST_ALIKE = 3  # doubts of one code that are spelt out


@dataclass(frozen=True)
class Catalogue:
    """What is known of each event, in order of time. Those that sound together are in order of their evidence.

    Attributes:
        medium: With the speed and the wind.
        clocks: How late each sensor is in the middle of the recording, in samples; None unless the events show that.
    """

    events: list[Event]
    answers: list[Answer]
    medium: Medium
    speed_stderr: float
    clocks: np.ndarray | None
    doubts: list[Doubt]
    notes: list[str]

    @property
    def locations(self) -> list[Location]:
        return [one.found for one in self.events if isinstance(one, Still)]


def catalogue(
    events: list[Event], listener: Listener, reporter: Reporter, is_wind_free: bool, most: int | None = None
) -> Catalogue:
    """Of the `most` strongest, or of all. The `reporter` has the domain as the user gave it."""
    listener.tick("calibrating the sensors")
    domain = reporter.domain
    paths = listener.paths
    still = sorted((one for one in events if isinstance(one, Still)), key=lambda one: -one.strength)
    notes = []
    shared = None
    if still:
        whens = [_when(one, listener) for one in still]
        shared = calibration([one.found for one in still], whens, not domain.speed_known, is_wind_free)
    if shared is not None:
        paths = shared.paths
        events = [_corrected(one, shared, listener) for one in events]
        notes += shared.notes(is_wind_free)
    events = merged(events)
    if most is not None and len(events) > most:
        notes.append(f"{len(events) - most} further event(s) were heard, beside the {most} that were asked for.")
        events = sorted(events, key=lambda one: -one.strength)[:most]
    events = _in_order(events)
    speed = (
        domain.speeds[0] if domain.speed_known else domain.size / (math.exp(paths.bounds[0, SLOWNESS]) * domain.step)
    )
    answers = [_answer(one, index, reporter, speed) for index, one in enumerate(events)]
    doubts = _abridged([doubt for answer in answers for doubt in answer.doubts])
    doubts += wiring([one.found for one in events if isinstance(one, Still)], reporter.names)
    if listener.has_crosstalk:
        doubts.append(diagnostics.CROSSTALK)
    if listener.unplaced:
        times = [domain.units.time.in_si(f"{time:.6g}") for time in listener.unplaced[:_MOST_ALIKE]]
        more = ", ..." if len(listener.unplaced) > _MOST_ALIKE else ""
        notes.append(
            f"{len(listener.unplaced)} further sound(s) could not be placed; heard at {', '.join(times)}{more}."
        )
    if len(answers) <= _MOST_ALIKE:
        notes += [note for answer in answers for note in answer.notes]
    clocks = shared.clocks if shared is not None and shared.clocks.any() else None
    medium = replace(paths.domain.medium, speed=speed)
    return Catalogue(events, answers, medium, speed * paths.slowness_error, clocks, doubts, notes)


def _when(event: Event, listener: Listener) -> float:
    return (event.first + event.last) / listener.length - 1


def _corrected(event: Event, shared: Calibration, listener: Listener) -> Event:
    if not isinstance(event, Still):
        return event
    return replace(event, found=shared.applied(event.found, _when(event, listener)))


def _in_order(events: list[Event]) -> list[Event]:
    keys = []
    start = end = -math.inf
    for event in (events := sorted(events, key=lambda one: one.first)):
        start = event.first if event.first > end else start
        end = max(end, event.last)
        keys.append((start, -event.strength))
    return [events[index] for index in sorted(range(len(events)), key=keys.__getitem__)]


def _answer(event: Event, index: int, reporter: Reporter, speed: float) -> Answer:
    domain = reporter.domain
    if isinstance(event, Moving):
        return _along_its_path(event, reporter, speed)
    assert isinstance(event, Still)
    found = event.found
    answer = replace(reporter, kind=Pulse.kind if event.is_pulse else Signal.kind).answer(
        found, index, event.influences
    )
    flight = found.crossing * float(found.paths.distances(found.best.trial).mean())
    span = domain.start + domain.step * (event.first - flight), domain.start + domain.step * (event.last - flight)
    return replace(answer, source=replace(answer.source, span=span))


def _along_its_path(event: Moving, reporter: Reporter, speed: float) -> Answer:
    domain = reporter.domain
    tensor = reporter.positions.new_tensor
    sensors = reporter.positions.cpu().numpy()
    flights = event.flights
    emitted = (
        domain.start
        + domain.step * np.maximum.accumulate(event.times - flights)
        + 1e-6 * domain.step * np.arange(len(flights))
    )
    times = np.linspace(emitted[0], emitted[-1], len(emitted))
    mean = domain.middle + domain.size * CubicSpline(emitted, event.trials[:, :3])(times)
    covariances = domain.size**2 * event.covariances[np.abs(emitted - times[:, None]).argmin(1)]
    doubts = []
    if (mirror := ambiguity.flat_array(sensors, mean, domain)) is not None:
        covariances = covariances + 1.1 * mirror.spread
        doubts.append(
            mirror.doubt.reworded(
                "The sensors lie in a plane, so the path's mirror image fits as well. Its band reaches that."
            )
        )
    stddev = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
    middle = len(times) // 2
    span = tuple(
        domain.start + domain.step * (end - np.interp(end, event.times, flights)) for end in (event.first, event.last)
    )
    path = SourcePath(tensor(times), tensor(mean), tensor(stddev))
    source = Source(Signal.kind, tensor(mean[middle]), 0.0, tensor(stddev[middle]), span=span, path=path)
    source = source._seen_from(tensor(sensors.mean(0)), tensor(covariances[middle]))
    covariance = np.pad(covariances[middle], (2, 0))
    doubts += diagnostics.loose_place("a moving source", mean[middle], covariance, domain, 0.0, mirror is not None)

    def place(center: np.ndarray) -> Place:
        ranges = (np.linalg.norm(sensors - one, axis=1).mean() for one in (mean[middle], center))
        return Place(center, speed, domain.start + (next(ranges) - next(ranges)) / speed)

    sizes, axes = np.linalg.eigh(domain.size**2 * event.covariances[middle])
    others = [place(mean[middle] + side * move) for move in (axes * np.sqrt(sizes.clip(0))).T for side in (1, -1)]
    return Answer(place(mean[middle]), source, covariance, others, doubts=doubts)


def _abridged(doubts: list[Doubt]) -> list[Doubt]:
    seen: Counter[str] = Counter()
    totals = Counter(doubt.code for doubt in dict.fromkeys(doubts))
    kept = []
    for doubt in dict.fromkeys(doubts):
        seen[doubt.code] += 1
        more = totals[doubt.code] - _MOST_ALIKE
        if seen[doubt.code] == _MOST_ALIKE and more > 0:
            kept.append(doubt.reworded(f"{doubt} So it is for {more} more source(s); see their standard errors."))
        elif seen[doubt.code] <= _MOST_ALIKE:
            kept.append(doubt)
    return kept
