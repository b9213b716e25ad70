"""An image under a stationary Gaussian prior, through the volume kernel."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ...imaging.lattice import spacing_within, wide_axes
from ...imaging.stages import first_lattice
from ...kernels._circulant import circulant_root
from ...models.posterior import WavePosterior
from ...models.rows import kernel_maps
from ...operators.blobs.basis import WIDTH, lattice_axes
from ...operators.features import FeatureMap, dense_features
from ...proposals.sample import spread_out
from ...refinement.judge import price_of_source
from ...results.doubts import CORRELATED, NO_SOURCE
from ...results.findings import Findings
from ...scene.domain import Domain
from ...scene.priors import ImagePrior
from ...scene.recording import Recording
from ...scene.request import Request
from ...scene.residuals import is_white
from ...scene.scene import Scene
from ...scene.sources.volume import FLAT, Volume, VolumeSource
from .conditioning import conditioned
from .evidence import Levels, best_levels

_MOST_BLOBS = {1: 2**9, 2: 2**12, 3: 2**14}  # by default, for each number of wide axes: the simulator's cost is steep
_LEARNED_ROWS = 1536
_MOST_FEATURES = 2**25
_FEWEST_SENSORS = 4
_SMOOTHNESSES = (None, 2.5, 1.5)
_LENGTH_RATIO = math.sqrt(2)
_DRAWS = 16  # for the error of the image's centre


@torch.no_grad()
def fit_gaussian_image(recording: Recording, request: Request, bar: tqdm, known: Scene | None = None) -> Findings:
    """The prior's sizes are those of the greatest marginal likelihood at a few sensors, unless they are `known`."""
    data = recording.table
    scene = replace(Domain.of(data, request).empty_scene(), causal=True)
    if known is None:
        scene, is_real, is_noise_known = _learned(recording, request, scene, bar)
    else:
        scene = replace(scene, prior=known.prior).with_background(noise=known.noise)
        is_real = is_noise_known = True
    prior = scene.prior
    assert isinstance(prior, ImagePrior)
    region = data.positions.new_tensor(prior.region)
    flat_axes = request.dimensions - len(wide_axes(region))
    bar.set_description_str("conditioning on all rows")
    maps = kernel_maps(prior.kernel(scene.medium, recording.device), 0.0)
    maps = [_as_recorded(scene, replace(one, basis=replace(one.basis, flat_axes=flat_axes))) for one in maps]  # type: ignore[type-var]
    findings = conditioned(recording, scene, maps, request.noise == "per_sensor", is_noise_known)
    doubts = findings.doubts if is_white(findings.residual(recording)) else [CORRELATED, *findings.doubts]
    notes = [f"The image has {prior.family} prior of lengthscale {prior.lengthscale:.3g}."]
    if flat_axes:
        notes.append(FLAT)
    return replace(
        findings,
        sources=[_source(findings.posterior, region, prior.spacing, is_real, request.seed)],
        doubts=doubts if is_real else [NO_SOURCE],
        notes=notes if is_real else [],
    )


