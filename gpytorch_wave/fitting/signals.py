"""Steady sources, a frequency at a time: take out the hum, locate each source, recover what it emitted."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from tqdm.auto import tqdm

from ..arrivals.answer import Answer, Place, Reporter, rivals_of, wiring
from ..arrivals.deflation import Deflation, SteadySource
from ..arrivals.emission import Emission
from ..arrivals.hum import Sounds, find_sounds
from ..arrivals.multipath import Echoes
from ..arrivals.paths import Paths
from ..data.sensor_data import SensorData
from ..events.calibration import in_their_wind
from ..events.steady_part import is_direct_sound
from ..refinement.judge import price_of_parameter, price_of_source
from ..results import diagnostics, walls
from ..results.doubts import Doubt
from ..results.findings import Findings
from ..results.sensor_report import Agreement, SensorReport
from ..scene.background import Background
from ..scene.background.lines import Lines, without_lines
from ..scene.domain import Domain
from ..scene.media import Medium, Walls
from ..scene.recording import Recording
from ..scene.request import Request
from ..scene.scene import Scene
from ..scene.sensors import Sensors
from ..scene.sources import Source
from ..scene.sources.signal import Signal
from ..scene.traces import BLOCK, Traces, powers
from .signal_posterior import posterior_of

SHORTEST = 128  # samples: two bands of frequencies, once the traces are aligned
_IMAGES = 64  # between walls: three reflections in a box. Later sound counts as noise.


def traces_for_signals(recording: Recording) -> Traces:
    """The rows as a table. Raises if they cannot be fitted a frequency at a time."""
    traces = Traces.of(recording.table)
    if traces is None:
        raise ValueError(
            "a signal needs traces on one even time grid, with at most a tenth of the samples missing: resample them"
        )
    count, length = traces.values.shape
    if count < 3:
        raise ValueError(f"a signal is located from the lags between three sensors or more; got {count}")
    if length < SHORTEST:
        raise ValueError(f"traces of {length} samples are too short for a spectrum: a signal needs {SHORTEST}")
    return traces


@dataclass(frozen=True)
class Separation:
    """Located sources with their signals.

    Attributes:
        emissions: Each source's, with the paths of its echoes.
        residual: What they and the hum leave of the traces.
        power: Each trace's mean square without the hum.
        are_events: Whether the sources are silent outside their spans.
    """

    answers: list[Answer]
    emissions: list[Emission]
    residual: Tensor
    power: Tensor
    hum: Lines
    medium: Medium
    sensors: Sensors
    speed_stderr: float
    doubts: list[Doubt]
    notes: list[str]
    are_events: bool = False


@dataclass(frozen=True)
class _Solution:
    """The steady sources of a search. `medium_errors` are the standard errors of the medium's unknowns."""

    sounds: Sounds
    emissions: list[Emission]
    residual: Tensor
    medium: Medium
    medium_errors: np.ndarray


