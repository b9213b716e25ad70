"""Sources with a few hundred weights, by sums over the rows: search a sample, refine on all rows, assess."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from tqdm.auto import tqdm

from ..proposals.echoes.horizon import affordable_order, early_span, within
from ..proposals.echoes.search import envelope_places
from ..proposals.lines import lines_of_the_residual
from ..proposals.sample import search_sample
from ..proposals.start import Start, find_start
from ..refinement.calibration import with_causality, with_lines, with_polarity
from ..refinement.polish import ignore
from ..refinement.refine import MANY_ROWS, converge, with_sensor_errors
from ..refinement.sensor_errors import sensor_errors
from ..refinement.spikes import with_suspects
from ..results.findings import Findings
from ..scene.background.lines import Lines
from ..scene.domain import Domain
from ..scene.media import Walls
from ..scene.recording import Fitted, Recording
from ..scene.request import Request
from ..scene.scene import Scene
from ..scene.traces import SHORTEST_TRACE, TraceGrid
from .assess import assess
from .checkpoint import Checkpoint
from .variational import fit_variational

_FEWEST_ROWS = 12
# The time of a pass over the rows is in proportion to the number of mirror images.
_FITTED_IMAGES = 300
_PREDICTED_IMAGES = 1600


def fit_by_sums(recording: Recording, request: Request, bar: tqdm, checkpoint: Checkpoint | None = None) -> Findings:
    if recording.count < _FEWEST_ROWS:
        raise ValueError(f"a fit needs at least {_FEWEST_ROWS} rows; got {recording.count}")
    if request.needs_traces and recording.sensors is None:
        raise ValueError(f"gains and noise levels per sensor need whole traces of {SHORTEST_TRACE} samples or more")
    rng = np.random.default_rng(request.seed)
    sample = Recording(search_sample(recording, rng, despike=request.is_robust), request.device, is_ordered=True)
    domain = Domain.of(sample.table, request)
    everything = recording
    if isinstance(domain.medium, Walls):
        recording, sample, domain = _early_part(recording, sample, domain, request)

    restored = None if checkpoint is None else checkpoint.restore(domain)
    start, scene = restored or (_on_first_rank(request, lambda: find_start(sample, domain, request, rng, bar)), None)
    keep = ignore
    if checkpoint is not None:
        checkpoint.save(start, scene)
        keep = partial(checkpoint.save, start)

    bar.set_description_str(f"fitting all {recording.count} rows")
    scene = _carried_over(start, sample, recording, request) if scene is None else with_suspects(recording, scene)
    # A test of all rows for errors of timing takes several passes, so among many the sample decides whether to.
    may_err = recording.count <= MANY_ROWS and not request.is_variational
    may_err = may_err or sensor_errors(sample, start.scene, start.domain) is not None
    model = None
    errors = None
    if request.is_variational and scene.sources:
        scene, model, errors = fit_variational(recording, scene, start.domain, request, may_err)
    else:
        scene = converge(recording, scene, start.domain, request.noise, keep)
        if may_err:
            scene, errors = with_sensor_errors(recording, scene, start.domain, request.noise, keep)

    bar.set_description_str("estimating errors")
    whole = Fitted(recording, scene)
    ordered = whole if recording.is_ordered else Fitted(sample, _on_sample(whole, sample, start))
    return assess(everything, whole, ordered, start, errors, model, request)


@torch.no_grad()
def _early_part(
    recording: Recording, sample: Recording, domain: Domain, request: Request
) -> tuple[Recording, Recording, Domain]:
    """The recording and its sample for as long as mirror images can be summed, and a medium with no more than those."""
    walls = domain.medium
    data = sample.table
    assert isinstance(walls, Walls)
    if walls.order_within(_FITTED_IMAGES) == walls.order_within(4 * _FITTED_IMAGES):  # no two walls face each other
        return recording, sample, domain
    empty = domain.empty_scene()
    values = sample.residual(empty.with_background(lines=lines_of_the_residual(sample, empty)))
    rng = np.random.default_rng(request.seed)
    (place, *_), period, _ = envelope_places(TraceGrid.of(data), values, domain, None, 1, rng)
    span = early_span(walls, place, data.positions, period * domain.step, _FITTED_IMAGES)
    images = _PREDICTED_IMAGES if recording.is_at_hand else _FITTED_IMAGES
    order = affordable_order(walls, place, data.positions, domain.end, images)
    sample = within(sample, span)
    return (
        within(recording, span),
        sample,
        replace(Domain.of(sample.table, request), medium=replace(walls, order=order)),
    )


def _on_first_rank(request: Request, find: Callable[[], Start]) -> Start:
    """Search once and share, so that the ranks cannot drift apart by rounding."""
    if not request.distributed:
        return find()
    box: list[Any] = [find().on(torch.device("cpu")) if dist.get_rank() == 0 else None]
    dist.broadcast_object_list(box, src=0)
    return box[0].on(request.device)


@torch.no_grad()
def _carried_over(start: Start, sample: Recording, recording: Recording, request: Request) -> Scene:
    """The search's scene for all the rows, whose noise is larger if the sample was averaged."""
    scene = start.scene.uncalibrated()
    scene = scene if request.is_variational else with_suspects(recording, scene)
    if (shifts := start.scene.sensors.shifts) is not None and recording.sensors is not None:
        index = recording.sensors.of_rows(sample.table.positions)
        scene = scene.with_sensors(shifts=shifts.new_zeros(len(recording.counts), 4).index_copy(0, index, shifts))
    if (lines := start.scene.background.lines) is not None and recording.sensors is not None:
        scene = with_lines(recording, scene.with_background(lines=_for_all_sensors(lines, len(recording.counts))))
    scene = _rescaled(recording, scene)
    if start.scene.sensors.gains is not None and not start.domain.gains:
        scene = with_polarity(recording, scene)
    return with_causality(recording, scene, start.domain) if recording.is_ordered else scene


def _for_all_sensors(lines: Lines, count: int) -> Lines:
    """Lines at `count` sensors whose coefficients have the right sizes, so that they can be solved for."""
    return replace(lines, coefficients=lines.variances.sqrt().expand(count, -1))


@torch.no_grad()
def _on_sample(whole: Fitted, sample: Recording, start: Start) -> Scene:
    """The final scene for the sample's rows."""
    scene = whole.scene
    own = start.scene.background
    if whole.recording.sensors is None or not sample.has_traces:
        return _rescaled(
            sample, replace(scene, sensors=start.scene.sensors, background=replace(own, noise=scene.noise))
        )
    index = whole.recording.sensors.of_rows(sample.table.positions)
    scene = replace(scene, sensors=scene.sensors.select(index), background=scene.background.select(index))
    return _rescaled(sample, scene if own.weights is None else scene.with_background(levels=None, weights=own.weights))


def _rescaled(recording: Recording, scene: Scene) -> Scene:
    sums = recording.statistics(scene, scene.maps(recording.device))
    return scene.with_background(noise=scene.noise * float(sums.inv_quad() / sums.count) ** 0.5)
