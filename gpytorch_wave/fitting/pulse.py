"""The stages of a fit of one short pulse: locate it by its first arrivals, then recover its waveform there."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..arrivals.answer import Answer, Narrator, Place, rivals_of
from ..arrivals.character import Character
from ..arrivals.impulse import Impulse
from ..arrivals.location import Location, locate
from ..arrivals.paths import Paths
from ..data.sensor_data import SensorData
from ..models.posterior import WavePosterior, WaveSamples
from ..results import diagnostics
from ..results.doubts import Doubt
from ..results.findings import Findings
from ..results.sensor_report import Agreement, SensorReport
from ..scene.domain import Domain
from ..scene.hypothesis import Hypothesis
from ..scene.kinds.pulse import Pulse
from ..scene.kinds.radial import CELLS
from ..scene.recording import Fitted, Recording
from ..scene.request import Request
from ..scene.sensors import Calibration
from ..scene.traces import Traces
from .assess import exact_model

_PLATEAU = 0.85


@dataclass(frozen=True)
class Placed:
    """A located pulse. `delay` is the start that was given, if it holds."""

    found: Location
    answer: Answer
    delay: float | None


def place_pulse(character: Character, names: list[str], request: Request) -> Placed | None:
    """None unless one place, clear of the sensors, explains the first arrivals."""
    impulse, traces = character.impulse, character.excerpt
    if impulse is None:
        return None
    domain, rng = Domain.of(traces, replace(request, delay=None)), np.random.default_rng(request.seed)
    paths = Paths.of(traces.positions.cpu().numpy(), domain)
    narrator = Narrator(domain, traces.positions, names, Pulse.kind)
    found = locate(paths, impulse.picks, not request.gains, rng)
    if not found.is_sound or found.clearance < 1.5 * impulse.picks.period:
        return None
    placed = Placed(found, narrator.answer(found), None)
    if request.delay is None:
        return placed

    # A start may mark the pulse's onset or its middle.
    slack = max(impulse.middle - impulse.onset, impulse.picks.period / 2)
    emission = ((request.delay - traces.start) / traces.step - impulse.middle + slack / 2, 0.75 * slack)
    is_assumed = not request.kinds and request.delay == 0
    if not found.allows(replace(found.paths, emission=emission)):
        start = placed.answer.place.emission + traces.step * impulse.middle
        sentence = f"The arrivals do not fit a start at {request.delay:g}, so it was estimated: about {start:.4g}."
        doubt = Doubt("wrong_delay", f"{sentence} Check the clock and the speed.")
        return _saying(placed, sentence if is_assumed else doubt)
    if placed.answer.emission_stderr < 2 * slack * traces.step and not found.rivals:
        return replace(placed, delay=request.delay)
    if is_assumed:
        sentence = "The arrivals cannot confirm a start at 0, so it was estimated. Name the kind to insist on it."
        return _saying(placed, sentence)
    found = locate(replace(paths, emission=emission), impulse.picks, not request.gains, rng, [found.best.trial])
    placed = Placed(found, narrator.answer(found), request.delay)
    sentence = "The place rests on the wave's start at 0, which the arrivals cannot confirm."
    doubt = Doubt("assumed_start", f"{sentence} If that is unknown, say so.")
    return _saying(placed, doubt) if request.delay == 0 else placed


def _saying(placed: Placed, sentence: str) -> Placed:
    answer = placed.answer
    if isinstance(sentence, Doubt):
        return replace(placed, answer=replace(answer, doubts=[sentence, *answer.doubts]))
    return replace(placed, answer=replace(answer, notes=[sentence, *answer.notes]))


@torch.no_grad()
def fit_pulse(character: Character, placed: Placed, names: list[str], request: Request) -> Findings:
    assert character.impulse is not None
    found, answer, traces = placed.found, placed.answer, character.traces
    reverberates = character.impulse.later_arrivals(character.onsets) >= 1
    fitted = _with_waveform(character.excerpt, character.impulse, placed)
    recording, hypothesis = fitted.recording, fitted.hypothesis
    maps = hypothesis.maps(recording.device)
    sums = recording.statistics(hypothesis, maps)
    moved = [_moved(hypothesis, answer.place, other, traces.positions) for other in answer.others]
    alternatives = [WaveSamples(one.maps(recording.device), sums.mean, one.delay) for one in moved]
    agreement, log_likelihood = _agreement(character, found, hypothesis, WaveSamples(maps, sums.mean), names, request)
    (part,), lateness = hypothesis.components, found.lateness() * character.excerpt.step
    notes = character.notes + answer.notes + [diagnostics.LOOSE_DELAY] * (placed.delay is None)
    return Findings(
        replace(hypothesis, noise=float(agreement.report.noise.median())),  # type: ignore[union-attr]
        [replace(answer.source, radius=part.radius)],
        speed_stderr=answer.speed_stderr,
        delay_stderr=math.hypot(answer.emission_stderr, part.radius / hypothesis.speed / 2) * (placed.delay is None),
        log_likelihood=log_likelihood,
        posterior=WavePosterior(maps, sums.mean, sums.covariance_root, hypothesis.delay, alternatives),
        agreement=agreement,
        doubts=answer.doubts,
        model=exact_model(fitted, request.dtype),
        notes=notes + [diagnostics.DIRECT_ONLY] * reverberates,
        rivals=rivals_of([answer], log_likelihood),
        sensor_delays=traces.positions.new_tensor(lateness) if lateness.any() else None,
        background=character.background,
    )


def _with_waveform(traces: Traces, impulse: Impulse, placed: Placed) -> Fitted:
    """The rows that hold the first arrivals, with the sensors put right, and the prior that suits them."""
    found, place, step, tensor = placed.found, placed.answer.place, traces.step, traces.positions.new_tensor
    period, length = impulse.picks.period, len(impulse.waveform)
    # A sensor inside the source's ball would hear an incoming wave too.
    largest = found.clearance
    first, last = max(impulse.onset - 2 * period, 0), length
    middle = min((first + last) / 2, first + _PLATEAU * largest)
    middle = middle if placed.delay is None else (placed.delay - place.emission) / step
    half = min(max(last - middle, middle - first) / _PLATEAU, largest)

    sensors = np.flatnonzero(found.best.used)
    offsets = np.arange(math.ceil(middle - half), math.floor(middle + half))
    columns = np.round(found.aligned[sensors, None]).astype(int) + offsets
    rows, within = np.nonzero((columns >= 0) & (columns < traces.values.shape[1]))
    own, columns = sensors[rows], columns[rows, within]
    inputs = _inputs(traces, found, own, columns, step)
    gains, noise = found.sensor_gains()[own], _noise(traces, found, first)
    clarity = impulse.clarity[own, offsets[within].clip(0, length - 1)]
    values = traces.values[tensor(own).long(), tensor(columns).long()] / tensor(gains)
    typical = float(noise.median())
    weights = tensor(np.square(gains) * clarity.clip(1e-9)) * typical / noise[tensor(own).long()]
    recording = Recording(SensorData(inputs, values), values.device)

    distances = (inputs[:, :3] - tensor(place.center)).norm(dim=1)
    amplitude = 2 * float(((values * distances).square() @ weights / weights.sum()).sqrt())
    cells, travel = next((count for count in CELLS if count >= 8 * half / period), CELLS[-1]), place.speed * step
    part = Pulse(tuple(place.center.tolist()), half * travel, period * travel, amplitude, plateau=_PLATEAU, cells=cells)
    delay = place.emission + step * middle if placed.delay is None else placed.delay
    start = Hypothesis((part,), place.speed, delay, math.sqrt(typical), True, Calibration(weights=weights))
    trials = [start.with_component(0, length=share * part.length) for share in (0.15, 0.3, 0.6)]
    return Fitted(recording, max(trials, key=recording.score))


def _inputs(traces: Traces, found: Location, sensors: np.ndarray, columns: np.ndarray, pick_step: float) -> Tensor:
    """Rows of x, y, z, t at these samples, with exchanged channels in their true places and each clock put right."""
    times = traces.start + traces.step * columns - pick_step * found.lateness()[sensors]
    places = traces.positions[traces.positions.new_tensor(found.order[sensors]).long()]
    return torch.column_stack([places, places.new_tensor(times)])


def _noise(traces: Traces, found: Location, first: float, scale: float = 1.0, origin: float = 0.0) -> Tensor:
    """Each trace's variance before the pulse. A few imagined samples at the typical level help a short lead-in."""
    ends = traces.positions.new_tensor(origin + scale * (found.aligned + first))
    length = int(ends.max().clamp(8, traces.values.shape[1]))
    before = torch.arange(length, device=ends.device) < ends.clamp_min(3)[:, None]
    sums, counts = (traces.values[:, :length].double().square() * before).sum(1), before.sum(1)
    typical = (sums / counts).median().clamp_min(1e-8 * float(traces.values.abs().max()) ** 2)
    return ((sums + 8 * typical) / (counts + 8)).clamp_min(0.1 * typical)


