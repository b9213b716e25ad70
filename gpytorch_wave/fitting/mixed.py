"""Signals beside other sources. The two need different solvers, so each is fitted to what the other leaves, in turn.

That is backfitting (Buja, Hastie and Tibshirani 1989), which for linear models converges to the joint solution.
"""

import math
import re
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..models.signal import joined
from ..results.ambiguity import Rival
from ..results.doubts import Doubt
from ..results.findings import Findings
from ..scene.background.lines import quiet_weights
from ..scene.recording import Recording
from ..scene.request import Request
from ..scene.sources import KINDS, Source
from ..scene.traces import Traces
from .signals import fit_signals, traces_for_signals

_ROUNDS = 3  # Each leaves about one part in the number of sensors of what the other solver had absorbed.


def fit_mixed(
    recording: Recording,
    request: Request,
    bar: tqdm,
    fit_others: Callable[[Recording, Request], Findings],
    is_count_open: bool = False,
) -> Findings | None:
    """The findings of all the request's kinds together. None if the signals are counted, and there are none.

    Args:
        fit_others: Fits the sources that are not signals.
        is_count_open: Whether the signals are only a first guess, and are counted again without the other sources.
    """
    data = recording.table
    count = len(request.kinds_for("spectra"))
    recorded = traces_for_signals(recording)
    # A first estimate of the signals fills in what turning down the bursts takes from them.
    heard = fit_signals(without_bursts(recorded), data.names, request, count, bar).predicted(recording)
    traces = without_bursts(recorded, traces_for_signals(recording.with_values(heard)).values)
    for turn in range(_ROUNDS):
        signals = fit_signals(traces, data.names, request, None if is_count_open and turn else count, bar)
        if not signals.sources:
            return None
        steady = signals.predicted(recording)
        others = fit_others(recording.with_values(data.values - steady), _in_the_same_medium(request, signals))
        brief = others.predicted(recording)
        traces = traces_for_signals(recording.with_values(data.values - brief))
    if is_count_open:
        request = replace(request, kinds=tuple(source.kind for source in (*others.sources, *signals.sources)))
    return _together(signals, others, steady + brief, recording, request)


def without_bursts(traces: Traces, steady: Tensor | float = 0.0) -> Traces:
    """With every loud stretch turned down to the typical level, so that a pulse is not taken for the signal.

    What is known of the `steady` sound, (q, N), stays. Other sensors hear it outside their own bursts.
    """
    rest = traces.values.double() - steady
    offsets = rest.mean(1, keepdim=True)
    weights = quiet_weights(rest - offsets, torch.ones_like(rest))
    # Within a factor of two, a stretch is as loud as steady noise gets by chance.
    gains = (2 * weights / weights.amax(1, keepdim=True)).clamp_max(1)
    return replace(traces, values=steady + torch.lerp(offsets, rest, gains))


def _in_the_same_medium(request: Request, signals: Findings) -> Request:
    """The request for the other sources, with the speed that the signals have found."""
    own = replace(request, kinds=request.kinds_for("sums"))
    if not math.isfinite(signals.speed_stderr):
        return own
    speed = signals.scene.speed
    return replace(own, speeds=(speed, speed), speed_error=signals.speed_stderr / speed)


def _together(
    signals: Findings, others: Findings, predicted: Tensor, recording: Recording, request: Request
) -> Findings:
    ranks = sorted(range(len(request.kinds)), key=lambda index: KINDS[request.kinds[index]].solver == "spectra")
    order = [ranks.index(index) for index in range(len(ranks))]

    def arranged(first: list[Source], second: list[Source]) -> list[Source]:
        return [(first + second)[index] for index in order]

    log_likelihood = signals.log_likelihood + others.log_occam
    rivals = [
        Rival(
            one.speed,
            arranged(one.sources, signals.sources),
            log_likelihood + one.log_likelihood - others.log_likelihood,
        )
        for one in others.rivals
    ]
    rivals += [
        Rival(one.speed, arranged(others.sources, one.sources), one.log_likelihood + others.log_occam)
        for one in signals.rivals
    ]
    values = recording.corrected(signals.scene)[1]
    scene = replace(signals.scene, sources=others.scene.sources, delay=others.scene.delay, causal=others.scene.causal)
    has_speed = math.isfinite(signals.speed_stderr)
    return replace(
        signals,
        scene=scene.with_medium(speed=others.scene.speed),
        sources=arranged(others.sources, signals.sources),
        speed_stderr=signals.speed_stderr if has_speed else others.speed_stderr,
        delay_stderr=others.delay_stderr,
        log_likelihood=log_likelihood,
        price=signals.price + others.price,
        log_occam=signals.log_occam + others.log_occam,
        posterior=joined([others.posterior, signals.posterior], order),
        agreement=signals.agreement.with_residual(recording, values - predicted, values),
        doubts=list(dict.fromkeys(_renumbered(others, order, 0) + _renumbered(signals, order, len(others.sources)))),
        notes=list(
            dict.fromkeys(signals.notes + [note for note in others.notes if note not in _of_the_background(others)])
        ),
        rivals=sorted(rivals, key=lambda rival: -rival.log_likelihood),
        predictor=lambda _: predicted,
    )


def _of_the_background(findings: Findings) -> list[str]:
    """The notes that the signals' fit gives too, in other digits."""
    lines = findings.scene.background.lines
    return [] if lines is None else [lines.describe()]


def _renumbered(findings: Findings, order: list[int], first: int) -> list[Doubt]:
    """The doubts, with each source under its number in the result. Its own sources start at `first` in `order`."""

    def renumber(match: re.Match[str]) -> str:
        return f"source {order.index(first + int(match[1]))} ("

    return [doubt.reworded(re.sub(r"\bsource (\d+) \(", renumber, doubt)) for doubt in findings.doubts]
