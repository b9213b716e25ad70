"""A Gaussian process on a moving source's path, and its regression on the arrival times of each frame.

The path is a cubic spline whose third differences are white, so that the acceleration is a random walk. Their size,
that of the sensors' constant errors of timing, and the scale of the noise are those of the most evidence.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import block_diag, cho_factor, cho_solve

from ..arrivals.paths import Paths

FASTEST = 0.15
"""The Mach number up to which a source is followed."""

_FEWEST_FRAMES = 2  # between knots
_MOST_KNOTS = 64
_SYNCHRONOUS = 1e-3  # samples: errors of timing start from next to none, or they would take up that of the first path
_JERKS = np.geomspace(1e-5, 1, 11)  # array sizes: the standard deviations of the third differences that are tried
_LINEAR = 0.3  # of the prior's width: the longest step
_UPDATES = 3
_TAILS = 4.0  # the degrees of freedom of the frames' Student-t errors
_OVERLAP = 2.0  # frames per independent frame, at the least
_LAGS = 8  # frames, over which an echo may bias them alike


@dataclass(frozen=True)
class Trajectory:
    """Where the sound came from that the array hears in each frame. Places are those of `Paths`.

    Attributes:
        frames: Those that it spans, in a row.
        hop: The samples between frames.
        controls: The spline's control points, (K, 3).
        lateness: Each sensor's constant error, in samples, (q,).
        timing: The standard deviation of those.
        covariance: The posterior's, of the controls, (3K, 3K).
        freedom: The effective number of the path's parameters.
    """

    paths: Paths
    frames: np.ndarray
    hop: int
    controls: np.ndarray
    lateness: np.ndarray
    timing: float
    covariance: np.ndarray | None = None
    freedom: float = 3.0

    @classmethod
    def through(cls, paths: Paths, frames: np.ndarray, hop: int, times: np.ndarray, places: np.ndarray) -> Self:
        """Near the `places` (k, 3) at the frames `times` (k,), which rise."""
        count = min(math.ceil(len(frames) / _FEWEST_FRAMES), _MOST_KNOTS)
        knots = frames[0] + np.arange(-1, count + 2) * (len(frames) - 1) / count
        controls = np.column_stack([np.interp(knots, times, column) for column in places.T])
        return cls(paths, frames, hop, controls, 0 * paths.sensors[:, 0], _SYNCHRONOUS)

    def design(self, frames: np.ndarray) -> np.ndarray:
        """Each control's weight at these frames, which need not be whole."""
        count = len(self.controls) - 3
        places = (frames - self.frames[0]) * (count / (len(self.frames) - 1))
        return BSpline.design_matrix(places, np.arange(-3.0, count + 4), 3, extrapolate=True).toarray()

    def trials(self, frames: np.ndarray) -> np.ndarray:
        trials = np.zeros((len(frames), 6))
        trials[:, :3] = self.design(frames) @ self.controls
        return trials.clip(*self.paths.bounds)

    def covariances(self, frames: np.ndarray) -> np.ndarray:
        """Those of the places at these frames, (frames, 3, 3)."""
        assert self.covariance is not None
        design = self.design(frames)
        return np.einsum(
            "tk,kalb,tl->tab", design, self.covariance.reshape(*self.controls.shape * 2), design, optimize=True
        )

    @cached_property
    def rates(self) -> np.ndarray:
        """How fast each sensor's arrival time advances with the array's, in each of its frames, (frames, q)."""
        earlier, later = (self.paths.times(self.trials(self.frames + side)) for side in (-0.5, 0.5))
        return 1 + ((later - earlier) / self.hop).clip(-2 * FASTEST, 2 * FASTEST)

    @cached_property
    def lags(self) -> np.ndarray:
        """The arrival times in frames that are stretched by those rates."""
        return (self.paths.times(self.trials(self.frames)) + self.lateness) / self.rates

    def stepped(self, gradients: np.ndarray, curvatures: np.ndarray) -> Self:
        """After a Gauss–Newton step, given each frame's derivatives in its lags: (frames, q) and (frames, q, q)."""
        sensors = len(self.lateness)
        size = self.controls.size
        design, targets, counts, axes = self._regression(gradients, curvatures)
        current = np.append(self.controls, self.lateness)
        third = np.kron(np.diff(np.eye(len(self.controls)), 3, axis=0), np.eye(3))
        bending = block_diag(third.T @ third, np.zeros((sensors, sensors)))
        timing = self.timing
        step = 0 * current
        for _ in range(_UPDATES):
            residuals = targets - design @ step
            roots = np.sqrt(_weights(residuals, counts, axes))[:, None]
            rows = (design * roots[..., None]).reshape(-1, len(current))
            clocks = np.diag(np.append(np.zeros(size), np.full(sensors, timing**-2)))
            normal = rows.T @ rows + clocks + self._broad_prior()
            pull = rows.T @ (targets * roots).ravel() - clocks @ current
            jerk = max(
                _JERKS,
                key=lambda one: _log_evidence(normal, pull, bending / one**2, current) - len(third) * math.log(one),
            )
            covariance = cho_solve(_factor(normal + bending / jerk**2), np.eye(len(normal)))
            step = covariance @ (pull - bending @ current / jerk**2)
            known = max(sensors - np.vdot(covariance, clocks), 1e-3)
            spread = np.linalg.norm((current + step)[size:]) / math.sqrt(known)
            timing = max(float(np.clip(spread, timing / 2, 2 * timing)), _SYNCHRONOUS)
        reach = _LINEAR * self.paths.scales(self.trials(self.frames))[:, :3].max()
        farthest = np.abs(self.design(self.frames) @ step[:size].reshape(-1, 3)).max()
        moved = current + step * reach / max(farthest, reach)
        controls = moved[:size].reshape(-1, 3).clip(*self.paths.bounds[:, :3])
        fitted = {"timing": timing, "freedom": size - np.vdot(covariance, bending) / jerk**2}
        return replace(self, controls=controls, lateness=moved[size:], covariance=covariance[:size, :size], **fitted)

    def _regression(self, gradients: np.ndarray, curvatures: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each frame's whitened slopes and targets, how many of those inform, and the axes that they lie along."""
        sensors = len(self.lateness)
        slopes = self.paths.linearized(self.trials(self.frames), False)[1][..., :3]
        by_controls = self.design(self.frames)[:, None, :, None] * slopes[:, :, None]
        by_clocks = np.broadcast_to(np.eye(sensors), curvatures.shape)
        design = np.concatenate([by_controls.reshape(*gradients.shape, -1), by_clocks], -1) / self.rates[..., None]
        values, axes = np.linalg.eigh(curvatures)
        # A frame that holds next to nothing of the source must not pass for one that agrees with the path.
        is_informed = values > np.maximum(1e-4 * values[:, -1:], 1e-3 * np.quantile(values[:, -1], 0.9))
        roots = np.sqrt(values.clip(1e-300)) * is_informed
        targets = (gradients[:, None] @ axes)[:, 0] * is_informed / np.where(is_informed, roots, 1)
        return roots[..., None] * (axes.swapaxes(1, 2) @ design), targets, is_informed.sum(1), axes

    def _broad_prior(self) -> np.ndarray:
        """A precision that keeps what the array cannot tell, such as a far source's range, within its own size."""
        scales = self.paths.scales(np.pad(self.controls, ((0, 0), (0, 3))))[:, :3]
        return np.diag(np.append(1 / (scales.clip(1e-9) ** 2 * len(scales) / 3), 0 * self.lateness))


def _redundancy(residuals: np.ndarray) -> float:
    """The number of correlated frames per independent frame, from their whitened residuals (frames, q)."""
    products = [np.vdot(residuals[lag:], residuals[:-lag]) for lag in range(1, min(_LAGS, len(residuals) - 1))]
    return _OVERLAP * (1 + 2 * float(np.clip(products, 0, None).sum()) / (np.vdot(residuals, residuals) + 1e-300))


def _weights(residuals: np.ndarray, counts: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Each frame's precision, under Student-t errors whose scale and correlation are those of the residuals."""
    squares = np.square(residuals).sum(1)
    scale = max(np.median((squares / counts.clip(1))[counts > 0]), 1e-6) if counts.any() else 1.0
    weights = (_TAILS + counts) / (_TAILS * scale + squares)
    return weights / _redundancy((axes @ residuals[..., None])[..., 0] * np.sqrt(weights)[:, None])


def _factor(matrix: np.ndarray) -> tuple[np.ndarray, bool]:
    return cho_factor(matrix + np.diag(1e-13 * matrix.diagonal()), check_finite=False)


def _log_evidence(normal: np.ndarray, pull: np.ndarray, prior: np.ndarray, current: np.ndarray) -> float:
    """Of a regression about `current` whose weights have this further `prior` precision, but for its determinant."""
    factor = _factor(normal + prior)
    right = pull - prior @ current
    return float(right @ cho_solve(factor, right) - current @ prior @ current) / 2 - np.log(factor[0].diagonal()).sum()
