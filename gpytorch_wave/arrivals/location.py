"""From picks to a place: the best fit, its rivals, and the sensors that are wired wrongly."""

import math
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from ..results.ambiguity import inverse_in_sphere
from ..scene.random_effects import Effect, learn_sizes
from .candidates import candidates, share_a_valley
from .paths import LEVEL, SLOWNESS, START, Paths
from .picks import Picks
from .regression import GAIN, TIMING, InlierFit, inlier_fit, inlier_fits

PLAUSIBLE = 6.0  # nats below the best
_SEARCH_SENSORS = 24
_NUDGE = 5.0  # nats
_HUM_PHASE_ERROR = 0.01  # of a period: what the channels' different high-pass filters do to the mains
_CLEAR = 0.05  # the least by which an inverted channel must fit better than upright, as a share
_SWAP = 0.02  # the chance that some two channels are exchanged


@dataclass(frozen=True)
class Location:
    """Where one source may be.

    Attributes:
        paths: The sensors, with exchanged channels at the places where they really were.
        fits: The fits of the picks at the best place, best first. They differ in which sensors are outliers.
        rivals: The best fit of each other place that the picks allow.
        swaps: The pairs of channels that are exchanged.
        is_chance: Whether picks that have nothing to do with each other would fit some place as well.
        shared_errors: A root (q, k) of the covariance of what other sources have corrected in the picks, if any.
    """

    paths: Paths
    picks: Picks
    fits: list[InlierFit]
    rivals: list[InlierFit]
    swaps: tuple[tuple[int, int], ...] = ()
    is_chance: bool = False
    shared_errors: np.ndarray | None = None

    @property
    def best(self) -> InlierFit:
        return self.fits[0]

    @property
    def times(self) -> np.ndarray:
        """When each sensor hears the source, by its own clock."""
        return np.where(self.picks.heard, self.best.targets[: len(self.best.used)], self.paths.times(self.best.trial))

    @property
    def aligned(self) -> np.ndarray:
        """The times to stack the traces by: the geometry's, and what the sensors' own errors add."""
        return self.paths.times(self.best.trial) + self.lateness() * self.best.used

    @property
    def gains(self) -> np.ndarray:
        return self.picks.column(self.picks.gains, self.best.columns)

    @property
    def order(self) -> np.ndarray:
        """For each channel, the sensor at whose place it really was."""
        order = np.arange(len(self.best.used))
        for pair in self.swaps:
            order[list(pair)] = order[list(pair[::-1])]
        return order

    @property
    def crossing(self) -> float:
        """The samples that the wave takes to cross the array."""
        return math.exp(self.best.trial[SLOWNESS])

    @property
    def clearance(self) -> float:
        """The samples that it takes to reach the nearest sensor."""
        return float(self.paths.distances(self.best.trial).min() * self.crossing)

    @property
    def signs(self) -> np.ndarray:
        return np.where(self.gains < 0, -1.0, 1.0)

    @property
    def inverted(self) -> np.ndarray:
        """Which channels are clearly so. In a narrow band, half a period's lag looks the same."""
        upright = self.picks.uprightness
        is_upright = self.picks.heard & (self.signs > 0)
        if upright is None or not is_upright.any():
            return self.signs < 0
        return (self.signs < 0) & (-upright > max(_CLEAR, (3 + 12 / is_upright.sum()) * upright[is_upright].std()))

    @property
    def timing_error(self) -> float:
        return float(self.best.sizes.likeliest[TIMING])

    @property
    def has_amplitudes(self) -> bool:
        """Whether the arrivals' sizes helped to place it."""
        return len(self.best.targets) > len(self.best.used)

    @property
    def misfits(self) -> np.ndarray:
        """The outliers that are too far off for an echo on the heels of the pulse."""
        return self.picks.heard & ~self.best.used & (np.abs(self.best.gaps(self.paths)) > self.picks.period / 2)

    @property
    def spare(self) -> int:
        """How many more sensors fit than there are unknowns."""
        return int(self.best.used.sum() - (self.paths.scales(self.best.trial)[:LEVEL] > 0).sum())

    @property
    def is_checked(self) -> bool:
        """Whether a fit of the times is more than a choice among their peaks could bring about."""
        costs = np.sort(self.picks.costs[self.best.used], axis=1)
        return self.spare > (costs[:, 1:2] < PLAUSIBLE).sum() or self.spare > 2

    @property
    def is_valid(self) -> bool:
        """Whether most times fit, to within what faulty clocks or a careless survey would explain."""
        is_ragged = self.timing_error > raggedness(self.crossing)
        return not is_ragged and self.misfits.sum() < self.picks.heard.sum() / 3

    @property
    def is_crosstalk(self) -> bool:
        """Whether all channels hear it at the same instant, as they do what their wiring shares."""
        heard = self.picks.heard
        slack = np.hypot(3 * self.picks.time_errors[heard], min(0.002 * self.crossing, self.picks.period / 4))
        return not self.picks.repeats and bool(
            np.mean(np.square((self.times - np.median(self.times))[heard] / slack)) < 1
        )

    def is_at(self, times: np.ndarray) -> np.ndarray:
        """Whether the arrival times (..., q) of another place can hardly be told from this one's."""
        own = self.paths.times(self.best.trial)
        return np.std(times - own, axis=-1) < min(self.picks.period, np.std(own) / 5)

    def lateness(self) -> np.ndarray:
        """How much later than the geometry says each sensor hears the source, where that is more than noise."""
        is_off = self.picks.heard & (~self.best.used | (self.timing_error > 0))
        return self.best.gaps(self.paths) * is_off

    def later(self, delays: np.ndarray) -> "Location":
        """The same place, if each sensor's picks are later by a known delay (q,)."""

        def moved(fits: list[InlierFit]) -> list[InlierFit]:
            return [
                replace(one, targets=one.targets + np.pad(delays, (0, len(one.targets) - len(delays)))) for one in fits
            ]

        picks = replace(self.picks, times=self.picks.times + delays[:, None])
        return replace(self, picks=picks, fits=moved(self.fits), rivals=moved(self.rivals))

    def shifts(self, step: float, positions: Tensor) -> Tensor | None:
        """What to add to each sensor's x, y, z and t, (q, 4), if picks are `step` apart. None if that is nothing."""
        moves = positions[positions.new_tensor(self.order).long()] - positions
        shifts = torch.column_stack([moves, positions.new_tensor(-step * self.lateness())])
        return shifts if shifts.any() else None

    def sensor_gains(self) -> np.ndarray:
        """The gains, if they were asked for or the amplitudes need them, with a median size of one; else the signs."""
        if self.has_amplitudes and not self.best.sizes.likeliest[GAIN]:
            return self.signs
        gains = self.gains / self.paths.gains(self.best.trial)
        return np.where(self.picks.heard, gains / np.median(np.abs(gains[self.picks.heard])), 1)

    def heard_gains(self) -> np.ndarray:
        """From the source to each channel, for lengths in array sizes. They are zero where it is not heard."""
        return self.sensor_gains() * self.paths.gains(self.best.trial) * self.picks.heard

    def allows(self, paths: Paths) -> bool:
        """Whether some place that fits is consistent with the time of emission that `paths` know."""
        for one in (self.best, *self.rivals):
            whiten = one.whiten(one.sizes.cautious)
            free, bound = (own.descend(one.trial[None], one.targets, whiten)[1][0] for own in (self.paths, paths))
            if bound - free < 16:
                return True
        return False


