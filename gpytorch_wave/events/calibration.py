"""What the events of a recording share: the speed, the wind, and each sensor's clock, its drift and its position.

Near the present estimates, the arrival times of all events are one linear model with random effects. Each event has a
place and a start of its own, so only what those cannot take up tells of the sensors.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ..arrivals.location import Location, locate_near
from ..arrivals.paths import SLOWNESS, START, Paths
from ..results.sensor_report import timing_note
from ..scene.media import Wind
from ..scene.random_effects import Effect, learn_sizes

_MOST_ROWS = 400  # of the strongest events. More would add little, and the work grows with their cube.
_WIND = (0.03, 0.03, 0.003)  # the prior's standard deviations of the Mach number: winds blow level
_SLOWNESS = 0.1  # that of its logarithm
_CLEAR = 10.0  # nats
_ROUNDS = 4
_STRAY = 3.0  # standard deviations
_MANY = 4  # events, among which a stray arrival can be told
_OWN = [0, 1, 2, START]


@dataclass(frozen=True)
class Calibration:
    """The shared unknowns. Times are in samples.

    Attributes:
        paths: With the speed and the wind.
        clocks: How late each sensor is in the middle of the recording, (q,).
        drifts: By how much more at its end, (q,).
        moves: How far each stands from its stated place, in samples of travel, (q, 3).
        root: One of the covariance of those three, the log slowness and the wind's Mach numbers, in that order.
    """

    paths: Paths
    clocks: np.ndarray
    drifts: np.ndarray
    moves: np.ndarray
    root: np.ndarray

    def notes(self, is_wind_free: bool) -> list[str]:
        domain = self.paths.domain
        speed = domain.size / (math.exp(self.paths.bounds[0, SLOWNESS]) * domain.step)
        notes = []
        if size := math.sqrt(np.var(self.clocks) + np.mean(np.square(self.moves))):
            notes.append(
                f"The events calibrated the sensors together. {timing_note(size * domain.step, speed, domain.units)}"
            )
        if self.drifts.any():
            rate = 2 * np.std(self.drifts) * domain.step / domain.duration
            notes.append(
                f"The sensors' clocks drift apart by about {1e6 * rate:.2g} parts in a million, which was put right."
            )
        if is_wind_free:
            assert isinstance(domain.medium, Wind)
            pairs = zip(domain.medium.mach, np.linalg.norm(self.root[-3:], axis=1), strict=True)
            parts = ", ".join(f"{speed * mach:.3g} ± {speed * error:.2g}" for mach, error in pairs)
            notes.append(f"The wind was estimated as {domain.units.length.per(domain.units.time).in_si(f'({parts})')}.")
        return notes

    def applied(self, found: Location, time: float) -> Location:
        """The location from its picks put right. `time` runs from −1 to 1 over the recording."""
        design = _design(found, time)
        own = np.concatenate([self.clocks, self.drifts, self.moves.ravel(), np.zeros(4)])
        picks = replace(found.picks, times=found.picks.times - (design @ own)[:, None])
        known = [one.trial for one in (found.best, *found.rivals)]
        again = locate_near(self.paths.select(found.order), picks, found.has_amplitudes, known)
        design[:, -4] = 0  # the paths hold the error of the slowness
        errors = [design @ self.root, *([] if found.shared_errors is None else [found.shared_errors])]
        return replace(again, swaps=found.swaps, shared_errors=np.hstack(errors))


def calibration(
    locations: list[Location], times: list[float], is_speed_free: bool, is_wind_free: bool
) -> Calibration | None:
    """From valid locations, the strongest first, and their `times` as for `applied`. None if they show nothing."""
    sensors = len(locations[0].paths.sensors)
    count = max(_MOST_ROWS // sensors, 2)
    pairs = list(zip(locations, times, strict=True))[:count]
    if not is_wind_free and (len(pairs) < 2 or sensors > _MOST_ROWS or sum(max(one.spare, 0) for one, _ in pairs) < 2):
        return None
    shared = _solved(pairs, is_speed_free, is_wind_free)
    if shared is None or not (is_speed_free or is_wind_free):
        return shared
    # A first speed or wind may be too far off for the places to follow it linearly.
    return _solved([(_carried(found, shared.paths), time) for found, time in pairs], is_speed_free, is_wind_free)


def present_clocks(locations: list[Location]) -> np.ndarray | None:
    """How late each sensor is, about zero (q,), by events that are close in time. None if they do not show it."""
    shared = calibration(locations, [0.0] * len(locations), False, False)
    return None if shared is None else shared.clocks - shared.clocks.mean()


def _carried(found: Location, paths: Paths) -> Location:
    """With its best place in another medium."""
    paths = paths.select(found.order)
    best = found.best
    (trial,), _ = paths.descend(best.trial.clip(*paths.bounds)[None], best.targets, best.whiten(best.sizes.likeliest))
    return replace(found, paths=paths, fits=[replace(best, trial=trial)])


def _solved(pairs: list[tuple[Location, float]], is_speed_free: bool, is_wind_free: bool) -> Calibration | None:
    first = pairs[0][0]
    sensors = len(first.paths.sensors)
    gaps, own, shared, noise = zip(*(_linearised(found, time) for found, time in pairs), strict=True)
    scales = np.append(_SLOWNESS * is_speed_free, np.multiply(_WIND, is_wind_free))
    lateness = np.concatenate(gaps)
    errors = floor = np.concatenate(noise)
    for _ in range(_ROUNDS):
        mean, root, residual = _regression(
            lateness, errors, block_diag(*own), np.vstack(shared), scales, len(pairs) > 1
        )
        # An arrival that is a whole period off, or an echo's, must not count as the sensors' error.
        is_stray = np.abs(residual) > _STRAY * np.hypot(1.5 * np.median(np.abs(residual)), floor)
        if not (is_stray & (errors == floor)).any() or len(pairs) < _MANY:
            break
        errors = np.where(is_stray, np.hypot(errors, residual), errors)
    if not root.any():
        return None
    clocks, drifts, moves, (slowness,), wind = np.split(mean, np.cumsum([sensors, sensors, 3 * sensors, 1]))
    paths = first.paths.select(first.order)
    slowness += first.best.trial[SLOWNESS]
    paths = paths.at_slowness(slowness, float(np.linalg.norm(root[-4])) if is_speed_free else paths.slowness_error)
    if is_wind_free:
        medium = paths.domain.medium
        blowing = Wind(medium.speed, medium.dimensions, tuple((wind + getattr(medium, "mach", 0)).tolist()))
        paths = replace(paths, domain=replace(paths.domain, medium=blowing))
    return Calibration(paths, clocks, drifts, moves.reshape(-1, 3), root)


def _regression(
    lateness: np.ndarray, errors: np.ndarray, own: np.ndarray, shared: np.ndarray, scales: np.ndarray, has_sensors: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean of the shared unknowns, a root of their covariance, and what the fit leaves of each arrival.

    Args:
        own: The slopes in each event's unknowns, over their priors' widths.
        shared: Those in the shared ones.
        scales: The priors' widths for the speed and the wind. Those for the sensors are learned, if it `has_sensors`.
    """
    sensors = shared.shape[1] // 5
    y = lateness / errors
    design = shared / errors[:, None]
    jacobian = np.hstack([own / errors[:, None], design[:, -4:] * scales])
    blocks = np.split(design[:, :-4], [sensors, 2 * sensors], axis=1)
    # Each arrival has an error of its own too, as by an echo. What is shared must do clearly better than those.
    effects = [Effect(block, 0.0) for block in (np.diag(1 / errors), *blocks)]
    alone = learn_sizes(y, jacobian, effects[:1], sweeps=1)
    sizes = np.pad(alone.likeliest, (0, len(blocks)))
    if has_sensors:
        together = learn_sizes(y, jacobian, effects, sweeps=3, start=sizes)
        sizes = together.likeliest if together.log_evidence > alone.log_evidence + _CLEAR else sizes
    widths = np.concatenate([np.repeat(sizes[1:], [sensors, sensors, 3 * sensors]), scales])
    slopes = np.hstack([own, shared * widths])
    deviations = np.hypot(errors, sizes[0])
    whole = slopes / deviations[:, None]
    _, values, turns = np.linalg.svd(np.vstack([whole, np.eye(whole.shape[1])]), full_matrices=False)
    root = turns.T / values
    mean = root @ (root.T @ (whole.T @ (lateness / deviations)))
    root = widths[:, None] * np.linalg.qr(root[-len(widths) :].T)[1].T
    return widths * mean[-len(widths) :], root, lateness - slopes @ mean


