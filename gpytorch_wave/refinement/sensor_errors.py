"""Errors in the sensors' clocks and positions, as random effects in a fit of whole traces.

Near the present shifts, the traces are linear in the geometry δ and in each sensor's errors z, gains included. With the
waveforms integrated out, all rows then come down to one small regression, y = Jδ + Zz + ε.
"""

from dataclasses import dataclass

import numpy as np
import torch

from ..operators.chunking import chunk_rows
from ..operators.features import dense_features
from ..scene.domain import Domain, bounds
from ..scene.information import information
from ..scene.random_effects import SMOOTH_FROM, Effect, learn_sizes, smooth_modes, whitener
from ..scene.recording import Recording
from ..scene.residuals import redundancy
from ..scene.scene import DELAY, Scene

_CLEAR = 10.0  # nats that the errors must gain: every sensor's shift helps a little, by chance
_CANCELLED = 1e-7  # an eigenvalue of the columns' correlations, below which the pull is that of the waveform's prior
_NEARLY_CANCELLED = 0.02  # likewise. Without it, the measured discs end 0.8 mm from their places.
_MOST_SENSORS = 1024
_MOST_DISPLACED = 48


@dataclass(frozen=True)
class SensorErrors:
    """What the residual says of them.

    Attributes:
        scene: With the likeliest shifts of the sensors, and the geometry that goes with them.
        size: The typical error of an arrival, as a time.
        covariance: What they add to that of `Scene.geometric`.
        change: How far the shifts moved, in their standard errors.
    """

    scene: Scene
    size: float
    covariance: np.ndarray
    change: float


@torch.no_grad()
def sensor_errors(recording: Recording, scene: Scene, domain: Domain) -> SensorErrors | None:
    """None if the data show none."""
    if recording.sensors is None or not scene.sources or len(recording.counts) > _MOST_SENSORS:
        return None
    positions = recording.sensors.positions.cpu().numpy()
    count = len(positions)
    size = len(scene.geometric())
    low, high = (limits[scene.geometric()] for limits in bounds(scene, domain))
    placing = 2 + 3 * len(scene.sources)  # the parameters that move the direct arrivals
    if count * len(scene.sources) <= (low < high)[:placing].sum():  # the geometry can absorb any error
        return None
    # For one source a displacement is the same as an error of the clock.
    is_displaced = len(scene.sources) > 1 and count <= _MOST_DISPLACED and scene.medium.is_uniform
    axes = [3, 0, 1, 2] if is_displaced else [3]
    gram, pull = _normal_equations(recording, scene, axes)
    shifted = slice(size, size + count * len(axes))
    if not domain.gains:
        gram = gram[: shifted.stop, : shifted.stop]
        pull = pull[: shifted.stop]
    shifts = scene.sensors.shifts
    present = np.zeros(count * len(axes)) if shifts is None else shifts[:, axes].T.flatten().cpu().numpy()
    sharpness = gram.diagonal()[size : size + count] + 1e-300
    # One sensor that is far off is no draw from the others' errors. Its own noise level takes care of it.
    own = present[:count] + pull[size : size + count] / sharpness
    gaps = np.abs(own - np.median(own))
    is_drawn = gaps < 5 * np.hypot(1.5 * np.median(gaps), sharpness**-0.5)
    is_drawn |= present[:count] != 0  # or a sensor near that bound would be dropped and taken back without end

    scale = np.sqrt(np.abs(gram.diagonal())) + 1e-300
    values, vectors = np.linalg.eigh(gram / scale / scale[:, None])
    vectors = vectors[:, values > _CANCELLED]
    values = values[values > _CANCELLED]
    root = (vectors * np.sqrt(values)).T * scale
    # Where a move of a source nearly cancels against the shifts, only the waves' finer shape tells the two apart.
    # Unless the model leaves white noise, the pull there is that of its own error.
    is_felt = values > (0 if recording.is_ordered and redundancy(recording, scene) == 1 else _NEARLY_CANCELLED)
    y = (vectors / np.sqrt(values)).T @ (pull / scale) * is_felt + root[:, shifted] @ present
    large = scene.natural_scales()
    large[2:placing] = large[2:placing].clip(domain.size)
    large[:placing] *= 10
    scales = np.minimum((high - low) / 3.5, large)
    columns = np.diag(np.tile(is_drawn, len(axes)).astype(float))
    loadings = [columns[:, :count]]
    if len(axes) > 1:
        loadings.append(columns[:, count:] * scene.speed)
    loadings += [columns[:, :count] @ smooth_modes(positions)] if count >= SMOOTH_FROM else []
    effects = [Effect(root[:, shifted] @ loading, 0.0) for loading in loadings]
    # Only the amplitudes tell a move of the source from errors of the clocks, and only as far as the gains are known.
    jacobian = np.hstack([root[:, :size] * scales, root[:, shifted.stop :]])
    sizes = learn_sizes(y, jacobian, effects)
    if not sizes.likeliest.any():
        return None

    def covariance(whiten: np.ndarray) -> np.ndarray:
        return np.linalg.inv((whiten @ jacobian).T @ (whiten @ jacobian) + np.eye(jacobian.shape[1]))

    whiten = whitener(effects, sizes.likeliest)
    step = covariance(whiten) @ (whiten @ jacobian).T @ (whiten @ y)
    left = whiten.T @ (whiten @ (y - jacobian @ step))
    parts = zip(sizes.likeliest, loadings, effects, strict=True)
    errors = sum(one**2 * loading @ (effect.design.T @ left) for one, loading, effect in parts)
    excess = covariance(whitener(effects, np.maximum(sizes.cautious, sizes.likeliest))) - covariance(np.eye(len(y)))
    change = float(np.sqrt(np.square(errors - present) @ gram.diagonal()[shifted].clip(0) / len(present)))

    def moved(share: float) -> Scene:
        vector = scene.vector()
        table = np.zeros((count, 4))
        vector[scene.geometric()] = (vector[scene.geometric()] + share * scales * step[:size]).clip(low, high)
        table[:, axes] = (present + share * (errors - present)).reshape(len(axes), count).T
        return scene.with_vector(vector).with_sensors(shifts=torch.tensor(table, device=recording.device))

    # Errors that barely show widen the standard errors. Estimating each would add more noise than it removes.
    is_clear = bool(shifts is not None or sizes.log_evidence > learn_sizes(y, jacobian, []).log_evidence + _CLEAR)
    # Shifts that shrink cost a little likelihood. A step beyond where the traces are linear costs much more.
    floor = recording.score(scene) - count
    trial = next((one for one in map(moved, (1, 0.3, 0.1) * is_clear) if recording.score(one) > floor), None)
    as_times = errors.reshape(-1, count).std(1) / [1, *[3**0.5 * scene.speed] * (len(axes) - 1)]
    typical = float(np.linalg.norm(as_times))
    return SensorErrors(
        trial or scene, typical, scales * excess[:size, :size] * scales[:, None], change if trial else 0.0
    )


