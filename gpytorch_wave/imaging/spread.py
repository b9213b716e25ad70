"""What each prior says of how far the truth may be from its image."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..scene.sensors.response import Response
from . import bands
from .equations import dot
from .gaussian import GaussianImage
from .learning import Learner
from .outcome import Outcome
from .system import NARROWEST
from .timing import Slope

_FEW_PAIRS = 2**19  # of a sensor and a node, up to which twice as many samples are drawn


@dataclass(frozen=True)
class Spread:
    """For one image.

    Attributes:
        samples: Draws of the truth less the image, (kinds, *shape, count).
        width: That of the blobs with which it is shown.
        response: The sensors', with any of the blur that the blobs lack.
        slope: How it follows the speed or the delay, if one is free.
        log_occam: The log Occam factor of its nodes.
    """

    samples: Tensor
    width: float
    response: Response | None
    slope: Slope | None
    log_occam: float


def spread_of_gaussian(outcome: Outcome) -> Spread:
    image = outcome.image
    assert isinstance(image, GaussianImage)
    timing = outcome.job.timing
    slope = image.slope(timing) if timing is not None and outcome.is_real else None
    samples = image.deviations(_count(outcome))
    return Spread(samples, image.system.width, image.physics.response, slope, image.log_occam())


def spread_of_edges(outcome: Outcome) -> Spread:
    learner = outcome.shown
    assert isinstance(learner, Learner)
    timing = outcome.job.timing
    random = torch.Generator(learner.image.device).manual_seed(outcome.job.request.seed)
    cautious = bands.cautious(learner)
    width, response = _split_blur(learner)
    samples = bands.deviations(learner, cautious, _count(outcome), width, random)
    slope = Slope.of(learner, timing, cautious, 30) if timing is not None and outcome.is_real else None
    equations = learner.equations(learner.prior)
    probe = torch.empty_like(learner.image).normal_(generator=random).sign()
    price = float(dot(learner.image, equations.precision(learner.image))) + equations.log_determinant(probe, 20)
    return Spread(samples, width, response, slope, -price / 2)


def _count(outcome: Outcome) -> int:
    return 32 if outcome.image.image.numel() * len(outcome.image.rows.sensors) < _FEW_PAIRS else 16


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
