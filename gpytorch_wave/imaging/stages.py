"""From sensor data to an image: survey the traces, let held-out sensors choose the prior, and finish on all."""

import copy
import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._storable import storable
from ..data.sensor_data import SensorData
from ..operators.blobs.basis import WIDTH
from ..operators.blobs.traces import BlobTraces
from ..results.doubts import Doubt
from ..results.findings import Findings
from ..scene.recording import Recording
from ..scene.request import Request
from . import diagnostics, edges, probe
from .colour import Cosines
from .gaussian import ROUGH, GaussianImage
from .image import Image, gain, is_clearly_better
from .job import Job
from .learning import Learner
from .matern import Matern
from .outcome import Outcome
from .report import assess
from .rows import Rows
from .spread import Spread, spread_of_edges, spread_of_gaussian
from .survey import is_out_of_order, survey
from .window import WHOLE, Window, after_the_trigger, rows_within, within_reach, without_spikes

_ROUNDS = 2
_STEPS = 12  # in each: a noise that is yet too low would take many
_POOR = 0.4  # the share of held-out traces that a quick image explains
_CHANGED = 2.0  # times the misfit or the size of the first image


@storable("image settings")
@dataclass(frozen=True)
class Settings:
    """What the first image of a series has learned, in the data's units.

    Attributes:
        window: The times of the samples that were used.
        has_offsets: Whether each trace's mean was taken out.
        sign: The sensors' polarity.
        region: The lattice's, which may reach beyond the one that was asked for.
        prior: A Gaussian one, of the blobs' heights.
        noise: That of a typical sensor.
        colour: Its power in each band, over the mean; None if it is white. The bands are those of so many `samples`.
        misfit: The root mean square of what the image left.
        size: That of the traces.
        cache: Holds the products' tables, once a second image has needed them.
    """

    window: Window
    has_offsets: bool
    sign: float = 1.0
    region: Tensor | None = None
    prior: Matern | None = None
    noise: float = 0.0
    misfit: float = 0.0
    size: float = 0.0
    colour: Tensor | None = None
    samples: int = 0
    gains: Tensor | None = None
    levels: Tensor | None = None
    cache: dict[str, BlobTraces] = field(default_factory=dict, init=False, repr=False, compare=False)


@torch.no_grad()
def fit_volume(recording: Recording, request: Request, bar: tqdm) -> Findings:
    """Reconstruct an initial position of any shape. The findings have `Settings` as what they learned."""
    rows = Rows(recording.table)
    given = None if request.region is None else rows.sensors.new_tensor(request.region)
    settings = Settings(after_the_trigger(rows, given, request.delay), rows.has_offsets)
    part, spikes = _part(recording, settings)
    job = Job.of(rows if part is recording else Rows(part.table), request, bar)
    asked = job.region
    focus = job.find_focus(part.table)
    settings, doubts = _surveyed(job, part.table, settings)
    if settings.sign < 0 or settings.window != WHOLE:
        part, spikes = _part(recording, settings)
        job = job.with_rows(Rows(part.table, job.rows.edges))
    job.find_phase()
    held_out = _best_on_held_out_sensors(job)
    confirmation = gain(held_out, held_out.silent())
    earlier = held_out.physics
    image = _finished(job, held_out)
    outcome = Outcome(job, image, asked, confirmation, earlier, focus, doubts + diagnostics.about_spikes(spikes))
    job.tell("drawing samples for the bands")
    spread = spread_of_edges if isinstance(image, Learner) else spread_of_gaussian
    findings = assess(part, outcome, spread(outcome))
    return _of_all_rows(findings, recording, part, _with_prior(settings, image))