@torch.no_grad()
def fit_signals(
    traces: Traces, names: list[str], request: Request, count: int | None, bar: tqdm, is_lone: bool = False
) -> Findings:
    """`count` steady sources, or by default those that stand out. If `is_lone`, a second broadband one is an echo."""
    domain = Domain.of(traces, replace(request, delay=None))
    solution = _solve(traces, domain, request, count, bar, is_lone)
    sounds = solution.sounds
    steady = sounds.deflation.sources
    found = [source.found for source in steady]
    medium = solution.medium
    notes = _notes(sounds, traces)
    if request.wind == "auto" and found:
        found, wind_notes = in_their_wind(found)
        medium = replace(found[0].paths.domain.medium, speed=Place.of(found[0], found[0].best.trial, domain).speed)
        notes += wind_notes
    like = traces.positions
    reporter = Reporter(domain, like, names, Signal.kind)
    answers = []
    for index, (one, source) in enumerate(zip(found, steady, strict=True)):
        answer = reporter.answer(one, index, source.influences)
        start, stop = (
            answer.place.emission + traces.step * (source.emission.first + end) for end in source.emission.sounding()
        )
        answers.append(replace(answer, source=replace(answer.source, span=(start, stop))))
    doubts = [doubt for answer in answers for doubt in answer.doubts] + wiring(found[:1], names)
    if sounds.deflation.crosstalk:
        doubts.append(diagnostics.CROSSTALK)
    notes += [note for answer in answers for note in answer.notes]
    if isinstance(medium, Walls) and answers:
        if outside := walls.outside(medium, torch.stack([one.source.center for one in answers])):
            answers = [replace(one, source=replace(one.source, center_stderr=like[0] + math.inf)) for one in answers]
        doubts += outside or walls.moved(medium)
        notes += walls.notes(medium, solution.medium_errors)
    # The sensors' gains and clocks are those that the strongest source shows.
    gains = like.new_tensor(found[0].sensor_gains()) if found else like.new_ones(len(like))
    sensors = Sensors(gains, found[0].shifts(traces.step, like) if found else None, domain.response)
    speed_stderr = 0.0 if domain.speed_known else answers[0].speed_stderr if answers else math.inf
    parts = solution.emissions, solution.residual, sounds.power, sounds.hum, medium, sensors, speed_stderr
    findings = findings_of(Separation(answers, *parts, doubts, notes), traces, names, domain, request.delay, count)
    return replace(findings, walls=medium.walls(solution.medium_errors)) if isinstance(medium, Walls) else findings


def findings_of(
    separation: Separation,
    traces: Traces,
    names: list[str],
    domain: Domain,
    delay: float | None,
    count: int | None = None,
) -> Findings:
    """With silent sources in the place of those of `count` that were not found."""
    like = traces.positions
    answers = separation.answers
    sources = [answer.source for answer in answers]
    doubts = list(separation.doubts)
    for index in range(len(answers), count or 0):
        middle = like.mean(0)
        sources.append(Source(Signal.kind, middle, 0.0, middle + math.inf, direction=0 * middle))
        doubts.append(diagnostics.faint_source(diagnostics.source_label(index, Signal.kind)))
    misfit = powers(separation.residual)
    power = separation.power
    hum = separation.hum
    explained = torch.where(power > 0, 1 - misfit / power, 0)
    assert separation.sensors.gains is not None
    report = SensorReport(names, like, explained, separation.sensors.gains, misfit.sqrt())
    background = Background(float(misfit.median().sqrt().clamp_min(1e-9 * domain.rms)), lines=hum)
    posterior = posterior_of(
        answers,
        separation.emissions,
        max(len(sources), 1),
        traces,
        separation.medium,
        domain,
        delay,
        separation.are_events,
    )
    log_likelihood, log_occam, spectral_levels = _whittle(separation, misfit)
    log_likelihood += hum.log_occam(report.noise, traces.values.shape[1])
    rows = traces.values.numel()

    def predictor(data: SensorData) -> Tensor:
        return traces.rows(without_lines(traces, hum.frequencies) - separation.residual, data)

    return Findings(
        Scene((), separation.medium, separation.sensors, background, posterior.delay),
        sources,
        speed_stderr=separation.speed_stderr,
        delay_stderr=math.inf if delay is None else 0.0,
        log_likelihood=log_likelihood,
        log_occam=log_occam,
        price=len(answers) * price_of_source(rows) + spectral_levels * price_of_parameter(rows),
        posterior=posterior,
        agreement=Agreement(float(1 - misfit.sum() / power.sum().clamp_min(1e-300)), report, [], 0.0),
        doubts=list(dict.fromkeys(doubts)),
        notes=list(dict.fromkeys(separation.notes + traces.notes())),
        rivals=rivals_of(answers, log_likelihood),
        predictor=predictor,
    )


