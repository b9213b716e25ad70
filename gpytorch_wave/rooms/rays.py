"""Outgoing waves from hundreds of fixed places, each with a variance that changes slowly in time.

The pursuit finds single arrivals. These learn where the rest of the sound comes from: a loudspeaker that rings on, or
reverberation that favours some directions. The variances follow MacKay's update, whose expectations are taken on
simulated recordings.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn import functional

from ..operators.conjugate_gradients import Map, conjugate_gradients
from ..scene.traces import smoothed
from .beams import random_places
from .diffuse import Modes, frequencies, learn_envelope
from .packets import LENGTH, Comb, Packets, paths
from .responses import Responses

_MOST_RAYS = 700
_WIDTH = 30  # steps of the comb over which a variance is smooth
_MISFIT = 0.03  # the share of the local power that counts as noise
_PROBES = 2
_STEPS = 10
_CELL = 8  # steps of the comb that share a variance
_LARGEST_STEP = 4.0  # the factor by which a variance may change in a round
_AT_ONCE = 64  # rays, whose blocks then stay in the cache
_NEGLIGIBLE = 0.02  # of the mean power of the rays at that time


@dataclass(frozen=True)
class Fan:
    """Places whose delays differ well, the share of all places that is nearest to each, and by how much they differ."""

    places: Tensor
    shares: Tensor
    spacing: float

    @classmethod
    def of(cls, sensors: Tensor, step: float, generator: torch.Generator) -> "Fan":
        """Drawn as k-means++ draws its seeds, until they are close enough for a comb of this step."""
        places = random_places(sensors, 6 * _MOST_RAYS, generator)
        delays = paths(places, sensors)[0].float()
        gaps = torch.cdist(delays, delays).square() / len(sensors)
        nearest = gaps[0]
        chosen = [gaps.new_zeros((), dtype=torch.long)]
        for count, draw in enumerate(torch.rand(_MOST_RAYS - 1, generator=generator).tolist()):
            if count % 50 == 49 and nearest.median() < (0.12 * step) ** 2:
                break
            odds = nearest.cumsum(0)
            chosen.append((odds < draw * odds[-1]).sum().clamp_max(len(odds) - 1))
            nearest = nearest.minimum(gaps[chosen[-1]])
        index = torch.stack(chosen).unique()
        shares = gaps[index].argmin(0).bincount(minlength=len(index)) + 1
        return cls(places[index], (shares / shares.sum()).float(), float(nearest.median().sqrt()))


class Steering:
    """The linear map from the rays' signals (k, J, length) to traces (k, q, count), by FFTs of short blocks."""

    def __init__(self, delays: Tensor, gains: Tensor, pulse: Tensor) -> None:
        self._pulse = pulse
        self._count = 2 * (len(pulse) - 1)
        self._margin = _CELL * math.ceil((float(delays.abs().max()) + 6) / _CELL)
        self._frames = math.ceil(self._count / (6 * self._margin))
        block = _CELL * next_fast_len(math.ceil((self._count / self._frames + 2 * self._margin) / _CELL), True)
        hop = block - 2 * self._margin
        self.length = self._frames * hop
        omega = -2 * math.pi * frequencies(block, gains)[:, None, None]
        self._matrices = []
        for lags, sizes in zip(delays.T.float().split(_AT_ONCE, 1), gains.T.split(_AT_ONCE, 1), strict=True):
            phases = omega * lags
            self._matrices.append(torch.complex(phases.cos() * sizes, phases.sin() * sizes).contiguous())
        index = torch.arange(0, self.length, hop)[:, None] + torch.arange(block) - self._margin
        self._index = (index % self._count).to(gains.device)

    def spread(self, signals: Tensor) -> Tensor:
        return self._traces(self._blocks(signals))

    def gather(self, traces: Tensor) -> Tensor:
        """The adjoint of `spread`."""
        inner = slice(self._margin, -self._margin)
        return torch.cat([beams[..., inner].transpose(1, 2) for beams in self._beams(traces)], 1).flatten(2)

    def covariance(self, variances: Tensor) -> Map:
        """The map spread(variances × gather(traces)), which never holds all the signals."""
        blocks = list(self._blocks(variances[None]))
        return lambda traces: self._traces(map(Tensor.mul_, self._beams(traces), blocks))

    def _blocks(self, signals: Tensor) -> Iterator[Tensor]:
        """A few rays at a time, as (k, frames, rays, block), with zeros in the margins."""
        for own in signals.unflatten(2, (self._frames, -1)).transpose(1, 2).split(_AT_ONCE, 2):
            yield functional.pad(own, (self._margin,) * 2)

    def _traces(self, blocks: Iterable[Tensor]) -> Tensor:
        parts = (torch.fft.rfft(own).flatten(0, 1).permute(2, 0, 1).contiguous() for own in blocks)
        spectra = next(parts) @ self._matrices[0].mT
        for part, matrix in zip(parts, self._matrices[1:], strict=True):
            spectra.baddbmm_(part, matrix.mT)
        pieces = torch.fft.irfft(spectra.permute(1, 2, 0)).unflatten(0, (-1, self._frames)).transpose(1, 2)
        traces = pieces.new_zeros(*pieces.shape[:2], self._count)
        traces.index_add_(2, self._index.flatten(), pieces.flatten(2))
        return torch.fft.irfft(torch.fft.rfft(traces) * self._pulse)

    def _beams(self, traces: Tensor) -> Iterator[Tensor]:
        """The adjoint of `_traces`."""
        pieces = torch.fft.irfft(torch.fft.rfft(traces) * self._pulse.conj())[..., self._index]
        spectra = torch.fft.rfft(pieces).conj_physical().permute(3, 0, 2, 1).flatten(1, 2).contiguous()
        for matrix in self._matrices:
            beams = torch.fft.irfft((spectra @ matrix).conj_physical_().permute(1, 2, 0))
            yield beams.unflatten(0, (-1, self._frames))


