"""Errors of the sensors as random effects: how large they are, and what that does to a fit.

    y = Jδ + Σ s_g Z_g z_g + ε

δ is a step in the parameters, z_g the errors of one sort (timing, gain, ...) and s_g their size. δ, each z_g and ε
are standard normal: J carries the parameters' prior scales. Each size is zero with probability one half, and
otherwise log-uniform. All arrays are small, and live on the host.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import erfc, logsumexp

SMOOTH_FROM = 12  # sensors, from which neighbours may share their errors
_SIZES = 48
_DECADES = 4.0  # the width of the log-uniform prior
_SMOOTH_MODES = 24
_WIDTHS = np.geomspace(0.5, 1e7, 240)[:, None]


@dataclass(frozen=True)
class Effect:
    """One sort of error.

    Attributes:
        design: Z.
        typical: The size that real sensors have. Where the data cannot tell, sizes up to this are allowed for.
            Zero for an error that is allowed for only if the data show it.
        largest: The size that physics rules out beyond.
    """

    design: np.ndarray
    typical: float
    largest: float = np.inf


@dataclass(frozen=True)
class Sizes:
    """What the residual says of each effect.

    Attributes:
        likeliest: The sizes to fit with.
        cautious: The sizes for standard errors. A size that few sensors determine is uncertain, so errors have
            heavy tails; with these sizes 1.96 standard errors cover 95% of them, and four cover 99.7%.
        log_evidence: The log density of y, with δ and the sizes integrated out.
    """

    likeliest: np.ndarray
    cautious: np.ndarray
    log_evidence: float


def learn_sizes(
    residual: np.ndarray, jacobian: np.ndarray, effects: list[Effect], sweeps: int = 2, start: np.ndarray | None = None
) -> Sizes:
    """Take the effects in turn, each with the others at their likeliest size; at first that is `start`, or zero."""
    basis, values, _ = np.linalg.svd(jacobian, full_matrices=False)
    shrink = basis * (1 - 1 / np.hypot(1, values))
    y, *designs = (one - shrink @ (basis.T @ one) for one in (residual, *(effect.design for effect in effects)))
    grams = [design @ design.T for design in designs]
    likeliest, cautious, occam = np.zeros((3, len(effects)))
    likeliest += 0 if start is None else start
    peak = -(y @ y) / 2
    for index in list(range(len(effects))) * sweeps:
        likeliest[index] = 0
        factor = _factor(grams, likeliest)
        whitened = solve_triangular(factor, np.column_stack([y, designs[index]]), lower=True, check_finite=False)
        sizes, profile = _profile(whitened[:, 0], whitened[:, 1:], effects[index])
        prior = np.log(np.append(0.5, np.full(_SIZES, 0.5 * np.log10(sizes[-1] / sizes[1]) / _DECADES / _SIZES)))
        posterior = profile + prior - logsumexp(prior)
        weights = np.exp(posterior - logsumexp(posterior))
        is_needed = weights[0] < (0.3 if effects[index].typical else 0.1)
        best = int(profile.argmax()) if is_needed else 0
        likeliest[index] = sizes[best]
        occam[index] = logsumexp(posterior) - profile[best]
        cautious[index] = _cautious(sizes, weights, effects[index]) if is_needed or effects[index].typical else 0
        peak = profile[best] - np.log(factor.diagonal()).sum()
    constant = np.log(np.hypot(1, values)).sum() + len(y) * np.log(2 * np.pi) / 2
    return Sizes(likeliest, cautious, float(peak + occam.sum() - constant))


def whitener(effects: list[Effect], sizes: np.ndarray) -> np.ndarray:
    """The matrix that makes the sum of the effects and ε standard normal."""
    factor = _factor([effect.design @ effect.design.T for effect in effects], sizes)
    return solve_triangular(factor, np.eye(len(factor)), lower=True, check_finite=False)


def smooth_modes(positions: np.ndarray) -> np.ndarray:
    """Z for errors that neighbouring sensors share, with an exponential correlation across the whole array."""
    distances = np.linalg.norm(positions[:, None] - positions, axis=-1)
    values, vectors = np.linalg.eigh(np.exp(-distances / (distances.max() or 1)))
    return (vectors * np.sqrt(values.clip(0)))[:, -_SMOOTH_MODES:]


def _factor(grams: list[np.ndarray], sizes: np.ndarray) -> np.ndarray:
    total = sum(size**2 * gram for size, gram in zip(sizes, grams, strict=True))
    # Beside very large effects, rounding would swallow the unit noise.
    return cholesky(total + np.diag(1 + 1e-12 * np.diagonal(total)), lower=True, check_finite=False)


def _noise_size(effect: Effect) -> float:
    """The size at which the effect matches the noise of a typical row."""
    strengths = np.square(effect.design).sum(1)
    return float(np.median(strengths[strengths > 0])) ** -0.5 if strengths.any() else 1.0


def _profile(y: np.ndarray, design: np.ndarray, effect: Effect) -> tuple[np.ndarray, np.ndarray]:
    """Sizes from zero up, and the log likelihood of each."""
    basis, values, _ = np.linalg.svd(design, full_matrices=False)
    squares = np.square(basis.T @ y)
    noise = _noise_size(effect)

    def log_likelihood(sizes: np.ndarray) -> np.ndarray:
        variances = 1 + np.square(sizes[:, None] * values)
        return -(np.log(variances) + squares / variances).sum(1) / 2 - (y @ y - squares.sum()) / 2

    coarse = noise * np.geomspace(0.1, 1e7, 64)
    on_coarse = log_likelihood(coarse)
    seen = coarse[on_coarse.argmax()] * (on_coarse.max() > on_coarse[0] + 1)
    most = min(max(effect.typical, 10 * seen, noise), effect.largest)
    sizes = np.append(0, np.geomspace(0.3 * min(noise, most), most, _SIZES))
    return sizes, log_likelihood(sizes)


def _cautious(sizes: np.ndarray, weights: np.ndarray, effect: Effect) -> float:
    noise = _noise_size(effect)
    tails = erfc(_WIDTHS / np.hypot(1, sizes / noise) / np.sqrt(2)) @ weights
    widths = np.interp([-0.05, -0.003], -tails, _WIDTHS[:, 0]) / (1.96, 4)
    return noise * float(np.sqrt(max(widths.max() ** 2 - 1, 0)))
