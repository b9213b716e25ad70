"""The start for the fit of all rows: search a sample, settle what symmetry leaves open, choose the priors."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..results.uncertainty import Variant
from ..scene.background import Lines, lines_in_rows
from ..scene.domain import Domain
from ..scene.hypothesis import Hypothesis
from ..scene.recording import Recording
from ..scene.request import Request
from ..scene.residuals import redundancy
from ..scene.sensors import Calibration
from ..scene.traces import TraceGrid
from . import twins
from .calibration import settle, with_polarity
from .refine import choose_priors
from .search import Search


@dataclass(frozen=True)
class Start:
    """The best hypothesis on the sample, other optima, the domain as the search left it, and other priors."""

    hypothesis: Hypothesis
    rivals: list[Hypothesis]
    domain: Domain
    variants: list[Variant]

    def on(self, device: torch.device) -> "Start":
        """Without the rivals' tensors, and with its own on that device, so that it can go to another rank."""
        hypothesis = replace(self.hypothesis, calibration=self.hypothesis.calibration.to(device))
        return replace(self, hypothesis=hypothesis, rivals=[rival.uncalibrated() for rival in self.rivals])


def find_start(sample: Recording, domain: Domain, request: Request, rng: np.random.Generator, bar: tqdm) -> Start:
    def tick() -> None:
        bar.update()
        bar.set_description_str(f"searching, scan {bar.n}")

    def run(known: Calibration) -> tuple[Search, Hypothesis]:
        search, may_reverberate = Search(sample, domain, known, rng, tick), request.noise == "auto"
        if request.kinds:
            return search, search.find(request.kinds, may_reverberate)
        return search, search.find_any(may_reverberate)

    # A wide pulse can pass for an offset or a hum, so a first search allows only for those that would swamp it.
    lines = _lines(sample, sample.table.values)
    search, best = run(Calibration(background=lines if _share(sample, lines) > 0.5 else None))
    if best.calibration.background is None:
        if _share(sample, lines := _lines(sample, sample.residual(best))) > 0.05:
            search, best = run(Calibration(background=lines))
    elif redundancy(sample, best) > 1:
        price = best.calibration.background.coefficients.numel() * math.log(sample.count) / 2
        plain = run(Calibration())
        search, best = plain if plain[1].score > best.score - price else (search, best)
    if not request.gains and (signs := with_polarity(sample, best).calibration.gains) is not None:
        search, best = run(Calibration(gains=signs, background=best.calibration.background))
    domain, rivals = search.domain, twins.other_optima(sample, best, search.finished) if best.components else []
    best = _with_lines_of_the_residual(sample, best, domain)
    if not best.components:
        return Start(best, [], domain, [])
    if (twin := twins.inverted(sample, best, domain)) is not None:
        # The data cannot choose. A known start suggests imaging inside the array, an unknown one a far source.
        rivals = []
        if (twin.speed > best.speed) == (domain.delay is None):
            best = settle(sample, twin, domain, 30, 0.05)
    bar.set_description_str("choosing priors")
    best, variants = choose_priors(sample, best, domain)
    return Start(best, rivals, domain, variants)


def _lines(sample: Recording, values: Tensor) -> Lines | None:
    return lines_in_rows(TraceGrid.of(sample.table), values) if sample.has_traces else None


def _share(sample: Recording, lines: Lines | None) -> float:
    """That of the data's power which the lines hold."""
    if lines is None:
        return 0.0
    data = sample.table
    return float(lines.at(data.inputs[:, 3], data.sensor_index).norm() / data.values.norm()) ** 2


def _with_lines_of_the_residual(sample: Recording, hypothesis: Hypothesis, domain: Domain) -> Hypothesis:
    """With the sources out of the way, a faint hum shows, and a wide pulse no longer passes for an offset."""
    for _ in range(2):
        old, residual = hypothesis.calibration.background, sample.residual(hypothesis)
        hum = 0 if old is None else old.at(sample.table.inputs[:, 3], sample.table.sensor_index)
        if (lines := _lines(sample, residual + hum)) is None and old is None:
            break
        hypothesis = replace(hypothesis, calibration=replace(hypothesis.calibration, background=lines))
        hypothesis = settle(sample, hypothesis, domain, 30, 0.05) if hypothesis.components else hypothesis
    return hypothesis