def in_their_wind(locations: list[Location]) -> tuple[list[Location], list[str]]:
    """The locations of sources that sound together, in the wind that they show, and notes on it."""
    valid = [one for one in locations if one.is_valid and not one.is_chance]
    shared = valid and calibration(valid, [0.0] * len(valid), not valid[0].paths.domain.speed_known, True)
    if not shared:
        return locations, []
    return [shared.applied(one, 0.0) for one in locations], shared.notes(True)


def _linearised(found: Location, time: float) -> tuple[np.ndarray, ...]:
    """For the sensors that it used: their lateness, the slopes in its own and in the shared unknowns, the noise."""
    used = found.best.used
    trial = found.best.trial
    slopes = found.paths.linearized(trial, False)[1] * found.paths.scales(trial)
    noise = np.hypot(found.picks.time_errors, 1e-3 * found.picks.period)
    return found.best.gaps(found.paths)[used], slopes[used][:, _OWN], _design(found, time)[used], noise[used]


def _design(found: Location, time: float) -> np.ndarray:
    """The slopes of its arrival times in the shared unknowns, (q, 5q + 4)."""
    paths = found.paths
    trial = found.best.trial
    identity = np.eye(len(paths.sensors))
    rays = paths.sensors - trial[:3]
    outward = rays / (np.linalg.norm(rays, axis=1, keepdims=True) + 1e-300)
    by_moves = (identity[:, :, None] * outward[:, None]).reshape(len(rays), -1)
    by_wind = -math.exp(trial[SLOWNESS]) * (rays - rays.mean(0))
    return np.column_stack([identity, time * identity, by_moves, paths.times(trial) - trial[START], by_wind])
