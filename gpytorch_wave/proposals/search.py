"""The global search: add one source at a time, and try other routes until the result holds up."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np
import torch

from ..refinement.calibration import settle
from ..refinement.effects import Candidate, best_of, finished, with_clocks, with_sensor_effects
from ..refinement.judge import evidence_for_sources, price_of_source
from ..refinement.reverberation import pulse_width
from ..refinement.sensor_errors import sensor_errors
from ..scene.domain import Domain
from ..scene.recording import Recording
from ..scene.request import MOST_SOURCES
from ..scene.residuals import is_suspect, redundancy, wave_energy
from ..scene.scene import Scene
from ..scene.sources import KINDS, Component
from ..scene.sources.component import component_type
from ..scene.traces import TraceGrid
from .lines import lines_of_the_residual, may_be_waves
from .scan import scan

_PLACES = 4  # trials of each kind that a scan hands over
_ROUTES = 4
_MANY_ROWS = 6000  # from which half of the routes are dropped
_PATCH = 1 / MOST_SOURCES  # of the unexplained waves: as much as each of the most sources would explain
_LEFT_BY_CLOCKS = 0.2  # of the unexplained waves: the most that errors of the clocks may leave
_MOST_EFFECTS = 4  # the lines, the polarities or the gains, and two rounds of the clocks


class Search:
    """Searches a small recording in canonical order.

    Attributes:
        empty: The scene without sources, with the sensors and the background that the search starts from.
        domain: As the search has left it: it may have freed the gains, or found reverberation.
        finished: Every complete scene that a route ended on.
    """

    def __init__(
        self, recording: Recording, empty: Scene, domain: Domain, rng: np.random.Generator, tick: Callable[[], object]
    ) -> None:
        self.recording = recording
        self.domain = domain
        self.rng = rng
        self.tick = tick
        self.grid = TraceGrid.of(recording.table)
        self.price = price_of_source(recording.count)
        self.finished: list[Scene] = []
        self.empty = replace(empty, score=recording.score(empty))

    def find(self, kinds: tuple[str, ...], may_reverberate: bool) -> Scene:
        """The best scene with these sources, in this order."""
        self._follow_routes(kinds, self.routes)
        best = max(self.finished, key=_score)
        return self._in_order(self._with_reverberation(best, kinds) if may_reverberate else best, kinds)

    def find_any(self, most: int, may_reverberate: bool) -> Scene:
        """The best scene with up to `most` sources of any kinds, each paying its price."""
        given = self.domain
        candidates = [self._grown(self.empty, most)]
        first = candidates[0].scene
        if self.routes > 1 and redundancy(self.recording, first) > 1 and not self._is_within_the_mediums_error(first):
            self.domain = given
            candidates.append(self._grown(self._balanced(), most))
        best, self.domain = best_of(self.recording, candidates)
        self.finished += [candidate.scene for candidate in candidates]
        kinds = tuple(source.kind for source in best.sources)
        best = self._with_reverberation(best, kinds) if kinds and may_reverberate else best
        return self._in_order(best, tuple(sorted(kinds)))

    def extensions(self, base: Scene, kinds: list[str], free_medium: bool, needed: float | None = None) -> list[Scene]:
        """`base` with one more source in its most promising places, briefly polished, best first.

        The speed and the delay are searched too if `free_medium`. There are none if no trial reaches the score that
        is `needed`.
        """
        self.tick()
        residual = self.recording.residual(base)
        base = base.with_background(noise=max(float(residual.square().mean().sqrt()) * 0.7, 1e-3 * self.domain.rms))
        trials = scan(self.grid, residual, base, self.domain, kinds, _PLACES, self.rng, free_medium)
        if needed is not None and max(map(self._safe_score, trials)) < needed:
            return []
        # The scan's best of each kind, and the likeliest of the rest, are worth a polish.
        leaders = list({trial.sources[-1].kind: trial for trial in reversed(trials)}.values())
        rest = [trial for trial in trials if not any(trial is leader for leader in leaders)]
        rest.sort(key=self._safe_score, reverse=True)
        return sorted((self._settled(trial, 8) for trial in leaders + rest[:2]), key=_score, reverse=True)

    @property
    def routes(self) -> int:
        """The most first sources to build a scene on."""
        return _ROUTES if self.recording.count < _MANY_ROWS else _ROUTES // 2

    def _in_order(self, scene: Scene, kinds: tuple[str, ...]) -> Scene:
        """The sources in the order of `kinds`."""
        parts = self._sorted(scene.sources)
        ordered = [parts.pop(next(k for k, part in enumerate(parts) if part.kind == kind)) for kind in kinds]
        return replace(scene, sources=tuple(ordered))

    def _sorted(self, sources: tuple[Component, ...]) -> list[Component]:
        """The order among sources of one kind."""
        return sorted(sources, key=lambda part: part.center)

    def _balanced(self) -> Scene:
        """The empty scene with each trace's own size as its noise.

        A sensor beside a source can hold most of the power, and would otherwise draw a first source to itself.
        """
        if not self.recording.has_traces:
            return self.empty
        sizes = (
            self.recording.sensor_sums(self.recording.residual(self.empty).square()) / self.recording.counts
        ).sqrt()
        levels = (sizes / sizes.median().clamp_min(1e-300)).clamp_min(1)
        balanced = self.empty.with_background(levels=levels)
        return replace(balanced, score=self.recording.score(balanced))

    def _unbalanced(self, scene: Scene) -> Scene:
        """With the noise levels that all routes are compared under."""
        if scene.background.levels is self.empty.background.levels or scene.background.weights is not None:
            return scene
        return self._settled(scene.with_background(levels=self.empty.background.levels))

    def _with_reverberation(self, dry: Scene, kinds: tuple[str, ...]) -> Scene:
        """If `dry` leaves bursts of waves unexplained, search again with reverberation in the noise."""
        if (width := pulse_width(self.recording, dry)) is None:
            return dry
        self.domain = replace(self.domain, pulse_width=width)
        self.finished = [self._settled(self._settled(dry))]
        self._follow_routes(kinds, 2 if self.routes > 1 else 0)
        return max(self.finished, key=_score)

    def _follow_routes(self, kinds: tuple[str, ...], count: int) -> None:
        """Each scan starts two routes: from its best first source, and from its best other one."""
        firsts: list[Scene] = []
        for route in range(count):
            if route % 2 == 0:
                firsts = self.extensions(self._balanced() if route else self.empty, sorted(set(kinds)), True)
            first = firsts.pop(0) if route % 2 == 0 else self._other_start(firsts)
            if first is None:
                continue
            scene = self._unbalanced(self._completed(first, kinds))
            if not self.finished and (humming := self._with_lines(scene)) is not scene:
                scene = humming
                firsts = [one.with_background(lines=scene.background.lines) for one in firsts]
            scene = self._relocated(scene, thorough=route > 0)
            if not self.finished or scene.score > max(map(_score, self.finished)) + self.price:
                scene = self._timed(scene)
            self.finished.append(scene)
            if self._is_settled():
                break

    def _with_lines(self, scene: Scene) -> Scene:
        """With the offsets and hum that it leaves, if the judge prefers that. Later routes then start with them."""
        if scene.background.lines is not None or self._is_clean(scene):
            return scene
        lines = lines_of_the_residual(self.recording, scene)
        if lines is None or may_be_waves(lines, self.domain.duration):
            return scene
        humming = finished(self.recording, scene.with_background(lines=lines), self.domain)
        if best_of(self.recording, [Candidate(scene, self.domain), humming]) is not humming:
            return scene
        empty = self.empty.with_background(lines=humming.scene.background.lines)
        self.empty = replace(empty, score=self.recording.score(empty))
        return humming.scene

    def _timed(self, scene: Scene) -> Scene:
        """With errors of the clocks, if those are most of what is wrong with it."""
        untimed = Candidate(scene, self.domain)
        if self._is_clean(scene) or (timed := with_clocks(self.recording, untimed)) is None:
            return scene
        # Clocks also take up a part of what a swapped or inverted channel leaves, and would then hide it.
        is_explained = self._waves_left(timed.scene) < _LEFT_BY_CLOCKS * self._waves_left(scene)
        return best_of(self.recording, [untimed, timed]).scene if is_explained else scene

    def _waves_left(self, scene: Scene) -> float:
        return wave_energy(self.recording.residual(scene))

    def _grown(self, current: Scene, most: int) -> Candidate:
        """Forward selection: add a source, an effect of the sensors or lines, for as long as the judge prefers one."""
        choices = [name for name, kind in KINDS.items() if issubclass(kind, Component) and kind.surcharge is not None]
        choices.sort(key=lambda name: component_type(name).surcharge or 0)
        effects = 0
        while True:
            is_clean = bool(current.sources) and self._is_clean(current)
            candidates = [Candidate(current, self.domain)]
            # After white noise only a faint source can follow, and the scan itself must show a part of it.
            needed = current.score + self.price / 4 if is_clean else None
            may_grow = len(current.sources) < most and not self._is_within_the_mediums_error(current)
            if may_grow and (larger := self.extensions(current, choices, not current.sources, needed)):
                grown = self._simplified(self._settled(max(larger, key=self._net_score)))
                if self._net_score(grown) > self._net_score(current) + 1 and not self._is_a_patch(current, grown):
                    candidates = [Candidate(grown, self.domain)]
            if current.sources and not is_clean and effects < _MOST_EFFECTS and not self._is_clean(candidates[0][0]):
                candidates += self._other_explanations(current)
            best = best_of(self.recording, candidates)
            if best.scene is current:
                break
            current, self.domain = best
            if best is not candidates[0]:
                effects += 1
                current = self._simplified(current)
            elif len(current.sources) > 1 and not self._is_clean(current):
                current = self._simplified(self._relocated(current, thorough=False))
        return self._without_spurious_source(Candidate(self._unbalanced(current), self.domain))

    def _without_spurious_source(self, candidate: Candidate) -> Candidate:
        """Backward selection. The weakest source may only make up for a flaw in the others' priors, or in a clock.

        Several wide ones together may stand in for hum.
        """
        scene, domain = candidate
        if len(scene.sources) < 2:
            return candidate
        order = np.argsort(evidence_for_sources(self.recording, scene, 1)).tolist()
        others = [finished(self.recording, scene.without(order[0]), domain)]
        if sensor_errors(self.recording, scene, domain) is not None and (
            timed := with_clocks(self.recording, others[0])
        ):
            others.append(timed)
        for dropped in range(1, len(order)) if scene.background.lines is None else ():
            fewer = replace(scene, sources=tuple(scene.sources[index] for index in order[dropped:]))
            if (lines := lines_of_the_residual(self.recording, fewer)) is not None:
                others.append(finished(self.recording, fewer.with_background(lines=lines), domain))
        best = best_of(self.recording, [candidate, *others])
        return candidate if best is candidate else self._without_spurious_source(best)

    def _other_explanations(self, scene: Scene) -> list[Candidate]:
        """What else than a further source could explain the residual."""
        candidates = list(with_sensor_effects(self.recording, Candidate(scene, self.domain)))
        if scene.background.lines is None and (lines := lines_of_the_residual(self.recording, scene)) is not None:
            candidates.append(finished(self.recording, scene.with_background(lines=lines), self.domain))
        return candidates

    def _is_within_the_mediums_error(self, scene: Scene) -> bool:
        """Whether the waves that are left may be the sources' own, by ways that the medium leaves out."""
        share = scene.medium.unmodelled_share
        return bool(share and scene.sources) and self._waves_left(scene) < share * self._waves_left(self.empty)

    def _is_a_patch(self, smaller: Scene, larger: Scene) -> bool:
        """Whether the new source is only one of many things that are left, as an echo or a model's error is."""
        is_slight = self._waves_left(larger) > (1 - _PATCH) * self._waves_left(smaller)
        return bool(smaller.sources and is_slight and redundancy(self.recording, larger) > 1)

    def _net_score(self, scene: Scene) -> float:
        return scene.score - sum(self.price + (part.surcharge or 0) for part in scene.sources)

    def _simplified(self, scene: Scene) -> Scene:
        """Drop the sources that do not pay their price, and try the other kinds for the rest."""
        while scene.sources:
            evidence = evidence_for_sources(self.recording, scene, redundancy(self.recording, scene))
            weakest = int(np.argmin(evidence))
            if evidence[weakest] > self.price:
                break
            scene = self._settled(scene.without(weakest)) if len(evidence) > 1 else self.empty
        for index, part in enumerate(scene.sources):
            substitutes = [part.as_kind(kind) for kind in part.substitutes]
            others = [self._retimed(self._settled(scene.with_source(index, other), 15)) for other in substitutes]
            scene = max([scene, *others], key=self._net_score)
        return scene

    def _retimed(self, scene: Scene) -> Scene:
        """With its clocks, if they err, estimated again. A pulse's waveform takes up a part of their errors."""
        for _ in range(2 * (scene.sensors.shifts is not None)):
            if (errors := sensor_errors(self.recording, scene, self.domain)) is not None:
                scene = self._settled(errors.scene, 15)
        return scene

    def _settled(self, scene: Scene, iterations: int = 30) -> Scene:
        return settle(self.recording, scene, self.domain, iterations, 0.05)

    def _safe_score(self, scene: Scene) -> float:
        try:
            return self.recording.score(scene)
        except torch.linalg.LinAlgError:
            return -math.inf

    def _other_start(self, firsts: list[Scene]) -> Scene | None:
        """The best first source that no finished route began with."""
        tried = [done.sources[0] for done in self.finished]
        for first in firsts:
            (part,) = first.sources
            if all(part.kind != old.kind or math.dist(part.center, old.center) > old.radius / 3 for old in tried):
                return first
        return None

    def _completed(self, scene: Scene, kinds: tuple[str, ...]) -> Scene:
        scene = self._settled(scene)
        while missing := Counter(kinds) - Counter(part.kind for part in scene.sources):
            scene = self._settled(self.extensions(scene, sorted(missing), free_medium=False)[0])
        return scene

    def _relocated(self, scene: Scene, thorough: bool) -> Scene:
        """Search again for each source but the last, now that the others are out of its way."""
        count = len(scene.sources)
        scene = self._exchanged(scene)
        for index in range(count if thorough and count > 1 else count - 1):
            if self._is_clean(scene):
                break
            moved = self.extensions(scene.without(index), [scene.sources[index].kind], False)[0]
            moved = self._settled(moved)
            if moved.score > scene.score:
                *others, part = moved.sources
                scene = replace(moved, sources=(*others[:index], part, *others[index:]))
        return scene

    def _exchanged(self, scene: Scene) -> Scene:
        """With two sources trading their kinds, where that fits better. The first one found may take the other's."""
        for first, second in combinations(range(len(scene.sources)), 2):
            one = scene.sources[first]
            other = scene.sources[second]
            if one.kind != other.kind and not self._is_clean(scene):
                trial = scene.with_source(first, one.as_kind(other.kind)).with_source(second, other.as_kind(one.kind))
                scene = max(scene, self._settled(trial), key=_score)
        return scene

    def _is_clean(self, scene: Scene) -> bool:
        """Whether only white noise is left and every source is needed: no other route can do much better."""
        return (
            self.recording.has_traces
            and redundancy(self.recording, scene) == 1
            and min(evidence_for_sources(self.recording, scene, 1)) > 3 * self.price
        )

    def _is_settled(self) -> bool:
        best, *others = sorted(self.finished, key=_score, reverse=True)
        is_ample = len(self.grid.positions) > 3 + 2 * len(best.sources)
        is_confirmed = len(others) > 1 and best.score - others[1].score < 2
        return (is_ample and self._is_clean(best) and not is_suspect(self.recording, best)) or is_confirmed


def _score(scene: Scene) -> float:
    return scene.score
