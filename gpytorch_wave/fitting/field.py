"""A learned field: alone, or for what the sources of a room leave."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional
from tqdm.auto import tqdm

from ..data.sensor_data import SensorData
from ..data.stream import load_rows
from ..models.posterior import WavePosterior
from ..proposals.lines import lines_in_rows
from ..refinement.judge import price_of_lines
from ..results.diagnostics import DIRECT_ONLY
from ..results.doubts import CORRELATED, Doubt, loose_speed, speed_on_bound
from ..results.findings import Findings
from ..results.sensor_report import Agreement, SensorReport, misfitting
from ..rooms.diffuse import is_coherent
from ..rooms.learning import FEWEST_SENSORS, Learned, learn_field
from ..rooms.posterior import RoomPosterior
from ..rooms.responses import Responses, off_grid, time_grid
from ..rooms.speed import estimate_speed
from ..scene.background.lines import Lines
from ..scene.domain import Domain
from ..scene.media import Walls
from ..scene.media.walls import FARTHEST_SHIFT, SLACK
from ..scene.recording import Recording
from ..scene.request import Request
from ..scene.residuals import is_white
from ..scene.traces import SHORTEST_TRACE, TraceGrid
from .calibrated import calibrated
from .stationary import fit_modal_field

_POOLED = 8  # samples, whose mean stops the upper three octaves
_DEAF = 0.05  # a gain below which dividing by it would make a trace all noise


def require_field_grid(recording: Recording) -> None:
    if (obstacle := off_grid(recording.table)) is not None:
        raise ValueError(f"beside other sources or between walls, a field needs {obstacle}")


@torch.no_grad()
def fit_field(recording: Recording, request: Request, bar: tqdm) -> Findings:
    """A field without sources."""
    data = recording.table
    if request.dimensions == 2 or off_grid(data):
        return _by_modes(recording, request, bar)
    if request.region is not None:
        raise ValueError("on traces in three dimensions, a region needs a source with a centre, such as 'pulse'")
    if request.noise == "per_sensor":
        raise ValueError(
            "a field is solved in the modes of its array, which need one level of noise for all sensors: "
            "noise='per_sensor' needs a source with a centre, such as 'pulse'"
        )
    domain = Domain.of(data, replace(request, delay=None))
    lines = lines_in_rows(TraceGrid.of(data), data.values)
    values = data.values if lines is None else data.values - lines.at_rows(data)
    speed, error, doubts = _speed(data, values, domain, request.seed, bar)
    lines = lines and _unshared(lines, data.positions / speed, is_rest_white=False)

    scene = replace(domain.empty_scene(), delay=request.delay or 0.0).with_medium(speed=speed)
    ones = data.values.new_ones(len(data.positions))
    nothing = WavePosterior(scene.maps(ones.device), ones.new_zeros(1, 1), ones.new_ones(1, 1), scene.delay)
    agreement = Agreement(0.0, SensorReport(data.names, data.positions, 0 * ones, ones, ones), [], 0.0)
    empty = Findings(scene, [], speed * error, 0.0, -math.inf, nothing, agreement, doubts)
    return calibrated(recording, lambda rows: in_a_room(empty, rows, request, bar), lines, request.gains, False)


def _by_modes(recording: Recording, request: Request, bar: tqdm) -> Findings:
    if recording.has_traces:
        return calibrated(recording, lambda rows: fit_modal_field(rows, request, bar), None, request.gains, True)
    if request.needs_traces:
        raise ValueError(f"gains and noise levels for each sensor need traces of {SHORTEST_TRACE} samples or more")
    return fit_modal_field(recording, request, bar)


def _speed(data: SensorData, values: Tensor, domain: Domain, seed: int, bar: tqdm) -> tuple[float, float, list[Doubt]]:
    """The speed, its relative error, and the doubts about it."""
    if domain.speed_known:
        return domain.speeds[0], 0.0, []
    if len(data.positions) < 3:
        raise ValueError(f"a field at {len(data.positions)} sensor(s) does not show the speed: give it")
    bar.set_description_str("estimating the speed")
    speed, error = estimate_speed(Responses.of(data, values, domain.speeds[0]), domain.speeds, seed)
    return speed, error, speed_on_bound(speed, domain.speeds) + loose_speed(error)


@torch.no_grad()
def in_a_room(findings: Findings, recording: Recording, request: Request, bar: tqdm) -> Findings:
    """With a posterior that knows its room, and a field for what the sources leave.

    If no field was asked for it is diffuse, and kept only if what they leave is not white noise.
    """
    medium = findings.scene.medium
    slack = FARTHEST_SHIFT * SLACK * medium.size if isinstance(medium, Walls) else 0.0
    posterior = RoomPosterior(findings.posterior, None, findings.walls, slack, *_extent_and_step(recording))
    in_room = replace(findings, posterior=posterior, model=findings.model if request.is_variational else None)
    if request.is_variational or not recording.is_ordered or request.dimensions == 2 or off_grid(recording.table):
        return in_room

    candidates = []
    for lines in _possible_lines(in_room, recording):
        learned = _with_field(_with_lines(in_room, lines, recording.count), recording, request, bar)
        if learned is not None or lines is in_room.scene.background.lines:
            candidates.append(learned or in_room)
    return max(candidates, key=lambda one: one.log_likelihood - one.price, default=in_room)


def _possible_lines(findings: Findings, recording: Recording) -> list[Lines | None]:
    """The lines that may belong to the sensors, and none.

    The lines were judged against white noise, so they may have taken up the lowest frequencies of a field.
    """
    if (lines := findings.scene.background.lines) is None:
        return [None]
    # Among single samples, a misfit near half the sample rate can hide one at low frequencies.
    is_rest_white = is_white(functional.avg_pool1d(findings.residual(recording)[None], _POOLED)[0])
    own = _unshared(lines, recording.table.positions / findings.scene.speed, is_rest_white)
    if own is None or (own is lines and is_rest_white):
        return [own]
    return [own, None]


def _with_lines(findings: Findings, lines: Lines | None, rows: int) -> Findings:
    """With these lines in the place of its own. Its likelihood is then out of date until a field is learned."""
    old = findings.scene.background.lines
    if old is None or lines is old:
        return findings
    notes = [note for note in findings.notes if note != old.describe()]
    price = findings.price - price_of_lines(old, rows)
    if lines is not None:
        notes.append(lines.describe())
        price += price_of_lines(lines, rows)
    return replace(findings, scene=findings.scene.with_background(lines=lines), notes=notes, price=price)


def _unshared(lines: Lines, sensors: Tensor, is_rest_white: bool) -> Lines | None:
    """Without the lines that neighbouring sensors share, which are sounds. `sensors` is as for `is_coherent`.

    Shared offsets are the slowest of those sounds, unless there is no other: converters can have them too.
    `is_rest_white` says that nothing but white noise lies beside the lines.
    """
    is_shared = is_coherent(sensors, lines.frequencies, lines.amplitudes)
    own = lines.select(~is_shared) if is_shared.any() else lines
    offsets, hum = own.coefficients.tensor_split([1], dim=1)
    has_sounds = own is not lines or not is_rest_white
    if not (has_sounds and is_coherent(sensors, offsets.new_zeros(1), offsets + 0j)):
        return own
    return replace(own, coefficients=torch.cat([0 * offsets, hum], dim=1)) if len(own.frequencies) else None


def _with_field(findings: Findings, recording: Recording, request: Request, bar: tqdm) -> Findings | None:
    """None if no field was asked for, and the sources and the lines leave white noise."""
    data = recording.table
    scene = findings.scene
    is_asked = bool(request.kinds_for("field"))
    gains = scene.sensor_gains(recording.counts)
    values = recording.corrected(scene)[1]
    waves = findings.predicted(recording)
    # Unless they were asked for, the gains that the direct sound suggests may be the source's directivity.
    gains = gains if request.gains else gains.sign()
    row_gains = gains.where(gains.abs() > _DEAF, 1)[data.sensor_index]
    own_gains = scene.sensor_gains(recording.counts)[data.sensor_index]
    left = values / row_gains - waves / own_gains.where(own_gains != 0, 1)
    traces = Responses.of(data, left, scene.speed, scene.sensors.response)
    if (learned := learn_field(traces, request.seed, is_asked, bar.set_description_str)) is None:
        return None

    field = learned.field
    report = findings.agreement.report
    assert report is not None
    error = (left - field.moments(data.inputs, scene.sensors.response)[0]) * row_gains
    noise = field.noise * field.units.scale / traces.noise_gain
    report = report._replace(gain=gains, noise=torch.full_like(gains, noise))
    # A diffuse field fits any traces, so one that was not asked for must not hide how well the sources do.
    agreement = findings.agreement
    if is_asked:
        agreement = Agreement(0.0, report, [], 0.0).with_residual(recording, error, values)
    log_likelihood = learned.log_likelihood + len(data) * traces.log_gain - float(row_gains.abs().log().sum())
    if (lines := scene.background.lines) is not None:
        log_likelihood += lines.log_occam(report.noise, len(data) // len(data.positions))
    doubts = [doubt for doubt in findings.doubts if doubt is not CORRELATED]  # the field explains that
    notes = [note for note in findings.notes if note != DIRECT_ONLY]
    return replace(
        findings,
        scene=scene.with_background(noise=noise),
        log_likelihood=log_likelihood + findings.log_occam,
        posterior=replace(findings.posterior, field=field),
        agreement=agreement,
        doubts=doubts if findings.sources else doubts + misfitting(data.names, learned.misfits),
        notes=notes + [_note(learned, is_asked, len(data.positions))],
        predictor=lambda _: traces.rows(learned.predicted, data, scene.sensors.response),
    )


def _extent_and_step(recording: Recording) -> tuple[Tensor, float]:
    """The least and the most of x, y, z and t among the rows, (2, 4), and their sampling interval."""
    corners: list[Tensor] = []
    step = math.nan
    for rows in recording.long_chunks():
        part = SensorData(*(one.double() for one in load_rows(recording.data, rows, recording.device)))
        corners += part.inputs.aminmax(dim=0)
        step = time_grid(part)[1] if math.isnan(step) else step
    return torch.stack(torch.stack(corners).aminmax(dim=0)), step


def _note(learned: Learned, is_asked: bool, sensors: int) -> str:
    if not is_asked:
        return "What the sources and their mirror images leave is predicted as a diffuse field."
    if len(learned.field.packets) and learned.held_out is not None:
        found, diffuse = (f"{10 * math.log10(max(error, 1e-30)):.1f}" for error in learned.held_out)
        return f"At sensors that were held out, the field's error was {found} dB, and a diffuse field's {diffuse}."
    is_scarce = sensors < FEWEST_SENSORS
    reason = f"there are under {FEWEST_SENSORS} sensors" if is_scarce else "held-out sensors gained nothing"
    return f"The field is diffuse: no directions were learned, since {reason}."
