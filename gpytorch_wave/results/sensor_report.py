"""How well each sensor agrees with the fit."""

from collections.abc import Iterable
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.file_units import Units
from ..models.posterior import WaveSamples
from ..scene.recording import Recording
from ..scene.scene import Scene
from ..scene.sensor_sums import SensorSums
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

    def with_residual(self, recording: Recording, residual: Tensor, values: Tensor) -> "Agreement":
        """With the variance that is explained if this is what a fit leaves of the rows' `values`."""
        assert self.report is not None
        misfit, power = recording.sensor_sums(torch.stack([residual, values], dim=1).square()).T
        report = self.report._replace(explained_variance=(1 - misfit / power).where(power > 0, 0))
        return self._replace(explained_variance=1 - float(misfit.sum() / power.sum()), report=report)


@torch.no_grad()
def compare(recording: Recording, scene: Scene, mean: WaveSamples, known: Tensor | None = None) -> Agreement:
    """Set the field beside the rows, in one pass. `known` is `mean` at the rows, if that is at hand."""
    sums = SensorSums.of(recording, scene, mean, known)
    sensors = recording.sensors
    explained = float(1 - sums.misfit.sum() / sums.power.sum())
    if sensors is None:
        return Agreement(explained, None, [], 0.0)
    each = torch.where(sums.power > 0, 1 - sums.misfit / sums.power, 0)
    report = SensorReport(sensors.names, sensors.positions, each, scene.sensor_gains(each), scene.sensor_noise(each))
    return Agreement(explained, report, *_complaints(recording, mean, sums, scene))


def _complaints(recording: Recording, mean: WaveSamples, sums: SensorSums, scene: Scene) -> tuple[list[Doubt], float]:
    names = recording.known_sensors.names
    misfit = sums.misfit
    count, power, predicted, overlap, lagged, _, _ = sums
    predicted = predicted + 1e-300
    variance = torch.maximum(misfit / count, (misfit / count).median())
    slope = overlap / predicted
    slope_error = (variance / predicted).sqrt()
    scatter = 1.5 * (slope - slope.median()).abs().median()
    is_off_scale = (slope - 1).abs() > (5 * torch.maximum(slope_error, scatter)).clamp_min(0.3)
    # White noise, however loud, has no lagged product: what is left is a wave in the wrong place.
    share = lagged / predicted.clamp_min(0.01 * predicted.median())
    is_misshapen = (lagged * count.sqrt() > 5 * misfit) & (share > (8 * share.median()).clamp_min(0.1))
    is_silent = is_off_scale & (slope.abs() < 0.2) & (power < 0.5 * predicted + 2 * count * variance.median())
    gains = scene.sensors.gains
    if gains is not None and (gains.abs() != 1).any():  # the gain has absorbed the silence
        expected = predicted / gains.square() / variance
        is_absent = (expected > 100) & (gains.abs() < 0.2)
        is_elsewhere = lagged > 0.25 * expected * variance  # the wave is there, but not when it should be
        is_silent = is_absent & (predicted < 9 * variance) & ~is_elsewhere
        is_misshapen |= is_absent & is_elsewhere
    is_silent = is_silent & ~(is_misshapen & (power > 0.25 * predicted) & (lagged > 1.3 * predicted))
    suspects = ((is_off_scale | is_misshapen) & ~is_silent).nonzero()[:, 0].tolist()
    silent = is_silent.nonzero()[:, 0].tolist()

    messages = []
    share_of_misfits = (len(suspects) + len(silent)) / len(count)
    chosen = suspects[:_NAMED]
    fits = _fit_elsewhere(recording, scene, mean, chosen) if len(chosen) > 1 else []
    for first, second in combinations(range(len(chosen)), 2):
        pair = chosen[first], chosen[second]
        if all(k in suspects for k in pair) and fits[first][second] and fits[second][first]:
            messages.append(swapped(names, pair))
            suspects = [k for k in suspects if k not in pair]
    if gains is not None:
        is_clear = (gains < 0) & (predicted > 25 * variance) & ~(is_silent | is_off_scale | is_misshapen)
        messages += inverted(names, is_clear.nonzero()[:, 0].tolist())
    return messages + dead(names, silent) + misfitting(names, suspects), share_of_misfits


def _fit_elsewhere(recording: Recording, scene: Scene, mean: WaveSamples, chosen: list[int]) -> list[list[bool]]:
    """Whether each of these sensors' traces is clearly more like the field at each other one than at its own."""
    places = recording.known_sensors.positions[chosen]
    sums = places.new_zeros(3, len(chosen), len(chosen))
    for rows in recording.chunks():
        inputs, values, index = recording.read(scene, rows, with_index=True)
        for own, sensor in enumerate(chosen):
            if len(times := inputs[index == sensor, 3]):
                x = torch.column_stack([places.repeat_interleave(len(times), 0), times.repeat(len(places))])
                fields = mean(x).view(len(places), -1)
                trace = values[index == sensor]
                sums[:, own] += torch.stack(
                    [fields @ trace, fields.square().sum(1), (trace @ trace).expand(len(places))]
                )
    overlap, predicted, power = recording.total(sums)
    likeness = overlap / (predicted * power).sqrt().clamp_min(1e-300)
    return ((likeness > 0.5) & (1 - likeness < (1 - likeness.diagonal()[:, None]) / 2)).tolist()


def swapped(names: list[str], pair: Iterable[int]) -> Doubt:
    return Doubt("swapped", f"Sensors {listed(names, pair)} seem swapped: each fits the other's place.")


def inverted(names: list[str], sensors: Iterable[int]) -> list[Doubt]:
    text = listed(names, sensors)
    sentence = (
        f"Sensor(s) {text} are inverted against the rest. The fit allows for that, but the field's sign may be wrong."
    )
    return [Doubt("inverted", sentence)] if text else []


def dead(names: list[str], sensors: Iterable[int]) -> list[Doubt]:
    text = listed(names, sensors)
    return [Doubt("dead", f"Sensor(s) {text} seem dead: they miss a wave that passes them.")] if text else []


def misfitting(names: list[str], sensors: Iterable[int]) -> list[Doubt]:
    text = listed(names, sensors)
    sentence = f"Sensor(s) {text} do not fit: check their positions, clocks and gains."
    return [Doubt("misfit_sensors", sentence)] if text else []


def timing_note(time: float, speed: float, units: Units) -> str:
    late = f"{time:.2g} {units.time.si or 'in time'}"
    far = f"{time * speed:.2g} {units.length.si or 'in distance'}"
    return (
        f"Errors in the sensors' clocks or positions move arrivals by about {late}, or {far}. "
        "The standard errors include that."
    )


def listed(names: list[str], sensors: Iterable[int]) -> str:
    chosen = sorted((names[index] for index in sensors), key=lambda name: (len(name), name))
    return ", ".join(chosen[:_NAMED]) + (f" and {len(chosen) - _NAMED} more" if len(chosen) > _NAMED else "")
