"""Which solvers a request needs and, where the user has named no kind, the judgement between their answers."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from tqdm.auto import tqdm

from ..arrivals.features import SignalFeatures
from ..proposals.sample import SEARCH_SENSORS
from ..results.diagnostics import CROSSTALK
from ..results.doubts import Doubt
from ..results.findings import Findings
from ..scene.media import Uniform, Walls, Wind
from ..scene.recording import Recording
from ..scene.request import Request
from ..scene.residuals import is_white
from ..scene.sensors.response import given_response, is_estimated
from ..scene.sources.pulse import Pulse
from ..scene.traces import Traces
from .checkpoint import Checkpoint
from .events import Hearing
from .field import fit_field, in_a_room, require_field_grid
from .image import fit_image
from .mixed import fit_mixed, without_bursts
from .prepare import MOST_SORTED
from .probes import fit_through_probes
from .pulse import Placed, fit_pulse, place_pulse
from .signals import SHORTEST, fit_signals, traces_for_signals

_FEWEST_SAMPLES = 48  # for a lead-in, an arrival and its end
_ROOM = 5  # later arrivals in a typical trace, which no few sources would give
_IDEAL = 1 / 20  # of a period: errors of timing beyond this spoil a fit of whole traces
_NOT_A_PULSE = Doubt(
    "not_a_pulse", "The sound goes on for many periods, so it was fitted as a signal and not as a pulse."
)
_NO_WIND = Doubt(
    "no_wind", "No pulse or signal gave arrival times to estimate the wind from, so the air counts as still."
)


def solve(recording: Recording, request: Request, bar: tqdm, checkpoint: Checkpoint | None) -> Findings:
    if request.kinds_for("image"):
        return fit_image(recording, request, bar)
    if isinstance(request.wind, tuple):
        is_known = request.speeds is not None and request.speeds[0] == request.speeds[1]
        still = replace(request, wind=None)
        speed = request.speeds[0] if request.speeds and is_known else solve(recording, still, bar, None).scene.speed
        request = replace(still, medium=Wind.of(request.wind, speed, request.dimensions))
    has_field = bool(request.kinds_for("field"))
    kinds = request.kinds_for("sums", "spectra")
    if has_field and not kinds and request.walls is None:
        findings = fit_field(recording, request, bar)
    else:
        if has_field:
            require_field_grid(recording)
        # Walls mirror a source, so beside them a field has one.
        kinds = kinds or ((Pulse.kind,) if has_field else ())
        findings = _located(recording, replace(request, kinds=kinds), bar, checkpoint)
        if has_field or request.walls is not None:
            findings = in_a_room(findings, recording, request, bar)
    if request.wind is not None and not isinstance(findings.scene.medium, Wind):
        findings = replace(findings, doubts=[*findings.doubts, _NO_WIND])
    return replace(findings, response=findings.response or given_response(request.response, recording.device))


def _located(recording: Recording, request: Request, bar: tqdm, checkpoint: Checkpoint | None) -> Findings:
    """The sources that have a centre."""
    signals = request.kinds_for("spectra")
    if signals and request.kinds_for("sums"):
        mixed = fit_mixed(recording, request, bar, _fitter(bar))
        assert mixed is not None
        return mixed
    traces = traces_for_signals(recording) if signals else _for_arrivals(recording, request)
    hearing = None
    if traces is not None and not request.kinds_for("sums") and not isinstance(request.medium, Walls):
        hearing = Hearing(traces, recording.table.names, request, bar)
        if (signals or not hearing.is_one_onset) and (events := hearing.findings()) is not None:
            return events
    if traces is not None and signals:
        return fit_signals(traces, recording.table.names, request, len(signals), bar)
    candidates = list(_candidates(recording, traces, request, bar, checkpoint, hearing))
    # A scene without sources explains a tone as hum, with far fewer parameters, though a place fits it.
    return max([one for one in candidates if one.sources] or candidates, key=lambda one: one.log_likelihood - one.price)


def _fitter(bar: tqdm) -> Callable[[Recording, Request], Findings]:
    return partial(_located, bar=bar, checkpoint=None)


def _candidates(
    recording: Recording,
    traces: Traces | None,
    request: Request,
    bar: tqdm,
    checkpoint: Checkpoint | None,
    hearing: Hearing | None,
) -> Iterator[Findings]:
    """Finished fits by the proposers that could explain these traces, from the quickest on.

    They end early where a slower one could add nothing.
    """
    if traces is None:
        yield fit_through_probes(recording, request, bar, checkpoint)
        return
    bar.set_description_str("measuring arrivals")
    features = SignalFeatures.of(traces, request.is_clipped)
    names = recording.table.names
    has_walls = isinstance(request.medium, Walls)
    placed = None if has_walls else place_pulse(features, names, request)
    is_one_onset = hearing is not None and hearing.is_one_onset
    if placed is not None:
        bar.set_description_str("recovering the waveform")
        yield (pulse := fit_pulse(features, placed, names, request))
        if request.kinds:
            return
        request = replace(request, delay=placed.delay)
        rest = None if is_one_onset else _steady_rest(pulse, recording)
        if (mixed := _with_signals(rest, recording, request, bar)) is not None:
            yield mixed
            return
        if isinstance(placed.domain.medium, Wind) or not _may_be_radial(features, placed):
            return
        if placed.found.timing_error and is_white(pulse.residual(recording)):
            # Only its kind is open. Further sources would take up the errors of the clocks.
            whole = fit_through_probes(recording, replace(request, most_sources=1), bar, checkpoint)
            if any(source.kind != Pulse.kind for source in whole.sources):
                yield whole
            return
    elif hearing is not None and len(hearing.events) == 1 and (events := hearing.findings()) is not None:
        yield events
        return
    elif (features.is_sustained or features.has_tones) and not (has_walls and request.kinds):
        steady = _as_signals(traces, names, request, bar, hearing is not None and hearing.has_counted_one_at_most)
        if steady is not None:
            yield steady
            # A pulse between walls rings on, and lines may be hum beside a short wave.
            may_be_short = has_walls and features.onsets.is_impulse
            if not may_be_short and (features.is_sustained or is_white(steady.residual(recording))):
                return
    elif not request.kinds and _can_hold_signals(recording):
        # A steady sound can hide the onsets of a pulse.
        mixed = _with_signals(without_bursts(traces), recording, replace(request, delay=request.delay or None), bar)
        if mixed is not None:
            yield mixed
            if len(mixed.sources) > 1:
                return
    yield fit_through_probes(recording, request, bar, checkpoint)


def _for_arrivals(recording: Recording, request: Request) -> Traces | None:
    """None if the kinds that were asked for, or the rows, are not such that arrival times could serve."""
    if request.kinds not in ((), (Pulse.kind,)) or request.is_variational or not recording.has_traces:
        return None
    if request.dimensions == 2 or is_estimated(request.response):
        return None
    traces = Traces.of(recording.table)
    if traces is None or len(traces.positions) < 3 or traces.values.shape[1] < _FEWEST_SAMPLES:
        return None
    return traces if traces.values.any() else None


def _may_be_radial(features: SignalFeatures, placed: Placed) -> bool:
    """Whether the pulse may be one of a few sources, or the wave of an initial position or velocity."""
    assert features.impulse is not None
    later = features.impulse.later_arrivals(features.onsets)
    found = placed.found
    if found.timing_error >= _IDEAL * found.picks.period or found.swaps:
        return False
    is_initial_condition = features.impulse.is_symmetric and not placed.has_lost_its_start
    # A search of whole traces takes minutes where they are many, and the echoes of a real room then pass for sources.
    is_one_of_a_few = 0 < later < _ROOM and len(found.best.used) <= SEARCH_SENSORS
    return is_one_of_a_few or (is_initial_condition and later < _ROOM)


def _can_hold_signals(recording: Recording) -> bool:
    return recording.count <= MOST_SORTED and bool(recording.counts.min() >= SHORTEST)


def _steady_rest(pulse: Findings, recording: Recording) -> Traces | None:
    """What the pulse leaves; None if that is reverberation, or too short or too large to hold signals."""
    report = pulse.agreement.report
    assert report is not None
    if not _can_hold_signals(recording):
        return None
    residual = pulse.residual(recording)
    # Reverberation comes only after the pulse, where the report's noise is from before it.
    is_steady = 2 * report.noise.square().mean() > residual.square().mean()
    return traces_for_signals(recording.with_values(residual)) if is_steady else None


def _with_signals(rest: Traces | None, recording: Recording, request: Request, bar: tqdm) -> Findings | None:
    """A pulse and the steady sources that stand out in the `rest` of the traces; None if there are none."""
    if rest is None or is_white((rest.values - rest.values.mean(1, keepdim=True)).flatten()):
        return None
    # The strongest is enough for a start, by its direct sound. Further ones may be what is left of the pulse.
    medium = Uniform(1.0) if isinstance(request.medium, Walls) else request.medium
    found = fit_signals(rest, recording.table.names, replace(request, delay=None, medium=medium), None, bar).sources
    if not (found and found[0].center_stderr.isfinite().all()):
        return None
    kinds = (Pulse.kind, found[0].kind)
    return fit_mixed(recording, replace(request, kinds=kinds), bar, _fitter(bar), is_count_open=True)


def _as_signals(traces: Traces, names: list[str], request: Request, bar: tqdm, is_lone: bool) -> Findings | None:
    if traces.values.shape[1] < SHORTEST:
        return None
    delay = None if request.delay == 0 else request.delay
    findings = fit_signals(traces, names, replace(request, delay=delay), len(request.kinds) or None, bar, is_lone)
    if not (findings.posterior.mean.any() or CROSSTALK in findings.doubts):
        return None
    return replace(findings, doubts=[_NOT_A_PULSE, *findings.doubts]) if request.kinds else findings