def _moved(hypothesis: Hypothesis, old: Place, new: Place, positions: Tensor) -> Hypothesis:
    """The same waveform in time, from another place."""
    (part,), ratio = hypothesis.components, new.speed / old.speed
    sizes = {
        "radius": part.radius * ratio,
        "length": part.length * ratio,
        "amplitude": part.amplitude * new.loudness(old, positions),
    }
    moved = hypothesis.with_component(0, None, center=tuple(new.center.tolist()), **sizes)
    return replace(moved, speed=new.speed, delay=hypothesis.delay + new.emission - old.emission)


def _agreement(
    character: Character, found: Location, hypothesis: Hypothesis, wave: WaveSamples, names: list[str], request: Request
) -> tuple[Agreement, float]:
    """On all the samples, and the log likelihood with one variance before each arrival and one from there on."""
    traces, excerpt, tensor = character.traces, character.excerpt, character.traces.positions.new_tensor
    scale, origin = excerpt.step / traces.step, (excerpt.start - traces.start) / traces.step
    distances = (traces.positions[tensor(found.order).long()] - tensor(hypothesis.centers[0])).norm(dim=1).cpu().numpy()
    half = hypothesis.components[0].radius / hypothesis.speed / traces.step
    middles = (hypothesis.delay + distances / hypothesis.speed - traces.start) / traces.step + scale * found.lateness()
    columns = np.round(middles[:, None] + np.arange(-math.ceil(half), math.ceil(half) + 1) + 1e-6).astype(int)
    sensors, within = np.nonzero((columns >= 0) & (columns < traces.values.shape[1]))
    columns, gains, index = columns[sensors, within], tensor(found.sensor_gains()), tensor(sensors).long()
    field = wave(_inputs(traces, found, sensors, columns, excerpt.step))[0]
    values = traces.values[index, tensor(columns).long()]
    if (gains.abs() != 1).any():  # those of the picks hold for the leading edge, and these for the whole pulse
        overlap, size = (torch.zeros_like(gains).index_add_(0, index, field * one) for one in (values, field))
        gains = overlap / size.clamp_min(1e-300)
    field = field * gains[index]
    power = torch.stack([row.double().square().sum() for row in traces.values])
    misfit = power.index_add(0, index, field * (field - 2 * values))

    noise, length = _noise(traces, found, 0.0, scale, origin), traces.values.shape[1]
    noise = noise.mean().expand_as(noise) if request.noise == "shared" else noise
    quiet = tensor(middles - half).clamp(0, length - 1)
    later = ((misfit - quiet * noise) / (length - quiet)).maximum(noise)
    log_determinant = quiet @ noise.log() + (length - quiet) @ later.log()
    log_likelihood = -(log_determinant + len(noise) * length * (1 + math.log(2 * math.pi))) / 2
    report = SensorReport(names, traces.positions, torch.where(power > 0, 1 - misfit / power, 0), gains, noise.sqrt())
    return Agreement(float(1 - misfit.sum() / power.sum()), report, [], 0.0), float(log_likelihood)
