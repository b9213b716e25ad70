"""Short outgoing waves, each from a place of its own:

    w(x, t) = Σ_p (ρ_p / r_p) Σ_k a_pk h(t − τ_p − k Δ − r_p + r̄_p),    r_p = |x − x_p|

ρ_p and r̄_p make the gains' rms one and the delays' mean zero over the sensors, so τ_p is when the array hears the
packet. k counts from the middle weight, and all packets share the pulse h.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor

from .._storable import storable
from .diffuse import distances

LENGTH = 32
"""The number of weights of a packet."""
_FINER = 4  # delays are interpolated linearly on a grid this much finer than the weights'
_CHUNK = 2**13  # pairs of a packet and a place


@storable("packets")
@dataclass(frozen=True)
class Packets:
    """The places x (P, 3), the times τ (P,) and the weights a (P, LENGTH).

    `blurs` (P,) says by how much the delays at the edge of the array may be wrong.
    """

    places: Tensor
    times: Tensor
    weights: Tensor
    blurs: Tensor

    @classmethod
    def none(cls, like: Tensor) -> Self:
        return cls(like.new_zeros(0, 3), like.new_zeros(0), like.new_zeros(0, LENGTH).float(), like.new_zeros(0))

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: Any) -> Self:
        return replace(self, **{one.name: getattr(self, one.name)[index] for one in fields(self)})

    def __add__(self, other: Self) -> Self:
        joined = {one.name: torch.cat([getattr(self, one.name), getattr(other, one.name)]) for one in fields(self)}
        return replace(self, **joined)

    def scaled(self, factors: Tensor) -> Self:
        """With each packet times its factor, and without those that vanish."""
        return replace(self, weights=self.weights * factors.float()[:, None])[factors > 0]

    def heard_by(self, sensors: Tensor, before: Tensor) -> Self:
        """The same waves, with ρ and r̄ taken over `sensors` in place of `before`."""
        new = Reach.of(self.places, sensors)
        old = Reach.of(self.places, before)
        weights = self.weights * (old.unit / new.unit).float()
        return replace(self, times=self.times + (new.mean - old.mean)[:, 0], weights=weights)


@dataclass(frozen=True)
class Reach:
    """For each place, as columns: r̄, ρ, and the range below which the gain stops growing."""

    places: Tensor
    mean: Tensor
    unit: Tensor
    nearest: Tensor

    @classmethod
    def of(cls, places: Tensor, sensors: Tensor) -> Self:
        ranges = distances(places, sensors).clamp_min(1e-3)
        unit = ranges.square().reciprocal().mean(1, keepdim=True).rsqrt()
        return cls(places, ranges.mean(1, keepdim=True), unit, ranges.amin(1, keepdim=True) / 2)

    def paths(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The delays r − r̄ and the gains ρ / r, both (P, p)."""
        ranges = distances(self.places, points)
        return ranges - self.mean, (self.unit / ranges.maximum(self.nearest)).float()


def paths(places: Tensor, sensors: Tensor) -> tuple[Tensor, Tensor]:
    """The delays and gains at the sensors themselves."""
    return Reach.of(places, sensors).paths(sensors)