def raggedness(crossing: float) -> float:
    """The most that faulty clocks or a careless survey move an arrival, in samples, in an array of this crossing."""
    return max(0.03 * crossing, 4.0)


def locate(
    paths: Paths, picks: Picks, amplitudes: bool, rng: np.random.Generator, known: list[np.ndarray] | None = None
) -> Location:
    """`amplitudes` says whether the sensors' gains are nominally equal. `known` are trials to start from too."""
    known = [_from_amplitudes(paths, picks, rng)] if picks.repeats and amplitudes else known or []
    found = _locate(paths, picks, amplitudes, rng, known)
    for _ in range(0 if picks.repeats or picks.is_rough else 4):
        if (exchanged := _with_a_swap(found, amplitudes, rng)) is None:
            break
        found = exchanged
    return replace(found, is_chance=_is_chance(found))


def _search(paths: Paths, picks: Picks, rng: np.random.Generator, known: list[np.ndarray], count: int) -> np.ndarray:
    """`candidates`, on a few of the sensors that hear the source."""
    heard = np.flatnonzero(picks.heard)
    some = rng.choice(heard, _SEARCH_SENSORS, replace=False) if len(heard) > _SEARCH_SENSORS else heard

    def restarted(trials: np.ndarray, old: Paths, new: Paths) -> np.ndarray:
        trials = trials.copy()
        shift = new.distances(trials).mean(-1) - old.distances(trials).mean(-1)
        trials[..., START] += shift * np.exp(trials[..., SLOWNESS])
        return trials

    few = paths.select(some)
    starts = [restarted(trial, paths, few) for trial in known]
    return restarted(candidates(few, picks.select(some), rng, starts, count), few, paths)


