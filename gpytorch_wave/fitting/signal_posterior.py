"""From located sources and what they emitted to the posterior of their waves."""

import math
from itertools import count as counting

import torch
from torch import Tensor
from torch.nn import functional

from ..arrivals.answer import Answer
from ..arrivals.emission import Emission
from ..models.posterior import WaveSamples
from ..models.signal import SignalPosterior
from ..operators.bases.moving import MovingBasis
from ..operators.bases.sampled import REACH, SampledBasis
from ..operators.features import FeatureMap
from ..scene.domain import Domain
from ..scene.media import Medium
from ..scene.traces import Traces


def posterior_of(
    answers: list[Answer],
    emissions: list[Emission],
    count: int,
    traces: Traces,
    medium: Medium,
    domain: Domain,
    delay: float | None,
    are_events: bool,
) -> SignalPosterior:
    """A wave for each of `count` sources. Those beyond the answers are silent.

    Sources that never sound together share a lane: the same columns of the covariance's root and the same alternatives.
    So the size grows only as the number of events.
    """
    like = traces.positions
    length = traces.values.shape[1]
    is_cut = [
        (not are_events or not one.window.start, not are_events or (one.window.stop or length) == length)
        for one in emissions
    ]
    if domain.response is not None:
        emissions = [one.before_response(domain.response, traces.step) for one in emissions]
    silent = count - len(emissions)
    waves = [_waves(emission, answer, traces, domain) for emission, answer in zip(emissions, answers, strict=True)]
    geometry = like.new_tensor([[*like.mean(0).tolist(), medium.speed, traces.step, traces.start]])
    waves += [[FeatureMap(SampledBasis(2), geometry, like.new_zeros(1, 1))]] * silent
    starts = [float(own[0].geometry[0, 5]) for own in waves]
    delay = min(starts[: len(emissions) or 1]) + REACH * traces.step if delay is None else delay
    lanes = list(range(count))
    if are_events:
        ends = [
            start + traces.step * own[0].rank + 2 * domain.size / medium.speed
            for start, own in zip(starts, waves, strict=True)
        ]
        lanes = _lanes(starts, ends)
    unknowns = like.new_tensor(medium.unknowns().values)
    waves = [[medium.wrap(one, unknowns) for one in own] for own in waves]
    maps = [own[0] for own in waves]
    means = [functional.pad(one.mean, (REACH, REACH)) for one in emissions]
    mean = torch.cat([*means, like.new_zeros(2 * silent)])[:, None]
    carriers = [*map(_carriers, emissions, is_cut), *[like.new_zeros(2, 2)] * silent]
    width = max(lanes) + 1
    root = torch.cat(
        [functional.pad(own, (2 * lane, 2 * (width - 1 - lane))) for own, lane in zip(carriers, lanes, strict=True)]
    )
    alternatives = []
    for lane in range(width):
        for move in range(1, max(len(own) for own, its in zip(waves, lanes, strict=True) if its == lane)):
            moved = [own[move if its == lane and move < len(own) else 0] for own, its in zip(waves, lanes, strict=True)]
            alternatives.append(WaveSamples(moved, mean, delay))
    bands = max((one.spectra.shape[1] for one in emissions), default=2)
    spectra = [functional.interpolate(one.spectra[None], bands) * (one.spectra.shape[1] / bands) for one in emissions]
    spectrum = domain.size**2 * torch.cat([*spectra, like.new_zeros(silent, 2, bands)])
    return SignalPosterior(maps, mean, root, delay, alternatives, spectra=spectrum, lanes=width if are_events else None)


def _lanes(starts: list[float], ends: list[float]) -> list[int]:
    """For each span, the lowest number that no earlier one which overlaps it has."""
    lanes = [0] * len(starts)
    busy_until: dict[int, float] = {}
    for index in sorted(range(len(starts)), key=starts.__getitem__):
        lanes[index] = next(lane for lane in counting() if busy_until.get(lane, -math.inf) < starts[index])
        busy_until[lanes[index]] = ends[index]
    return lanes


def _waves(emission: Emission, answer: Answer, traces: Traces, domain: Domain) -> list[FeatureMap]:
    """The wave in open space from the source's place, and from each place a standard error away."""
    size = len(emission.mean) + 2 * REACH
    basis = SampledBasis(size)
    if (path := answer.source.path) is not None:
        first, second = ((path.times[:2] - answer.place.emission) / traces.step - emission.first + REACH).tolist()
        basis = MovingBasis(size, tuple(map(tuple, (path.mean - answer.source.center).tolist())), first, second - first)
    tensor = traces.positions.new_tensor
    waves = []
    for place in (answer.place, *answer.others):
        start = place.emission + traces.step * (emission.first - REACH)
        scale = domain.size * place.loudness(answer.place, traces.positions)  # the gains took distances in array sizes
        waves.append(FeatureMap(basis, tensor([[*place.center, place.speed, traces.step, start]]), tensor([[scale]])))
    return waves


def _carriers(emission: Emission, is_cut: tuple[bool, bool]) -> Tensor:
    """The error's level times a cosine and a sine of its typical frequency.

    Beyond an end at which the recording `is_cut` the level is the prior's, and beyond any other the source is silent.
    """
    signal, error = emission.spectra
    before, after = (signal.sum().sqrt().expand(REACH) * cut for cut in is_cut)
    level = torch.cat([before, emission.stddev, after])
    omega = (torch.arange(len(error), device=error.device) + 0.5) * (math.pi / len(error))
    typical = (error @ omega.to(error).square() / error.sum().clamp_min(1e-300)).sqrt().clamp_max(2.0)
    phases = typical * torch.arange(len(level), dtype=level.dtype, device=level.device)
    return level[:, None] * torch.stack([phases.cos(), phases.sin()], 1)
