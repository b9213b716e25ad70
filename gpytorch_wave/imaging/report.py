"""From an image to findings: the posterior as waves, standard errors and doubts."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..models.posterior import WavePosterior, WaveSamples
from ..operators.bases.image import ImageBasis
from ..operators.bases.response import through_response
from ..operators.blobs.basis import blob_geometry
from ..operators.features import FeatureMap
from ..results.doubts import NO_SOURCE, Doubt, speed_on_bound
from ..results.findings import Findings
from ..results.sensor_report import compare
from ..scene.background import Background
from ..scene.media import Uniform
from ..scene.priors import ImagePrior
from ..scene.recording import Recording
from ..scene.scene import Scene
from ..scene.sensors import Sensors
from ..scene.sensors.response import is_estimated
from ..scene.sources.volume import FLAT, Volume, VolumeSource
from . import diagnostics
from .gaussian import GaussianImage
from .image import Image
from .learning import Learner
from .outcome import Outcome
from .spread import Spread
from .system import Physics
from .timing import Slope, Timing, standard_error

_CORRELATED = 0.08  # of successive residuals


def assess(recording: Recording, outcome: Outcome, spread: Spread) -> Findings:
    image = outcome.shown
    request = outcome.job.request
    timing = outcome.job.timing
    is_real = outcome.is_real
    rows = image.rows
    physics = image.physics
    waves = _Waves(image, spread.width, spread.samples)
    root = waves.weights(spread.samples) / math.sqrt(spread.samples.shape[-1])
    posterior = WavePosterior(waves.maps(physics), waves.weights(image.image), root, physics.delay)
    shift = 0.0 if is_real or timing is None else math.inf
    if timing is not None and spread.slope is not None:
        shift = _timing_error(outcome, timing, spread.slope)
        # The image follows the shift linearly for only about a blob's width.
        steps = [sign * min(shift, image.system.width) for sign in (1, -1)]
        moved = [(timing.shifted(physics, step), spread.slope.image(image, step)) for step in steps]
        others = [WaveSamples(waves.maps(one), waves.weights(nodes), one.delay) for one, nodes in moved]
        posterior = replace(posterior, alternatives=others)

    background = Background(image.noise * rows.scale, image.levels)
    scene = Scene(
        (), Uniform(physics.speed, request.dimensions), Sensors(image.gains), background, physics.delay, causal=True
    )
    scene = replace(scene, prior=_stationary_prior(image))
    heard = [through_response(one, physics.response) for one in waves.maps(physics, image.system.width)]
    field = image.fitted[:, 0].double() * rows.scale
    agreement = compare(recording, scene, WaveSamples(heard, posterior.mean, physics.delay), field)
    doubts = _doubts(outcome, shift)
    # Where the model fails as a whole, the sensors that show it most are not at fault.
    is_whole_misfit = {diagnostics.CORRELATED, diagnostics.OUT_OF_ORDER, diagnostics.UNCONFIRMED} & set(doubts)
    doubts += [one for one in agreement.doubts if not is_whole_misfit or one.code in ("dead", "inverted")]
    is_speed_free = timing is not None and timing.speeds is not None
    unfiltered = field.new_zeros(1), field.new_ones(1)
    return Findings(
        scene,
        [_source(outcome, spread)],
        speed_stderr=physics.speed * shift / timing.distance if timing and is_speed_free else 0.0,
        delay_stderr=0.0 if is_speed_free else shift / physics.speed,
        log_likelihood=_log_density_of_the_residual(image) + spread.log_occam * is_real,
        posterior=posterior,
        agreement=agreement,
        doubts=doubts if is_real else [NO_SOURCE],
        notes=_notes(outcome, spread) if is_real else [],
        response=spread.response or (unfiltered if outcome.job.is_response_open else None),
        predictor=lambda _: field * scene.sensor_gains(rows.sensors)[rows.sensor],
        focus=(outcome.focus.speeds, outcome.focus.scores) if outcome.focus and is_speed_free else None,
    )


class _Waves:
    """Nodes' values as blobs of this width. Each blob's root is the local size of the image and of its doubt."""

    def __init__(self, learner: Image, width: float, samples: Tensor) -> None:
        self.view = learner.view
        self.width = width
        power = learner.image.square() + samples.square().mean(-1, keepdim=True)
        self.sizes = self.view.lattice.pooled(power, 1.0).double().sqrt().clamp_min(1e-30)

    def maps(self, physics: Physics, width: float | None = None) -> list[FeatureMap]:
        view = self.view
        width = width or self.width
        geometry = blob_geometry(view.lattice.centers, *view.lattice.region.new_tensor([width, physics.speed]))
        height = view.unit(replace(physics, width=width))
        shape = tuple(map(len, view.lattice.axes))
        units = {"position": height, "velocity": height * physics.speed / view.length}
        maps = []
        for kind, sizes in zip(physics.kinds, self.sizes, strict=True):
            basis = ImageBasis(kind, True, view.dimensions, shape, flat_axes=view.dimensions - len(view.lattice.shape))
            maps.append(FeatureMap(basis, geometry, sizes.reshape(-1, 1) * units[kind]).delayed(physics.delay))
        return maps

    def weights(self, images: Tensor) -> Tensor:
        return (images / self.sizes).flatten(0, -2)


def _timing_error(outcome: Outcome, timing: Timing, slope: Slope) -> float:
    """The shift's standard error. What another lattice and fewer sensors gave stands for the error of the model."""
    assert outcome.focus is not None
    learner = outcome.image
    errors = [
        standard_error(learner, slope),
        timing.shift(learner.physics, outcome.earlier),
        # A pulse whose shape is a little wrong is a little early or late at all sensors alike.
        0.03 * min(learner.system.width, learner.physics.speed * learner.rows.step),
        outcome.focus.rival / 2,
    ]
    if outcome.lacks_response or is_estimated(outcome.job.request.response):  # an unknown phase passes for a delay
        errors.append(learner.physics.speed / max(outcome.job.spectrum.below(0.5), 1 / float(learner.rows.time.std())))
    return math.hypot(*errors)


