"""Effects of the sensors and terms of the background that compete with a further source for what a scene leaves."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch.nn import functional

from ..scene.domain import Domain
from ..scene.recording import Recording
from ..scene.residuals import is_suspect
from ..scene.scene import Scene
from ..scene.sensor_sums import SensorSums
from ..scene.sources.component import LENGTH
from ..scene.traces import TraceGrid, shortest_periods
from .calibration import settle, with_gains, with_lags, with_lines, with_polarity, with_resolution
from .judge import ranked
from .polish import polish
from .sensor_errors import sensor_errors

_STEPS = 30
_TOLERANCE = 0.05
_ALIGNMENTS = 3
_CLOCK_ROUNDS = 3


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
    if (timed := with_clocks(recording, candidate)) is not None:
        yield timed


def with_clocks(recording: Recording, candidate: Candidate) -> Candidate | None:
    """The candidate with errors of the sensors' clocks; None if the residual shows none.

    A free waveform grows ripples that take up each sensor's error, and then hold the sensors where they are. So the
    traces are first aligned with waveforms that are kept as smooth as they are.
    """
    scene, domain = candidate
    if not (recording.has_traces and scene.sources) or sensor_errors(recording, scene, domain) is None:
        return None
    if not domain.gains and scene.sensors.gains is None:  # half a period's lag would pass for an inversion
        scene = with_polarity(recording, scene)
    grid = TraceGrid.of(recording.table)
    (period,) = shortest_periods(grid.table(recording.corrected(scene)[1]), 0.5)
    length = scene.speed * grid.step * period / 4
    sources = tuple(replace(one, length=max(one.length, min(length, one.radius / 4))) for one in scene.sources)
    scene = with_resolution(replace(scene, sources=sources), shrink=True)
    lengths = [offset + LENGTH for offset in scene.offsets()]
    for _ in range(_ALIGNMENTS):
        scene = with_lags(recording, with_lines(recording, scene), domain, grid.step * period)
        scene = with_gains(recording, scene) if domain.gains else scene
        scene = polish(recording, scene, domain, _STEPS // 3, 10 * _TOLERANCE, held=lengths)
    timed = _with_settled_clocks(recording, scene, domain)
    if timed is None or domain.gains or not is_suspect(recording, timed.scene):
        return timed
    inverted = _with_settled_clocks(recording, _worst_sensor_inverted(recording, timed.scene), domain)
    return timed if inverted is None else best_of(recording, [timed, inverted])


def _worst_sensor_inverted(recording: Recording, scene: Scene) -> Scene:
    """With the sensor that fits worst inverted and on time: an inversion also passes for half a period's lag."""
    sums = SensorSums.of(recording, scene)
    is_worst = functional.one_hot((sums.misfit / sums.count).argmax(), len(sums.count))
    shifts = None if scene.sensors.shifts is None else scene.sensors.shifts * (1 - is_worst[:, None])
    return scene.with_sensors(gains=scene.sensor_gains(sums.misfit) * (1 - 2 * is_worst), shifts=shifts)


def _with_settled_clocks(recording: Recording, scene: Scene, domain: Domain) -> Candidate | None:
    for _ in range(_CLOCK_ROUNDS):
        scene = settle(recording, scene, domain, _STEPS // 3, 10 * _TOLERANCE)
        if (errors := sensor_errors(recording, scene, domain)) is None:
            return None
        scene = errors.scene
        if errors.change < 1:
            break
    return finished(recording, scene, domain)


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