def _learned(recording: Recording, request: Request, scene: Scene, bar: tqdm) -> tuple[Scene, bool, bool]:
    """With its prior and its noise; whether the image stands out from that; and whether all rows had a say."""
    data = recording.table
    region, spacing = first_lattice(data, request, bar)
    spacing = request.spacing or spacing_within(region, spacing, _MOST_BLOBS[len(wide_axes(region))])
    prior = ImagePrior(None, 2 * spacing, 1.0, tuple(map(tuple, region.tolist())), spacing)
    scene = replace(scene, prior=prior)
    bar.set_description_str("simulating the sensors' view")
    shape = tuple(map(len, lattice_axes(region, spacing)))
    rows = _learned_rows(recording, min(_LEARNED_ROWS, _MOST_FEATURES // math.prod(shape)), request.seed)
    blobs = dense_features([_as_recorded(scene, _independent(scene, recording.device))], data.inputs[rows])
    bar.set_description_str("learning the prior")
    tried = []
    for smoothness in _SMOOTHNESSES:  # each starts from the lengthscale of the one before
        tried.append(_best_lengthscale(replace(prior, smoothness=smoothness), blobs, shape, data.values[rows]))
        prior = tried[-1][1]
        if len(tried) > 1 and tried[-1][0].log_likelihood < tried[-2][0].log_likelihood:
            break
    levels, prior = max(tried, key=lambda found: found[0].log_likelihood)
    white = -len(rows) * (1 + math.log(2 * math.pi * float(data.values[rows].square().mean()) + 1e-300)) / 2
    is_real = levels.log_likelihood - white > price_of_source(len(rows))
    prior = replace(prior, variance=levels.factor * (1 if is_real else 1e-30))
    return replace(scene, prior=prior).with_background(noise=levels.noise), is_real, len(rows) == len(data)


def _learned_rows(recording: Recording, count: int, seed: int) -> Tensor:
    """The traces of as many sensors as fit, far apart; or of a few, thinned at random."""
    data = recording.table
    sensors = max(int(count * len(data.positions) / len(data)), _FEWEST_SENSORS)
    rows = torch.isin(data.sensor_index, spread_out(data.positions, sensors)).nonzero()[:, 0]
    return rows[np.sort(np.random.default_rng(seed).permutation(len(rows))[:count]).tolist()]


def _independent(scene: Scene, device: torch.device) -> FeatureMap:
    """The waves of blobs of unit height."""
    assert scene.prior is not None
    kernel = scene.prior.kernel(scene.medium, device)
    del kernel.base_kernel
    return kernel_maps(kernel, 0.0)[0]


def _as_recorded(scene: Scene, waves: FeatureMap) -> FeatureMap:
    causal = replace(waves.basis, causal=True)  # type: ignore[type-var]
    return scene.sensors.wrap(replace(waves.detach(), basis=causal).delayed(scene.delay))


def _best_lengthscale(
    prior: ImagePrior, blobs: Tensor, shape: tuple[int, ...], values: Tensor
) -> tuple[Levels, ImagePrior]:
    """From its own on, by steps of a fixed ratio in the direction that gains, and then by a parabola."""
    tried: dict[float, Levels] = {}

    def at(power: float) -> ImagePrior:
        return replace(prior, lengthscale=prior.lengthscale * _LENGTH_RATIO**power)

    def score(power: float) -> float:
        if power not in tried:
            is_sensible = prior.spacing / 3 < at(power).lengthscale < prior.spacing * max(*shape, 8)
            found = (
                circulant_root(at(power).correlation(blobs.device), shape, prior.spacing, blobs)
                if is_sensible
                else None
            )
            if found is None:
                return -math.inf
            heights, amplitudes = found
            root = torch.cat([amplitudes.norm().expand(heights.blobs), amplitudes])[:, None]
            features = torch.cat([heights.adjoint(root, part.T) for part in blobs.split(128)], dim=1)
            tried[power] = best_levels(features.T @ features, values)
        return tried[power].log_likelihood

    power = 0.0
    while (better := max((power, power + 1, power - 1), key=score)) != power:
        power = better
    below, middle, above = (score(power + step) for step in (-1, 0, 1))
    if math.isfinite(below + above) and below + above < 2 * middle:
        power = max(power, power + (above - below) / (2 * (2 * middle - below - above)), key=score)
    return tried[power], at(power)


def _source(posterior: WavePosterior, region: Tensor, spacing: float, is_real: bool, seed: int) -> VolumeSource:
    """The image as a source. Its centre is that of the squared values, with their scatter over draws."""
    nodes = torch.cartesian_prod(*lattice_axes(region, spacing))
    draws = posterior.sample(_DRAWS, seed)
    images = replace(draws, weights=torch.cat([posterior.mean, draws.weights], dim=1)).initial_position(nodes)
    energy = images.square() + 1e-300
    centers = energy / energy.sum(1, keepdim=True) @ nodes
    stderr = (centers[1:] - centers[0]).square().mean(0).sqrt() + (0 if is_real else math.inf)
    radius = float((nodes - centers[0]).norm(dim=1).max()) + 3 * WIDTH * spacing
    return VolumeSource(Volume.kind, centers[0], radius, stderr, region, spacing, [], "gaussian")