@torch.no_grad()
def refit_volume(recording: Recording, request: Request, bar: tqdm, settings: Settings, heights: Tensor) -> Findings:
    """The image of further traces. The `request` has the first's speed, delay, response, region and spacing.

    Args:
        heights: The first's draws of the blobs' errors, (m, k).
    """
    part, spikes = _part(recording, settings)
    job = Job.of(Rows(part.table), request, bar)
    asked = job.region
    job.region = asked if settings.region is None else settings.region
    doubts = diagnostics.about_spikes(spikes)
    if settings.sign < 0:
        doubts.append(diagnostics.NEGATED)
    if settings.prior is None:
        held_out = edges.choose_prior(job)
        confirmation = gain(held_out, held_out.silent())
        outcome = Outcome(job, edges.finish(job, held_out), asked, confirmation, job.physics, None, doubts)
        return _of_all_rows(assess(part, outcome, spread_of_edges(outcome)), recording, part, settings)

    view = job.view(1, settings.cache.get("traces"))
    settings.cache["traces"] = view.traces
    physics = replace(job.physics, width=WIDTH * job.spacing)
    unit = view.unit(physics)
    prior = replace(settings.prior, deviation=settings.prior.deviation / unit)
    if settings.colour is not None and (Cosines.of(job.rows) is None or len(job.rows.times) != settings.samples):
        raise ValueError("these traces are sampled otherwise than the first, whose noise was coloured: call `fit`")
    image = GaussianImage(view, physics, request.seed, (prior, settings.noise / job.rows.scale, settings.colour))
    image.gains = settings.gains
    image.levels = settings.levels
    image.used = torch.ones_like(image.used)
    image.solve()
    if request.nonnegative:
        image.drop_negative_values()
    scale = job.rows.scale
    if math.sqrt(image.misfit()) * scale > _CHANGED * settings.misfit or scale > _CHANGED * settings.size:
        doubts.append(diagnostics.CHANGED)
    outcome = Outcome(job, image, asked, math.inf, physics, None, doubts)
    samples = (heights / unit).float().view(1, *view.lattice.shape, -1)
    spread = Spread(samples, physics.width, physics.response, None, image.log_occam())
    return _of_all_rows(assess(part, outcome, spread), recording, part, settings)


def first_lattice(data: SensorData, request: Request, bar: tqdm) -> tuple[Tensor, float]:
    """The region, and the spacing that the traces' bandwidth calls for."""
    job = Job.of(Rows(data), request, bar)
    return job.region, job.spacing


def _part(recording: Recording, settings: Settings) -> tuple[Recording, int]:
    """The rows within the window, upright and without offsets and spikes; and the number of those."""
    table = recording.table
    if rows_within(table, settings.window) is not None:
        table = table.window(*settings.window)
    table = table.without_offsets() if settings.has_offsets else table
    part = recording if table is recording.table else replace(recording, data=table)
    values, spikes = without_spikes(table)
    return part.with_values(settings.sign * values) if spikes or settings.sign < 0 else part, spikes


def _surveyed(job: Job, data: SensorData, settings: Settings) -> tuple[Settings, list[Doubt]]:
    """With the region that the waves come from, which the job gets too, their window and their sign."""
    request = job.request
    job.tell("surveying the traces")
    found = survey(
        job.fewer_rows(data), job.region, job.physics, job.spectrum, request.dimensions, request.region is not None
    )
    doubts = []
    if found.explained < _POOR and is_out_of_order(job.rows, job.spectrum):
        doubts.append(diagnostics.OUT_OF_ORDER)
    else:
        job.region = found.region
        job.require_memory()
    is_filtered = job.is_blind or (
        job.physics.response is None and job.spectrum.lacks_low_frequencies(request.dimensions)
    )
    is_negated = request.nonnegative and found.is_negative and not is_filtered
    start, stop = within_reach(job.rows, job.region, job.physics, job.spectrum, request.dimensions)
    # In three dimensions the whole wave of an initial position has no mean.
    has_offsets = settings.has_offsets or (start > job.rows.times[0] and stop < job.rows.times[-1])
    window = max(start, settings.window[0]), stop
    if is_negated:
        doubts.append(diagnostics.NEGATED)
    return Settings(window, bool(has_offsets), 1.0 - 2 * is_negated, job.region), doubts


