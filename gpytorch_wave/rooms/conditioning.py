"""A learned field given further traces, and draws of its error."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from ..data.sensor_data import SensorData
from ..scene.sensors.response import Taps
from .field import Field
from .learning import Array
from .packets import LENGTH, Comb, Packets, sound
from .responses import Responses

_DIRECTIONS = 96  # plane waves at any one time in a draw, enough for their sum to be nearly Gaussian
_FAR = 1e3  # array radii, from where a front is flat


def updated(field: Field, data: SensorData, noise: float, response: Taps | None) -> Field:
    """The field whose diffuse part has also seen `data`. The packets and the factors on the bands stay as they are."""
    old = _traces_of(field)
    new = Responses.on_grid(data, old.units, old.values.shape[1], response)
    sensors, values, heard = (torch.cat(pair) for pair in zip(_columns(old), _columns(new), strict=True))
    traces = Responses(old.units, sensors, values, heard)
    packets = field.packets.heard_by(traces.sensors, field.sensors)
    floor = max(field.noise, noise * new.noise_gain / old.units.scale)
    return replace(_array(field, traces).field(packets, floor), factors=field.factors)


@dataclass(frozen=True)
class ErrorDraws:
    """Draws of a field's error by Matheron's rule: a diffuse field, less what its traces at the sensors tell of it.

    Each is made anew when it is evaluated, since it is as large as the field itself.
    """

    field: Field
    count: int
    seed: int

    def __post_init__(self) -> None:
        _traces_of(self.field)

    def __call__(self, inputs: Tensor, response: Taps | None = None) -> Tensor:
        """Their values (count, n) at rows of x, y, z, t."""
        generator = torch.Generator().manual_seed(self.seed)
        draws = [self._draw(generator).moments(inputs, response)[0] for _ in range(self.count)]
        return torch.stack(draws) if draws else inputs.new_zeros(0, len(inputs))

    @cached_property
    def _array(self) -> Array:
        return _array(self.field, _traces_of(self.field))

    @torch.no_grad()
    def _draw(self, generator: torch.Generator) -> Field:
        field = self.field
        array = self._array
        sensors = field.sensors
        length = len(field.power)
        pieces = math.ceil(length / (LENGTH * field.stride))
        directions = functional.normalize(torch.randn(pieces * _DIRECTIONS, 3, generator=generator), dim=1).to(sensors)
        starts = LENGTH * torch.arange(pieces).repeat_interleave(_DIRECTIONS)
        samples = (field.stride * (starts[:, None] + torch.arange(LENGTH))).to(sensors.device)
        power = functional.pad(field.power * field.factors, (0, LENGTH * field.stride))
        weights = torch.randn(samples.shape, generator=generator, dtype=power.dtype).to(power) * power[samples].sqrt()
        times = samples.double().mean(1)
        waves = Packets(_FAR * array.traces.radius * directions, times, weights / math.sqrt(_DIRECTIONS), 0 * times)
        noise = field.noise * torch.randn(array.traces.values.shape, generator=generator, dtype=power.dtype).to(power)
        heard = sound(waves, array.comb, sensors, sensors) + noise
        return replace(field, packets=waves, strengths=-array.diffuse.strengths(heard))


def _traces_of(field: Field) -> Responses:
    if field.traces is None or field.heard is None:
        raise ValueError(
            "this field was saved by release 0.2.0, which kept only its means and bands: fit it again to update it or "
            "to draw from it"
        )
    return Responses(field.units, field.sensors, field.traces, field.heard)


def _columns(traces: Responses) -> tuple[Tensor, Tensor, Tensor]:
    return traces.sensors, traces.values, traces.heard


def _array(field: Field, traces: Responses) -> Array:
    """The traces on a circular grid, with the field's own pulse."""
    padded = traces.padded(field.stride)
    size = padded.values.shape[1]
    return Array.of(padded, Comb(size // field.stride, field.stride, torch.fft.rfft(field.pulse, size)))
