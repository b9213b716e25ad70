"""From an image to findings: the posterior as waves, standard errors and doubts."""

import math
from dataclasses import dataclass, replace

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
from ..scene.recording import Recording
from ..scene.request import Request
from ..scene.scene import Scene
from ..scene.sensors import Sensors
from ..scene.sensors.response import Response, is_estimated
from ..scene.sources.volume import Volume, VolumeSource
from . import bands, diagnostics
from .equations import dot
from .learning import Learner
from .spectrum import Spectrum
from .system import NARROWEST, Physics
from .timing import Focus, Slope, Timing, standard_error
from .tuning import gain

_FEW_PAIRS = 2**19  # of a sensor and a node, up to which twice as many samples are drawn


@dataclass(frozen=True)
class Outcome:
    """What the stages found.

    Attributes:
        learner: The image from all sensors.
        held_out: The one on which the prior was chosen, from fewer sensors and mostly on a coarser lattice.
    """

    learner: Learner
    held_out: Learner
    spectrum: Spectrum
    timing: Timing | None
    focus: Focus | None
    is_coarse: bool

    @property
    def is_real(self) -> bool:
        """Whether something stands out from the noise: in the spectrum, or in what the image predicts."""
        return self.spectrum.highest > 0 or gain(self.held_out, self.held_out.silent()) > 10

    @property
    def lacks_response(self) -> bool:
        """Whether the traces look filtered, but were fitted as they are."""
        learner = self.learner
        return learner.physics.response is None and self.spectrum.lacks_low_frequencies(learner.view.dimensions)


def assess(recording: Recording, request: Request, outcome: Outcome) -> Findings:
    learner = outcome.learner
    timing = outcome.timing
    is_real = outcome.is_real
    if not is_real:
        learner = learner.silent()
        learner.noise = math.sqrt(learner.misfit())
    rows = learner.rows
    physics = learner.physics
    random = torch.Generator(rows.values.device).manual_seed(request.seed)
    equations = bands.cautious(learner)
    count = 32 if learner.image.numel() * len(rows.sensors) < _FEW_PAIRS else 16
    width, response = _split_blur(learner)
    samples = bands.deviations(learner, equations, count, width, random)
    waves = _Waves(learner, width, samples)
    root = waves.weights(samples) / math.sqrt(count)
    posterior = WavePosterior(waves.maps(physics), waves.weights(learner.image), root, physics.delay)
    shift = 0.0 if is_real or timing is None else math.inf
    if timing is not None and is_real:
        slope = Slope.of(learner, timing, equations, 30)
        shift = _timing_error(request, outcome, timing, slope)
        # The image follows the shift linearly for only about a blob's width.
        steps = [sign * min(shift, learner.system.width) for sign in (1, -1)]
        moved = [(timing.shifted(physics, step), slope.image(learner, step)) for step in steps]
        others = [WaveSamples(waves.maps(one), waves.weights(image), one.delay) for one, image in moved]
        posterior = replace(posterior, alternatives=others)

    noise = learner.noise * rows.scale
    medium = Uniform(physics.speed, request.dimensions)
    scene = Scene((), medium, Sensors(learner.gains), Background(noise, learner.levels), physics.delay, causal=True)
    heard = [through_response(one, physics.response) for one in waves.maps(physics, learner.system.width)]
    field = learner.fitted[:, 0].double() * rows.scale
    agreement = compare(recording, scene, WaveSamples(heard, posterior.mean, physics.delay), field)
    is_speed_free = timing is not None and timing.speeds is not None
    return Findings(
        scene,
        [_source(learner, samples, width, is_real)],
        speed_stderr=physics.speed * shift / timing.distance if timing and is_speed_free else 0.0,
        delay_stderr=0.0 if is_speed_free else shift / physics.speed,
        log_likelihood=_log_likelihood(learner, random, is_real),
        posterior=posterior,
        agreement=agreement,
        doubts=_doubts(request, outcome, shift) + agreement.doubts if is_real else [NO_SOURCE],
        notes=_notes(learner, response is not physics.response) * is_real,
        response=response,
        predictor=lambda _: field * scene.sensor_gains(rows.sensors)[rows.sensor],
        focus=(outcome.focus.speeds, outcome.focus.scores) if outcome.focus and is_speed_free else None,
    )


class _Waves:
    """Nodes' values as blobs of this width. Each blob's root is the local size of the image and of its doubt."""

    def __init__(self, learner: Learner, width: float, samples: Tensor) -> None:
        self.view = learner.view
        self.width = width
        power = learner.image.square() + samples.square().mean(-1, keepdim=True)
        self.sizes = self.view.lattice.pooled(power, 1.0).double().sqrt().clamp_min(1e-30)

    def maps(self, physics: Physics, width: float | None = None) -> list[FeatureMap]:
        view = self.view
        width = width or self.width
        geometry = blob_geometry(view.lattice.centers, *view.lattice.region.new_tensor([width, physics.speed]))
        height = view.height(width) * view.rows.scale / physics.size
        shape = tuple(map(len, view.lattice.axes))
        units = {"position": height, "velocity": height * physics.speed / view.length}
        maps = []
        for kind, sizes in zip(physics.kinds, self.sizes, strict=True):
            basis = ImageBasis(kind, True, view.dimensions, shape)
            maps.append(FeatureMap(basis, geometry, sizes.reshape(-1, 1) * units[kind]).delayed(physics.delay))
        return maps

    def weights(self, images: Tensor) -> Tensor:
        return (images / self.sizes).flatten(0, -2)


