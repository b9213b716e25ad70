"""Several steady sources at once: find one, take it out of the traces, and search what is left."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from ..scene.background.lines import Lines
from ..scene.traces import powers
from .echo_test import own_share
from .emission import Emission
from .errors import spread
from .location import Location, locate, locate_near
from .paths import SLOWNESS, Paths
from .separation import separated
from .steady import cross_correlate, first_alignment, tone_picks
from .steering import steered_times

_SIGNIFICANT = 6.0  # standard deviations beyond the bias, at the typical sensor; aligning pure noise reaches five
_ECHO = 0.35  # the correlation with an earlier source from which a signal counts as its echo
_OWN = 0.5  # the share of its coherent power that must be no filtered copy of the earlier sources
_COMPACT = 8  # periods across the array, below which its sensors share much of a diffuse field
_SWEEPS = 2
_LONGEST_LAG = 2**14


@dataclass(frozen=True)
class SteadySource:
    """One source. `influences` are as in `Correlation`."""

    found: Location
    emission: Emission
    influences: np.ndarray | None = None

    def repeats(self, other: "SteadySource") -> bool:
        """Whether it is an echo of the other, or what the model leaves of that one."""
        is_there = other.found.is_at(self.found.paths.times(self.found.best.trial))
        return bool(is_there) or self.emission.likeness(other.emission) > _ECHO


@dataclass
class Deflation:
    """The search. It changes `residual` in place.

    Attributes:
        residual: The traces less the sources and echoes found so far, (q, N).
        amplitudes: Whether the sensors' gains are nominally equal.
        faintest: The power, summed over the sensors, below which a source is not looked for.
        is_wanted: A further test against echoes. A search without a count ends at the first source that fails it.
        echoes: How many strong echoes were taken out too.
        crosstalk: What all channels share at the same instant. It was taken out too.
        places: If the array is compact for the sound, its sensors' positions in samples of travel.
    """

    residual: Tensor
    paths: Paths
    amplitudes: bool
    rng: np.random.Generator
    tick: Callable[[str], object] = lambda _: None
    sources: list[SteadySource] = field(default_factory=list)
    faintest: float = 0.0
    is_wanted: "Criterion" = lambda *_: True
    echoes: int = 0
    crosstalk: list[SteadySource] = field(default_factory=list)
    places: np.ndarray | None = None

    def find_broadband(self, count: int | None) -> None:
        """Add sources until there are `count`, or by default for as long as they stand out."""
        while len(self.sources) != count and (not self.faintest or powers(self.residual).sum() > self.faintest):
            self.tick(f"listening for source {len(self.sources)}")
            source = self._next(insist=count is not None)
            if source is None or (self.sources and count is None and not source.found.is_valid):
                break
            if source.emission.power < self.faintest:
                break
            if source.found.is_crosstalk and not self.crosstalk:
                source.emission.add_to(self.residual, -1)
                self.crosstalk.append(source)
                self._disentangle()
                continue
            is_echo = any(source.repeats(other) for other in self.sources)
            is_echo = is_echo or (count is None and not (self.is_wanted(self, source) and self._is_its_own(source)))
            if is_echo and (count is None or self.echoes == 3):
                break
            if (self.sources or self.crosstalk) and not self._stands_out(source):
                break
            source.emission.add_to(self.residual, -1)
            if is_echo:
                self.echoes += 1
            else:
                self.sources.append(source)
                self._disentangle()
        if self.crosstalk and len(self.sources) < (count or 0):  # a source that was asked for may be that one
            self.sources.append(self.crosstalk.pop())

    def near(self, times: np.ndarray, trial: np.ndarray, reach: int) -> SteadySource | None:
        """The source whose arrivals are about at `times`, from the place `trial`, if one stands out there.

        Peaks within twice the `reach`, in samples, come first: a louder one farther off is most likely an echo. All
        others count if some sensor has none that fits, as where channels are exchanged.
        """
        gains = self.paths.gains(trial)
        close = self._heard(0, times, gains, min(reach, self._reach), [trial], rounds=2)
        if (
            close is not None
            and close.found.best.used.all()
            and close.found.timing_error < close.found.picks.period / 4
        ):
            return close
        wide = self._heard(0, times, gains, self._reach, [trial], rounds=2)
        return wide if close is None or (wide is not None and wide.found.is_valid) else close

    def find_tones(
        self, lines: Lines, rest: Tensor, step: float, count: int | None, known: list[Location | None]
    ) -> None:
        """A source for each line, loudest first, but for the lines that an earlier source explains.

        `known` has each line's place where that has been found already. Beside a broadband source, a line that fits
        no place is most likely that source's, distorted by a room.
        """
        is_beside = bool(self.sources)
        for line in lines.amplitudes.abs().square().sum(0).argsort(descending=True).tolist():
            if len(self.sources) == count or any(owns(one, lines, line, step) for one in self.sources):
                continue
            self.tick(f"placing tone {len(self.sources)}")
            picks = tone_picks(lines, line, rest, step)
            if picks.heard.sum() >= 3:
                paths = self.paths_for(len(self.sources))
                found = known[line]
                if found is None or found.paths is not paths:
                    found = locate(paths, picks, self.amplitudes, self.rng)
                if not (is_beside and (found.is_chance or not found.is_valid)):
                    self.sources.append(SteadySource(found, self._emission(found)))
                    self.sources[-1].emission.add_to(self.residual, -1)
                    self._disentangle()

    def _next(self, insist: bool) -> SteadySource | None:
        """The strongest source that is left. If the quick way finds none that is sound and new, try the slower one."""
        index = len(self.sources)
        taken = [source.found for source in self.sources]
        times, gains = first_alignment(self.residual, self._reach)
        source = self._heard(index, times, gains, self._reach, [], rounds=2)
        if source is None:
            if not insist:
                return None
        elif self.places is None and source.found.crossing < _COMPACT * source.found.picks.period:
            self.places = source.found.crossing * source.found.paths.sensors
            self.paths = self.paths.compact()
        elif source.found.is_valid and not (insist and any(map(source.repeats, self.sources))):
            return source
        times = steered_times(self.residual, self.paths_for(index), self._reach, taken, self.rng, self.places)
        gains = np.abs(gains) * (taken[0].signs if taken else 1)
        return self._heard(index, times, gains, self._reach, [], rounds=2) or source

    def _is_its_own(self, source: SteadySource) -> bool:
        """Whether most of it is no filtered copy of the earlier sources, once those are free of its own leakage."""
        if not (earlier := [one.emission for one in self.sources + self.crosstalk]):
            return True
        left = self.residual.clone()
        source.emission.add_to(left, -1)
        known = [one.typically_heard(left.shape[1]) for one in separated(left, [*earlier, source.emission])[:-1]]
        return (
            not known or own_share(self.residual, torch.stack(known), source.found.aligned, source.found.signs) > _OWN
        )

    def _stands_out(self, source: SteadySource) -> bool:
        """Whether it is more than the mark of the earlier sources.

        Their estimates take a share of each sensor's noise, which leaves the residuals correlated at their lags.
        With a draw of their errors put back, the noise is independent again.
        """
        traces = self.residual.clone()
        rng = self.rng.spawn(1)[0]
        for other in self.sources + self.crosstalk:
            other.emission.drawn_error(rng).add_to(traces, 1)
        found = source.found
        correlation = cross_correlate(traces, found.aligned, found.gains, math.ceil(found.picks.period), self.places)
        return correlation is not None and bool(np.median(correlation.scores[:, 0]) - correlation.bias >= _SIGNIFICANT)

    @property
    def _reach(self) -> int:
        """The largest lag between two sensors."""
        crossing = math.exp(self.paths_for(len(self.sources)).bounds[1, SLOWNESS])
        return int(min(1.05 * crossing + 12, self.residual.shape[1] // 2, _LONGEST_LAG))

    def paths_for(self, index: int) -> Paths:
        """The first source sets the speed."""
        if index == 0 or self.paths.bounds[0, SLOWNESS] == self.paths.bounds[1, SLOWNESS]:
            return self.paths
        first = self.sources[0].found
        error = float(np.linalg.norm(spread(first, first.best, self.sources[0].influences).root[SLOWNESS]))
        return self.paths.at_slowness(first.best.trial[SLOWNESS], error)

    def _heard(
        self, index: int, times: np.ndarray, gains: np.ndarray, reach: int, known: list[np.ndarray], rounds: int
    ) -> SteadySource | None:
        """Measure the arrivals against the stack that `times` give, locate, and stack again."""
        is_settled = False
        for _ in range(rounds):
            correlation = cross_correlate(self.residual, times, gains, reach, self.places)
            if (
                correlation is None
                or correlation.picks.heard.sum() < 3
                or np.median(correlation.scores[:, 0]) < max(_SIGNIFICANT - 1.5, correlation.bias + _SIGNIFICANT / 2)
            ):
                return None
            picks = correlation.picks
            influences = correlation.influences
            if index:  # the first source has shown which channels are inverted
                is_upright = picks.gains * self.sources[0].found.signs[:, None] > 0
                picks = replace(picks, costs=np.where(is_upright, picks.costs, picks.costs + 30))
            if is_settled and not picks.repeats:
                found = locate_near(self.paths_for(index), picks, self.amplitudes, known)
            else:
                found = locate(self.paths_for(index), picks, self.amplitudes, self.rng, known)
            is_settled = (
                found.is_valid and found.is_checked and not (found.rivals or found.swaps or found.misfits.any())
            )
            scores = found.picks.column(correlation.scores, found.best.columns) - correlation.bias
            moves = found.aligned - times
            times = found.aligned
            gains = found.gains
            known = [found.best.trial]
            reach = min(reach, int(np.ptp(times)) + 32)
            if np.ptp(moves) < found.picks.period / 16:
                break
        return SteadySource(found, self._emission(found), influences) if np.median(scores) >= _SIGNIFICANT else None

    def _emission(self, found: Location) -> Emission:
        return Emission.of(self.residual, found.aligned, found.heard_gains())

    def _disentangle(self) -> None:
        for sweep in range(1 + _SWEEPS if len(self.sources + self.crosstalk) > 1 else 0):
            if sweep:
                self._sweep()
            olds = self.sources + self.crosstalk
            estimates = separated(self.residual, [source.emission for source in olds])
            for old, new in zip(olds, estimates, strict=True):
                old.emission.add_to(self.residual, 1)
                new.add_to(self.residual, -1)
            renewed = [replace(old, emission=new) for old, new in zip(olds, estimates, strict=True)]
            self.sources, self.crosstalk = renewed[: len(self.sources)], renewed[len(self.sources) :]

    def _sweep(self) -> None:
        """Measure each source again with the others out of its way."""
        for index, old in enumerate(self.sources):
            if old.influences is None:  # a tone's phases were measured at its own frequency
                continue
            self.tick(f"separating source {index}")
            old.emission.add_to(self.residual, 1)
            aligned = old.found.aligned
            known = [old.found.best.trial]
            new = self._heard(index, aligned, old.found.gains, int(np.ptp(aligned)) + 32, known, rounds=1)
            self.sources[index] = new or old
            self.sources[index].emission.add_to(self.residual, -1)


Criterion = Callable[[Deflation, SteadySource], bool]


def owns(source: SteadySource, lines: Lines, line: int, step: float) -> bool:
    return is_line_of(source.found.aligned, source.emission.gains[:, 0], lines, line, step)


def is_line_of(times: np.ndarray, gains: np.ndarray, lines: Lines, line: int, step: float) -> bool:
    """Whether a line has the phases and amplitudes that a source with these arrival times and gains would give it."""
    amplitudes = lines.amplitudes[:, line].cpu().numpy()
    steering = gains * np.exp(-2j * np.pi * step * float(lines.frequencies[line]) * times)
    return bool(abs(np.vdot(steering, amplitudes)) > 0.9 * np.linalg.norm(steering) * np.linalg.norm(amplitudes))
