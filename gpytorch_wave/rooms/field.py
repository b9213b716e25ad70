"""A learned field, anywhere and at any time."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from gpytorch.kernels import Kernel
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn import functional

from .._storable import storable
from ..kernels import DiffuseFieldKernel, WaveSpeed
from ..operators.differences import with_differences
from ..scene.sensors.response import Taps
from ..scene.traces import smoothed
from .diffuse import coherence, distances, interpolate, piecewise_linear
from .packets import LENGTH, Comb, Packets, Reach, Spreading
from .responses import Units

_FINER = 4  # than the samples, for interpolation in time
_DIFFERENCE = 0.25  # of the comb's step: the spacing of its tables, over which interpolation's ripple cancels
_PAIRS = 2**20  # of a packet and a place, at once
PULSE_STEPS = 96
"""The steps of the comb that the packets' pulse lasts."""


@storable("field")
@dataclass(frozen=True)
class Field:
    """Packets, plus the diffuse field that they leave, in the units of `Responses`.

    The variance at a place is the share that the sensors would leave unknown of a diffuse field with the whole
    sound's spectrum, times the sound's power there, times the factor by which held-out sensors were predicted better.
    Away from the array the packets fade, as their delays become uncertain, and that factor returns to one.

    Attributes:
        stride: Δ, in samples.
        pulse: h, from time zero.
        strengths: The diffuse part's `Diffuse.strengths` on the circular grid, (q, size).
        power: That of the whole sound over the recording.
        factors: The factor at each time.
        bands: Frequencies, with S and N of the whole sound at each, (3, bands). S + N sums to one.
        noise: The standard deviation of the noise.
        traces: Those that it was learned from, (q, count), and ones where they were `heard`. Older files have none.
    """

    units: Units
    sensors: Tensor
    packets: Packets
    stride: int
    pulse: Tensor
    strengths: Tensor
    power: Tensor
    factors: Tensor
    bands: Tensor
    noise: float
    traces: Tensor | None = None
    heard: Tensor | None = None

    def moments(self, inputs: Tensor, response: Taps | None = None) -> tuple[Tensor, Tensor]:
        """The mean and the variance at rows of x, y, z, t, in the user's units, as seen through the `response`.

        Delays are interpolated from tables, so derivatives in the rows are differences over a part of the comb's step.
        """
        if response is not None:
            lags, taps = (inputs.new_tensor(part) for part in response)
            earlier = (inputs - functional.pad(lags[:, None, None], (3, 0))).flatten(0, 1)
            means, variances = (part.view(len(lags), -1) for part in self.moments(earlier))
            return taps @ means, taps.square() @ variances
        time = _DIFFERENCE * self.stride * self.units.step
        steps = inputs.new_tensor([time * self.units.speed] * 3 + [time])
        mean, variance = with_differences(lambda rows: torch.stack(self._moments(rows), dim=1), inputs, steps).T
        return mean, variance

    def kernel(self, speed: WaveSpeed) -> Kernel:
        """The diffuse field that has the whole sound's spectrum and its mean power."""
        cycles, coherent, incoherent = self.bands
        frequencies = cycles.clamp_min(0.5 / len(self.power)) / self.units.step
        variances = (coherent + incoherent) * self.power.mean() * self.units.scale**2
        return DiffuseFieldKernel(frequencies, speed, variances=variances.clamp_min(1e-300))

    @torch.no_grad()
    def _moments(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        units = self.units
        mean = inputs.new_zeros(len(inputs))
        variance = inputs.new_zeros(len(inputs))
        if not len(inputs):
            return mean, variance
        points, place = _distinct(inputs[:, :3])
        times = (inputs[:, 3] - units.start) / units.step
        # Places that are asked about at like times share a window, which is short for a snapshot.
        order = times.new_zeros(len(points)).scatter_reduce(0, place, times, "amin", include_self=False).argsort()
        place, rows = order.argsort()[place].sort()
        points = units.places(points[order])
        first = 0
        share = min(float(times.max() - times.min() + 4 * LENGTH * self.stride) / len(self.power), 1)
        size = max(int(min(_PAIRS / (1 + share * len(self.packets)), 2**19 / (share * len(self.power)))), 1)
        for start, count in enumerate((place // size).bincount().tolist()):
            own = slice(first, first + count)
            first = first + count
            chunk = points[start * size : (start + 1) * size]
            middle, spread = self.at(chunk, place[own] - start * size, times[rows[own]])
            mean[rows[own]] = middle.double()
            variance[rows[own]] = (spread - self.noise**2).maximum(0.05 * spread)
        return mean * units.scale, variance * units.scale**2

    def at(self, points: Tensor, place: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance, with the noise, at `points[place]` and `times`."""
        count = len(self.power)
        ranges = distances(points, self.sensors)
        reach = min(float(ranges.max()), 4 * count)
        ends = (min(max(float(end), -reach - 1), count + reach) for end in times.aminmax())
        margin = self.stride * (2 * LENGTH + PULSE_STEPS) + math.ceil(reach)
        low, high = (math.floor(end) + side * margin for end, side in zip(ends, (-1, 1), strict=True))
        teeth = 2 * next_fast_len(math.ceil((high - low) / (2 * self.stride)), True)
        comb = Comb(teeth, self.stride, torch.fft.rfft(self.pulse, teeth * self.stride))
        waves, lost = self._waves(points, comb, low, times)
        is_near = (times > -reach - 1) & (times < count + reach)
        local = (times - low).clamp(1, comb.size - 2)
        mean = _resampled(waves + self._diffuse(points, low, comb.size), place, local) * is_near

        # A wave may pass a place as much sooner or later than the sensors as it is far from them.
        nearest = ranges.amin(1)[place] + 1
        knots = torch.arange(count + 1).to(times) - 0.5
        sums = functional.pad(self.power.double().cumsum(0), (1, 0))
        inside = times.clamp(0, count - 1)
        early = (inside - nearest).clamp_min(-0.5)
        late = (inside + nearest).clamp_max(count - 0.5)
        power = (piecewise_linear(knots, sums, late) - piecewise_linear(knots, sums, early)) / (late - early)
        power = power + smoothed(waves.square(), 2 * self.stride)[place, local.round().long()].clamp_min(0) * is_near
        factor = self.factors[inside.round().long()].double()
        beyond = ((times - inside).abs() / nearest).clamp_max(1)
        lost = lost[place].maximum(beyond)
        unknown = torch.lerp(self._unknown(points)[place], torch.ones_like(beyond), beyond)
        return mean, unknown * power * torch.lerp(factor, factor.clamp_min(1), lost)

    def _diffuse(self, points: Tensor, start: int, size: int) -> Tensor:
        """The diffuse part's traces from `start`. They fade beyond the recording."""
        steps = torch.arange(size, device=points.device)
        count = len(self.power)
        samples = start + steps
        # The strengths nearly cancel, so they must not be cut off sharply.
        taper = _ramp(steps.minimum(size - steps) / (LENGTH * self.stride))
        traces = interpolate(self.strengths[:, samples % self.strengths.shape[1]] * taper, self.sensors, points)
        return traces * _ramp(1 + samples.minimum(count - 1 - samples) / (24 * self.stride))

    def _waves(self, points: Tensor, comb: Comb, start: int, times: Tensor) -> tuple[Tensor, Tensor]:
        """The packets' traces from `start`, and the share of their energy that has faded at each point."""
        slack = self.stride * LENGTH
        radius = float(points.norm(dim=1).max() + self.sensors.norm(dim=1).max())
        early = float(times.min()) - slack - self.stride * PULSE_STEPS
        late = float(times.max()) + slack
        kept = (self.packets.times > early - radius) & (self.packets.times < late + radius)
        packets = self.packets[kept]
        reach = Reach(*(column[kept] for column in vars(self._reach).values()))
        delays, gains = reach.paths(points)
        arrivals = packets.times[:, None] + delays
        axes, extents = self._axes
        excess = ((points @ axes).abs() - extents).clamp_min(0)
        # Along an axis that the array does not span, a wave's slope is unknown.
        slopes = (packets.blurs[:, None] / extents).square().clamp_max(0.5)
        cycles, coherent, incoherent = self.bands
        rate = (2 * math.pi * cycles).square() @ (coherent + incoherent)
        trust = (slopes @ excess.square().T * (-rate / 2)).float().exp()
        energy = packets.weights.square().sum(1)
        lost = 1 - (energy @ trust.square() + 1e-30) / (energy.sum() + 1e-30)
        is_heard = (arrivals > max(early, start + slack)) & (arrivals < min(late, start + comb.size - slack))
        return Spreading(comb, arrivals - start, gains * trust * is_heard).spread(packets.weights), lost.double()

    def _unknown(self, points: Tensor) -> Tensor:
        cycles, coherent, incoherent = self.bands
        known = (coherence(points, self.sensors, cycles) @ self._whitening).square().sum(2)
        # Close to the sensors, errors are larger than an ideal diffuse field would leave.
        return (coherent @ (1 - known).clamp_min(0) + incoherent.sum()) ** 0.8

    @cached_property
    def _whitening(self) -> Tensor:
        cycles, coherent, incoherent = self.bands
        values, vectors = torch.linalg.eigh(coherence(self.sensors, self.sensors, cycles))
        return vectors / (values.clamp_min(0) + (incoherent / coherent)[:, None]).sqrt()[:, None]

    @cached_property
    def _reach(self) -> Reach:
        return Reach.of(self.packets.places, self.sensors)

    @cached_property
    def _axes(self) -> tuple[Tensor, Tensor]:
        """The array's principal axes, and how far it reaches along each."""
        axes = torch.linalg.eigh(self.sensors.T @ self.sensors).eigenvectors
        return axes, (self.sensors @ axes).abs().amax(0) + 1e-3


def _ramp(places: Tensor) -> Tensor:
    return (places.float().clamp(0, 1) * (math.pi / 2)).sin().square()


def _distinct(points: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct points, and each row's. Runs are collapsed first, since rows mostly come trace by trace."""
    starts = functional.pad((points[1:] != points[:-1]).any(1), (1, 0), value=True)
    distinct, index = points[starts].unique(dim=0, return_inverse=True)
    return distinct, index[starts.cumsum(0) - 1]


def _resampled(traces: Tensor, place: Tensor, times: Tensor) -> Tensor:
    """Band-limited traces between their samples: a finer grid, and a cubic on it."""
    spectra = torch.fft.rfft(traces)
    spectra[:, -1] /= 2
    fine = torch.fft.irfft(spectra, _FINER * traces.shape[1]) * _FINER
    ticks = times * _FINER
    whole = ticks.floor().long()
    u = (ticks - whole).float()
    a, b, c, d = (fine[place, whole + lag] for lag in range(-1, 3))
    return b + u * (c - a / 3 - b / 2 - d / 6 + u * ((a + c) / 2 - b + u * ((d - a) / 6 + (b - c) / 2)))