def _split_blur(learner: Learner) -> tuple[float, Response | None]:
    """The width of the image's blobs, and the response that makes up the rest of the traces' blur.

    Traces cannot tell a blurred source from a blurred recording. Up to a sample of the blur is put down
    to the recorder's anti-aliasing filter, unless the response is known.
    """
    physics = learner.physics
    width = learner.system.width
    step = learner.physics.speed * learner.rows.step
    own = max(math.sqrt(max(width**2 - (0.9 * step) ** 2, 0)), NARROWEST * learner.view.lattice.spacing)
    if physics.response is not None or learner.prior.softness or own > 0.98 * width:
        return width, physics.response
    places = torch.arange(-8, 9, dtype=torch.float64, device=learner.image.device) / 2
    return own, (places * math.sqrt(width**2 - own**2) / physics.speed, torch.softmax(places.square() / -2, 0))


def _timing_error(request: Request, outcome: Outcome, timing: Timing, slope: Slope) -> float:
    """The shift's standard error. What another lattice and fewer sensors gave stands for the error of the model."""
    assert outcome.focus is not None
    learner = outcome.learner
    errors = [
        standard_error(learner, slope),
        timing.shift(learner.physics, outcome.held_out.physics),
        # A pulse whose shape is a little wrong is a little early or late at all sensors alike.
        0.03 * min(learner.system.width, learner.physics.speed * learner.rows.step),
        outcome.focus.rival / 2,
    ]
    if outcome.lacks_response or is_estimated(request.response):  # an unknown phase passes for a delay
        errors.append(learner.physics.speed / max(outcome.spectrum.below(0.5), 1 / float(learner.rows.time.std())))
    return math.hypot(*errors)


def _doubts(request: Request, outcome: Outcome, shift: float) -> list[Doubt]:
    learner = outcome.learner
    timing = outcome.timing
    found = []
    if timing is not None:
        found += speed_on_bound(learner.physics.speed, timing.speeds) if timing.speeds else []
        name, tolerable = ("speed", 0.01 * timing.distance) if timing.speeds else ("delay", learner.system.width)
        if shift > tolerable:
            sentence = f"The data barely determine the {name}, which trades off against the image."
            found.append(Doubt("loose_timing", sentence))
    cases = {
        diagnostics.BAND_PASSED: outcome.lacks_response,
        diagnostics.GUESSED_RESPONSE: is_estimated(request.response),
        diagnostics.INITIAL_VELOCITY: "velocity" in learner.physics.kinds,
        diagnostics.UNCONFIRMED: gain(outcome.held_out, outcome.held_out.silent()) <= 0,
        diagnostics.COARSE: outcome.is_coarse,
        diagnostics.CORRELATED: diagnostics.correlation(learner) > max(0.2, 5 / math.sqrt(len(learner.rows))),
    }
    return found + [doubt for doubt, applies in cases.items() if applies] + diagnostics.about_region(learner)


def _notes(learner: Learner, is_sharpened: bool) -> list[str]:
    notes = [f"Held-out sensors chose a prior for {'smooth shapes' if learner.prior.softness else 'sharp edges'}."]
    if is_sharpened:
        notes.append("A blur of under one sample was put down to the recorder: `response` holds it.")
    return notes


def _log_likelihood(learner: Learner, random: torch.Generator, is_real: bool) -> float:
    """The log marginal likelihood under the learned variances."""
    rows = learner.rows
    equations = learner.equations(learner.prior)
    noise = learner.noise * rows.scale * learner.per_row(learner.levels).double().expand(len(rows), 1)
    total = float(dot(learner.residual, learner.residual)) / learner.noise**2
    total += float((2 * math.pi * noise.square()).log().sum())
    if is_real:
        probe = torch.empty_like(learner.image).normal_(generator=random).sign()
        total += float(dot(learner.image, equations.precision(learner.image))) + equations.log_determinant(probe, 20)
    return -total / 2


def _source(learner: Learner, samples: Tensor, width: float, is_real: bool) -> VolumeSource:
    """The image as a source. Its centre is that of the squared values, with their scatter over the samples."""
    lattice = learner.view.lattice
    images = learner.image + torch.nn.functional.pad(samples, (1, 0))
    energy = images.double().square().sum(0).flatten(0, -2) + 1e-300
    centers = (energy / energy.sum(0)).T @ lattice.centers
    stderr = (centers[1:] - centers[0]).square().mean(0).sqrt() + (0 if is_real else math.inf)
    radius = float((lattice.centers - centers[0]).norm(dim=1).max()) + 3 * width
    return VolumeSource(Volume.kind, centers[0], radius, stderr, lattice.region, lattice.spacing, [])
