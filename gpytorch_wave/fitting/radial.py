"""The stages of a fit of radial sources to whole traces: search a sample, refine on all rows, assess."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from tqdm.auto import tqdm

from ..results.findings import Findings
from ..scene.domain import Domain
from ..scene.hypothesis import Hypothesis
from ..scene.recording import Fitted, Recording
from ..scene.request import Request
from ..scene.traces import SHORTEST_TRACE
from ..search.calibration import with_background, with_causality, with_polarity
from ..search.polish import ignore
from ..search.refine import MANY_ROWS, converge, with_sensor_errors
from ..search.sample import search_sample
from ..search.sensor_errors import sensor_errors
from ..search.spikes import with_suspects
from ..search.start import Start, find_start
from .assess import assess
from .resume import Progress
from .variational import fit_variational

_FEWEST_ROWS = 12


def fit_radial(recording: Recording, request: Request, bar: tqdm) -> Findings:
    if recording.count < _FEWEST_ROWS:
        raise ValueError(f"a fit needs at least {_FEWEST_ROWS} rows; got {recording.count}")
    if request.needs_traces and recording.sensors is None:
        raise ValueError(f"gains and noise levels per sensor need whole traces of {SHORTEST_TRACE} samples or more")
    rng = np.random.default_rng(request.seed)
    sample = Recording(search_sample(recording, rng, despike=request.is_robust), request.device, is_ordered=True)
    domain, path = Domain.of(sample.table, request), None if request.is_variational else request.checkpoint
    progress = None if path is None else Progress(path, recording, sample, request)
    if progress is not None and (restored := progress.restore()) is not None:
        start, hypothesis = restored
    else:
        start, hypothesis = _on_first_rank(request, lambda: find_start(sample, domain, request, rng, bar)), None
    keep = ignore if progress is None else partial(progress.save, start)
    if progress is not None:
        progress.save(start, hypothesis)

    bar.set_description_str(f"fitting all {recording.count} rows")
    if hypothesis is None:
        hypothesis = _carried_over(start.hypothesis, recording, request)
    else:
        hypothesis = with_suspects(recording, hypothesis)
    # A test of all rows for errors of timing takes several passes, so among many the sample decides whether to.
    may_err = recording.count <= MANY_ROWS and not request.is_variational
    may_err = may_err or sensor_errors(sample, start.hypothesis, start.domain) is not None
    model, errors = None, None
    if request.is_variational and hypothesis.components:
        hypothesis, model, errors = fit_variational(recording, hypothesis, start.domain, request, may_err)
    else:
        hypothesis = converge(recording, hypothesis, start.domain, request.noise, keep)
        if may_err:
            hypothesis, errors = with_sensor_errors(recording, hypothesis, start.domain, request.noise, keep)

    bar.set_description_str("estimating errors")
    whole = Fitted(recording, hypothesis)
    ordered = whole if recording.is_ordered else Fitted(sample, _on_sample(whole, sample, start))
    return assess(whole, ordered, start, errors, model, request.dtype)


def _on_first_rank(request: Request, find: Callable[[], Start]) -> Start:
    """Search once and share, so that the ranks cannot drift apart by rounding."""
    if not request.distributed:
        return find()
    box: list[Any] = [find().on(torch.device("cpu")) if dist.get_rank() == 0 else None]
    dist.broadcast_object_list(box, src=0)
    return box[0].on(request.device)


@torch.no_grad()
def _carried_over(start: Hypothesis, recording: Recording, request: Request) -> Hypothesis:
    """The search's hypothesis for all the rows, whose noise is larger if the sample was averaged."""
    hypothesis = start.uncalibrated() if request.is_variational else with_suspects(recording, start.uncalibrated())
    hypothesis = _rescaled(recording, with_background(recording, hypothesis, start.calibration.background, False))
    if start.calibration.gains is not None and not request.gains:
        hypothesis = with_polarity(recording, hypothesis)
    return with_causality(recording, hypothesis) if recording.is_ordered else hypothesis


@torch.no_grad()
def _on_sample(whole: Fitted, sample: Recording, start: Start) -> Hypothesis:
    """The final hypothesis for the sample's rows."""
    hypothesis, own, sensors = whole.hypothesis, start.hypothesis.calibration, whole.recording.sensors
    if sensors is not None and sample.has_traces:
        final = hypothesis.calibration.of_sensors(sensors.of_rows(sample.table.positions))
        own = final if own.weights is None else replace(final, levels=None, weights=own.weights)
    return _rescaled(sample, replace(hypothesis, calibration=own))


def _rescaled(recording: Recording, hypothesis: Hypothesis) -> Hypothesis:
    sums = recording.statistics(hypothesis, hypothesis.maps(recording.device))
    return replace(hypothesis, noise=hypothesis.noise * float(sums.inv_quad() / sums.count) ** 0.5)
