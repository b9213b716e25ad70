"""Radial sources through sensors that have an impulse response, or may have one."""

from dataclasses import replace

import torch
from tqdm.auto import tqdm

from ..imaging.rows import Rows
from ..imaging.spectrum import Spectrum
from ..results.doubts import Doubt
from ..results.findings import Findings
from ..scene.recording import Recording
from ..scene.request import Request
from ..scene.sensors.response import Response, is_estimated
from ..scene.sources.point import Point
from ..scene.sources.pulse import Pulse
from .checkpoint import Checkpoint
from .sums import fit_by_sums

_ABSORBED = Doubt(
    "absorbed_response",
    "Traces cannot tell a radial source's profile from the sensors' response, so each source was fitted as a pulse "
    "that holds both. The centres and the speed stand, but the delay, u0, v0 and predictions are as the sensors "
    "filter them, and `response` is theirs only if the strongest source is a point.",
)
_BAND_PASSED = Doubt(
    "band_passed",
    "The traces lack their low frequencies. Unless the source's profile changes sign, a probe has filtered them, and "
    "the profile and its bands do not hold. Give the probe's response=(lags, taps), or response='auto'.",
)


def fit_through_probes(recording: Recording, request: Request, bar: tqdm, checkpoint: Checkpoint | None) -> Findings:
    """`fit_by_sums`, for a response that is to be estimated too, and with a doubt where one seems to be missing."""
    if is_estimated(request.response):
        # The response has a delay of its own.
        pulses = replace(request, kinds=(Pulse.kind,) * len(request.kinds), response=None, delay=None)
        found = fit_by_sums(recording, pulses, bar, checkpoint)
        if not found.sources:
            return found
        doubts = [_ABSORBED, *_too_near(found, recording), *found.doubts]
        return replace(found, response=_waveform(found, request), doubts=doubts)
    found = fit_by_sums(recording, request, bar, checkpoint)
    if request.response is not None or request.walls is not None:  # a wall that releases the pressure filters too
        return found
    has_profile = all(part.marks_start for part in found.scene.sources)
    if found.sources and has_profile and recording.is_ordered and recording.has_traces:
        spectrum = Spectrum.of(Rows(recording.table))
        if spectrum.lacks_low_frequencies(request.dimensions):
            return replace(found, doubts=[_BAND_PASSED, *found.doubts])
    return found


def _too_near(found: Findings, recording: Recording) -> list[Doubt]:
    """A pulse stands for a filtered source only outside the ball that it fills."""
    if recording.sensors is None:
        return []
    places = recording.sensors.positions
    sentence = (
        "Some sensors are nearer to a source than the response is long, where a pulse cannot stand for it, so the "
        "standard errors do not hold. Give the response, or leave those sensors out."
    )
    is_near = any((places - one.center).norm(dim=1).min() < one.radius for one in found.sources)
    return [Doubt("long_response", sentence)] if is_near else []


def _waveform(found: Findings, request: Request) -> Response:
    """The response that would turn a point source into the strongest pulse, with a largest tap of one.

    A point velocity sends out the response itself, and a point position its derivative.
    """
    posterior = found.posterior
    scene = found.scene
    blocks = posterior.mean.split([one.rank for one in posterior.maps])
    waves, weights = max(zip(posterior.maps, blocks, strict=True), key=lambda pair: (pair[0].root @ pair[1]).norm())
    coefficients = (waves.root @ weights)[:, 0]
    taps = -(coefficients[:-2] + 4 * coefficients[1:-1] + coefficients[2:])
    taps = taps if Point.kind in request.kinds or "velocity" in request.kinds else taps.cumsum(0)
    half = float(waves.geometry[-1, 4]) / scene.speed
    late = 0.0 if request.delay is None else scene.delay - request.delay
    return late + torch.linspace(-half, half, len(taps), dtype=taps.dtype, device=taps.device), taps / taps.abs().max()