def _locate(paths: Paths, picks: Picks, amplitudes: bool, rng: np.random.Generator, known: list) -> Location:
    trials = _search(paths, picks, rng, known, 16 if picks.repeats else 5)
    trials = trials[_may_rival(paths, picks, trials)]
    trials = _promising(paths, picks, np.vstack([trials[:1], *_twins(paths, trials[0]), trials[1:]]))
    return _among(paths, picks, amplitudes, trials)


def locate_near(paths: Paths, picks: Picks, amplitudes: bool, known: list[np.ndarray]) -> Location:
    """`locate` without a search, where the `known` trials are all that can fit."""
    found = _among(paths, picks, amplitudes, np.array(known).clip(*paths.bounds))
    return replace(found, is_chance=_is_chance(found))


def _among(paths: Paths, picks: Picks, amplitudes: bool, trials: np.ndarray) -> Location:
    places = [inlier_fits(paths, picks, trial, amplitudes) for trial in trials]
    places.sort(key=lambda fits: -fits[0].log_evidence - _nudge(paths, fits[0]))
    kept: list[list[InlierFit]] = []
    for fits in places:
        one = fits[0]
        twins = [own for own in kept if _is_one_answer(paths, own[0], one, picks.period)]
        if twins and not any((one.used == other.used).all() for other in twins[0]):
            twins[0].append(one)
        elif not twins and one.log_evidence > places[0][0].log_evidence - PLAUSIBLE:
            kept.append(fits)
    return Location(paths, picks, kept[0], [fits[0] for fits in kept[1:]])


