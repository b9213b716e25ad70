"""Sources that have a centre: which solver suits the recording, and which kinds if the user has named none."""

from dataclasses import replace

from tqdm.auto import tqdm

from ..arrivals.character import Character
from ..results.doubts import Doubt, codes
from ..results.findings import Findings
from ..scene.kinds.pulse import Pulse
from ..scene.recording import Recording
from ..scene.request import Request
from ..scene.traces import Traces
from .probes import fit_through_probes
from .pulse import Placed, fit_pulse, place_pulse
from .signals import SHORTEST, fit_signals

MOST_SORTED = 1_000_000  # of more rows than this, only a sample's residuals are studied
_ROOM = 5  # later arrivals in a typical trace, which no few sources would give
_FAILURES = {"no_source", "misfit", "correlated_residuals", "late_recording", "faint_source"}


def solve(recording: Recording, request: Request, bar: tqdm) -> Findings:
    if (traces := _for_arrivals(recording, request)) is not None:
        bar.set_description_str("measuring arrivals")
        character, names = Character.of(traces), recording.table.names
        if (placed := place_pulse(character, names, request)) is not None:
            if request.kinds or not _needs_the_search(character, placed, request):
                bar.set_description_str("recovering the waveform")
                return fit_pulse(character, placed, names, request)
        elif character.is_sustained and (steady := _as_signals(traces, names, request, bar)) is not None:
            return steady
    findings = fit_through_probes(recording, request, bar)
    if request.kinds or request.delay != 0 or not _FAILURES & set(codes(findings.doubts)):
        return findings
    return _with_a_free_start(findings, recording, request, bar)


def _for_arrivals(recording: Recording, request: Request) -> Traces | None:
    """None if the kinds that were asked for, or the rows, are not such that arrival times could serve."""
    is_plain = request.walls is None and request.response is None and request.dimensions == 3
    if request.kinds not in ((), (Pulse.kind,)) or request.is_variational or not (is_plain and recording.has_traces):
        return None
    traces = Traces.of(recording.table)
    if traces is None or len(traces.positions) < 3 or traces.values.shape[1] < 48 or not traces.values.any():
        return None
    return traces


def _needs_the_search(character: Character, placed: Placed, request: Request) -> bool:
    """Whether the pulse may be one of a few sources, or the wave of an initial position or velocity."""
    assert character.impulse is not None
    later, found = character.impulse.later_arrivals(character.onsets), placed.found
    is_ideal = found.timing_error < found.picks.period / 20 and not found.swaps
    if not is_ideal or (request.delay is not None and placed.delay is None):
        return False
    return later < _ROOM if later else character.impulse.is_symmetric


def _as_signals(traces: Traces, names: list[str], request: Request, bar: tqdm) -> Findings | None:
    if traces.values.shape[1] < SHORTEST:
        return None
    delay = None if request.delay == 0 else request.delay
    findings = fit_signals(traces, names, replace(request, delay=delay), len(request.kinds) or None, bar)
    if not findings.sources or "faint_source" in codes(findings.doubts):
        return None
    doubt = Doubt("not_a_pulse", "The sound goes on for many periods, so it was fitted as a signal and not as a pulse.")
    return replace(findings, doubts=[doubt] * bool(request.kinds) + findings.doubts)


def _with_a_free_start(findings: Findings, recording: Recording, request: Request, bar: tqdm) -> Findings:
    """A start at 0 is only the default. If the fit fails with it, and not without it, the start was unknown."""
    if findings.agreement.explained_variance > 0.7:
        return findings
    free = fit_through_probes(recording, replace(request, delay=None, checkpoint=None), bar)
    if not free.sources or _FAILURES & set(codes(free.doubts)) or free.log_likelihood < findings.log_likelihood + 20:
        return findings
    note = f"The traces do not fit a start at 0, so it was estimated: about {free.hypothesis.delay:.4g}."
    return replace(free, notes=[note, *free.notes])
