"""The start for the fit of all rows: search a sample, settle what symmetry leaves open, choose the priors."""

from dataclasses import dataclass, replace

import numpy as np
from tqdm.auto import tqdm

from ..results import ambiguity
from ..results.uncertainty import Variant
from ..scene.domain import Domain
from ..scene.hypothesis import Hypothesis
from ..scene.recording import Recording
from ..scene.request import Request
from ..scene.residuals import redundancy
from .calibration import settle
from .refine import choose_priors
from .search import Search


@dataclass(frozen=True)
class Start:
    """The best hypothesis on the sample, any second optimum, the domain as the search left it, and other priors."""

    hypothesis: Hypothesis
    rival: ambiguity.Ambiguity | None
    domain: Domain
    variants: list[Variant]

    def portable(self) -> "Start":
        """Without tensors, which belong to one rank's device."""
        rival = self.rival
        if rival is not None and rival.twin is not None:
            rival = replace(rival, twin=rival.twin.uncalibrated())
        return replace(self, hypothesis=self.hypothesis.uncalibrated(), rival=rival)


def find_start(sample: Recording, domain: Domain, request: Request, rng: np.random.Generator, bar: tqdm) -> Start:
    def tick() -> None:
        bar.update()
        bar.set_description_str(f"searching, scan {bar.n}")

    search, allow_echoes = Search(sample, domain, rng, tick), request.noise == "auto"
    best = search.find(request.kinds, allow_echoes) if request.kinds else search.find_any(allow_echoes)
    domain = search.domain
    if not best.components:
        return Start(best, None, domain, [])
    rival = ambiguity.rival(sample, best, search.finished)
    if (inverted := ambiguity.inverted(sample, best, domain)) is not None:
        # The data cannot choose. A known start suggests imaging inside the array, an unknown one a far source.
        (twin, is_outside), rival = inverted, None
        if is_outside == (domain.delay is None):
            best = settle(sample, twin, domain, 30, 0.05)
    if redundancy(sample, best) > 1 and (flat := ambiguity.onto_plane(sample, best, domain)) is not None:
        # Near a planar array's own plane the height hardly changes the traces, so model error would set it.
        trial, pinned = flat
        for _ in range(2):
            trial = settle(sample, trial, pinned, 30, 0.05)
        if _explained(sample, trial) > 0.9 * _explained(sample, best):
            best, rival, domain = trial, None, pinned
    bar.set_description_str("choosing priors")
    best, variants = choose_priors(sample, best, domain)
    return Start(best, rival, domain, variants)


def _explained(sample: Recording, hypothesis: Hypothesis) -> float:
    return float(sample.table.values.square().sum() - sample.residual(hypothesis).square().sum())