def _best_on_held_out_sensors(job: Job) -> Image:
    """Under the prior that was asked for. Otherwise edges must predict those sensors clearly better."""
    prior = job.request.prior
    sharp = None if prior == "gaussian" else edges.choose_prior(job)
    if sharp is not None and prior == "edges":
        return sharp
    smooth = _gaussian(job, sharp)
    if sharp is None or sharp.used.all():
        return smooth
    rival = copy.copy(smooth)
    if job.request.nonnegative:
        rival.drop_negative_values()
    # A few held-out sensors seldom show a clear lead, so an image that belies its own prior wins no tie.
    is_better = gain(sharp, rival) > 0 if diagnostics.is_peaked(rival) else is_clearly_better(sharp, rival)
    return sharp if is_better else smooth


def _gaussian(job: Job, rival: Image | None) -> GaussianImage:
    """It takes the speed and the delay from a `rival`, if one has refined them."""
    timed = job.physics if rival is None else rival.physics
    physics = replace(job.physics, speed=timed.speed, delay=timed.delay, width=WIDTH * job.spacing)
    image = GaussianImage(job.view(1), physics, job.request.seed)
    job.tell("learning the noise on held-out sensors")
    if job.timing is not None and rival is None:
        image.retime(job.timing, 3)
    for _ in range(_ROUNDS):
        image.solve(ROUGH, _STEPS)
        image.calibrate(job.request.gains, job.request.noise)
        image.learn_noise()
    if rival is not None:
        image.solve(ROUGH, 3 * _STEPS)
    return image


def _finished(job: Job, held_out: Image) -> Image:
    """The image from all sensors."""
    if isinstance(held_out, Learner):
        return edges.finish(job, held_out)
    assert isinstance(held_out, GaussianImage)
    image = held_out
    job.tell("imaging from all sensors")
    image.used = torch.ones_like(image.used)
    if job.timing is None:
        image.solve()
    else:
        image.retime(job.timing, 4)
    if job.is_blind:
        response = image.physics.response
        probe.choose_sign(image)
        image.weights = image.weights if image.physics.response is response else -image.weights
    if job.request.nonnegative:
        image.drop_negative_values()
    return image


def _with_prior(settings: Settings, image: Image) -> Settings:
    if not isinstance(image, GaussianImage):
        return settings
    prior = image.prior
    scale = image.rows.scale
    sizes = replace(prior, deviation=prior.deviation * image.view.unit(image.physics))
    levels: dict[str, Any] = {"noise": image.noise * scale, "misfit": math.sqrt(image.misfit()) * scale, "size": scale}
    return replace(
        settings,
        prior=sizes,
        colour=image.colour,
        samples=len(image.rows.times),
        gains=image.gains,
        levels=image.levels,
        **levels,
    )


def _of_all_rows(findings: Findings, recording: Recording, part: Recording, settings: Settings) -> Findings:
    """The findings for the rows as they were given. What lies outside the window counts as noise of its own size."""
    data = recording.table
    predicted = settings.sign * findings.predicted(part)
    notes = ["Each trace had a steady offset, which was taken out."] if settings.has_offsets else []
    log_likelihood = findings.log_likelihood
    if (is_kept := rows_within(data, settings.window)) is not None:
        predicted = data.values.masked_scatter(is_kept, predicted)
        rest = data.values[~is_kept]
        log_likelihood -= len(rest) * (1 + math.log(2 * math.pi * float(rest.square().mean()) + 1e-300)) / 2
        first, last = (float(end) for end in part.table.inputs[:, 3].aminmax())
        notes.append(
            f"Only the samples from t = {first:.5g} to {last:.5g} were used. The others hold something that no wave "
            "from the region explains, such as a trigger's spike."
        )
    if settings.sign < 0:
        report = findings.agreement.report
        assert report is not None
        agreement = findings.agreement._replace(report=report._replace(gain=-report.gain))
        findings = replace(findings, scene=findings.scene.with_sensors(gains=-report.gain), agreement=agreement)
    changes = {"notes": notes + findings.notes, "log_likelihood": log_likelihood, "fits_every_row": is_kept is None}
    return replace(findings, predictor=lambda _: predicted, learned=settings, **changes)  # type: ignore[arg-type]
