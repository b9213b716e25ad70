"""The stages of a fit of steady sources: take out the hum, locate each source, recover what it emitted."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from tqdm.auto import tqdm

from ..arrivals.answer import Answer, Narrator, rivals_of
from ..arrivals.chorus import Chorus, Voice, owns
from ..arrivals.emission import Emission
from ..arrivals.paths import Paths
from ..models.posterior import WaveSamples
from ..models.signal import SignalPosterior
from ..operators.bases.sampled import REACH, SampledBasis
from ..operators.features import FeatureMap
from ..results import diagnostics
from ..results.findings import Findings
from ..results.sensor_report import Agreement, SensorReport
from ..scene.background import Lines, first_lines, without_lines
from ..scene.domain import Domain
from ..scene.hypothesis import Hypothesis
from ..scene.kinds import Source
from ..scene.kinds.signal import Signal
from ..scene.recording import Recording
from ..scene.request import Request
from ..scene.traces import BLOCK, Traces

MOST_SORTED = 1_000_000
SHORTEST = 128  # samples: two bands of frequencies, once the traces are aligned
_MOST_TONES, _FEWEST_CYCLES = 3, 4


def solve(recording: Recording, request: Request, bar: tqdm) -> Findings:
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
    return fit_signals(traces, recording.table.names, request, len(request.kinds), bar)


@torch.no_grad()
def fit_signals(traces: Traces, names: list[str], request: Request, count: int | None, bar: tqdm) -> Findings:
    """`count` sources, or by default those that stand out."""
    domain = Domain.of(traces, replace(request, delay=None))
    chorus, power, hum = _listen(traces, domain, request, count, bar)
    chorus.voices.sort(key=lambda voice: -float(voice.emission.mean.norm()) * np.linalg.norm(voice.emission.gains))
    narrator = Narrator(domain, traces.positions, names, Signal.kind)
    answers = [narrator.answer(voice.found, index, voice.pulls) for index, voice in enumerate(chorus.voices)]
    sources, doubts = [answer.source for answer in answers], [doubt for answer in answers for doubt in answer.doubts]
    for index in range(len(answers), count or 0):
        middle = traces.positions.mean(0)
        sources.append(Source(Signal.kind, middle, 0.0, middle + math.inf, direction=0 * middle))
        doubts.append(diagnostics.faint_source(diagnostics.source_label(index, Signal.kind)))

    speed = answers[0].place.speed if answers else math.sqrt(math.prod(domain.speeds))
    posterior = _posterior(chorus.voices, answers, max(len(sources), 1), speed, traces, domain, request.delay)
    misfit = _powers(chorus.residual)
    like = traces.positions
    gains = like.new_tensor(chorus.voices[0].found.sensor_gains()) if answers else like.new_ones(len(like))
    report = SensorReport(names, like, torch.where(power > 0, 1 - misfit / power, 0), gains, misfit.sqrt())
    log_likelihood = _log_likelihood(chorus, misfit)
    lateness = chorus.voices[0].found.lateness() if answers else np.zeros(1)  # the strongest source's, as the gains are
    return Findings(
        Hypothesis((), speed, posterior.delay, float(misfit.median().sqrt().clamp_min(1e-9 * domain.rms))),
        sources,
        speed_stderr=0.0 if domain.speed_known else answers[0].speed_stderr if answers else math.inf,
        delay_stderr=math.inf if request.delay is None else 0.0,
        log_likelihood=log_likelihood,
        posterior=posterior,
        agreement=Agreement(float(1 - misfit.sum() / power.sum().clamp_min(1e-300)), report, [], 0.0),
        doubts=list(dict.fromkeys(doubts)),
        notes=list(dict.fromkeys(_notes(chorus, hum, traces) + [note for answer in answers for note in answer.notes])),
        rivals=rivals_of(answers, log_likelihood),
        sensor_delays=like.new_tensor(lateness * traces.step) if lateness.any() else None,
        background=hum,
    )


def _listen(
    traces: Traces, domain: Domain, request: Request, count: int | None, bar: tqdm
) -> tuple[Chorus, Tensor, Lines]:
    """The finished search, each trace's power without the hum, and the hum.

    Lines at the frequencies of the mains are hum, unless a source turns out to own them or there is nothing else.
    """
    paths, rng = Paths.of(traces.positions.cpu().numpy(), domain), np.random.default_rng(request.seed)

    def begin(hum: Tensor) -> tuple[Chorus, Tensor]:
        residual = without_lines(traces, hum)
        return Chorus(residual, paths, not request.gains, rng, bar.set_description_str), _powers(residual)

    lines = first_lines(traces)
    is_hum = lines.is_mains() | (lines.frequencies * domain.duration < _FEWEST_CYCLES)
    chorus, power = begin(lines.frequencies[is_hum])
    _find(chorus, traces, lines, ~is_hum, count)
    owned = [any(owns(voice, lines, k, traces.step) for voice in chorus.voices) for k in range(len(is_hum))]
    is_signal = is_hum & lines.is_mains() & (is_hum.new_tensor(owned) | (not chorus.voices and count is not None))
    if is_signal.any():
        is_hum &= ~is_signal
        chorus, power = begin(lines.frequencies[is_hum])
        _find(chorus, traces, lines, ~is_hum, count)
    return chorus, power, lines.select(is_hum)


def _notes(chorus: Chorus, hum: Lines, traces: Traces) -> list[str]:
    notes = [hum.describe()] * bool(len(hum.frequencies))
    notes += [f"{chorus.echoes} strong echo(es) were taken out, and are not listed as sources."] * bool(chorus.echoes)
    if traces.values.shape[1] > BLOCK and any(voice.pulls is None for voice in chorus.voices):
        notes.append(f"Tones drift, so each was placed by its phases in the first {BLOCK} samples.")
    return notes + traces.notes()


def _find(chorus: Chorus, traces: Traces, lines: Lines, is_tone: Tensor, count: int | None) -> None:
    """Find the sources, of which up to a few may be tones."""
    if not 0 < is_tone.sum() <= _MOST_TONES:
        chorus.find_broadband(count)
        return
    head, tones = traces.head(), lines.select(is_tone)
    rest = head.values - lines.table(head.times)

    @cache
    def beside_the_lines() -> Voice | None:
        probe = replace(chorus, residual=rest.clone(), voices=[])
        probe.find_broadband(1)
        return probe.voices[0] if probe.voices else None

    # A tone alone fixes lags only to whole periods, so whatever else the source emits is the better guide.
    if tones.amplitudes.abs().square().sum() / 2 < 9 * rest.square().mean(1).sum() and beside_the_lines():
        chorus.find_broadband(1)
        chorus.find_tones(tones, rest, traces.step, count)
        chorus.find_broadband(count)
        return
    chorus.find_tones(tones, rest, traces.step, count)
    if len(chorus.voices) == count or (other := beside_the_lines()) is None:
        return
    # A tone that wavers leaves a narrow band, from its own place.
    if other.found.is_sound and not other.found.picks.repeats and not any(map(other.repeats, chorus.voices)):
        chorus.find_broadband(count)


def _powers(traces: Tensor) -> Tensor:
    """A trace at a time, so that a long recording is not copied."""
    return torch.stack([trace.double().square().mean() for trace in traces])


def _log_likelihood(chorus: Chorus, misfit: Tensor) -> float:
    """Whittle's, at the estimated spectra."""
    count, length = chorus.residual.shape
    noise = chorus.voices[-1].emission.levels.noise if chorus.voices else misfit[None]
    log_determinant = float(noise.clamp_min(1e-300).log().mean(0).sum())
    log_determinant += sum(voice.emission.log_gain for voice in chorus.voices)
    return -length / 2 * (log_determinant + count * (1 + math.log(2 * math.pi)))


