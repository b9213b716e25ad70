"""Where might the next source be? Scores thousands of trials by how well the traces line up."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..scene.domain import Domain
from ..scene.scene import Scene
from ..scene.sources.component import component_type
from ..scene.traces import TraceGrid, unit_rows
from .moveout import SLOWNESS, START, WIDTH, Moveout

_BINS = 32
_RANDOM_TRIALS = 2048
_PICKED_TRIALS = 1024
_POPULATION = 32
_CHILDREN = 12
_GENERATIONS = 10


def scan(
    grid: TraceGrid,
    residual: Tensor,
    base: Scene,
    domain: Domain,
    kinds: list[str],
    count: int,
    rng: np.random.Generator,
    free_medium: bool,
) -> list[Scene]:
    """`base` with one more source, for the `count` best distinct places of each of `kinds`.

    The speed and the delay are searched too if `free_medium`; otherwise they are those of `base`.
    """
    table = grid.table(residual)
    speeds, delay = (domain.speeds, domain.delay) if free_medium else ((base.speed, base.speed), base.delay)
    moveout = Moveout.of(grid, domain, speeds, delay)
    # Unit traces keep the nearest sensor from outvoting the rest, and make gains irrelevant.
    unit = unit_rows(table)
    running_sums = functional.pad(unit.cumsum(1), (1, 0)).float()
    trials = torch.cat([moveout.random_trials(_RANDOM_TRIALS, rng), moveout.picked_trials(unit, _PICKED_TRIALS, rng)])
    scores = torch.cat([_coherence(running_sums, moveout, part) for part in trials.split(512)])
    period = grid.shortest_period(residual, share=0.8)

    found = []
    for kind in kinds:
        symmetry = component_type(kind).symmetry
        population, fitness = _distinct(moveout, trials, scores[:, symmetry], _POPULATION, 0.25)
        for generation in range(_GENERATIONS + 4):
            if generation == _GENERATIONS:
                population, fitness = _distinct(moveout, population, fitness, 2 * count, 0.15)
            children = moveout.mutations(population, _CHILDREN * (1 if generation < _GENERATIONS else 3), rng)
            values = _coherence(running_sums, moveout, children.flatten(0, 1))[:, symmetry]
            values, index = values.view(children.shape[:2]).max(dim=1)
            best = children.take_along_dim(index[:, None, None], dim=1)[:, 0]
            population = torch.where((values > fitness)[:, None], best, population)
            fitness = torch.maximum(values, fitness)
        for trial in _distinct(moveout, population, fitness, count, 0.15)[0]:
            found.append(_extended(base, kind, trial, table, period, grid, moveout, domain))
    return found


def _coherence(running_sums: Tensor, moveout: Moveout, trials: Tensor) -> Tensor:
    """The mean correlation between pairs of traces in each trial's window: (trials, 3), by symmetry.

    The profile is piecewise constant, so each bin costs one lookup however many samples it spans. Leaving
    out each trace's product with itself makes the score zero, on average, for noise and for lone sensors.
    """
    sensors, size = running_sums.shape
    half_width = trials[:, WIDTH].exp().float()
    lags = torch.linspace(-1, 1, _BINS + 1, dtype=running_sums.dtype, device=trials.device) * half_width[:, None]
    places = running_sums.new_zeros(sensors, len(trials), _BINS + 1, 2)
    middles = (moveout.arrivals(trials).T + 0.5).float() * (2 / (size - 1)) - 1
    torch.add(middles[..., None], lags * (2 / (size - 1)), out=places[..., 0])
    edges = functional.grid_sample(running_sums[:, None, None], places, padding_mode="border", align_corners=True)
    bins = edges[:, 0].diff(dim=-1)
    stack = bins.sum(0)
    alone = sensors > 1
    straight = stack.square().sum(-1) - alone * (bins * bins).sum((0, 2))
    mirrored = (stack * stack.flip(-1)).sum(-1) - alone * (bins * bins.flip(-1)).sum((0, 2))
    scores = torch.stack([(straight - mirrored) / 2, (straight + mirrored) / 2, straight], dim=-1)
    return scores * (_BINS / (2 * half_width[:, None] * sensors**2))


def _distinct(moveout: Moveout, trials: Tensor, scores: Tensor, count: int, gap: float) -> tuple[Tensor, Tensor]:
    """The best trials whose arrivals differ from those of all better ones by `gap` half-pulses."""
    order = scores.argsort(descending=True, stable=True)[:512]
    arrivals = moveout.arrivals(trials[order])
    widths = trials[order, WIDTH].exp()
    distance = torch.cdist(arrivals, arrivals) / math.sqrt(arrivals.shape[1])
    is_close = (distance < gap * torch.minimum(widths, widths[:, None])).cpu().numpy()
    kept: list[int] = []
    for index in range(len(order)):
        if len(kept) < count and not is_close[index, kept].any():
            kept.append(index)
    return trials[order[kept]], scores[order[kept]]


def _extended(
    base: Scene,
    kind: str,
    trial: Tensor,
    table: Tensor,
    period: float,
    grid: TraceGrid,
    moveout: Moveout,
    domain: Domain,
) -> Scene:
    """`base` and the trial as a source in the user's units, with a first guess at its prior."""
    values = trial.tolist()
    speed = float(np.clip(domain.size / (math.exp(values[SLOWNESS]) * grid.step), *domain.speeds))
    delay = grid.start + values[START] * grid.step if domain.delay is None else domain.delay
    half_width = component_type(kind).trial_width(math.exp(values[WIDTH]), period)
    radius = half_width * speed * grid.step
    steps = torch.arange(grid.size, device=table.device)
    window = (steps - moveout.arrivals(trial[None]).T).abs() < half_width
    strength = ((table.square() * window).sum(1) / window.sum(1).clamp_min(1)).sqrt()
    distance = (moveout.sensors - trial[:3]).norm(dim=1) * domain.size
    amplitude = max(float((2 * distance * strength).median()), 1e-3 * domain.rms * radius)
    length = min(max(0.3 * period * speed * grid.step, radius / 16), radius)
    center = tuple((domain.middle + domain.size * np.array(values[:3])).tolist())
    # Among echoes, a pulse that is free to grow swallows them and drifts towards their source.
    longest = None if domain.pulse_width is None else 1.5 * radius / speed
    component = component_type(kind)(center, radius, length, amplitude, longest=longest)
    return replace(base, sources=(*base.sources, component), delay=delay).with_medium(speed=speed)
