"""The arrival times and amplitudes that a source implies, for many trial sources at once.

A trial is a row of six numbers. Lengths are in array sizes from the array's middle, and times in samples:

    time_i = start + exp(slowness) (r_i − mean r),    log amplitude_i = level + log g_i − mean log g

The medium gives the length r_i of the path to each sensor, which is its delay times the speed, and its gain g_i.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..scene.domain import Domain

SLOWNESS = 3
START = 4
LEVEL = 5
TYPICAL_RANGE = 15.0  # array sizes, from a compact array
_NEAREST = 1e-9  # array sizes


@dataclass(frozen=True)
class Paths:
    """The sensors (q, 3), and the bounds (2, 6) on trials.

    Attributes:
        domain: It holds the medium, and the scales that take trials to the user's units.
        slowness_error: The standard error of a slowness that is fixed because another source gave it.
        emission: If it is known, the time that a sensor at the source would pick, and its standard error.
        prefers_near: Whether a prior in proportion to the inverse of the range joins the misfit.
        is_compact: Whether the array spans only a few wavelengths. Errors of timing then pass for a curved front, so
            a prior keeps the source well outside the array unless the times insist.
    """

    sensors: np.ndarray
    bounds: np.ndarray
    domain: Domain
    slowness_error: float = 0.0
    emission: tuple[float, float] | None = None
    prefers_near: bool = False
    is_compact: bool = False

    @classmethod
    def of(cls, positions: np.ndarray, domain: Domain) -> "Paths":
        slowness = np.log(domain.size / (np.array(domain.speeds[::-1]) * domain.step))
        bounds = np.column_stack([(domain.region - domain.middle) / domain.size, slowness, *[[-np.inf, np.inf]] * 2])
        return cls((positions - domain.middle) / domain.size, bounds, domain, domain.speed_error)

    def select(self, sensors: np.ndarray) -> "Paths":
        return replace(self, sensors=self.sensors[sensors])

    def at_slowness(self, slowness: float, error: float) -> "Paths":
        bounds = self.bounds.copy()
        bounds[:, SLOWNESS] = slowness
        return replace(self, bounds=bounds, slowness_error=error)

    def distances(self, trials: np.ndarray) -> np.ndarray:
        """r for each trial and sensor, (..., q)."""
        return self._paths(*self._ends(trials))[0]

    def gains(self, trials: np.ndarray) -> np.ndarray:
        """g likewise, for lengths in array sizes."""
        return self._paths(*self._ends(trials))[1]

    def times(self, trials: np.ndarray) -> np.ndarray:
        r = self.distances(trials)
        return (r - r.mean(-1, keepdims=True)) * np.exp(trials[..., SLOWNESS, None]) + trials[..., START, None]

    def linearized(self, trials: np.ndarray, amplitudes: bool) -> tuple[np.ndarray, np.ndarray]:
        """The q times, followed by the q log amplitudes if asked for, and their derivatives (..., rows, 6)."""
        ends = self._ends(trials)
        r, gains = self._paths(*ends)
        lengthening, fading = self._gradients(*ends)
        ones = np.ones_like(r)[..., None]
        travel = _centered(np.concatenate([lengthening, r[..., None]], -1)) * np.exp(trials[..., None, SLOWNESS, None])
        values = travel[..., 3] + trials[..., START, None]
        slopes = np.concatenate([travel, ones, 0 * ones], -1)
        if not amplitudes:
            return values, slopes
        levels = trials[..., LEVEL, None] + _centered(np.log(gains)[..., None])[..., 0]
        level_slopes = np.concatenate([_centered(fading), 0 * ones, 0 * ones, ones], -1)
        return np.concatenate([values, levels], -1), np.concatenate([slopes, level_slopes], -2)

    def emitted(self, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The time that a sensor at the source would pick, and its derivatives (..., 6)."""
        ends = self._ends(trials)
        slowness = np.exp(trials[..., SLOWNESS])
        slopes = np.zeros_like(trials)
        slopes[..., :3] = -slowness[..., None] * self._gradients(*ends)[0].mean(-2)
        slopes[..., SLOWNESS] = -slowness * self._paths(*ends)[0].mean(-1)
        slopes[..., START] = 1
        return trials[..., START] + slopes[..., SLOWNESS], slopes

    def _ends(self, trials: np.ndarray) -> tuple[Tensor, Tensor]:
        """The trials' centres (..., 1, 3) and the sensors (q, 3), in the user's units."""
        middle = self.domain.middle
        size = self.domain.size
        return torch.from_numpy(middle + size * trials[..., None, :3]), torch.from_numpy(middle + size * self.sensors)

    def _paths(self, points: Tensor, sensors: Tensor) -> tuple[np.ndarray, np.ndarray]:
        medium = self.domain.medium
        size = self.domain.size
        delays, gains = medium.paths(points, sensors)
        return np.maximum(delays.numpy() * (medium.speed / size), _NEAREST), np.minimum(
            gains.numpy() * size, 1 / _NEAREST
        )

    def _gradients(self, points: Tensor, sensors: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Those of r and of log g in the trials' centres, each (..., q, 3)."""
        by_delay, by_gain = self.domain.medium.path_gradients(points, sensors)
        return by_delay.numpy() * self.domain.medium.speed, by_gain.numpy() * self.domain.size

    def whitened(self, trials: np.ndarray, targets: np.ndarray, whiten: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`whiten @ (targets − values)` and the values' slopes likewise, and a row for each prior."""
        values, slopes = self.linearized(trials, len(targets) > len(self.sensors))
        gaps = (targets - values) @ whiten.T
        slopes = whiten @ slopes
        rows = []
        if self.emission is not None:
            time, error = self.emission
            value, slope = self.emitted(trials)
            rows.append(((time - value) / error, slope / error))
        if self.is_compact:
            rows.append(self.range_prior(trials))
        elif self.prefers_near:
            squares = np.square(trials[..., :3]).sum(-1) + 1e-12
            root = np.sqrt(np.log1p(squares))
            rows.append((-root, trials * (np.arange(6) < 3) / (root * (1 + squares))[..., None]))
        for gap, slope in rows:
            gaps = np.concatenate([gaps, gap[..., None]], -1)
            slopes = np.concatenate([slopes, slope[..., None, :]], -2)
        return gaps, slopes

    def range_prior(self, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-normal prior of a compact array, as a gap in standard deviations, and the slopes of its value."""
        squares = 1 + np.square(trials[..., :3]).sum(-1)
        return np.log(TYPICAL_RANGE) - np.log(squares) / 2, trials * (np.arange(6) < 3) / squares[..., None]

    def compact(self) -> "Paths":
        """With that prior, unless a region takes its place."""
        return replace(self, is_compact=not self.domain.region_given)

    def scales(self, trials: np.ndarray) -> np.ndarray:
        """The width of the prior about each trial, which is also as far as linearising holds; zero if fixed."""
        scales = np.empty_like(trials)
        scales[..., :3] = 0.7 * np.sqrt(np.square(trials[..., :3]).sum(-1, keepdims=True) + 0.25)
        scales[..., SLOWNESS] = 0.5
        scales[..., LEVEL] = 10
        scales[..., START] = 10 + 10 * np.exp(trials[..., SLOWNESS])
        return np.minimum(scales, (self.bounds[1] - self.bounds[0]) / 2.5)

    def random_trials(self, count: int, spread: float | None, rng: np.random.Generator) -> np.ndarray:
        """Trials in the region, or around the array and at any range. `spread` is that of the arrival times."""
        trials = np.zeros((count, 6))
        low, high = self.bounds
        rays = rng.standard_normal((count, 3))
        ranges = np.where(rng.random(count) < 0.6, 0.7 * rng.random(count) ** 0.4, 0.5 * 60 ** rng.random(count) ** 2)
        trials[:, :3] = rays * (ranges / np.linalg.norm(rays, axis=1))[:, None]
        is_outside = ((trials[:, :3] < low[:3]) | (trials[:, :3] > high[:3])).any(1)
        redrawn = is_outside | (rng.random(count) < 0.7) if self.domain.region_given else is_outside
        trials[redrawn, :3] = rng.uniform(low[:3], high[:3], (redrawn.sum(), 3))
        trials[:, SLOWNESS] = rng.uniform(low[SLOWNESS], high[SLOWNESS], count)
        if spread:
            trials[:, SLOWNESS] = np.log(spread / (np.ptp(self.distances(trials), axis=1) + 1e-9))
        return trials.clip(low, high)

    def step(
        self, trials: np.ndarray, slopes: np.ndarray, gaps: np.ndarray, damping: np.ndarray, held: np.ndarray | None
    ) -> np.ndarray:
        """One damped Gauss–Newton step on whitened slopes and gaps. No trial moves along the direction `held`."""
        pull = (gaps[:, None] @ slopes)[:, 0]
        is_pressed = np.where(pull > 0, trials >= self.bounds[1], trials <= self.bounds[0])
        scales = self.scales(trials) * ~is_pressed
        scaled = slopes * scales[:, None]
        normal = scaled.swapaxes(1, 2) @ scaled
        normal += (damping + 1e-13 * np.trace(normal, axis1=1, axis2=2))[:, None, None] * np.eye(6)
        right = np.stack([pull * scales] + ([] if held is None else [held * scales]), -1)
        solved = np.linalg.solve(normal, right)
        move = solved[..., 0]
        if held is not None:
            along = (right[..., 1:] * solved).sum(1)
            move = move - solved[..., 1] * (along[:, :1] / (along[:, 1:] + 1e-300))
        move = move * scales
        moved = trials + move
        # From afar, times are linear in the direction and in the inverse of the range.
        squares = np.square(trials[:, :3]).sum(1, keepdims=True)
        outward = (move[:, :3] * trials[:, :3]).sum(1, keepdims=True) / (squares + 1e-300)
        bent = (moved[:, :3] - outward * trials[:, :3]) / np.maximum(1 - outward, 0.3)
        is_far = (squares > 1) & (scales[:, :3] > 0).all(1, keepdims=True) & (held is None)
        moved[:, :3] = np.where(is_far, bent, moved[:, :3])
        return moved.clip(*self.bounds)

    def descend(
        self, trials: np.ndarray, targets: np.ndarray, whiten: np.ndarray, held: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Levenberg–Marquardt on `whiten @ (targets − values)`. Returns the trials and their sums of squares."""

        def misfit(trials: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            gaps, slopes = self.whitened(trials, targets, whiten)
            return np.square(gaps).sum(1), gaps, slopes

        trials, (costs, gaps, slopes) = trials.copy(), misfit(trials)
        damping = 0.01 + 0.1 * costs
        for _ in range(40):
            moved = self.step(trials, slopes, gaps, damping, held)
            new = misfit(moved)
            is_better = new[0] < costs
            is_done = np.abs(new[0] - costs) < 1e-3 + 1e-4 * costs
            for old, value in zip((trials, costs, gaps, slopes), (moved, *new), strict=True):
                old[is_better] = value[is_better]
            if is_done.all():
                break
            damping = np.where(is_better, np.minimum(damping / 4, 0.01 + 0.1 * costs), 10 * damping + 1)
        return trials, costs


def _centered(values: np.ndarray) -> np.ndarray:
    return values - values.mean(-2, keepdims=True)