def _doubts(outcome: Outcome, shift: float) -> list[Doubt]:
    learner = outcome.image
    job = outcome.job
    timing = job.timing
    found = list(outcome.doubts)
    if timing is not None:
        found += speed_on_bound(learner.physics.speed, timing.speeds) if timing.speeds else []
        name, tolerable = ("speed", 0.01 * timing.distance) if timing.speeds else ("delay", learner.system.width)
        if shift > tolerable:
            sentence = f"The data barely determine the {name}, which trades off against the image."
            found.append(Doubt("loose_timing", sentence))
    cases = {
        diagnostics.BAND_PASSED: outcome.lacks_response and not job.is_response_open,
        diagnostics.GUESSED_RESPONSE: job.fixes_response,
        diagnostics.OPEN_RESPONSE: job.is_response_open,
        diagnostics.UNCONVERGED: isinstance(learner, GaussianImage) and not learner.is_converged,
        diagnostics.NOT_GAUSSIAN: isinstance(learner, GaussianImage) and diagnostics.is_peaked(learner),
        diagnostics.INITIAL_VELOCITY: "velocity" in learner.physics.kinds,
        diagnostics.UNCONFIRMED: outcome.confirmation <= 0,
        diagnostics.COARSE: job.is_coarse,
        diagnostics.CORRELATED: diagnostics.correlation(learner) > max(_CORRELATED, 5 / math.sqrt(len(learner.rows))),
    }
    return (
        found
        + [doubt for doubt, applies in cases.items() if applies]
        + diagnostics.about_region(learner, outcome.region)
    )


def _notes(outcome: Outcome, spread: Spread) -> list[str]:
    image = outcome.image
    request = outcome.job.request
    length = request.units.length
    if (prior := _stationary_prior(image)) is not None:
        notes = [f"The image has {prior.family} prior of lengthscale {length.in_si(f'{prior.lengthscale:.3g}')}."]
    else:
        assert isinstance(image, Learner)
        shapes = "smooth shapes" if image.prior.softness else "sharp edges"
        notes = [f"Held-out sensors chose a prior for {shapes}{' with texture' if image.prior.convexity else ''}."]
    if spread.response is not image.physics.response:
        notes.append("A blur of under one sample was put down to the recorder: `response` holds it.")
    if not image.view.lattice.region.equal(outcome.region):
        reach = length.in_si(f"{float((image.view.lattice.region - outcome.region).abs().max()):.3g}")
        notes.append(f"Waves also come from outside the region, so the image reaches up to {reach} beyond it.")
    if len(image.view.lattice.shape) < request.dimensions:
        notes.append(FLAT)
    if request.absorption is not None:
        notes.append("The image allows for the absorption, but `predict` gives its wave in a medium without any.")
    return notes


def _stationary_prior(image: Image) -> ImagePrior | None:
    if not isinstance(image, GaussianImage):
        return None
    prior = image.prior
    lattice = image.view.lattice
    variance = (prior.deviation * image.view.unit(image.physics)) ** 2
    return ImagePrior(
        prior.smoothness,
        prior.lengthscale,
        variance,
        tuple(map(tuple, lattice.region.tolist())),
        lattice.spacing,
        broad=prior.broad,
    )


def _log_density_of_the_residual(image: Image) -> float:
    rows = image.rows
    noise = image.noise * rows.scale * image.per_row(image.levels).double().expand(len(rows), 1)
    squares = float(image.white_residual.square().sum())
    return -(squares + float((2 * math.pi * noise.square()).log().sum())) / 2


def _source(outcome: Outcome, spread: Spread) -> VolumeSource:
    """The image as a source. Its centre is that of the squared values, with their scatter over the samples."""
    learner = outcome.shown
    samples = spread.samples
    lattice = learner.view.lattice
    images = learner.image + torch.nn.functional.pad(samples, (1, 0))
    energy = images.double().square().sum(0).flatten(0, -2) + 1e-300
    centers = (energy / energy.sum(0)).T @ lattice.centers
    stderr = (centers[1:] - centers[0]).square().mean(0).sqrt() + (0 if outcome.is_real else math.inf)
    radius = float((lattice.centers - centers[0]).norm(dim=1).max()) + 3 * spread.width
    prior = "gaussian" if isinstance(learner, GaussianImage) else "edges"
    return VolumeSource(Volume.kind, centers[0], radius, stderr, outcome.region, lattice.spacing, [], prior)