@dataclass(frozen=True)
class Comb:
    """The circular grid of the weights: `count` teeth, `step` samples apart. `pulse` is the spectrum of h."""

    count: int
    step: float
    pulse: Tensor

    @property
    def size(self) -> int:
        return round(self.count * self.step)

    def coarser(self, factor: float) -> "Comb":
        count = 2 * int(self.count / (2 * factor))
        return Comb(count, self.size / count, self.pulse)

    def table(self, traces: Tensor, margin: int = LENGTH) -> Tensor:
        """The traces (q, size) correlated with h, at each fraction of a step: (q, fractions, count + margin)."""
        spectrum = torch.fft.rfft(traces)[:, : self.count // 2] * self._response.conj()
        fine = torch.fft.irfft(spectrum, _FINER * self.count).view(len(traces), self.count, _FINER).mT
        return torch.cat([fine, fine[..., :margin]], -1)

    def traces(self, table: Tensor) -> Tensor:
        """The adjoint of `table`."""
        fine = table[..., : self.count].clone()
        fine[..., :LENGTH] += table[..., self.count :]
        spectrum = torch.fft.rfft(fine.mT.flatten(1))[:, : self.count // 2] * self._response
        return torch.fft.irfft(spectrum, self.size) * (self.step / _FINER)

    @property
    def _response(self) -> Tensor:
        """h, raised by what linear interpolation loses on average."""
        cycles = torch.arange(self.count // 2, device=self.pulse.device) / (_FINER * self.count)
        return self.pulse[: self.count // 2] * ((_FINER / self.step**0.5) / cycles.float().sinc().square())

    def ticks(self, times: Tensor) -> Tensor:
        """The times in fractions of a step."""
        return times * (_FINER / self.step)

    def rows(self, ticks: Tensor, margin: int = LENGTH) -> Tensor:
        """Where in the flat table each sensor's run starts, for whole ticks (..., q)."""
        sensor = torch.arange(ticks.shape[-1], device=ticks.device)
        whole = ticks.div(_FINER, rounding_mode="floor") % self.count
        return (sensor * _FINER + ticks % _FINER) * (self.count + margin) + whole


def runs(table: Tensor, rows: Tensor, length: int = LENGTH) -> Tensor:
    """`length` entries of the flat table from each of `rows`."""
    return table.view(-1).unfold(0, length, 1).index_select(0, rows.flatten()).view(*rows.shape, length)


class Spreading:
    """The linear map from weights (P, length) to traces (q, size), for the arrival times and gains (P, q)."""

    def __init__(self, comb: Comb, arrivals: Tensor, gains: Tensor, length: int = LENGTH) -> None:
        ticks = comb.ticks(arrivals - comb.step * (length - 1) / 2)
        early = ticks.floor()
        self.comb = comb
        self.arrivals = arrivals
        self.gains = gains
        self._length = length
        self._late = (ticks - early).to(gains)
        self._rows = torch.cat([comb.rows(early.long()), comb.rows(early.long() + 1)], 1)
        self._shares = torch.cat([(1 - self._late) * gains, self._late * gains], 1)
        self._chunk = 1 + _CHUNK // gains.shape[1]

    def windows(self, table: Tensor) -> Tensor:
        """What each sensor holds while each packet passes it, (P, q, length)."""
        early, late = (runs(table, rows, self._length) for rows in self._rows.chunk(2, 1))
        return early.lerp_(late, self._late[..., None])

    def gather(self, traces: Tensor) -> Tensor:
        """The adjoint of `spread`."""
        table = self.comb.table(traces)
        parts = zip(self._shares.split(self._chunk), self._rows.split(self._chunk), strict=True)
        return torch.cat([(shares[:, None] @ runs(table, rows))[:, 0] for shares, rows in parts])

    def spread(self, weights: Tensor) -> Tensor:
        return self.comb.traces(self.added(weights))

    def added(self, weights: Tensor) -> Tensor:
        """The table that `spread` turns into traces."""
        table = weights.new_zeros(self.gains.shape[1], _FINER, self.comb.count + LENGTH)
        lags = torch.arange(LENGTH, device=weights.device)
        parts = (one.split(self._chunk) for one in (self._shares, self._rows, weights))
        for shares, rows, own in zip(*parts, strict=True):
            values = shares[..., None] * own[:, None]
            table.view(-1).scatter_add_(0, (rows[..., None] + lags).flatten(), values.flatten())
        return table


def sound(packets: Packets, comb: Comb, sensors: Tensor, points: Tensor) -> Tensor:
    """The packets' traces at the points, (p, size)."""
    table = packets.weights.new_zeros(len(points), _FINER, comb.count + LENGTH)
    for start in range(0, len(packets), _CHUNK):
        part = packets[start : start + _CHUNK]
        delays, gains = Reach.of(part.places, sensors).paths(points)
        table += Spreading(comb, part.times[:, None] + delays, gains).added(part.weights)
    return comb.traces(table)


def least_delayed(spectrum: Tensor) -> Tensor:
    """The spectrum of the minimum-phase pulse with this power: a loudspeaker rings after its onset, not before."""
    cepstrum = torch.fft.irfft((spectrum / spectrum.mean()).log() / 2)
    half = len(cepstrum) // 2
    cepstrum[1:half] *= 2
    cepstrum[half + 1 :] = 0
    return torch.fft.rfft(cepstrum).exp()
