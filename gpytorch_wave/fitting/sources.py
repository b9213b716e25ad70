"""The stages of a fit of sources that have a centre: search a sample, refine on all rows, assess."""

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
from ..scene.recording import SHORTEST_TRACE, Recording
from ..scene.request import Request
from ..search.calibration import with_causality
from ..search.refine import converge
from ..search.sample import search_sample
from ..search.spikes import without_lone_spikes
from ..search.start import Start, find_start
from .assess import Fitted, assess
from .variational import fit_variational

MOST_SORTED = 1_000_000  # of more rows than this, only a sample's residuals are studied
_FEWEST_ROWS = 12


def solve(recording: Recording, request: Request, bar: tqdm) -> Findings:
    recording, doubts = (recording, []) if request.is_robust else without_lone_spikes(recording)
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
    hypothesis, model = _carried_over(start.hypothesis, recording), None
    if request.is_variational and hypothesis.components:
        hypothesis, model = fit_variational(recording, hypothesis, start.domain, request)
    else:
        hypothesis = converge(recording, hypothesis, start.domain, request.noise)

    bar.set_description_str("estimating errors")
    whole = Fitted(recording, hypothesis)
    on_sample = replace(hypothesis, noise=start.hypothesis.noise, calibration=start.hypothesis.calibration)
    ordered = whole if recording.is_ordered else Fitted(sample, on_sample)
    return assess(whole, ordered, start, doubts, model, request.dtype)


def _on_first_rank(distributed: bool, find: Callable[[], Start]) -> Start:
    """Search once and share, so that the ranks cannot drift apart by rounding."""
    if not distributed:
        return find()
    box: list[Any] = [find().portable() if dist.get_rank() == 0 else None]
    dist.broadcast_object_list(box, src=0)
    return box[0]


@torch.no_grad()
def _carried_over(start: Hypothesis, recording: Recording) -> Hypothesis:
    """The search's hypothesis for all the rows, whose noise is larger if the sample was averaged."""
    hypothesis = start.uncalibrated()
    sums = recording.statistics(hypothesis, hypothesis.maps(recording.device))
    hypothesis = replace(hypothesis, noise=hypothesis.noise * float(sums.inv_quad() / sums.count) ** 0.5)
    return with_causality(recording, hypothesis) if recording.is_at_hand else hypothesis