def _may_rival(paths: Paths, picks: Picks, trials: np.ndarray) -> np.ndarray:
    """Which could come near the first one's evidence. Each spare sensor costs the log of their misfits' ratio."""
    heard = int(picks.heard.sum())
    spare = heard - int((paths.scales(trials[0])[:LEVEL] > 0).sum())
    if picks.repeats or spare < 3:
        return np.ones(len(trials), bool)
    predicted = paths.times(trials)
    gaps = np.abs(picks.nearest(predicted, np.full(1, picks.period / 4))[0] - predicted)[:, picks.heard]
    typical = np.hypot(np.sort(gaps)[:, heard - 1 - spare // 3], picks.period / 32)
    return typical <= typical[0] * math.exp(2 * PLAUSIBLE / spare)


def _promising(paths: Paths, picks: Picks, trials: np.ndarray) -> np.ndarray:
    """Among many sensors a fit is dear, and only trials that fit most of them about as well can matter."""
    if len(paths.sensors) <= _SEARCH_SENSORS:
        return trials
    predicted = paths.times(trials)
    gaps = np.abs(picks.nearest(predicted, np.full(1, picks.period / 4))[0] - predicted)
    typical = np.median(gaps[:, picks.heard], axis=1)
    trials = trials[typical < 1.5 * typical.min()]
    return trials[np.append(True, ~share_a_valley(paths, trials[0], trials[1:], picks.period / 8))]


def _nudge(paths: Paths, one: InlierFit) -> float:
    """What breaks a tie. With no sensor to spare, the nearer of two exact fits is the likelier.

    A sphere of sensors cannot tell a far source from a slow one inside it. There a known start suggests imaging
    inside the array, and an unknown one a far source.
    """
    if one.used.sum() <= (paths.scales(one.trial)[:LEVEL] > 0).sum():
        return -min(2 * math.log1p(4 * one.trial[:3] @ one.trial[:3]), 2 * _NUDGE)
    twin = inverse_in_sphere(paths.sensors, one.trial[:3]) if paths.scales(one.trial)[SLOWNESS] else None
    return 0.0 if twin is None else _NUDGE * ((twin[1] < 1) == (paths.emission is None))


def _twins(paths: Paths, trial: np.ndarray) -> list[np.ndarray]:
    """The trial across the plane that is nearest to the sensors, and across their sphere if they lie on one."""
    middle = paths.sensors.mean(0)
    normal = np.linalg.eigh((paths.sensors - middle).T @ (paths.sensors - middle))[1][:, 0]
    twins = [np.append(trial[:3] - 2 * normal * (normal @ (trial[:3] - middle)), trial[3:])]
    if paths.scales(trial)[SLOWNESS] and (found := inverse_in_sphere(paths.sensors, trial[:3])) is not None:
        twins.append(np.concatenate([found[0], [trial[SLOWNESS] - math.log(found[1])], trial[START:]]))
    return [twin.clip(*paths.bounds) for twin in twins]


def _is_one_answer(paths: Paths, first: InlierFit, second: InlierFit, period: float) -> bool:
    """Whether no ridge parts the two places. Mirror images in an exactly flat array are left to `ambiguity`."""
    noise = float(np.median(first.errors[: len(first.used)][first.used]))
    width = math.hypot(noise, max(first.sizes.cautious[TIMING], second.sizes.cautious[TIMING]))
    if (first.used != second.used).any():
        width = max(width, period / 8)
    return bool(share_a_valley(paths, first.trial, second.trial[None], 2 * width)[0])


def _with_a_swap(found: Location, amplitudes: bool, rng: np.random.Generator) -> Location | None:
    """The location with two more channels exchanged, if that explains the picks better."""
    best = found.best
    paths = found.paths
    picks = found.picks
    count = len(best.used)
    suspects = np.flatnonzero(picks.heard & ~best.used)
    # Among few sensors two wrong ones cannot be outvoted, and spoil the whole fit instead.
    is_spoilt = 5 < count <= 10 and found.timing_error > max(0.01 * found.crossing, min(0.08 * found.crossing, 2.0))
    pairs = list(combinations(np.flatnonzero(picks.heard) if is_spoilt else suspects, 2))
    if not is_spoilt:
        gaps = best.gaps(paths)
        predicted = paths.times(best.trial)
        pairs = [(a, b) for a, b in pairs if abs(found.times[a] - predicted[b]) < 0.3 * abs(gaps[a]) + picks.period / 8]
    price = math.log(count * count / 2 / _SWAP)
    scored = []
    for a, b in pairs[:45]:
        order = np.arange(count)
        order[[a, b]] = b, a
        moved = paths.select(order)
        used = best.used | (order != np.arange(count))
        starts = np.vstack([best.trial, paths.random_trials(3 * is_spoilt, float(np.ptp(found.times)), rng)])
        starts[:, START] = best.trial[START]
        trials, costs = moved.descend(starts, found.times, np.diag(used / picks.period)[used])
        scored.append((costs.min(), moved, trials[costs.argmin()], used, (int(a), int(b))))
    if not scored:
        return None
    _, moved, trial, used, pair = min(scored, key=lambda one: one[0])
    exchanged = inlier_fit(moved, picks, trial, found.times, best.columns, used, amplitudes)
    if exchanged.log_evidence < best.log_evidence + price:
        return None
    return replace(_locate(moved, picks, amplitudes, rng, [trial]), swaps=(*found.swaps, pair))


def _from_amplitudes(paths: Paths, picks: Picks, rng: np.random.Generator) -> np.ndarray:
    """The trial that best explains how loud the sensors are."""
    count = len(paths.sensors)
    levels = np.log(np.abs(picks.gains[:, 0]) + 1e-300)
    trials = paths.random_trials(16, None, rng)
    trials[:, LEVEL] = np.median(levels)
    whiten = 100 * np.eye(2 * count)[count:][picks.heard]
    trials, costs = paths.descend(trials, np.concatenate([0 * levels, levels]), whiten)
    return trials[costs.argmin()]


def _is_chance(found: Location) -> bool:
    """For a tone: whether phases that come from no place are about as likely.

    They may be at random, as a room's standing waves give them, or all alike, as electrical hum is.
    """
    picks = found.picks
    best = found.best
    if not picks.repeats:
        return False
    count = int(best.used.sum())
    # The start is known only up to whole periods, where the fit's prior spreads it over all times.
    start = math.log(math.sqrt(2 * math.pi) * found.paths.scales(best.trial)[START] / picks.period)
    chance = max(-count * math.log(picks.period), _in_phase(picks.select(best.used)))
    if len(best.targets) > len(best.used):
        rows = len(best.used) + np.flatnonzero(best.used)
        levels = best.targets[rows] - best.targets[rows].mean()
        errors = best.errors[rows]
        effect = replace(best.effects[GAIN], design=best.effects[GAIN].design[rows])
        chance += learn_sizes(levels / errors, 10 / errors[:, None], [effect], 1).log_evidence - np.log(errors).sum()
    return best.log_evidence + start < chance + PLAUSIBLE


def _in_phase(picks: Picks) -> float:
    """The log density of a tone's times, if each channel has one phase or its opposite, but for small errors."""
    half = picks.period / 2
    errors = picks.time_errors
    doubled = np.exp(2j * np.pi * picks.times[:, 0] / half)
    gaps = np.angle(doubled * (doubled @ errors**-2).conj()) * half / (2 * np.pi)
    effect = Effect(np.diag(1 / errors), _HUM_PHASE_ERROR * picks.period)
    sizes = learn_sizes(gaps / errors, (half / math.sqrt(2 * math.pi) / errors)[:, None], [effect], 1)
    return sizes.log_evidence - np.log(errors).sum() - len(errors) * math.log(2)
