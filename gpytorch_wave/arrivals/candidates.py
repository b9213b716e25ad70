"""The places that could explain the picks: robust multilateration from many starts."""

import numpy as np

from .paths import LEVEL, SLOWNESS, START, Paths
from .picks import Picks

_STARTS = 160
_PROBES = 120_000
_LOBES = 600


def candidates(paths: Paths, picks: Picks, rng: np.random.Generator, known: list[np.ndarray], count: int) -> np.ndarray:
    """Up to `count` distinct trials, best first. `known` are further starts. Every sensor must be heard."""
    trials = _lobes(paths, picks, rng, known) if picks.repeats else _through_picks(paths, picks, rng)
    trials = np.vstack([*known, trials])
    sensors = len(paths.sensors)
    unknowns = int((paths.scales(trials[0])[:LEVEL] > 0).sum())
    # The scale follows the residual of the worst sensor that a majority needs.
    rank = sensors - 1 if picks.repeats else min(sensors - 1, (sensors + unknowns) // 2)
    floor = np.hypot(picks.time_errors, 0.002 * picks.period)
    gaps = np.zeros(0)
    scale = np.full((len(trials), 1), picks.period / 4)
    for _ in range(10):
        predicted, slopes = paths.linearized(trials, False)
        times, columns = picks.nearest(predicted, np.hypot(scale, floor))
        gaps = times - predicted
        scale = 0.7 * np.partition(np.abs(gaps), rank, axis=1)[:, rank, None]
        roots = 1 / np.sqrt(scale**2 + floor**2 + gaps**2 * (sensors > unknowns))
        latest = trials
        trials = paths.step(trials, slopes * roots[..., None], gaps * roots, np.ones(len(gaps)), None)
    widths = np.hypot(scale, floor)
    scores = -(picks.column(picks.costs, columns) + np.log(widths) + np.log1p(np.square(gaps / widths))).sum(1)
    scores += min(unknowns, sensors) * np.log(widths).mean(1)
    return _distinct(paths, latest[np.argsort(-scores)], picks.period, count)


def _through_picks(paths: Paths, picks: Picks, rng: np.random.Generator) -> np.ndarray:
    """Trials that each fit one arrival, drawn by its cost, at each of a few sensors."""
    sensors = len(paths.sensors)
    count = _STARTS * (1 if picks.times.shape[1] == 1 else 2)
    trials = paths.random_trials(count, float(np.ptp(picks.times[:, 0])) + 1e-3, rng)
    greed = rng.choice([0.3, 1.0, 5.0], (count, 1, 1))
    times = picks.column(picks.times, (greed * picks.costs - rng.gumbel(size=(count, *picks.costs.shape))).argmin(-1))
    sizes = np.where(rng.random((count, 1)) < 0.2, sensors, 5 + (paths.scales(trials[0])[SLOWNESS] > 0))
    used = rng.random((count, sensors)).argsort(1) < sizes
    trials[:, START] = ((times - paths.times(trials)) * used).sum(1) / used.sum(1)
    for _ in range(12):
        predicted, slopes = paths.linearized(trials, False)
        gaps = (times - predicted) * used
        trials = paths.step(trials, slopes * used[..., None], gaps, 0.5 * np.square(gaps).sum(1) + 1e-6, None)
    return trials


def _lobes(paths: Paths, picks: Picks, rng: np.random.Generator, known: list[np.ndarray]) -> np.ndarray:
    """For a tone, the probes whose phases agree best. Half of them lie about `known`, at all scales."""
    trials = paths.random_trials(_PROBES, None, rng)
    for index, guess in enumerate(known):
        near = trials[index : _PROBES // 2 : len(known)]
        steps = rng.standard_normal((len(near), 3)) * 0.3 * 100 ** -rng.random((len(near), 1))
        near[:, :3] = (guess[:3] + steps * paths.scales(guess)[:3]).clip(*paths.bounds[:, :3])
    travel = np.concatenate([paths.times(part) for part in np.array_split(trials, _PROBES // 2000)])
    phases = ((picks.times[:, 0] - travel) * (2 * np.pi / picks.period)).astype(np.float32)
    sums = np.cos(phases).sum(1) + 1j * np.sin(phases).sum(1)
    trials[:, START] = np.angle(sums) * picks.period / (2 * np.pi)
    # The probes about a guess crowd onto a few lobes, so each half sends its own best.
    halves = np.argsort(-np.abs(sums).reshape(2, -1), axis=1)[:, : _LOBES // 2] + np.array([[0], [_PROBES // 2]])
    return trials[halves.ravel()]


def _distinct(paths: Paths, trials: np.ndarray, period: float, count: int) -> np.ndarray:
    """Each trial but those that lie in one valley with a better one."""
    kept: list[np.ndarray] = []
    while len(trials) and len(kept) < count:
        kept.append(trials[0])
        trials = trials[1:][~share_a_valley(paths, trials[0], trials[1:], period / 8)]
    return np.array(kept)


def share_a_valley(paths: Paths, trial: np.ndarray, others: np.ndarray, tolerance: float) -> np.ndarray:
    """Whether the times stay within `tolerance` on the way to each of `others`, or no distance tells them apart."""
    ends = np.stack([others, (others + trial) / 2])
    ends[..., START] = trial[START]
    is_level = np.sqrt(np.square(paths.times(ends) - paths.times(trial)).mean(-1)).max(0) < tolerance
    r = paths.distances(trial)
    other_r = paths.distances(others)
    return is_level | (np.abs(other_r - r).max(1) * np.exp(trial[SLOWNESS]) < tolerance)