def _solve(traces: Traces, domain: Domain, request: Request, count: int | None, bar: tqdm, is_lone: bool) -> _Solution:
    paths = Paths.of(traces.positions.cpu().numpy(), domain)
    rng = np.random.default_rng(request.seed)

    def is_no_echo(deflation: Deflation, source: SteadySource) -> bool:
        return not deflation.sources or (not is_lone and is_direct_sound(deflation.residual, source.found))

    def direct(traces: Traces, medium: Medium) -> _Solution:
        sounds = find_sounds(traces, paths, request.has_amplitudes, count, rng, bar.set_description_str, is_no_echo)
        sources = sounds.deflation.sources
        sources.sort(key=lambda one: -float(one.emission.mean.norm()) * np.linalg.norm(one.emission.gains))
        if sources:
            medium = replace(medium, speed=Place.of(sources[0].found, sources[0].found.best.trial, domain).speed)
        emissions = [source.emission for source in sources]
        return _Solution(sounds, emissions, sounds.deflation.residual, medium, medium.unknowns().deviations)

    def with_echoes(solution: _Solution, is_new: bool) -> _Solution:
        assert isinstance(solution.medium, Walls)
        if not solution.emissions:
            return solution
        bar.set_description_str("matching the echoes")
        places = [Place.of(one.found, one.found.best.trial, domain) for one in solution.sounds.deflation.sources]
        clean = replace(traces, values=without_lines(traces, solution.sounds.hum.frequencies))
        echoes = Echoes(clean, np.array([place.center for place in places]), solution.emissions)
        medium, errors, emissions = echoes.fit(solution.medium, is_new)
        sounds = solution.sounds._replace(power=powers(clean.values))
        return _Solution(sounds, emissions, echoes.residual(emissions), medium, errors)

    if not isinstance(domain.medium, Walls):
        return direct(traces, domain.medium)
    first = with_echoes(direct(traces, replace(domain.medium, order=domain.medium.order_within(_IMAGES))), is_new=True)
    # Without the echoes, the direct sound is measured again, and far more sharply.
    dry = traces.values.double().clone()
    for emission in first.emissions:
        replace(emission, leads=emission.leads[:, 1:], gains=emission.gains[:, 1:]).add_to(dry, -1)
    return with_echoes(direct(replace(traces, values=dry), first.medium), is_new=False)


def _notes(sounds: Sounds, traces: Traces) -> list[str]:
    notes = []
    deflation = sounds.deflation
    if len(sounds.hum.frequencies):
        notes.append(sounds.hum.describe())
    if deflation.echoes:
        notes.append(f"{deflation.echoes} strong echo(es) were taken out, and are not listed as sources.")
    if traces.values.shape[1] > BLOCK and any(source.influences is None for source in deflation.sources):
        notes.append(f"Tones drift, so each was placed by its phases in the first {BLOCK} samples.")
    return notes


def _whittle(solution: Separation, misfit: Tensor) -> tuple[float, float, int]:
    """Whittle's (1953) log likelihood, the signals' log Occam factor, and the number of spectral levels."""
    count, length = solution.residual.shape
    if not solution.emissions:
        return -length / 2 * float((1 + (2 * math.pi * misfit.clamp_min(1e-300)).log()).sum()), 0.0, count
    levels = [emission.spectra.clamp_min(1e-300) for emission in solution.emissions]
    shares = [min(len(emission.mean) / length, 1) for emission in solution.emissions]  # of the time that it sounds
    log_ratio = float(np.dot(shares, [float((signal / error).clamp_min(1).log().mean()) for signal, error in levels]))
    freedom = float(np.dot(shares, [float((1 - error / signal).clamp_min(0).mean()) for signal, error in levels]))
    # The residual lacks the share of the noise that the signals have absorbed.
    bands = max(one.shape[1] for one in levels)
    noise = torch.stack([_band_powers(trace, bands) for trace in solution.residual]).clamp_min(1e-300)
    log_determinant = float(noise.log().mean(1).sum()) - count * math.log(1 - min(freedom, count - 1) / count)
    log_likelihood = -length / 2 * (log_determinant + log_ratio + count * (1 + math.log(2 * math.pi)))
    return log_likelihood, -length / 2 * (log_ratio + freedom), bands * (count + len(levels))


def _band_powers(trace: Tensor, bands: int) -> Tensor:
    power = torch.fft.rfft(trace.double(), norm="ortho").abs().square()
    return functional.adaptive_avg_pool1d(power[None], bands)[0]