class Rays:
    """Each `advance` solves for the signals and updates the variances. `earlier` is as for `Pursuit`."""

    def __init__(
        self, traces: Responses, modes: Modes, comb: Comb, fan: Fan, generator: torch.Generator, earlier: "Rays | None"
    ) -> None:
        count = comb.count
        self._step = comb.step
        self._fan = fan
        self._sensors = traces.sensors
        self._modes = Modes(modes.values[: count // 2 + 1], modes.vectors[: count // 2 + 1])
        self._values = torch.fft.irfft(torch.fft.rfft(traces.values)[:, : count // 2], count) / math.sqrt(comb.step)
        self._heard = traces.heard[:, :: round(comb.step)]
        pulse = torch.cat([comb.pulse[: count // 2], comb.pulse[:1] * 0])
        delays, gains = paths(fan.places, traces.sensors)
        self._steering = Steering(delays / comb.step, gains, pulse)
        self._power = pulse.abs().square()
        width = max(traces.radius / comb.step / 3, 16)
        self._envelope = learn_envelope(self._values.square() / self._power.mean(), self._heard, width)
        cells = functional.pad(self._envelope.square(), (0, self._steering.length - count))[::_CELL]
        self._variances: Tensor = fan.shares[:, None] * cells
        if earlier is not None:
            shared = min(len(cells), earlier._variances.shape[1])
            self._variances[:, :shared] = earlier._variances[:, :shared] + 0.05 * self._variances[:, :shared]
        shapes = (len(fan.places), self._steering.length), self._values.shape
        self._draws = [
            torch.randn(_PROBES, *shape, generator=generator, dtype=cells.dtype).to(cells) for shape in shapes
        ]
        self._pulls = self._values.new_zeros(1 + _PROBES, *self._values.shape)
        self._signals = torch.zeros_like(self._draws[0][0])

    def advance(self) -> None:
        steering = self._steering
        heard = self._heard
        scale = self._heard / self._envelope
        variances = self._variances.repeat_interleave(_CELL, 1)
        floor = _MISFIT * self._power.mean()
        noise = floor * self._envelope.square()
        gains = 1 / (self._power[:, None] * (self._modes.values + 0.05) + floor)
        covariance = steering.covariance(variances)

        def product(duals: Tensor) -> Tensor:
            return (covariance(duals) + noise * duals) * heard

        def precondition(values: Tensor) -> Tensor:
            return self._modes.filtered(values * scale, gains) * scale

        simulated = steering.spread(self._draws[0] * variances.sqrt()) + self._draws[1] * noise.sqrt()
        right = torch.cat([self._values[None], simulated]) * heard - product(self._pulls)
        steps = _STEPS if self._pulls.any() else 2 * _STEPS
        self._pulls = self._pulls + conjugate_gradients(product, right, precondition, steps)
        beams = steering.gather(self._pulls)
        self._signals = beams[0] * variances
        powers = beams.square().unflatten(2, (-1, _CELL)).mean(3) * self._variances
        seen, expected = smoothed(torch.stack([powers[0], powers[1:].mean(0)]), _WIDTH / _CELL).clamp_min(1e-9)
        self._variances = self._variances * (seen / expected).clamp(1 / _LARGEST_STEP, _LARGEST_STEP)

    @property
    def packets(self) -> Packets:
        """The signals, cut into packets."""
        weights = functional.pad(self._signals, (0, -self._signals.shape[1] % LENGTH)).unflatten(1, (-1, LENGTH))
        power = weights.square().sum(2)
        ray, piece = (power > _NEGLIGIBLE * power.mean(0)).nonzero().T
        times = (piece.double() * LENGTH + (LENGTH - 1) / 2) * self._step
        blurs = torch.full_like(times, max(self._fan.spacing, 0.25 * self._step))
        return Packets(self._fan.places[ray], times, weights[ray, piece], blurs)
