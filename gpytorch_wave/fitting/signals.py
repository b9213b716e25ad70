"""Steady sources, a frequency at a time: take out the hum, locate each source, recover what it emitted."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from tqdm.auto import tqdm

from ..arrivals.answer import Answer, Place, Reporter, rivals_of
from ..arrivals.emission import Emission
from ..arrivals.hum import Sounds, find_sounds, powers
from ..arrivals.multipath import Echoes
from ..arrivals.paths import Paths
from ..data.sensor_data import SensorData
from ..models.posterior import WaveSamples
from ..models.signal import SignalPosterior
from ..operators.bases.sampled import REACH, SampledBasis
from ..operators.features import FeatureMap
from ..refinement.judge import price_of_parameter, price_of_source
from ..results import diagnostics, walls
from ..results.findings import Findings
from ..results.sensor_report import Agreement, SensorReport
from ..scene.background import Background
from ..scene.background.lines import without_lines
from ..scene.domain import Domain
from ..scene.media import Medium, Walls
from ..scene.recording import Recording
from ..scene.request import Request
from ..scene.scene import Scene
from ..scene.sensors import Sensors
from ..scene.sources import Source
from ..scene.sources.signal import Signal
from ..scene.traces import BLOCK, Traces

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
class _Solution:
    """The sources of a search with their signals.

    Attributes:
        emissions: Each source's, with the paths of its echoes.
        residual: What they and the hum leave of the traces.
        medium_errors: The standard errors of the medium's unknowns.
    """

    sounds: Sounds
    emissions: list[Emission]
    residual: Tensor
    medium: Medium
    medium_errors: np.ndarray


@torch.no_grad()
def fit_signals(traces: Traces, names: list[str], request: Request, count: int | None, bar: tqdm) -> Findings:
    """`count` sources, or by default those that stand out."""
    domain = Domain.of(traces, replace(request, delay=None))
    solution = _solve(traces, domain, request, count, bar)
    found = solution.sounds.deflation.sources
    medium = solution.medium
    like = traces.positions
    reporter = Reporter(domain, like, names, Signal.kind)
    answers = [reporter.answer(source.found, index, source.influences) for index, source in enumerate(found)]
    sources = [answer.source for answer in answers]
    doubts = [doubt for answer in answers for doubt in answer.doubts]
    notes = _notes(solution.sounds, traces) + [note for answer in answers for note in answer.notes]
    if isinstance(medium, Walls) and sources:
        outside = walls.outside(medium, torch.stack([source.center for source in sources]))
        sources = [replace(one, center_stderr=one.center_stderr + (math.inf if outside else 0)) for one in sources]
        doubts += outside or walls.moved(medium)
        notes += walls.notes(medium, solution.medium_errors)
    for index in range(len(answers), count or 0):
        middle = like.mean(0)
        sources.append(Source(Signal.kind, middle, 0.0, middle + math.inf, direction=0 * middle))
        doubts.append(diagnostics.faint_source(diagnostics.source_label(index, Signal.kind)))

    # The sensors' gains and clocks are those that the strongest source shows.
    gains = like.new_tensor(found[0].found.sensor_gains()) if found else like.new_ones(len(like))
    shifts = found[0].found.shifts(traces.step, like) if found else None
    misfit = powers(solution.residual)
    power = solution.sounds.power
    hum = solution.sounds.hum
    report = SensorReport(names, like, torch.where(power > 0, 1 - misfit / power, 0), gains, misfit.sqrt())
    background = Background(float(misfit.median().sqrt().clamp_min(1e-9 * domain.rms)), lines=hum)
    posterior = _posterior(solution, answers, max(len(sources), 1), traces, domain, request.delay)
    log_likelihood, log_occam, spectral_levels = _whittle(solution, misfit)
    log_likelihood += hum.log_occam(report.noise, traces.values.shape[1])
    rows = traces.values.numel()

    def predictor(data: SensorData) -> Tensor:
        return traces.rows(without_lines(traces, hum.frequencies) - solution.residual, data)

    return Findings(
        Scene((), medium, Sensors(gains, shifts, domain.response), background, posterior.delay),
        sources,
        speed_stderr=0.0 if domain.speed_known else answers[0].speed_stderr if answers else math.inf,
        delay_stderr=math.inf if request.delay is None else 0.0,
        log_likelihood=log_likelihood,
        log_occam=log_occam,
        price=len(answers) * price_of_source(rows) + spectral_levels * price_of_parameter(rows),
        posterior=posterior,
        agreement=Agreement(float(1 - misfit.sum() / power.sum().clamp_min(1e-300)), report, [], 0.0),
        doubts=list(dict.fromkeys(doubts)),
        notes=list(dict.fromkeys(notes)),
        rivals=rivals_of(answers, log_likelihood),
        walls=medium.walls(solution.medium_errors) if isinstance(medium, Walls) else [],
        predictor=predictor,
    )


def _solve(traces: Traces, domain: Domain, request: Request, count: int | None, bar: tqdm) -> _Solution:
    paths = Paths.of(traces.positions.cpu().numpy(), domain)
    rng = np.random.default_rng(request.seed)

    def direct(traces: Traces, medium: Medium) -> _Solution:
        sounds = find_sounds(traces, paths, not request.gains, count, rng, bar.set_description_str)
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
    return notes + traces.notes()


def _whittle(solution: _Solution, misfit: Tensor) -> tuple[float, float, int]:
    """Whittle's (1953) log likelihood, the signals' log Occam factor, and the number of spectral levels."""
    count, length = solution.residual.shape
    if not solution.emissions:
        return -length / 2 * float((1 + (2 * math.pi * misfit.clamp_min(1e-300)).log()).sum()), 0.0, count
    levels = [emission.spectra.clamp_min(1e-300) for emission in solution.emissions]
    log_ratio = sum(float((signal / error).clamp_min(1).log().mean()) for signal, error in levels)
    freedom = sum(float((1 - error / signal).clamp_min(0).mean()) for signal, error in levels)
    # The residual lacks the share of the noise that the signals have absorbed.
    bands = max(one.shape[1] for one in levels)
    noise = torch.stack([_band_powers(trace, bands) for trace in solution.residual]).clamp_min(1e-300)
    log_determinant = float(noise.log().mean(1).sum()) - count * math.log(1 - min(freedom, count - 1) / count)
    log_likelihood = -length / 2 * (log_determinant + log_ratio + count * (1 + math.log(2 * math.pi)))
    return log_likelihood, -length / 2 * (log_ratio + freedom), bands * (count + len(levels))


def _band_powers(trace: Tensor, bands: int) -> Tensor:
    power = torch.fft.rfft(trace.double(), norm="ortho").abs().square()
    return functional.adaptive_avg_pool1d(power[None], bands)[0]


def _posterior(
    solution: _Solution, answers: list[Answer], count: int, traces: Traces, domain: Domain, delay: float | None
) -> SignalPosterior:
    """A wave for each of `count` sources. Those that were not found are silent."""
    like = traces.positions
    medium = solution.medium
    emissions = solution.emissions
    if domain.response is not None:
        emissions = [one.before_response(domain.response, traces.step) for one in emissions]
    silent = count - len(emissions)
    waves = [_waves(emission, answer, traces, domain) for emission, answer in zip(emissions, answers, strict=True)]
    geometry = like.new_tensor([[*like.mean(0).tolist(), medium.speed, traces.step, traces.start]])
    waves += [[FeatureMap(SampledBasis(2), geometry, like.new_zeros(1, 1))]] * silent
    delay = float(waves[0][0].geometry[0, 5]) + REACH * traces.step if delay is None else delay
    unknowns = like.new_tensor(medium.unknowns().values)
    waves = [[medium.wrap(one, unknowns) for one in own] for own in waves]

    maps = [own[0] for own in waves]
    means = [functional.pad(one.mean, (REACH, REACH)) for one in emissions]
    mean = torch.cat([*means, like.new_zeros(2 * silent)])[:, None]
    root = torch.block_diag(*map(_carriers, emissions), *[like.new_zeros(2, 2)] * silent)
    alternatives = [
        WaveSamples([*maps[:index], one, *maps[index + 1 :]], mean, delay)
        for index, own in enumerate(waves)
        for one in own[1:]
    ]
    bands = max((one.spectra.shape[1] for one in emissions), default=2)
    spectra = [functional.interpolate(one.spectra[None], bands) * (one.spectra.shape[1] / bands) for one in emissions]
    spectrum = domain.size**2 * torch.cat([*spectra, like.new_zeros(silent, 2, bands)])
    return SignalPosterior(maps, mean, root, delay, alternatives, spectra=spectrum)


def _waves(emission: Emission, answer: Answer, traces: Traces, domain: Domain) -> list[FeatureMap]:
    """The wave in open space from the source's place, and from each place a standard error away."""
    basis = SampledBasis(len(emission.mean) + 2 * REACH)
    tensor = traces.positions.new_tensor
    waves = []
    for place in (answer.place, *answer.others):
        start = place.emission + traces.step * (emission.first - REACH)
        scale = domain.size * place.loudness(answer.place, traces.positions)  # the gains took distances in array sizes
        waves.append(FeatureMap(basis, tensor([[*place.center, place.speed, traces.step, start]]), tensor([[scale]])))
    return waves


def _carriers(emission: Emission) -> Tensor:
    """The error's level times a cosine and a sine of its typical frequency. Beyond the recording it is the prior's."""
    signal, error = emission.spectra
    level = functional.pad(emission.stddev, (REACH, REACH), value=float(signal.sum().sqrt()))
    omega = (torch.arange(len(error), device=error.device) + 0.5) * (math.pi / len(error))
    typical = (error @ omega.to(error).square() / error.sum().clamp_min(1e-300)).sqrt().clamp_max(2.0)
    phases = typical * torch.arange(len(level), dtype=level.dtype, device=level.device)
    return level[:, None] * torch.stack([phases.cos(), phases.sin()], 1)
