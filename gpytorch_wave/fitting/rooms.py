"""The solver of rooms: sources between walls, a learned field, or both."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..data.sensor_data import SensorData
from ..models.posterior import WavePosterior, WaveSamples
from ..results.diagnostics import DIRECT_ONLY
from ..results.doubts import Doubt, speed_on_bound
from ..results.findings import Findings
from ..results.sensor_report import Agreement, SensorReport, compare, misfitting
from ..rooms.echo_errors import Assessment
from ..rooms.enclosure import Enclosure
from ..rooms.learning import FEWEST_SENSORS, Learned, learn_field
from ..rooms.posterior import RoomPosterior
from ..rooms.responses import Responses, off_grid, time_grid
from ..rooms.speed import estimate_speed
from ..scene.domain import Domain
from ..scene.hypothesis import Hypothesis
from ..scene.kinds.field import Field
from ..scene.kinds.pulse import Pulse
from ..scene.recording import SHORTEST_TRACE, Recording
from ..scene.request import Request
from ..scene.sensors import Calibration
from ..scene.walls import SLACK, checked_walls, room_size
from . import sources

MOST_SORTED = math.inf


@torch.no_grad()
def solve(recording: Recording, request: Request, bar: tqdm) -> Findings:
    if request.is_variational or not request.is_at_hand:
        raise ValueError(
            "walls and fields are fitted exactly, with Gaussian noise, to rows in the memory of one process"
        )
    if request.response is not None or request.dimensions != 3:
        raise ValueError("walls and fields are fitted in three dimensions, and without a response of the sensors")
    data, has_field = recording.table, Field.kind in request.kinds
    kinds = [kind for kind in request.kinds if kind != Field.kind]
    obstacle = off_grid(data)
    if has_field and obstacle is not None:
        raise ValueError(f"a field needs {obstacle}")
    if request.walls is not None:
        findings = _between_walls(recording, kinds or [Pulse.kind], request, bar)
    elif kinds:
        with torch.enable_grad():
            findings = sources.solve(recording, replace(request, kinds=tuple(kinds)), bar)
    else:
        findings = _without_sources(data, request, bar)
    slack = 2.5 * SLACK * room_size(findings.walls, data.positions) if findings.walls else 0.0
    extent = torch.stack(data.inputs.aminmax(dim=0))
    posterior = RoomPosterior(findings.posterior, None, findings.walls, slack, extent, time_grid(data)[1])
    findings = replace(findings, posterior=posterior, model=None)  # type: ignore[arg-type]
    return findings if obstacle is not None else _with_the_rest(findings, recording, has_field, request, bar)


def _between_walls(recording: Recording, kinds: list[str], request: Request, bar: tqdm) -> Findings:
    data = recording.table
    walls = checked_walls(request.walls, data, request.region)
    if not recording.has_traces:
        raise ValueError(f"a fit between walls needs traces of {SHORTEST_TRACE} samples or more at each sensor")
    enclosure = Enclosure(data, walls, request)
    found = Assessment.of(enclosure, enclosure.fit(kinds, bar.set_description_str))
    bar.set_description_str("estimating errors")
    room, errors = found.best.room, found.errors
    order = enclosure.most_order(room)
    posterior, hypothesis = found.posterior(order), room.hypothesis
    mean = WaveSamples(posterior.maps, posterior.mean, posterior.delay)
    field = mean(data.inputs)[0]
    gains = enclosure.gains(*recording.sensor_sums(torch.stack([field * data.values, field**2], 1)).T)
    hypothesis = replace(hypothesis, calibration=Calibration(gains))
    agreement, notes = compare(recording, hypothesis, mean, field), found.notes()
    if order is not None:
        notes.append(f"Mirror images carry the first {order} reflections, and a learned field the later sound.")
    if not request.kinds or request.kinds == (Field.kind,):
        notes.append("Between walls one pulse is fitted, unless the sources are listed.")
    # Where the room is poorly explained, all sensors would seem to misfit.
    doubts = [doubt for doubt in agreement.doubts if agreement.explained_variance > 0.7 or doubt.code == "inverted"]
    duration = enclosure.period * enclosure.domain.step  # a pulse marks its start no better
    return Findings(
        hypothesis,
        found.sources(room, errors),
        speed_stderr=hypothesis.speed * float(errors[0]),
        delay_stderr=float(errors[1]) or duration * (request.delay is None),
        log_likelihood=float(found.best.sums.log_likelihood()),
        posterior=posterior,
        agreement=agreement,
        doubts=found.doubts() + doubts,
        notes=notes,
        rivals=found.other_answers(),
        walls=found.walls(),
    )


def _without_sources(data: SensorData, request: Request, bar: tqdm) -> Findings:
    """The speed, and a wave of no size."""
    domain = Domain.of(data, replace(request, delay=None))
    speed, error, doubts = domain.speeds[0], 0.0, []
    if not domain.speed_known:
        if len(data.positions) < 3:
            raise ValueError(f"a field at {len(data.positions)} sensor(s) does not show the speed: give it")
        bar.set_description_str("estimating the speed")
        speed, error = estimate_speed(Responses.of(data, data.values, speed), domain.speeds, request.seed)
        doubts = speed_on_bound(speed, domain.speeds)
        if error > 0.02:
            doubts.append(Doubt("loose_speed", f"The speed is poorly determined, to {error:.0%}. Give it if you can."))
    hypothesis = Hypothesis((), speed, request.delay or 0.0, domain.rms)
    ones = data.values.new_ones(1, 1)
    posterior = WavePosterior(hypothesis.maps(ones.device), 0 * ones, ones, hypothesis.delay)
    each = ones[0].expand(len(data.positions))
    agreement = Agreement(0.0, SensorReport(data.names, data.positions, 0 * each, each, each), [], 0.0)
    return Findings(hypothesis, [], speed * error, 0.0, -math.inf, posterior, agreement, doubts)


def _with_the_rest(findings: Findings, recording: Recording, has_field: bool, request: Request, bar: tqdm) -> Findings:
    """With a field for what the sources leave. If none was asked for it is diffuse, and kept only if it is needed."""
    data = recording.table
    report, posterior, hypothesis = findings.agreement.report, findings.posterior, findings.hypothesis
    assert report is not None and isinstance(posterior, RoomPosterior)
    if not request.gains:  # those that the direct sound suggests may be the source's directivity
        report = report._replace(gain=report.gain.sign())
    gains = report.gain[data.sensor_index]
    gains = gains.where(gains.abs() > 0.05, 1)
    left = data.values / gains - _mean(posterior, data.inputs)
    learned = learn_field(Responses.of(data, left, hypothesis.speed), request.seed, has_field, bar.set_description_str)
    if learned is None:
        return findings
    field = learned.field
    error = (left - field.moments(data.inputs)[0]) * gains
    misfit, power = recording.sensor_sums(torch.stack([error, data.values], 1).square()).T
    noise = field.noise * field.units.scale
    notes = [note for note in findings.notes if note != DIRECT_ONLY]
    report = report._replace(explained_variance=(1 - misfit / power).where(power > 0, 0), noise=0 * power + noise)
    # A diffuse field fits any traces, so one that was not asked for must not hide how well the sources do.
    agreement = Agreement(1 - float(misfit.sum() / power.sum()), report, [], 0.0)
    return replace(
        findings,
        hypothesis=replace(hypothesis, noise=noise),
        log_likelihood=findings.log_likelihood if findings.sources else learned.log_likelihood,
        posterior=replace(posterior, field=field),
        agreement=agreement if has_field else findings.agreement,
        doubts=findings.doubts + misfitting(data.names, learned.misfits) * (not findings.sources),
        notes=notes + _field_notes(learned, has_field, len(data.positions)),
    )


def _mean(posterior: RoomPosterior, inputs: Tensor) -> Tensor:
    own = posterior.sources
    if type(own) is WavePosterior:  # the bands would cost far more
        return WaveSamples(own.maps, own.mean, own.delay)(inputs)[0]
    return own.predict(inputs).mean


def _field_notes(learned: Learned, has_field: bool, sensors: int) -> list[str]:
    if not has_field:
        return ["What the sources and their mirror images leave is predicted as a diffuse field."]
    if len(learned.field.packets) and learned.held_out is not None:
        found, diffuse = (f"{10 * math.log10(max(error, 1e-30)):.1f}" for error in learned.held_out)
        return [f"At sensors that were held out, the field's error was {found} dB, and a diffuse field's {diffuse}."]
    is_scarce = sensors < FEWEST_SENSORS
    reason = f"there are under {FEWEST_SENSORS} sensors" if is_scarce else "held-out sensors gained nothing"
    return [f"The field is diffuse: no directions were learned, since {reason}."]
