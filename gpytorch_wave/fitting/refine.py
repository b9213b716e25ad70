"""From the search's best hypothesis to the final one: the choice of priors, and convergence on all rows."""

from collections.abc import Iterator
from dataclasses import replace

from .calibration import CELLS, settle, with_gains, with_levels, with_resolution
from .domain import Domain
from .echoes import with_local_noise
from .hypothesis import Component, Hypothesis
from .polish import coarseness, polish
from .recording import Recording

_ROUNDS, _MANY_ROWS = 8, 1_000_000
# The best of many priors gains a little by chance alone, and is then too sure of itself.
_MARGIN = 3.0


Variant = tuple[int, Component]
"""A source's place in the hypothesis, and that source under another prior."""


def choose_priors(recording: Recording, hypothesis: Hypothesis, domain: Domain) -> tuple[Hypothesis, list[Variant]]:
    """Try other priors for each source. Return the best hypothesis, and the variants that lost to it."""
    best, losers = settle(recording, hypothesis, domain, 60, 0.01), []
    # Under model error the likelihood would rank the priors by how well they mimic that error.
    for index in range(len(best.components) if domain.echo_width is None else 0):
        tried = [best]
        for variants in (_other_supports, _other_families):
            trials = [settle(recording, trial, domain, 25, 0.03) for trial in variants(best, index)]
            tried += trials
            leader = max([best, *trials], key=lambda trial: trial.score)
            part, old = leader.components[index], best.components[index]
            is_same_family = (part.plateau, part.smooth, part.coordinate) == (old.plateau, old.smooth, old.coordinate)
            best = leader if is_same_family or leader.score > best.score + _MARGIN else best
        losers += [(index, trial.components[index]) for trial in tried if trial is not best]
    return best, losers


def _other_supports(hypothesis: Hypothesis, index: int) -> Iterator[Hypothesis]:
    # The likelihood has several optima in the radius, and a source with a sharp edge needs a steep taper.
    part = hypothesis.components[index]
    if part.kind != "point":
        yield hypothesis.with_component(index, radius=1.3 * part.radius)
        yield hypothesis.with_component(index, radius=0.8 * part.radius)
        yield hypothesis.with_component(index, radius=0.9 * part.radius, plateau=0.85)


def _other_families(hypothesis: Hypothesis, index: int) -> Iterator[Hypothesis]:
    part = hypothesis.components[index]
    if part.kind != "point":
        yield hypothesis.with_component(index, smooth=True, length=0.7 * part.length)
    if part.kind == "position":  # for a velocity, the prior in r² ends in a jump, and does worse
        yield hypothesis.with_component(index, coordinate="r2", length=1.3 * part.length)


def converge(recording: Recording, hypothesis: Hypothesis, domain: Domain, noise: str) -> Hypothesis:
    """Alternate between the sensors' calibration, the resolution and polishing, until none gains."""
    # On very many rows a pass is dear. The first few steps settle the geometry; the rest only tune the priors.
    steps, tolerance, enough = (80, 0.002, 0.5) if recording.count <= _MANY_ROWS else (6, 0.05, 50.0)
    previous = None
    for _ in range(_ROUNDS):
        if domain.gains:
            hypothesis = with_gains(recording, with_gains(recording, hypothesis))
        if domain.echo_width is not None and recording.is_ordered:
            hypothesis = with_local_noise(recording, hypothesis, domain.echo_width)
        elif recording.has_traces and noise != "shared":
            hypothesis = with_levels(recording, hypothesis, domain, forced=noise == "per_sensor")
        hypothesis = _resolved(recording, hypothesis, domain)
        if not hypothesis.components:
            break
        if previous is not None and hypothesis.score < previous.score + enough * coarseness(recording, domain):
            return max(hypothesis, previous, key=lambda trial: trial.score)
        previous = hypothesis = polish(recording, hypothesis, domain, steps, tolerance)
    return hypothesis


def _resolved(recording: Recording, hypothesis: Hypothesis, domain: Domain) -> Hypothesis:
    """Add spline cells for as long as the data can tell."""
    hypothesis = with_resolution(hypothesis)
    best = replace(hypothesis, score=recording.score(hypothesis))
    for index, part in enumerate(hypothesis.components):
        for cells in [count for count in CELLS if count > part.cells][1::2] if part.kind != "point" else []:
            finer = best.with_component(index, cells=cells)
            finer = replace(finer, score=recording.score(finer))
            if finer.score < best.score + coarseness(recording, domain):
                break
            best = finer
    return best
