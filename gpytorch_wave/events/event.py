"""One sound of a recording, measured, and when two such are the same."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..arrivals.location import Location
from ..arrivals.paths import SLOWNESS, Paths
from ..scene.sensors import typical_timing_error

_PAUSE = 8  # times its own duration, for which a source may fall silent and still be the same event


@dataclass(frozen=True)
class Event:
    """Times are in samples of the whole recording, as the array hears the sound on average.

    Attributes:
        first: When it starts.
        last: When it stops.
        strength: Its evidence in the short-time spectra, in nats. Zero if only its correlations show it.
    """

    first: float
    last: float
    strength: float

    def is_close_in_time(self, other: "Event") -> bool:
        return is_one_sound((self.first, self.last), (other.first, other.last))

    def joined(self, other: "Event") -> "Event | None":
        """The one event that it and a later one are, if they are one."""
        raise NotImplementedError

    def later(self, samples: int, clocks: np.ndarray) -> Self:
        """In the whole recording, if its block starts at that sample and was read earlier by these `clocks` (q,)."""
        return replace(self, first=self.first + samples, last=self.last + samples)


@dataclass(frozen=True)
class Still(Event):
    """An event at one place.

    Attributes:
        influences: As in `Correlation`.
        arrivals: When each sensor hears it, by its own clock, about zero, (q,).
        is_pulse: Whether it is one short arrival.
        is_steady: Whether it is part of the background against which the others were found.
    """

    found: Location
    influences: np.ndarray | None
    arrivals: np.ndarray
    is_pulse: bool = False
    is_steady: bool = False

    def is_at(self, other: "Still") -> bool:
        """Whether the arrival times of the two can hardly be told apart."""
        gap = np.std(self.arrivals - other.arrivals)
        is_sharp = self.is_pulse and other.is_pulse
        period = min(self.found.picks.period, other.found.picks.period)
        return bool(
            gap
            < min(
                period / 4 if is_sharp else max(period, typical_timing_error(self.found.crossing)),
                np.std(self.arrivals) / 5,
            )
        )

    def later(self, samples: int, clocks: np.ndarray) -> Self:
        return replace(super().later(samples, clocks), found=self.found.later(clocks), arrivals=self.arrivals + clocks)

    def joined(self, other: Event) -> Self | None:
        if not (isinstance(other, Still) and self.is_close_in_time(other) and self.is_at(other)):
            return None
        is_seen_twice = other.first < self.last
        if self.is_pulse and other.is_pulse and not is_seen_twice:
            return None
        best = self if self.strength >= other.strength else other
        span = {"first": min(self.first, other.first), "last": max(self.last, other.last)}
        return replace(best, **span, is_pulse=self.is_pulse and other.is_pulse)  # type: ignore[return-value, arg-type]


@dataclass(frozen=True)
class Moving(Event):
    """An event along a path, whose places are those of `paths`.

    Attributes:
        times: When the array hears the sound from each place, (K,).
        trials: The places, (K, 6).
        covariances: Theirs, (K, 3, 3).
        lateness: Each sensor's constant error of timing, (q,).
    """

    paths: Paths
    times: np.ndarray
    trials: np.ndarray
    covariances: np.ndarray
    lateness: np.ndarray

    @property
    def flights(self) -> np.ndarray:
        """The samples that the sound takes from each place to the array."""
        return self.paths.distances(self.trials).mean(1) * math.exp(self.trials[0, SLOWNESS])

    def later(self, samples: int, clocks: np.ndarray) -> Self:
        return replace(super().later(samples, clocks), times=self.times + samples, lateness=self.lateness + clocks)

    def joined(self, other: Event) -> Self | None:
        """One that goes on where this one ends, as across two blocks of a recording."""
        if not (isinstance(other, Moving) and other.times[0] < self.times[-1] < other.times[-1]):
            return None
        seam = (other.times[0] + self.times[-1]) / 2
        own, others = (self.paths.times(one.trials[np.abs(one.times - seam).argmin()]) for one in (self, other))
        if np.std(own - others) > 0.05 * math.exp(self.trials[0, SLOWNESS]):
            return None
        names = ("times", "trials", "covariances")
        parts = {
            name: np.concatenate([getattr(self, name)[self.times < seam], getattr(other, name)[other.times > seam]])
            for name in names
        }
        return replace(self, last=other.last, strength=self.strength + other.strength, **parts)  # type: ignore[arg-type]


def is_one_sound(first: tuple[float, float], second: tuple[float, float]) -> bool:
    """Whether the pause between two spans at one place is short beside them."""
    pause = max(first[0], second[0]) - min(first[1], second[1])
    return pause < _PAUSE * max(first[1] - first[0], second[1] - second[0])


def merged(events: list[Event]) -> list[Event]:
    """In order of their starts, with each that goes on from an earlier one joined to it."""
    kept: list[Event] = []
    for event in sorted(events, key=lambda one: one.first):
        for index in reversed(range(len(kept))):
            if (both := kept[index].joined(event)) is not None:
                kept[index] = both
                break
        else:
            kept.append(event)
    return kept if len(kept) == len(events) else merged(kept)
