"""How well each sensor agrees with the fit."""

from collections.abc import Iterable
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from ..models.posterior import WaveSamples
from ..scene.hypothesis import Hypothesis
from ..scene.recording import Recording
from ..scene.sensors import SPIKE_WEIGHT, Calibration
from .doubts import Doubt

_NAMED = 12


class SensorReport(NamedTuple):
    """One entry for each sensor, in the order of `SensorData.positions`.

    Attributes:
        names: The sensors' labels.
        positions: Their positions, (q, 3).
        explained_variance: One minus the residual's power over the trace's.
        gain: The factor between the field and the trace; ±1 unless gains were asked for, or the data need them.
        noise: The standard deviation of the noise that the fit assumed.
    """

    names: list[str]
    positions: Tensor
    explained_variance: Tensor
    gain: Tensor
    noise: Tensor


class Agreement(NamedTuple):
    """How a fit agrees with the rows. `misfits` is the share of the sensors that `doubts` names."""

    explained_variance: float
    report: SensorReport | None
    doubts: list[Doubt]
    misfits: float


@torch.no_grad()
def compare(recording: Recording, hypothesis: Hypothesis, mean: WaveSamples, known: Tensor | None = None) -> Agreement:
    """Set the field beside the rows, in one pass. `known` is `mean` at the rows, if that is at hand."""
    calibration, has_traces = hypothesis.calibration, recording.has_traces
    count = len(recording.table.positions) if has_traces else 1
    sums = torch.zeros(count, 6, dtype=torch.float64, device=recording.device)
    gains, noise = hypothesis.sensor_gains(sums), hypothesis.sensor_noise(sums)
    for rows in recording.chunks():
        inputs, values = recording.corrected(calibration, rows)
        index = recording.table.sensor_index[rows] if has_traces else torch.zeros_like(values).long()
        field = (mean(inputs)[0] if known is None else known[rows]) * gains[index]
        if calibration.weights is not None:  # spikes are no fault of the sensor's place
            values = torch.where(calibration.weights[rows] <= SPIKE_WEIGHT, field, values)
        if calibration.spikes is not None:
            values = torch.where(calibration.spikes[rows], field, values)
        error = values - field
        lagged = error * error.roll(1) * (index == index.roll(1))
        columns = [torch.ones_like(error), values**2, field**2, values * field, error**2, lagged]
        sums.index_add_(0, index, torch.stack(columns, dim=1))
    _, power, _, _, misfit, _ = recording.total(sums).T
    explained = float(1 - misfit.sum() / power.sum())
    if not has_traces:
        return Agreement(explained, None, [], 0.0)
    data, each = recording.table, torch.where(power > 0, 1 - misfit / power, 0)
    report = SensorReport(data.names, data.positions, each, gains, noise)
    return Agreement(explained, report, *_complaints(recording, mean, sums, calibration))


def _complaints(
    recording: Recording, mean: WaveSamples, sums: Tensor, calibration: Calibration
) -> tuple[list[Doubt], float]:
    data, (count, power, predicted, overlap, misfit, lagged) = recording.table, sums.T
    predicted, variance = predicted + 1e-300, torch.maximum(misfit / count, (misfit / count).median())
    slope, slope_error = overlap / predicted, (variance / predicted).sqrt()
    scatter = 1.5 * (slope - slope.median()).abs().median()
    is_off_scale = (slope - 1).abs() > (5 * torch.maximum(slope_error, scatter)).clamp_min(0.3)
    # White noise, however loud, has no lagged product: what is left is a wave in the wrong place.
    share = lagged / predicted.clamp_min(0.01 * predicted.median())
    is_misshapen = (lagged * count.sqrt() > 5 * misfit) & (share > (8 * share.median()).clamp_min(0.1))
    is_silent = is_off_scale & (slope.abs() < 0.2) & (power < 0.5 * predicted + 2 * count * variance.median())
    gains = calibration.gains
    if gains is not None and (gains.abs() != 1).any():  # the gain has absorbed the silence
        expected = predicted / gains.square() / variance
        is_silent = (predicted < 9 * variance) & (expected > 100) & (gains.abs() < 0.2)
    is_silent = is_silent & ~(is_misshapen & (power > 0.25 * predicted) & (lagged > 1.3 * predicted))
    suspects = ((is_off_scale | is_misshapen) & ~is_silent).nonzero()[:, 0].tolist()
    silent = is_silent.nonzero()[:, 0].tolist()

    messages, share_of_misfits = [], (len(suspects) + len(silent)) / len(count)
    for pair in combinations(suspects[:_NAMED], 2):
        if all(k in suspects for k in pair) and all(
            _fits_at(recording, calibration, mean, *two) for two in (pair, pair[::-1])
        ):
            messages.append(swapped(data.names, pair))
            suspects = [k for k in suspects if k not in pair]
    if gains is not None:
        is_clear = (gains < 0) & (predicted > 25 * variance) & ~(is_silent | is_off_scale | is_misshapen)
        messages += inverted(data.names, is_clear.nonzero()[:, 0].tolist())
    return messages + dead(data.names, silent) + misfitting(data.names, suspects), share_of_misfits


def _fits_at(recording: Recording, calibration: Calibration, mean: WaveSamples, sensor: int, place: int) -> bool:
    data = recording.table
    rows = data.sensor_index == sensor
    inputs, values = (one[rows] for one in recording.corrected(calibration))
    own = mean(inputs)[0]
    inputs[:, :3] = data.positions[place]
    likeness = [torch.cosine_similarity(values, field, dim=0, eps=1e-300) for field in (own, mean(inputs)[0])]
    return bool(likeness[1] > 0.5 and 1 - likeness[1] < (1 - likeness[0]) / 2)


def swapped(names: list[str], pair: Iterable[int]) -> Doubt:
    return Doubt("swapped", f"Sensors {listed(names, pair)} seem swapped: each fits the other's place.")


def inverted(names: list[str], sensors: Iterable[int]) -> list[Doubt]:
    text = listed(names, sensors)
    sentence = (
        f"Sensor(s) {text} are inverted against the rest. The fit allows for that, but the field's sign may be wrong."
    )
    return [Doubt("inverted", sentence)] * bool(text)


def dead(names: list[str], sensors: Iterable[int]) -> list[Doubt]:
    text = listed(names, sensors)
    return [Doubt("dead", f"Sensor(s) {text} seem dead: they miss a wave that passes them.")] * bool(text)


def misfitting(names: list[str], sensors: Iterable[int]) -> list[Doubt]:
    text = listed(names, sensors)
    return [Doubt("misfit_sensors", f"Sensor(s) {text} do not fit: check their positions, clocks and gains.")] * bool(
        text
    )


def timing_note(time: float, speed: float) -> str:
    return (
        f"Errors in the sensors' clocks or positions move arrivals by about {time:.2g} in time, or {time * speed:.2g} "
        "in distance. The standard errors include that."
    )


def listed(names: list[str], sensors: Iterable[int]) -> str:
    chosen = sorted((names[index] for index in sensors), key=lambda name: (len(name), name))
    return ", ".join(chosen[:_NAMED]) + (f" and {len(chosen) - _NAMED} more" if len(chosen) > _NAMED else "")