def _posterior(
    voices: list[Voice],
    answers: list[Answer],
    count: int,
    speed: float,
    traces: Traces,
    domain: Domain,
    delay: float | None,
) -> SignalPosterior:
    """A wave for each of `count` sources. Those that were not found are silent."""
    like, silent = traces.positions, count - len(voices)
    waves = [_waves(voice.emission, answer, traces, domain) for voice, answer in zip(voices, answers, strict=True)]
    geometry = like.new_tensor([[*like.mean(0).tolist(), speed, traces.step, traces.start]])
    maps = [own[0] for own in waves] + [FeatureMap(SampledBasis(2), geometry, like.new_zeros(1, 1))] * silent
    emissions = [voice.emission for voice in voices]
    means = [functional.pad(one.mean, (REACH, REACH)) for one in emissions]
    mean = torch.cat([*means, like.new_zeros(2 * silent)])[:, None]
    root = torch.block_diag(*map(_carriers, emissions), *[like.new_zeros(2, 2)] * silent)
    bands = max((one.spectra.shape[1] for one in emissions), default=2)
    spectra = [functional.interpolate(one.spectra[None], bands) * (one.spectra.shape[1] / bands) for one in emissions]
    delay = float(maps[0].geometry[0, 5]) + REACH * traces.step if delay is None else delay
    alternatives = [
        WaveSamples([*maps[:index], one, *maps[index + 1 :]], mean, delay)
        for index, own in enumerate(waves)
        for one in own[1:]
    ]
    spectrum = domain.size**2 * torch.cat([*spectra, like.new_zeros(silent, 2, bands)])
    return SignalPosterior(maps, mean, root, delay, alternatives, spectra=spectrum)


def _waves(emission: Emission, answer: Answer, traces: Traces, domain: Domain) -> list[FeatureMap]:
    """The wave from the source's place, and from each place a standard error away."""
    basis, tensor, waves = SampledBasis(len(emission.mean) + 2 * REACH), traces.positions.new_tensor, []
    for place in (answer.place, *answer.others):
        start = place.emission + traces.step * (emission.first - REACH)
        scale = domain.size * place.loudness(answer.place, traces.positions)  # the gains took distances in array sizes
        waves.append(FeatureMap(basis, tensor([[*place.center, place.speed, traces.step, start]]), tensor([[scale]])))
    return waves


def _carriers(emission: Emission) -> Tensor:
    """The error's level times a cosine and a sine of its typical frequency. Beyond the recording it is the prior's."""
    signal, error = emission.spectra
    level = functional.pad(emission.stddev, (REACH, REACH), value=float(signal.sum().sqrt()))
    turning = (torch.arange(len(error), device=error.device) + 0.5) * (math.pi / len(error))
    typical = (error @ turning.to(error).square() / error.sum().clamp_min(1e-300)).sqrt().clamp_max(2.0)
    phases = typical * torch.arange(len(level), dtype=level.dtype, device=level.device)
    return level[:, None] * torch.stack([phases.cos(), phases.sin()], 1)
