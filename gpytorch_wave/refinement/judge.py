"""The judge: of several finished scenes on the same rows, the one with the most evidence.

The waveforms and the coefficients of the lines are integrated out exactly. Each parameter that is optimised instead
costs (log n) / 2, by Schwarz's (1978) approximation of its integral.
"""

import math
from collections.abc import Sequence

import torch

from ..scene.background.lines import Lines
from ..scene.domain import Domain
from ..scene.line_sums import LineSums
from ..scene.recording import Recording
from ..scene.residuals import redundancy
from ..scene.scene import Scene
from ..scene.sources.component import PER_SOURCE

_LEAST_PRICE = 20.0  # nats. Among few rows, the best of a scan's thousands of trials gains nearly that from noise.
_PER_LINE = 4  # its variance, and a frequency, which counts as three parameters (Djurić 1996)


def price_of_source(rows: int) -> float:
    """The log likelihood that a source must add to count as real."""
    return max(PER_SOURCE * price_of_parameter(rows), _LEAST_PRICE)


def price_of_parameter(rows: int) -> float:
    return math.log(rows) / 2


def price_of_lines(lines: Lines, rows: int) -> float:
    return (1 + _PER_LINE * len(lines.frequencies)) * price_of_parameter(rows)


def price(recording: Recording, scene: Scene, domain: Domain) -> float:
    """What the scene's optimised parameters cost, but for those that every scene of this recording has."""
    background = scene.background
    gains = scene.sensors.gains
    sensors = len(recording.counts)
    parameters = int(domain.delay is None)
    if background.weights is not None:  # each sensor's noise, and the onset and the level of its reverberation
        parameters += 3 * sensors
    elif background.levels is not None:
        parameters += sensors
    sources = sum(price_of_source(recording.count) + (source.surcharge or 0) for source in scene.sources)
    if scene.sensors.shifts is not None:
        parameters += sensors
    if domain.gains:
        parameters += sensors
    polarities = 0 if gains is None or domain.gains else int((gains < 0).sum()) * math.log(sensors)
    lines = 0 if background.lines is None else price_of_lines(background.lines, recording.count)
    return sources + polarities + lines + parameters * price_of_parameter(recording.count)


def evidence(recording: Recording, scene: Scene) -> float:
    """The log marginal likelihood, with the lines integrated out; −∞ where the algebra fails."""
    try:
        return recording.score(scene, LineSums.of(recording, scene).statistics)
    except torch.linalg.LinAlgError:
        return -math.inf


def ranked(recording: Recording, candidates: Sequence[tuple[Scene, Domain]]) -> list[int]:
    """The indices of the candidates, best first. Of equals, the earlier wins.

    If even the likeliest leaves correlated residuals, the rows hold less information than their number says, and
    differences of the log likelihood shrink by that factor.
    """
    if len(candidates) == 1:
        return [0]
    evidences = [evidence(recording, scene) for scene, _ in candidates]
    factor = redundancy(recording, candidates[evidences.index(max(evidences))][0])
    scores = [own / factor - price(recording, *one) for own, one in zip(evidences, candidates, strict=True)]
    return sorted(range(len(candidates)), key=lambda index: -scores[index])


def evidence_for_sources(recording: Recording, scene: Scene, factor: float) -> list[float]:
    """For each source, the log likelihood lost without it, divided by the rows' redundancy `factor`."""
    whole = recording.score(scene)
    return [(whole - recording.score(scene.without(index))) / factor for index in range(len(scene.sources))]
