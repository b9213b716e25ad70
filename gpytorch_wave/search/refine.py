"""From the search's best hypothesis to the final one: the choice of priors, and convergence on all rows."""

from dataclasses import replace

from ..results.uncertainty import Variant
from ..scene.domain import Domain
from ..scene.hypothesis import Hypothesis
from ..scene.recording import Recording
from .calibration import settle, with_background, with_gains, with_levels, with_polarity, with_resolution
from .polish import Keeper, coarseness, ignore, polish
from .reverberation import with_reverberation
from .sensor_errors import SensorErrors, sensor_errors
from .spikes import with_spikes

_ROUNDS, MANY_ROWS = 8, 1_000_000
# The best of many priors gains a little by chance alone, and is then too sure of itself.
_MARGIN = 3.0


def choose_priors(recording: Recording, hypothesis: Hypothesis, domain: Domain) -> tuple[Hypothesis, list[Variant]]:
    """Try other priors for each source. Return the best hypothesis, and the variants that lost to it."""
    best = settle(recording, hypothesis, domain, 60, 0.01)
    # Under model error the likelihood would rank the priors by how well they mimic that error.
    shaped = [k for k, part in enumerate(best.components) if part.other_priors() and domain.pulse_width is None]
    losers: list[Variant] = []

    def contest(index: int, trials: list[Hypothesis], margin: float) -> bool:
        nonlocal best
        tried = [settle(recording, trial, domain, 30, 0.01) for trial in trials]
        leader = max(tried, key=lambda trial: trial.score)
        has_won, tried = leader.score > best.score + margin, [best, *tried]
        best = leader if has_won else best
        losers.extend((index, trial.components[index]) for trial in tried if trial is not best)
        return has_won

    # The likelihood has several optima in a radius. Settle those first, so that all families start alike.
    for index in shaped:
        for _ in range(3):
            radius = best.components[index].radius
            if not contest(index, [best.with_component(index, radius=f * radius) for f in (0.75, 0.88, 1.2)], 0.1):
                break
    for index in shaped:
        contest(index, [best.with_component(index, other) for other in best.components[index].other_priors()], _MARGIN)
    return best, losers


def converge(
    recording: Recording,
    hypothesis: Hypothesis,
    domain: Domain,
    noise: str,
    keep: Keeper = ignore,
    rounds: int = _ROUNDS,
) -> Hypothesis:
    """Alternate between the sensors' calibration, the resolution and polishing, until none gains."""
    # On very many rows a pass is dear. The first few steps settle the geometry; the rest only tune the priors.
    steps, tolerance, enough = (80, 0.002, 0.5) if recording.count <= MANY_ROWS else (6, 0.05, 50.0)
    previous = None
    for _ in range(rounds):
        hypothesis = with_spikes(recording, with_background(recording, hypothesis, hypothesis.calibration.background))
        if domain.gains:
            hypothesis = with_gains(recording, with_gains(recording, hypothesis))
        elif previous is None or hypothesis.calibration.gains is not None:
            hypothesis = with_polarity(recording, hypothesis)
        if domain.pulse_width is not None and recording.is_ordered:
            hypothesis = with_reverberation(recording, hypothesis, domain.pulse_width)
        elif recording.sensors is not None and noise != "shared":
            hypothesis = with_levels(recording, hypothesis, domain, forced=noise == "per_sensor")
        hypothesis = _resolved(recording, hypothesis, domain)
        if not hypothesis.components:
            break
        if previous is not None and hypothesis.score < previous.score + enough * coarseness(recording, domain):
            return max(hypothesis, previous, key=lambda trial: trial.score)
        previous = hypothesis = polish(recording, hypothesis, domain, steps, tolerance, keep)
    return hypothesis


def with_sensor_errors(
    recording: Recording, hypothesis: Hypothesis, domain: Domain, noise: str, keep: Keeper = ignore
) -> tuple[Hypothesis, SensorErrors | None]:
    """If the sensors' clocks or positions err, shift them and converge again, until the shifts settle."""
    errors = None
    for _ in range(_ROUNDS):
        if (found := sensor_errors(recording, hypothesis, domain)) is None:
            break
        if not found.change:
            return hypothesis, found
        errors, hypothesis = found, converge(recording, found.hypothesis, domain, noise, keep, rounds=1)
        if found.change < 0.5:
            break
    return hypothesis, errors


def _resolved(recording: Recording, hypothesis: Hypothesis, domain: Domain) -> Hypothesis:
    """Add spline cells for as long as the data can tell."""
    hypothesis = with_resolution(hypothesis)
    best = replace(hypothesis, score=recording.score(hypothesis))
    for index, part in enumerate(hypothesis.components):
        for refined in part.refinements():
            finer = best.with_component(index, refined)
            finer = replace(finer, score=recording.score(finer))
            if finer.score < best.score + coarseness(recording, domain):
                break
            best = finer
    return best
