"""The stages of a fit of radial sources to whole traces: search a sample, refine on all rows, assess."""

from collections.abc import Callable
from dataclasses import replace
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
from ..search.refine import converge, with_sensor_errors
from ..search.sample import search_sample
from ..search.sensor_errors import sensor_errors
from ..search.spikes import with_suspects
from ..search.start import Start, find_start
from .assess import assess
from .variational import fit_variational

_FEWEST_ROWS = 12


def fit_radial(recording: Recording, request: Request, bar: tqdm) -> Findings:
    if recording.count < _FEWEST_ROWS:
        raise ValueError(f"a fit needs at least {_FEWEST_ROWS} rows; got {recording.count}")
    if request.needs_traces and not recording.has_traces:
        raise ValueError(
            f"gains and noise levels per sensor need whole traces of {SHORTEST_TRACE} samples or more, "
            "in memory and in one process"
        )
    rng = np.random.default_rng(request.seed)
    sample = Recording(search_sample(recording, rng, despike=request.is_robust), request.device, is_ordered=True)
    domain = Domain.of(sample.table, request)
    start = _on_first_rank(request.distributed, lambda: find_start(sample, domain, request, rng, bar))

    bar.set_description_str(f"fitting all {recording.count} rows")
    hypothesis, model, errors = _carried_over(start.hypothesis, recording, request), None, None
    if request.is_variational and hypothesis.components:
        hypothesis, model = fit_variational(recording, hypothesis, start.domain, request)
    else:
        hypothesis = converge(recording, hypothesis, start.domain, request.noise)
        if recording.is_ordered or (recording.has_traces and sensor_errors(sample, start.hypothesis, start.domain)):
            hypothesis, errors = with_sensor_errors(recording, hypothesis, start.domain, request.noise)

    bar.set_description_str("estimating errors")
    whole = Fitted(recording, hypothesis)
    on_sample = replace(hypothesis, noise=start.hypothesis.noise, calibration=start.hypothesis.calibration)
    ordered = whole if recording.is_ordered else Fitted(sample, on_sample)
    return assess(whole, ordered, start, errors, model, request.dtype)


def _on_first_rank(distributed: bool, find: Callable[[], Start]) -> Start:
    """Search once and share, so that the ranks cannot drift apart by rounding."""
    if not distributed:
        return find()
    box: list[Any] = [find().portable() if dist.get_rank() == 0 else None]
    dist.broadcast_object_list(box, src=0)
    return box[0]


@torch.no_grad()
def _carried_over(start: Hypothesis, recording: Recording, request: Request) -> Hypothesis:
    """The search's hypothesis for all the rows, whose noise is larger if the sample was averaged."""
    hypothesis = start.uncalibrated()
    if not request.is_variational:
        hypothesis = with_background(
            recording, with_suspects(recording, hypothesis), start.calibration.background, False
        )
        if start.calibration.gains is not None and not request.gains:
            hypothesis = with_polarity(recording, hypothesis)
    sums = recording.statistics(hypothesis, hypothesis.maps(recording.device))
    hypothesis = replace(hypothesis, noise=hypothesis.noise * float(sums.inv_quad() / sums.count) ** 0.5)
    return with_causality(recording, hypothesis) if recording.is_at_hand else hypothesis