def _normal_equations(recording: Recording, scene: Scene, axes: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """UᵀPU and UᵀP·residual, for U = [J, Z]. Z has a column for each sensor and axis, and then one for each gain."""
    info = information(recording, scene)
    count = len(recording.counts)
    width = len(axes) + 1
    maps = info.maps
    sums = info.statistics
    size = len(info.matrix)
    totals = sums.gram.new_zeros(count, width, width + size + 1 + len(sums.mean))
    pull = sums.gram.new_zeros(size)
    most = chunk_rows(2 * len(sums.mean) + totals[0].numel(), recording.device)
    for (x, values, precision), index in recording.pieces(scene, maps, most, with_index=True):
        weights = (torch.ones_like(values) if precision is None else precision) / scene.noise**2
        slopes = scene.jacobian(maps, sums.mean, x)
        features = dense_features(maps, x)
        by_centers = slopes[:, 2 : 2 + 3 * len(scene.sources)].unflatten(1, (-1, 3)).sum(1)
        field = features @ sums.mean
        by_input = torch.cat([-torch.column_stack([by_centers, slopes[:, DELAY]])[:, axes], field], 1)
        jacobian = slopes + features @ info.drift
        residual = values - field
        terms = torch.cat([by_input, jacobian, residual, features], 1)
        totals.index_add_(0, index, (by_input * weights)[:, :, None] * terms[:, None])
        pull += slopes.T @ (weights * residual)[:, 0]
    totals = recording.total(totals)
    pull = recording.total(pull)
    own, cross, score, overlap = totals.transpose(0, 1).flatten(0, 1).split([width, size, 1, len(sums.mean)], 1)
    own = own.repeat_interleave(count, 1) * torch.eye(count, device=own.device).repeat(width, width)
    own = own - overlap @ torch.cholesky_solve(overlap.T, sums.factor)
    gram = torch.cat([torch.cat([info.matrix, cross.T], 1), torch.cat([cross, own], 1)])
    return gram.cpu().numpy(), torch.cat([pull, score[:, 0]]).cpu().numpy()
