"""Effects of the sensors and terms of the background that compete with a further source for what a scene leaves."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch

from ..scene.domain import Domain
from ..scene.recording import Recording
from ..scene.scene import Scene
from .calibration import settle, with_polarity
from .judge import ranked
from .sensor_errors import sensor_errors

_STEPS = 30
_TOLERANCE = 0.05


class Candidate(NamedTuple):
    """A finished scene, and the bounds within which it was fitted. Those say whether its gains and delay are free."""

    scene: Scene
    domain: Domain


def finished(recording: Recording, scene: Scene, domain: Domain) -> Candidate:
    return Candidate(settle(recording, scene, domain, _STEPS, _TOLERANCE), domain)


def best_of(recording: Recording, candidates: list[Candidate]) -> Candidate:
    """The judge's choice."""
    return candidates[ranked(recording, candidates)[0]]


def with_sensor_effects(recording: Recording, candidate: Candidate) -> Iterator[Candidate]:
    """The candidate with each effect that it lacks: polarities, gains, and errors of the clocks."""
    scene, domain = candidate
    if not (recording.has_traces and scene.sources):
        return
    if not domain.gains:
        if (inverted := with_polarity(recording, scene)).sensors.gains is not None:
            yield finished(recording, inverted, domain)
        yield finished(recording, scene, replace(domain, gains=True))
    if (errors := sensor_errors(recording, scene, domain)) is not None and errors.change:
        yield finished(recording, errors.scene, domain)


def without_lines(recording: Recording, candidate: Candidate) -> Candidate:
    """The candidate without each line of its background, and without all of it, where the judge prefers that."""
    while (lines := candidate.scene.background.lines) is not None:
        count = len(lines.frequencies)
        kept = ~torch.eye(count, dtype=torch.bool, device=recording.device)
        fewer = [candidate.scene.with_background(lines=lines.select(row)) for row in kept]
        # The sources may have leant on the lines, so without any they get to move.
        bare = finished(recording, candidate.scene.with_background(lines=None), candidate.domain)
        best = best_of(recording, [bare, *(Candidate(one, candidate.domain) for one in fewer), candidate])
        if best is candidate:
            break
        candidate = best if best is bare else finished(recording, *best)
    return candidate
