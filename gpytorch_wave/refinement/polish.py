"""Local maximisation of the marginal likelihood."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import minimize

from ..scene.domain import Domain, bounds
from ..scene.information import information
from ..scene.recording import Recording
from ..scene.scene import NOISE, Scene
from ..scene.sources.component import AMPLITUDE, LENGTH, RADIUS

# Typical curvatures of the log likelihood. They only shape the first step.
_CURVATURE = {RADIUS: 150.0, LENGTH: 25.0, AMPLITUDE: 4.0}
_LARGEST_FIRST_STEP = {RADIUS: 0.15, LENGTH: 0.4, AMPLITUDE: 0.5}

Keeper = Callable[[Scene], None]
"""Is told of each scene that is the best so far."""


def ignore(scene: Scene) -> None:
    pass


def coarseness(recording: Recording, domain: Domain) -> float:
    """The log likelihood that is worth chasing. Under model error it grows with the number of rows."""
    return max(1.0, recording.count / 500) if domain.has_model_error else 1.0


def polish(
    recording: Recording,
    start: Scene,
    domain: Domain,
    iterations: int = 60,
    tolerance: float = 0.005,
    keep: Keeper = ignore,
    held: Sequence[int] = (),
) -> Scene:
    """Climb from `start`, and return the best scene met, with its score. The places `held` of its vector stay.

    The speed and the centres are known thousands of times more sharply than the rest, and are strongly
    correlated. So the quasi-Newton steps are taken in coordinates that whiten their Gauss-Newton curvature.
    """
    low, high = bounds(start, domain)
    low[list(held)] = high[list(held)] = start.vector()[list(held)]
    origin = np.clip(start.vector(), low, high)
    if not start.medium.is_uniform:  # a line search that tried a very long pulse would sum every echo at every row
        radii = [offset + RADIUS for offset in start.offsets()]
        high[radii] = np.minimum(high[radii], origin[radii] + math.log(2))
    free = low < high
    start = start.with_vector(origin)
    best = replace(start, score=-math.inf)

    def evaluate(vector: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        with torch.enable_grad():
            leaf = torch.tensor(vector, device=recording.device, requires_grad=True)
            try:
                sums = recording.statistics(start, start.maps(recording.device, leaf), (2 * leaf[NOISE]).exp())
                value = recording.log_likelihood(start, sums)
            except torch.linalg.LinAlgError:
                return -math.inf, np.zeros_like(vector)
            (gradient,) = torch.autograd.grad(value, leaf)
        scene = start.with_vector(vector)
        log_prior, prior_slope = scene.log_prior()
        score = value.item() + log_prior
        slope = gradient.cpu().numpy()
        slope[scene.offsets().stop :] += prior_slope
        if not (math.isfinite(score) and np.isfinite(slope).all()):
            return -math.inf, np.zeros_like(vector)
        if score > best.score:
            best = replace(scene, score=score)
            keep(best)
        return score, slope

    first = evaluate(origin)
    if not math.isfinite(first[0]):
        return best
    whiten = whitening(recording, start, first[1], free)

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        score, slope = evaluate(np.clip(origin + whiten @ z, low, high)) if z.any() else first
        return min(first[0] - score, 1e12), -whiten.T @ slope

    bounded = whiten.any(axis=1)
    rows = np.vstack([whiten[bounded], -whiten[bounded]])
    room = np.concatenate([(origin - low)[bounded], (high - origin)[bounded]])
    lengths = np.linalg.norm(rows, axis=1)
    rows = rows / lengths[:, None]
    room = room / lengths
    inside = {"type": "ineq", "fun": lambda z: room + rows @ z, "jac": lambda _: rows}
    options = {"maxiter": iterations, "ftol": tolerance * coarseness(recording, domain)}
    minimize(objective, np.zeros(free.sum()), jac=True, method="SLSQP", constraints=inside, options=options)
    return best


def whitening(recording: Recording, scene: Scene, slope: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The matrix from steps in standard errors, along the `free` parameters, to steps in the whole vector."""
    matrix = np.zeros((len(free), free.sum()))
    matrix[free] = _inverse_root(_curvature(recording, scene, slope)[np.ix_(free, free)])
    return matrix


def _curvature(recording: Recording, scene: Scene, slope: np.ndarray) -> np.ndarray:
    matrix = np.zeros((len(slope), len(slope)))
    geometric = scene.geometric()
    joint = geometric + [offset + AMPLITUDE for offset in scene.offsets()]
    matrix[np.ix_(joint, joint)] = information(recording, scene).joint.cpu().numpy()
    matrix[geometric, geometric] += 1 / scene.natural_scales() ** 2
    matrix[NOISE, NOISE] = 2 * max(recording.count, recording.count + slope[NOISE])
    for offset in scene.offsets():
        for place, typical in _CURVATURE.items():
            index = offset + place
            matrix[index, index] += max(typical, abs(slope[index]) / _LARGEST_FIRST_STEP[place])
    return matrix


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    scale = 1 / np.sqrt(np.abs(matrix.diagonal()))
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    return scale[:, None] * (vectors / np.sqrt(np.maximum(values, 1e-12))) @ vectors.T
