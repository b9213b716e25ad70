"""The start for the fit of all rows: search a sample under each plausible background, and let the judge choose."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from tqdm.auto import tqdm

from ..refinement.calibration import first_levels, with_polarity
from ..refinement.effects import Candidate, best_of, finished, without_lines
from ..refinement.judge import ranked
from ..refinement.refine import choose_priors
from ..results.uncertainty import Variant
from ..scene.background.lines import Lines
from ..scene.domain import Domain
from ..scene.media import Walls
from ..scene.recording import Recording
from ..scene.request import Request
from ..scene.residuals import redundancy
from ..scene.scene import Scene
from . import twins
from .echoes.search import EchoSearch
from .lines import lines_of_the_residual, may_be_waves
from .search import Search

# Shares of the data's power. They only say which searches are worth their time.
_SWAMPING = 0.5  # lines beyond this would mislead a search that did not know of them
_DISTURBING = 0.05  # and beyond this they may have
_FAILED = 0.3  # a residual beyond this is more than a wrong start near the right place leaves


@dataclass(frozen=True)
class Start:
    """The best scene on the sample, other optima, the domain as the search left it, and other priors."""

    scene: Scene
    rivals: list[Scene]
    domain: Domain
    variants: list[Variant]

    def on(self, device: torch.device) -> "Start":
        """Without the rivals' tensors, and with its own on that device, so that it can go to another rank."""
        return replace(self, scene=self.scene.to(device), rivals=[rival.uncalibrated() for rival in self.rivals])


def find_start(sample: Recording, domain: Domain, request: Request, rng: np.random.Generator, bar: tqdm) -> Start:
    searches = _Searches(sample, request, rng, bar)
    # A start at 0 is only the default. Where no kind is named either, an unknown start competes with it.
    is_assumed = not request.kinds and domain.delay == 0
    unknown = replace(domain, delay=None)
    is_late = is_assumed and domain.start > 0.1 * domain.duration
    searches.under_each_background(unknown if is_late else domain)
    if is_assumed:
        searches.from_the_other_start(domain, unknown)
    best, domain = searches.leader
    rivals = searches.rivals
    if not best.sources:
        return Start(best, [], domain, [])
    if (twin := twins.inverted(sample, best, domain)) is not None:
        # The data cannot choose. A known start suggests imaging inside the array, an unknown one a far source.
        rivals = []
        if (twin.speed > best.speed) == (domain.delay is None):
            best = finished(sample, twin, domain).scene
    bar.set_description_str("choosing priors")
    best, variants = choose_priors(sample, best, domain)
    return Start(best, rivals, domain, variants)


class _Searches:
    """The searches of one sample.

    Attributes:
        leader: The judge's choice among all that they have found.
        rivals: The other optima of the search that found it.
    """

    leader: Candidate
    rivals: list[Scene]

    def __init__(self, sample: Recording, request: Request, rng: np.random.Generator, bar: tqdm) -> None:
        self.sample = sample
        self.request = request
        self.rng = rng
        self.bar = bar
        self.levels = first_levels(sample)

    def under_each_background(self, domain: Domain) -> None:
        """Search with and without lines and inverted channels, until only white noise is left."""
        empty = self._empty(domain)
        lines = lines_of_the_residual(self.sample, empty)
        is_swamped = self._share(lines) > _SWAMPING
        backgrounds = [empty.with_background(lines=lines), empty] if is_swamped else [empty]
        for background in backgrounds[::-1] if may_be_waves(lines, domain.duration) else backgrounds:
            self._search(background, domain)
            if self._is_white:
                break
        lines = self.leader.scene.background.lines
        if is_swamped and may_be_waves(lines, domain.duration):  # the search without them may only have failed
            self._search(empty, domain)
        if not (is_swamped or self._is_white) and self._share(lines) > _DISTURBING:
            self._search(empty.with_background(lines=lines), domain)
        if not (self.leader.domain.gains or self._is_white):
            signs = with_polarity(self.sample, self.leader.scene).sensors.gains
            if signs is not None:
                self._search(empty.with_background(lines=lines).with_sensors(gains=signs), domain)

    def from_the_other_start(self, known: Domain, unknown: Domain) -> None:
        """Let the known start compete if the leader's is free, and a free one if it is not."""
        scene, domain = self.leader
        if domain.delay is None:
            is_near = scene.sources and abs(scene.delay) * scene.speed < max(one.radius for one in scene.sources)
            if is_near:
                self._compete(finished(self.sample, replace(scene, delay=0.0), replace(domain, delay=0.0)))
            elif not (scene.sources and self._is_white) and known.start > 0.1 * known.duration:
                self.under_each_background(known)
        elif not scene.sources or (not self._is_white and self._share_left > _FAILED):
            self.under_each_background(unknown)
        elif not self._is_white:
            self._compete(finished(self.sample, scene, replace(domain, delay=None)))

    @property
    def _is_white(self) -> bool:
        return redundancy(self.sample, self.leader.scene) == 1

    @property
    def _share_left(self) -> float:
        values = self.sample.corrected(self.leader.scene)[1]
        return float(self.sample.residual(self.leader.scene).norm() / values.norm()) ** 2

    def _share(self, lines: Lines | None) -> float:
        """That of the data's power which the lines hold."""
        if lines is None:
            return 0.0
        data = self.sample.table
        return float(lines.at_rows(data).norm() / data.values.norm()) ** 2

    def _empty(self, domain: Domain) -> Scene:
        return domain.empty_scene().with_background(levels=self.levels)

    def _tick(self) -> None:
        self.bar.update()
        self.bar.set_description_str(f"searching, scan {self.bar.n}")

    def _search(self, empty: Scene, domain: Domain) -> None:
        kinds = self.request.kinds
        may_reverberate = self.request.noise == "auto"
        kind_of_search = EchoSearch if isinstance(domain.medium, Walls) else Search
        search = kind_of_search(self.sample, empty, domain, self.rng, self._tick)
        most = self.request.most_sources
        best = search.find(kinds, may_reverberate) if kinds else search.find_any(most, may_reverberate)
        rivals = twins.other_optima(self.sample, best, search.finished) if best.sources else []
        self._compete(self._with_judged_lines(Candidate(best, search.domain)), rivals)

    def _compete(self, candidate: Candidate, rivals: list[Scene] | None = None) -> None:
        if not hasattr(self, "leader") or ranked(self.sample, [self.leader, candidate])[0]:
            self.leader = candidate
            self.rivals = self.rivals if rivals is None else rivals

    def _with_judged_lines(self, candidate: Candidate) -> Candidate:
        """With the sources out of the way, a faint hum shows, and a wide pulse no longer passes for an offset."""
        for _ in range(2):
            if (lines := lines_of_the_residual(self.sample, candidate.scene)) is None:
                break
            renewed = finished(self.sample, candidate.scene.with_background(lines=lines), candidate.domain)
            if best_of(self.sample, [candidate, renewed]) is candidate:
                break
            candidate = renewed
        return without_lines(self.sample, candidate)
