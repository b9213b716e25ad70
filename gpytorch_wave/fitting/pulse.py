"""The stages of a fit of one short pulse: locate it by its first arrivals, then recover its waveform there."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..arrivals.answer import Answer, Place, Reporter, rivals_of, wiring
from ..arrivals.features import SignalFeatures
from ..arrivals.impulse import Impulse, Onsets, find_onsets, measure_impulse
from ..arrivals.location import Location, locate
from ..arrivals.paths import Paths
from ..data.sensor_data import SensorData
from ..events.calibration import in_their_wind
from ..models.posterior import WavePosterior, WaveSamples
from ..refinement.judge import price_of_parameter, price_of_source
from ..results import diagnostics
from ..results.doubts import Doubt
from ..results.findings import Findings
from ..results.model import model_with_rows
from ..results.sensor_report import Agreement, SensorReport
from ..scene.background import Background
from ..scene.domain import Domain
from ..scene.recording import Fitted, Recording
from ..scene.request import Request
from ..scene.scene import Scene
from ..scene.sensors import Sensors
from ..scene.sensors.response import mean_lag, transfer_function
from ..scene.sources.pulse import Pulse
from ..scene.sources.radial import CELLS
from ..scene.traces import Traces

_PLATEAU = 0.85


@dataclass(frozen=True)
class Placed:
    """A located pulse. `delay` is the start that was given, if it holds. If it does not, it `has_lost_its_start`."""

    found: Location
    answer: Answer
    delay: float | None
    has_lost_its_start: bool = False

    @property
    def domain(self) -> Domain:
        return self.found.paths.domain


def place_pulse(features: SignalFeatures, names: list[str], request: Request) -> Placed | None:
    """None unless one place, clear of the sensors, explains the first arrivals."""
    impulse = features.impulse
    traces = features.excerpt
    if impulse is None:
        return None
    domain = Domain.of(traces, replace(request, delay=None))
    rng = np.random.default_rng(request.seed)
    paths = Paths.of(traces.positions.cpu().numpy(), domain)
    reporter = Reporter(domain, traces.positions, names, Pulse.kind)
    found = locate(paths, impulse.picks, request.has_amplitudes, rng)
    if not found.is_valid or found.clearance < 1.5 * impulse.picks.period:
        return None
    found = _past_glitches(found, features.onsets, rng)
    notes: list[str] = []
    if request.wind == "auto":
        (found,), notes = in_their_wind([found])
        paths = found.paths.select(found.order)
    placed = Placed(found, reporter.answer(found), None, has_lost_its_start=request.delay is not None)
    for note in notes:
        placed = _saying(placed, note)
    if request.delay is None:
        return placed

    # A start may mark the pulse's onset or its middle.
    slack = max(impulse.middle - impulse.onset, impulse.picks.period / 2)
    lag = mean_lag(domain.response)
    emission = ((request.delay + lag - traces.start) / traces.step - impulse.middle + slack / 2, 0.75 * slack)
    is_assumed = not request.kinds and request.delay == 0
    if not found.allows(replace(found.paths, emission=emission)):
        start = placed.answer.place.emission + traces.step * impulse.middle - lag
        sentence = f"The arrivals do not fit a start at {request.delay:g}, so it was estimated: about {start:.4g}."
        doubt = Doubt("wrong_delay", f"{sentence} Check the clock and the speed.")
        return _saying(placed, sentence if is_assumed else doubt)
    if placed.answer.emission_stderr < 2 * slack * traces.step and not found.rivals:
        # A pulse lies within its radius of the start, and that must stay clear of the nearest sensor.
        start = (request.delay + lag - placed.answer.place.emission) / traces.step
        if impulse.end - start > found.clearance + impulse.picks.period:
            return _saying(
                placed, f"The pulse lasts until long after {request.delay:g}, so the delay marks its middle."
            )
        return replace(placed, delay=request.delay, has_lost_its_start=False)
    if is_assumed:
        sentence = "The arrivals cannot confirm a start at 0, so it was estimated. Name the kind to insist on it."
        return _saying(placed, sentence)
    found = locate(replace(paths, emission=emission), found.picks, request.has_amplitudes, rng, [found.best.trial])
    placed = Placed(found, reporter.answer(found), request.delay)
    sentence = "The place rests on the wave's start at 0, which the arrivals cannot confirm."
    doubt = Doubt("assumed_start", f"{sentence} If that is unknown, say so.")
    return _saying(placed, doubt) if request.delay == 0 else placed


def _past_glitches(found: Location, onsets: Onsets, rng: np.random.Generator) -> Location:
    """A sensor whose first arrival is far too early may have had a click of its own, and hear the pulse on time."""
    gaps = found.best.gaps(found.paths)
    is_early = found.misfits & (gaps < 0)
    if not is_early.any():
        return found
    values = onsets.values.clone()
    for sensor in np.flatnonzero(is_early):
        values[sensor, : round(onsets.places[sensor] - gaps[sensor] / 2)] = 0
    later = find_onsets(values)
    if not later.is_impulse or (impulse := measure_impulse(later)) is None:
        return found
    again = locate(found.paths.select(found.order), impulse.picks, found.has_amplitudes, rng, [found.best.trial])
    return again if again.is_valid and again.best.used[is_early].all() else found


def _saying(placed: Placed, sentence: str) -> Placed:
    answer = placed.answer
    if isinstance(sentence, Doubt):
        return replace(placed, answer=replace(answer, doubts=[sentence, *answer.doubts]))
    return replace(placed, answer=replace(answer, notes=[sentence, *answer.notes]))


@torch.no_grad()
def fit_pulse(features: SignalFeatures, placed: Placed, names: list[str], request: Request) -> Findings:
    """The located pulse with its waveform, as a scene on all the traces."""
    assert features.impulse is not None
    found = placed.found
    answer = placed.answer
    traces = features.traces
    fitted = _with_waveform(features.excerpt, features.impulse, placed)
    recording = fitted.recording
    scene = fitted.scene
    maps = scene.maps(recording.device)
    sums = recording.statistics(scene, maps)
    moved = [_moved(scene, answer.place, other, traces.positions) for other in answer.others]
    alternatives = [WaveSamples(one.maps(recording.device), sums.mean, one.delay) for one in moved]
    posterior = WavePosterior(maps, sums.mean, sums.covariance_root, scene.delay, alternatives)

    report, explained, log_density = _agreement(features, found, scene, WaveSamples(maps, sums.mean), names, request)
    log_likelihood = log_density + sums.log_occam()
    if features.background is not None:
        log_likelihood += features.background.log_occam(report.noise, traces.values.shape[1])
    noise = float(report.noise.median())
    sensors = Sensors(report.gain, found.shifts(features.excerpt.step, traces.positions), scene.sensors.response)
    background = Background(noise, levels=report.noise / noise, lines=features.background)

    (pulse,) = scene.sources
    rows = traces.values.numel()
    emission = answer.place.emission - mean_lag(scene.sensors.response)
    step = features.excerpt.step
    span = emission + step * features.impulse.onset, emission + step * features.impulse.end
    notes = features.notes + answer.notes
    delay_stderr = 0.0
    if placed.delay is None:
        notes.append(diagnostics.LOOSE_DELAY)
        delay_stderr = math.hypot(answer.emission_stderr, pulse.radius / scene.speed / 2)
    if features.impulse.later_arrivals(features.onsets) >= 1:
        notes.append(diagnostics.DIRECT_ONLY)
    return Findings(
        replace(scene, sensors=sensors, background=background),
        [replace(answer.source, radius=pulse.radius, span=span)],
        speed_stderr=answer.speed_stderr,
        delay_stderr=delay_stderr,
        log_likelihood=log_likelihood,
        log_occam=sums.log_occam(),
        # Each sensor has a variance before the arrival, and one after it.
        price=price_of_source(rows) + (Pulse.surcharge or 0) + 2 * len(names) * price_of_parameter(rows),
        posterior=posterior._through(None),
        agreement=Agreement(explained, report, [], 0.0),
        doubts=answer.doubts + wiring([found], names),
        model=model_with_rows(fitted, request.dtype),
        notes=notes,
        rivals=rivals_of([answer], log_likelihood),
    )


def _with_waveform(traces: Traces, impulse: Impulse, placed: Placed) -> Fitted:
    """The rows that hold the first arrivals, with the sensors put right, and the prior that suits them."""
    found = placed.found
    place = placed.answer.place
    step = traces.step
    tensor = traces.positions.new_tensor
    response = placed.domain.response
    period = impulse.picks.period
    length = len(impulse.waveform)
    lag = mean_lag(response)
    # Times are in samples of the waveform. A sensor inside the source's ball would hear an incoming wave too.
    first = max(impulse.onset - 2 * period, 0)
    middle = min((first + length) / 2, first + _PLATEAU * found.clearance)
    middle = middle if placed.delay is None else (placed.delay + lag - place.emission) / step
    half = min(max(length - middle, middle - first) / _PLATEAU, found.clearance)

    used = np.flatnonzero(found.best.used)
    offsets = np.arange(math.ceil(middle - half), math.floor(middle + half))
    columns = np.round(found.aligned[used, None]).astype(int) + offsets
    rows, within = np.nonzero((columns >= 0) & (columns < traces.values.shape[1]))
    sensors = used[rows]
    columns = columns[rows, within]
    inputs = _inputs(traces, found, sensors, columns, step)
    gains = found.sensor_gains()[sensors]
    noise = _noise(traces, found, first)
    clarity = impulse.clarity[sensors, offsets[within].clip(0, length - 1)]
    values = traces.values[tensor(sensors).long(), tensor(columns).long()] / tensor(gains)
    typical = float(noise.median())
    weights = tensor(np.square(gains) * clarity.clip(1e-9)) * typical / noise[tensor(sensors).long()]
    recording = Recording(SensorData(inputs, values), values.device)

    medium = replace(placed.domain.medium, speed=place.speed)
    emitted = values / medium.paths(tensor(place.center), inputs[:, :3]).gains
    amplitude = 2 * float((emitted.square() @ weights / weights.sum()).sqrt())
    if response is not None:
        amplitude /= float(transfer_function(response, tensor([1 / (period * step)])).abs())
    cells = next((count for count in CELLS if count >= 8 * half / period), CELLS[-1])
    travel = place.speed * step
    pulse = Pulse(
        tuple(place.center.tolist()), half * travel, period * travel, amplitude, plateau=_PLATEAU, cells=cells
    )
    delay = place.emission + step * middle - lag if placed.delay is None else placed.delay
    background = Background(math.sqrt(typical), weights=weights)
    start = Scene((pulse,), medium, Sensors(response=response), background, delay, causal=True)
    trials = [start.with_source(0, length=share * pulse.length) for share in (0.15, 0.3, 0.6)]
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
    sums = (traces.values[:, :length].double().square() * before).sum(1)
    counts = before.sum(1)
    typical = (sums / counts).median().clamp_min(1e-8 * float(traces.values.abs().max()) ** 2)
    return ((sums + 8 * typical) / (counts + 8)).clamp_min(0.1 * typical)


def _moved(scene: Scene, old: Place, new: Place, positions: Tensor) -> Scene:
    """The same waveform in time, from another place."""
    (part,) = scene.sources
    ratio = new.speed / old.speed
    sizes = {
        "radius": part.radius * ratio,
        "length": part.length * ratio,
        "amplitude": part.amplitude * new.loudness(old, positions),
    }
    moved = scene.with_source(0, None, center=tuple(new.center.tolist()), **sizes)
    return replace(moved, delay=scene.delay + new.emission - old.emission).with_medium(speed=new.speed)


def _agreement(
    features: SignalFeatures, found: Location, scene: Scene, wave: WaveSamples, names: list[str], request: Request
) -> tuple[SensorReport, float, float]:
    """The report and the explained variance on all the samples, and the log density of what `wave` leaves of them.

    That has one variance before each arrival, and one from there on.
    """
    traces = features.traces
    excerpt = features.excerpt
    tensor = features.traces.positions.new_tensor
    scale = excerpt.step / traces.step
    origin = (excerpt.start - traces.start) / traces.step
    flights = (
        scene.medium.paths(tensor(scene.centers), traces.positions[tensor(found.order).long()]).delays.cpu().numpy()
    )
    lags = np.array([0.0] if scene.sensors.response is None else scene.sensors.response[0])
    half = (scene.sources[0].radius / scene.speed + np.ptp(lags) / 2) / traces.step
    arrivals = scene.delay + flights + (lags.min() + lags.max()) / 2
    middles = (arrivals - traces.start) / traces.step + scale * found.lateness()
    columns = np.round(middles[:, None] + np.arange(-math.ceil(half), math.ceil(half) + 1) + 1e-6).astype(int)
    sensors, within = np.nonzero((columns >= 0) & (columns < traces.values.shape[1]))
    columns = columns[sensors, within]
    gains = tensor(found.sensor_gains())
    index = tensor(sensors).long()
    field = wave(_inputs(traces, found, sensors, columns, excerpt.step))[0]
    values = traces.values[index, tensor(columns).long()]
    if (gains.abs() != 1).any():  # those of the picks hold for the leading edge, and these for the whole pulse
        overlap, size = (torch.zeros_like(gains).index_add_(0, index, field * one) for one in (values, field))
        gains = overlap / size.clamp_min(1e-300)
    field = field * gains[index]
    power = torch.stack([row.double().square().sum() for row in traces.values])
    misfit = power.index_add(0, index, field * (field - 2 * values))

    noise = _noise(traces, found, 0.0, scale, origin)
    length = traces.values.shape[1]
    noise = noise.mean().expand_as(noise) if request.noise == "shared" else noise
    quiet = tensor(middles - half).clamp(0, length - 1)
    later = (misfit - quiet * noise) / (length - quiet)
    pooled = length * (misfit / length).clamp_min(1e-6 * noise).log()
    log_determinant = (quiet * noise.log() + (length - quiet) * later.log()).where(later > noise, pooled).sum()
    log_likelihood = -(log_determinant + len(noise) * length * (1 + math.log(2 * math.pi))) / 2
    report = SensorReport(names, traces.positions, torch.where(power > 0, 1 - misfit / power, 0), gains, noise.sqrt())
    return report, float(1 - misfit.sum() / power.sum()), float(log_likelihood)
