"""Several steady sources at once: find one, take it out of the traces, and listen again."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from torch import Tensor

from ..scene.background import Lines
from .emission import Emission
from .errors import spread
from .location import Location, locate
from .paths import SLOWNESS, Paths
from .separation import separated
from .steady import first_alignment, listen, tone_picks
from .steering import steered_times

MOST_SOURCES = 5
_SIGNIFICANT = 6.0  # standard deviations beyond the bias, at the typical sensor; aligning pure noise reaches five
_ECHO = 0.35  # the correlation with an earlier source from which a signal counts as its echo
_COMPACT = 8  # periods across the array, below which its sensors share much of a diffuse field
_SWEEPS = 2
_LONGEST_LAG = 2**14


@dataclass(frozen=True)
class Voice:
    """One source. `pulls` are as in `Hearing`."""

    found: Location
    emission: Emission
    pulls: np.ndarray | None = None

    def repeats(self, other: "Voice") -> bool:
        """Whether it is an echo of the other, or what the model leaves of that one."""
        is_there = other.found.is_at(self.found.paths.times(self.found.best.trial))
        return bool(is_there) or self.emission.likeness(other.emission) > _ECHO


@dataclass
class Chorus:
    """The search. It changes `residual` in place.

    Attributes:
        residual: The traces less the voices and echoes found so far, (q, N).
        amplitudes: Whether the sensors' gains are nominally equal.
        echoes: How many strong echoes were taken out too.
        places: If the array is compact for the sound, its sensors' positions in samples of travel.
    """

    residual: Tensor
    paths: Paths
    amplitudes: bool
    rng: np.random.Generator
    tick: Callable[[str], object]
    voices: list[Voice] = field(default_factory=list)
    echoes: int = 0
    places: np.ndarray | None = None

    def find_broadband(self, count: int | None) -> None:
        """Add sources until there are `count`, or by default for as long as they stand out."""
        while len(self.voices) < (count or MOST_SOURCES):
            self.tick(f"listening for source {len(self.voices)}")
            voice = self._next(insist=count is not None)
            if voice is None or (self.voices and count is None and not voice.found.is_sound):
                break
            is_echo = any(voice.repeats(other) for other in self.voices)
            if is_echo and (count is None or self.echoes == 3):
                break
            if self.voices and not self._stands_out(voice):
                break
            voice.emission.add_to(self.residual, -1)
            if is_echo:
                self.echoes += 1
            else:
                self.voices.append(voice)
                self._disentangle()

    def find_tones(self, lines: Lines, rest: Tensor, step: float, count: int | None) -> None:
        """A source for each line, loudest first, but for the lines that an earlier source explains.

        Beside a broadband source, a line that fits no place is most likely that source's, distorted by a room.
        """
        is_beside = bool(self.voices)
        for line in lines.amplitudes.abs().square().sum(0).argsort(descending=True).tolist():
            if len(self.voices) == (count or MOST_SOURCES) or any(owns(one, lines, line, step) for one in self.voices):
                continue
            self.tick(f"placing tone {len(self.voices)}")
            picks = tone_picks(lines, line, rest, step)
            if picks.heard.sum() >= 3:
                found = locate(self._paths_for(len(self.voices)), picks, self.amplitudes, self.rng)
                if not (is_beside and (found.is_chance or not found.is_sound)):
                    self.voices.append(Voice(found, self._emission(found)))
                    self.voices[-1].emission.add_to(self.residual, -1)
                    self._disentangle()

    def _next(self, insist: bool) -> Voice | None:
        """The strongest source that is left. If the quick way finds none that is sound and new, try the slower one."""
        index, taken = len(self.voices), [voice.found for voice in self.voices]
        times, gains = first_alignment(self.residual, self._reach)
        voice = self._heard(index, times, gains, self._reach, [], rounds=2)
        if voice is None:
            if not insist:
                return None
        elif self.places is None and voice.found.crossing < _COMPACT * voice.found.picks.period:
            self.places = voice.found.crossing * voice.found.paths.sensors
        elif voice.found.is_sound and not (insist and any(map(voice.repeats, self.voices))):
            return voice
        times = steered_times(self.residual, self._paths_for(index), self._reach, taken, self.rng, self.places)
        gains = np.abs(gains) * (taken[0].signs if taken else 1)
        return self._heard(index, times, gains, self._reach, [], rounds=2) or voice

    def _stands_out(self, voice: Voice) -> bool:
        """Whether it is more than the mark of the earlier sources.

        Their estimates take a share of each sensor's noise, which leaves the residuals correlated at their lags.
        With a draw of their errors put back, the noise is independent again.
        """
        traces, rng = self.residual.clone(), self.rng.spawn(1)[0]
        for other in self.voices:
            other.emission.drawn_error(rng).add_to(traces, 1)
        found = voice.found
        hearing = listen(traces, found.aligned, found.gains, math.ceil(found.picks.period), self.places)
        return hearing is not None and bool(np.median(hearing.scores[:, 0]) - hearing.bias >= _SIGNIFICANT)

    @property
    def _reach(self) -> int:
        """The largest lag between two sensors."""
        crossing = math.exp(self._paths_for(len(self.voices)).bounds[1, SLOWNESS])
        return int(min(1.05 * crossing + 12, self.residual.shape[1] // 2, _LONGEST_LAG))

    def _paths_for(self, index: int) -> Paths:
        """The first source sets the speed."""
        if index == 0 or self.paths.bounds[0, SLOWNESS] == self.paths.bounds[1, SLOWNESS]:
            return self.paths
        first = self.voices[0].found
        error = float(np.linalg.norm(spread(first, first.best, self.voices[0].pulls).root[SLOWNESS]))
        return self.paths.at_slowness(first.best.trial[SLOWNESS], error)

    def _heard(
        self, index: int, times: np.ndarray, gains: np.ndarray, reach: int, known: list[np.ndarray], rounds: int
    ) -> Voice | None:
        """Measure the arrivals against the stack that `times` give, locate, and stack again."""
        for _ in range(rounds):
            hearing = listen(self.residual, times, gains, reach, self.places)
            if hearing is None or hearing.picks.heard.sum() < 3 or np.median(hearing.scores[:, 0]) < _SIGNIFICANT - 1.5:
                return None
            picks, pulls = hearing.picks, hearing.pulls
            if index:  # the first source has shown which channels are inverted
                is_upright = picks.gains * self.voices[0].found.signs[:, None] > 0
                picks = replace(picks, costs=np.where(is_upright, picks.costs, picks.costs + 30))
            found = locate(self._paths_for(index), picks, self.amplitudes, self.rng, known)
            scores = found.picks.column(hearing.scores, found.best.columns) - hearing.bias
            moves = found.aligned - times
            times, gains, known = found.aligned, found.gains, [found.best.trial]
            reach = min(reach, int(np.ptp(times)) + 32)
            if np.ptp(moves) < found.picks.period / 16:
                break
        return Voice(found, self._emission(found), pulls) if np.median(scores) >= _SIGNIFICANT else None

    def _emission(self, found: Location) -> Emission:
        gains = found.sensor_gains() / found.paths.distances(found.best.trial)
        return Emission.of(self.residual, found.aligned, gains * found.picks.heard)

    def _disentangle(self) -> None:
        for sweep in range(1 + _SWEEPS if len(self.voices) > 1 else 0):
            if sweep:
                self._sweep()
            olds = [voice.emission for voice in self.voices]
            for index, new in enumerate(separated(self.residual, olds)):
                olds[index].add_to(self.residual, 1)
                new.add_to(self.residual, -1)
                self.voices[index] = replace(self.voices[index], emission=new)

    def _sweep(self) -> None:
        """Measure each source again with the others out of its way."""
        for index, old in enumerate(self.voices):
            if old.pulls is None:  # a tone's phases were measured at its own frequency
                continue
            self.tick(f"separating source {index}")
            old.emission.add_to(self.residual, 1)
            aligned, known = old.found.aligned, [old.found.best.trial]
            new = self._heard(index, aligned, old.found.gains, int(np.ptp(aligned)) + 32, known, rounds=1)
            self.voices[index] = new or old
            self.voices[index].emission.add_to(self.residual, -1)


def owns(voice: Voice, lines: Lines, line: int, step: float) -> bool:
    """Whether a line has the phases and amplitudes across the sensors that this source would give it."""
    amplitudes, emission = lines.amplitudes[:, line].cpu().numpy(), voice.emission
    steering = emission.gains * np.exp(2j * np.pi * float(lines.frequencies[line]) * step * emission.leads)
    return bool(abs(np.vdot(steering, amplitudes)) > 0.9 * np.linalg.norm(steering) * np.linalg.norm(amplitudes))
