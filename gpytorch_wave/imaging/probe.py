"""The sensors' impulse response: measures of a given one, and how to estimate one together with the image.

Opposite views of one edge fix the response's phase. Its magnitude trades off against the image's own spectrum,
and is fixed only by the prior's preference for flat parts with sharp edges.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..scene.sensors.response import Response
from ..scene.traces import smoothed
from .image import Image
from .learning import Learner
from .rows import Rows
from .spectrum import Spectrum
from .system import Physics, System, View
from .timing import cross_predicted

_MOST_LAGS = 64  # on each side of zero
_OPPOSITE = math.radians(30)
_LONGEST = 30  # recordings


def lag_and_size(response: Response, rows: Rows) -> tuple[float, float]:
    """How late a given response makes the arrivals, and a power of two near its largest tap."""
    lags, taps = response
    span = float(lags.max() - lags.min())
    duration = float(rows.times[-1] - rows.times[0])
    if span > _LONGEST * duration:
        raise ValueError(
            f"the response's lags span {span:.4g}, but the recording lasts only {duration:.4g}: "
            "give the lags in the unit of the data's times, not in samples"
        )
    size = 2.0 ** round(math.log2(float(taps.abs().max())))
    power = (taps / size).square()
    return float(lags @ power / power.sum()), size


def first_response(rows: Rows, spectrum: Spectrum, exponent: int, phase: float = 0.0) -> Response:
    """The response that turns a power spectrum ω^-exponent, as sharp objects have, into the recorded one."""
    frequencies = spectrum.frequencies
    step = rows.grid.step
    band = max(spectrum.below(0.85) - spectrum.below(0.15), float(frequencies[1]))
    power = smoothed(spectrum.signal, 0.15 * band / float(frequencies[1])) * frequencies**exponent
    count = min(math.ceil(12 / (band * step)), _MOST_LAGS, rows.grid.size // 4)
    lags = step * torch.arange(-count, count + 1, dtype=power.dtype, device=power.device)
    taps = torch.cos(lags[:, None] * frequencies - phase) @ power.clamp_min(0).sqrt()
    return _normalized(lags, taps * torch.cos(lags * (math.pi / 2 / (step * (count + 1)))))[0]


def has_opposite_views(sensors: Tensor, region: Tensor) -> bool:
    """Whether a tenth of the sensors face another across the region. Only those fix the response's phase."""
    sights = torch.nn.functional.normalize(sensors - region.mean(0), dim=1)
    return bool(((sights @ sights.T).amin(1) < -math.cos(_OPPOSITE)).double().mean() >= 0.1)


def best_phase(view: View, physics: Physics, spectrum: Spectrum, exponent: int) -> Response:
    """The first response, at the constant phase with which the sensors agree best. Its sign is still open."""
    responses = [first_response(view.rows, spectrum, exponent, math.pi * k / 8) for k in range(8)]
    return max(responses, key=lambda one: cross_predicted(System(view, replace(physics, response=one))))


def choose_sign(learner: Image) -> None:
    """An image and a response fit as well if both are negated. Take the image whose strongest parts are positive."""
    assert learner.physics.response is not None
    if learner.image.pow(3).sum() < 0:
        lags, taps = learner.physics.response
        learner.image = -learner.image
        learner.change(response=(lags, -taps))


def refine_response(learner: Learner) -> None:
    """Least squares for the taps, at the present image."""
    assert learner.physics.response is not None
    rows = learner.rows
    lags, taps = learner.physics.response
    factor = learner.factor
    bare = System(learner.view, replace(learner.physics, response=None)).forward(learner.image)
    count = len(lags) // 2
    table = torch.nn.functional.pad(rows.filled(bare[:, 0]), (count, count))
    shifted = [table[:, count - lag :][:, : rows.grid.size] for lag in range(-count, count + 1)]
    design = (factor * torch.stack([rows.from_grid(one) for one in shifted], dim=1)).double()
    gram = design.T @ design
    # Where the image has no power the data say nothing, and the taps should be small.
    ridge = 10 / taps.square().mean()
    gram.diagonal().add_(ridge)
    pull = design.T @ (learner.residual[:, 0].double() / learner.noise) - ridge * taps
    step = torch.linalg.solve_ex(gram, pull).result
    if step.isfinite().all():
        response, gain = _normalized(lags, taps + step)
        learner.image = learner.image * gain
        learner.change(response=response)


def _normalized(lags: Tensor, taps: Tensor) -> tuple[Response, float]:
    """With a largest gain of one, and the gain that it had."""
    gain = float(torch.fft.rfft(taps, 8 * len(taps)).abs().max())
    return (lags, taps / gain), gain
