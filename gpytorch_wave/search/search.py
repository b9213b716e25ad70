"""The global search: add one source at a time, and try other routes until the result holds up."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from ..scene.domain import Domain
from ..scene.hypothesis import Hypothesis
from ..scene.kinds import KINDS, Component
from ..scene.kinds.component import component_type
from ..scene.recording import Recording
from ..scene.residuals import redundancy
from ..scene.sensors import Calibration
from ..scene.traces import TraceGrid
from .calibration import first_levels, settle
from .reverberation import pulse_width
from .scan import scan

MOST_SOURCES = 5
_PLACES = 4  # trials of each kind that a scan hands over
_ROUTES = 4
_PATCH = 0.2  # of the unexplained waves; five equal sources would each explain more


def price_of_source(rows: int) -> float:
    """The log likelihood that a source must add to count as real: BIC for six parameters, at the least 20."""
    return max(3 * math.log(rows), 20)


def evidence_for_sources(recording: Recording, hypothesis: Hypothesis, factor: float) -> list[float]:
    """For each source, the log likelihood lost without it, divided by the rows' redundancy `factor`."""
    whole = recording.score(hypothesis)
    return [(whole - recording.score(hypothesis.without(k))) / factor for k in range(len(hypothesis.components))]


class Search:
    """Searches a small recording in canonical order.

    Attributes:
        finished: Every complete hypothesis that a route ended on.
    """

    def __init__(
        self,
        recording: Recording,
        domain: Domain,
        known: Calibration,
        rng: np.random.Generator,
        tick: Callable[[], object],
    ) -> None:
        self.recording, self.domain, self.rng, self.tick = recording, domain, rng, tick
        self.grid = TraceGrid.of(recording.table)
        self.price = price_of_source(recording.count)
        self.finished: list[Hypothesis] = []
        speed, delay = math.sqrt(math.prod(domain.speeds)), domain.delay or 0.0
        empty = Hypothesis((), speed, delay, domain.rms, calibration=replace(known, levels=first_levels(recording)))
        empty = replace(empty, dimensions=domain.dimensions, response=domain.response, causal=bool(domain.response))
        self.empty = replace(empty, score=recording.score(empty))

    def find(self, kinds: tuple[str, ...], may_reverberate: bool) -> Hypothesis:
        """The best hypothesis with these sources, in this order."""
        self._follow_routes(kinds, _ROUTES if self.recording.count < 6000 else 2)
        best = max(self.finished, key=_score)
        return _in_order(self._with_reverberation(best, kinds) if may_reverberate else best, kinds)

    def _with_reverberation(self, plain: Hypothesis, kinds: tuple[str, ...]) -> Hypothesis:
        """If `plain` leaves bursts of waves unexplained, search again with reverberation in the noise."""
        if (width := pulse_width(self.recording, plain)) is None:
            return plain
        self.domain = replace(self.domain, pulse_width=width)
        self.finished = [self._settled(self._settled(plain))]
        self._follow_routes(kinds, 2)
        return max(self.finished, key=_score)

    def _follow_routes(self, kinds: tuple[str, ...], count: int) -> None:
        firsts: list[Hypothesis] = []
        for route in range(count):
            if route % 2 == 0:
                firsts = self._extensions(self.empty, sorted(set(kinds)), free_medium=True)
            first = firsts.pop(0) if route % 2 == 0 else self._other_start(firsts)
            if first is None:
                continue
            self.finished.append(self._mended(self._completed(first, kinds), thorough=route > 0))
            if self._is_settled():
                break

    def find_any(self, may_reverberate: bool) -> Hypothesis:
        """The best hypothesis of any make-up, none included, with each source paying its price."""
        choices = [name for name, kind in KINDS.items() if issubclass(kind, Component) and kind.surcharge is not None]
        choices.sort(key=lambda name: component_type(name).surcharge or 0)
        for _ in range(2):
            current = self.empty
            while len(current.components) < MOST_SOURCES:
                # After white noise only a faint source can follow, and the scan itself must show a part of it.
                needed = current.score + self.price / 4 if current.components and self._is_clean(current) else None
                if not (larger := self._extensions(current, choices, not current.components, needed)):
                    break
                best = self._simplified(self._settled(max(larger, key=self._net_score)))
                if self._net_score(best) <= self._net_score(current) + 1 or self._is_a_patch(current, best):
                    break
                current = best
                if len(current.components) > 1 and not self._is_clean(current):
                    current = self._simplified(self._mended(current, thorough=False))
            self.finished.append(current)
            if redundancy(self.recording, current) == 1:
                break
        best = max(self.finished, key=self._net_score)
        kinds = tuple(part.kind for part in best.components)
        best = self._with_reverberation(best, kinds) if kinds and may_reverberate else best
        return _in_order(best, tuple(sorted(kinds)))

    def _is_a_patch(self, smaller: Hypothesis, larger: Hypothesis) -> bool:
        """Whether the new source is only one of many things that are left, as an echo or a model's error is."""
        before, after = (self.recording.residual(one) for one in (smaller, larger))
        # White noise adds nothing to the product of neighbours.
        is_slight = after[1:] @ after[:-1] > (1 - _PATCH) * before[1:] @ before[:-1]
        return bool(smaller.components and is_slight and redundancy(self.recording, larger) > 1)

    def _net_score(self, hypothesis: Hypothesis) -> float:
        return hypothesis.score - sum(self.price + (part.surcharge or 0) for part in hypothesis.components)

    def _simplified(self, hypothesis: Hypothesis) -> Hypothesis:
        """Drop the sources that do not pay their price, and try the other kinds for the rest."""
        while hypothesis.components:
            evidence = evidence_for_sources(self.recording, hypothesis, redundancy(self.recording, hypothesis))
            weakest = int(np.argmin(evidence))
            if evidence[weakest] > self.price:
                break
            hypothesis = self._settled(hypothesis.without(weakest)) if len(evidence) > 1 else self.empty
        for index, part in enumerate(hypothesis.components):
            substitutes = [Component.from_stored(part.stored() | {"kind": kind}) for kind in part.substitutes]
            others = [self._settled(hypothesis.with_component(index, other), 15) for other in substitutes]
            hypothesis = max([hypothesis, *others], key=self._net_score)
        return hypothesis

    def _settled(self, hypothesis: Hypothesis, iterations: int = 30) -> Hypothesis:
        return settle(self.recording, hypothesis, self.domain, iterations, 0.05)

    def _extensions(
        self, base: Hypothesis, kinds: list[str], free_medium: bool, needed: float | None = None
    ) -> list[Hypothesis]:
        """`base` with one more source in its most promising places, briefly polished, best first.

        There are none if no trial reaches the score that is `needed`.
        """
        self.tick()
        residual = self.recording.residual(base)
        base = replace(base, noise=max(float(residual.square().mean().sqrt()) * 0.7, 1e-3 * self.domain.rms))
        trials = scan(self.grid, residual, base, self.domain, kinds, _PLACES, self.rng, free_medium)
        if needed is not None and max(map(self._safe_score, trials)) < needed:
            return []
        # The scan's best of each kind, and the likeliest of the rest, are worth a polish.
        leaders = list({trial.components[-1].kind: trial for trial in reversed(trials)}.values())
        rest = [trial for trial in trials if not any(trial is leader for leader in leaders)]
        rest.sort(key=self._safe_score, reverse=True)
        return sorted((self._settled(trial, 8) for trial in leaders + rest[:2]), key=_score, reverse=True)

    def _safe_score(self, hypothesis: Hypothesis) -> float:
        try:
            return self.recording.score(hypothesis)
        except torch.linalg.LinAlgError:
            return -math.inf

    def _other_start(self, firsts: list[Hypothesis]) -> Hypothesis | None:
        """The best first source that no finished route began with."""
        tried = [done.components[0] for done in self.finished]
        for first in firsts:
            (part,) = first.components
            if all(part.kind != old.kind or math.dist(part.center, old.center) > old.radius / 3 for old in tried):
                return first
        return None

    def _completed(self, hypothesis: Hypothesis, kinds: tuple[str, ...]) -> Hypothesis:
        hypothesis = self._settled(hypothesis)
        while missing := Counter(kinds) - Counter(part.kind for part in hypothesis.components):
            hypothesis = self._settled(self._extensions(hypothesis, sorted(missing), free_medium=False)[0])
        return hypothesis

    def _mended(self, hypothesis: Hypothesis, thorough: bool) -> Hypothesis:
        """Search again for each source but the last, now that the others are out of its way."""
        count = len(hypothesis.components)
        for index in range(count if thorough and count > 1 else count - 1):
            if self._is_clean(hypothesis):
                break
            moved = self._extensions(hypothesis.without(index), [hypothesis.components[index].kind], False)[0]
            moved = self._settled(moved)
            if moved.score > hypothesis.score:
                *others, part = moved.components
                hypothesis = replace(moved, components=(*others[:index], part, *others[index:]))
        return hypothesis

    def _is_clean(self, hypothesis: Hypothesis) -> bool:
        """Whether only white noise is left and every source is needed: no other route can do much better."""
        return (
            self.recording.has_traces
            and redundancy(self.recording, hypothesis) == 1
            and min(evidence_for_sources(self.recording, hypothesis, 1)) > 3 * self.price
        )

    def _is_settled(self) -> bool:
        best, *others = sorted(self.finished, key=_score, reverse=True)
        is_ample = len(self.grid.positions) > 3 + 2 * len(best.components)
        is_confirmed = len(others) > 1 and best.score - others[1].score < 2
        return (is_ample and self._is_clean(best)) or is_confirmed


def _score(hypothesis: Hypothesis) -> float:
    return hypothesis.score


def _in_order(hypothesis: Hypothesis, kinds: tuple[str, ...]) -> Hypothesis:
    """The sources in the order of `kinds`; those of one kind by their coordinates."""
    parts = sorted(hypothesis.components, key=lambda part: part.center)
    ordered = [parts.pop(next(k for k, part in enumerate(parts) if part.kind == kind)) for kind in kinds]
    return replace(hypothesis, components=tuple(ordered))
