"""One place's fit of the picks, with the sensors' own errors learned from what it leaves."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ..scene.random_effects import SMOOTH_FROM, Effect, Sizes, learn_sizes, smooth_modes, whitener
from ..scene.sensors import TYPICAL_GAIN_ERROR, typical_timing_error
from .paths import LEVEL, SLOWNESS, Paths
from .picks import Picks

TIMING, GAIN = range(2)  # places among the effects
_GALE = 0.06  # the Mach number of the strongest wind that is allowed for unasked
_OUTLIER = 0.03  # the share of sensors whose pick is something else, such as an echo


@dataclass(frozen=True)
class InlierFit:
    """A trial, fitted to the arrivals that suit it.

    Attributes:
        columns: Which of its picks each sensor heard.
        targets: Their times, followed by their log amplitudes if those count.
        used: Which sensors the trial explains. The others are outliers.
        errors: The noise of each target; infinite for outliers.
        log_evidence: The log density of the picks, with the trial and the sensors' errors integrated out.
    """

    trial: np.ndarray
    columns: np.ndarray
    targets: np.ndarray
    used: np.ndarray
    errors: np.ndarray
    effects: list[Effect]
    sizes: Sizes
    log_evidence: float

    def whiten(self, sizes: np.ndarray) -> np.ndarray:
        """The matrix that takes gaps in the targets to standard normal ones, if the effects have these sizes."""
        return whitener(self.effects, sizes) / self.errors

    def gaps(self, paths: Paths) -> np.ndarray:
        """How late each sensor is."""
        return self.targets[: len(self.used)] - paths.times(self.trial)


def inlier_fits(paths: Paths, picks: Picks, trial: np.ndarray, amplitudes: bool) -> list[InlierFit]:
    """The fits near `trial` with none, one, two or more of the worst sensors as outliers, best first."""
    predicted = paths.times(trial)
    noise = np.hypot(picks.time_errors, 1e-3 * picks.period)
    scale = np.median(np.abs(picks.nearest(predicted, noise + picks.period / 4)[0] - predicted)[picks.heard])
    times, columns = picks.nearest(predicted, np.hypot(scale, noise))
    scores = np.where(picks.heard, np.abs(times - predicted) / np.hypot(scale, noise), -1)
    heard = int(picks.heard.sum())
    order = np.argsort(-scores)
    spare = heard - int((paths.scales(trial)[:LEVEL] > 0).sum())
    most = 0 if picks.repeats else max(min(spare - 2, heard // 3, int((scores > 3).sum())), 0)
    counts = range(most + 1) if most <= 3 else sorted({min(most, int((scores > cut).sum())) for cut in (1e9, 20, 6)})
    fits = []
    for count in counts:
        used = picks.heard.copy()
        used[order[:count]] = False
        fits.append(inlier_fit(paths, picks, trial, times, columns, used, amplitudes))
    return sorted(fits, key=lambda one: -one.log_evidence)


def inlier_fit(
    paths: Paths,
    picks: Picks,
    trial: np.ndarray,
    times: np.ndarray,
    columns: np.ndarray,
    used: np.ndarray,
    amplitudes: bool,
) -> InlierFit:
    levels = np.log(np.abs(picks.column(picks.gains, columns)) + 1e-300)
    targets = np.concatenate([times, levels][: 1 + amplitudes])
    errors = np.where(np.tile(used, 2), np.concatenate([picks.time_errors, picks.gain_errors]), np.inf)[: len(targets)]
    trial = trial.copy()
    trial[LEVEL] = np.median(levels[used])
    effects = _effects(paths, trial, errors)
    live = np.isfinite(errors)
    # Times alone place the source first: amplitudes must not pull it before their own errors are known.
    trials = paths.descend(trial[None], times, np.diag(used / np.median(picks.time_errors[used]))[used])[0]
    start = np.array([effect.typical * (index != TIMING) for index, effect in enumerate(effects)])
    for sweeps in (2, 1):
        if start[TIMING] and sweeps == 1:
            # What moves an arrival may be a displacement, which changes its amplitude too. And sensors that err are
            # likely to share some of it.
            moved = start[TIMING] / math.exp(trial[SLOWNESS]) / paths.distances(trials[0])
            errors = np.hypot(errors, np.append(0 * moved, 1.5 * moved)[: len(errors)])
            effects = _effects(paths, trial, errors, timing=start[TIMING])
            start = np.pad(start, (0, len(effects) - len(start)))
        values, slopes = paths.linearized(trials[0], amplitudes)
        jacobian = slopes * paths.scales(trials[0]) / errors[:, None]
        sizes = learn_sizes((targets - values) / errors, jacobian, effects, sweeps + (len(used) >= SMOOTH_FROM), start)
        start = sizes.likeliest
        fitting = sizes.likeliest.copy()
        # Gains that noise hides are not thereby equal.
        fitting[GAIN : 1 + amplitudes] = np.maximum(sizes.cautious, start)[GAIN : 1 + amplitudes]
        trials = replace(paths, prefers_near=True).descend(trials, targets, whitener(effects, fitting) / errors)[0]
        if len(used) > 200:  # so many sensors fix the sizes at once
            break
    evidence = sizes.log_evidence - np.log(errors[live]).sum() + (~live).sum() * math.log(2 * math.pi) / 2
    found = InlierFit(trials[0], columns, targets, used, errors, effects, sizes, 0.0)
    return replace(found, log_evidence=evidence + _rest_of_evidence(paths, picks, found))


def _effects(paths: Paths, trial: np.ndarray, errors: np.ndarray, timing: float = 0.0) -> list[Effect]:
    """A sensor's error of position, along the ray, acts as one of timing, so one effect stands for both.

    Sensors whose `timing` is known to err are likely to share some of that, and may stand in a wind.
    """
    count = len(paths.sensors)
    rows = len(errors)
    own = np.eye(count)
    smooth = smooth_modes(paths.sensors)
    designs = [(np.eye(rows, count), typical_timing_error(math.exp(trial[SLOWNESS])))]
    if rows > count:  # a source's directivity is shared by neighbouring sensors
        designs.append((block_diag(np.zeros((count, 0)), np.hstack([own, smooth])), TYPICAL_GAIN_ERROR))
    if count >= SMOOTH_FROM:  # and so is a bent wavefront
        designs.append((np.eye(rows, count) @ smooth, 3 * timing))
    effects = [Effect(design / errors[:, None], typical) for design, typical in designs]
    if timing and paths.domain.speed_known and not paths.is_compact:  # a free speed takes up most of a wind
        strongest = _GALE * math.exp(trial[SLOWNESS])
        effects.append(Effect(np.eye(rows, count) @ paths.sensors / errors[:, None], 0.0, strongest))
    return effects


def _rest_of_evidence(paths: Paths, picks: Picks, found: InlierFit) -> float:
    """The costs of the picks, and the density of the outliers, whose gaps are log-uniform."""
    outliers = picks.heard & ~found.used
    widths = np.hypot(picks.time_errors, found.sizes.likeliest[TIMING])
    gaps = np.maximum(np.abs(found.gaps(paths)), 3 * widths)[outliers]
    evidence = np.log(_OUTLIER / (16 * gaps)).sum() - picks.column(picks.costs, found.columns)[found.used].sum()
    if paths.emission is not None:
        evidence -= ((paths.emitted(found.trial)[0] - paths.emission[0]) / paths.emission[1]) ** 2 / 2
    if paths.is_compact:
        evidence -= paths.range_prior(found.trial)[0] ** 2 / 2
    if len(found.targets) > len(found.used):
        gaps = (found.targets - paths.linearized(found.trial, True)[0])[len(found.used) :]
        widths = np.hypot(picks.gain_errors, 1.4 * found.sizes.likeliest[GAIN])
        evidence += np.log(2 / np.pi / widths[outliers] / (1 + np.square(gaps / widths)[outliers]) ** 2).sum()
    return float(evidence)
