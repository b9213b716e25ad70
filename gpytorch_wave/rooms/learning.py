"""Learning a field. Sensors are held out in turn, and decide how long the waves are learned, how much of each family
is believed, and how wide the bands are. Where the waves do not help them, the diffuse field is all that is left.
"""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import torch
from scipy.optimize import lsq_linear
from torch import Tensor

from ..scene.traces import spread_out
from ..simulation.memory import require_memory
from .diffuse import Diffuse, LeaveOneOut, Modes, frequencies, interpolate, learn_envelope, learn_spectra
from .field import PULSE_STEPS, Field
from .packets import Comb, Packets, least_delayed, sound
from .pursuit import Pursuit, envelope_width
from .rays import Fan, Rays
from .responses import Responses

FEWEST_SENSORS = 6
"""With fewer, any peaks can be lined up by some wave, and none can be spared to tell."""
_PURSUIT_ROUNDS = 20
_RAY_ROUNDS = 7
_PATIENCE = 3
_WORTHWHILE = 0.01  # of the held-out error
_HELD_OUT = 6  # sensors, over all folds
_SPANS = 3  # of time, in which each family has a factor
_BANDS = 48

Learner = TypeVar("Learner", Pursuit, Rays)


@dataclass(frozen=True)
class Array:
    """Padded traces, with the diffuse field that they would be. Its envelope is level, which interpolates best."""

    traces: Responses
    diffuse: Diffuse
    comb: Comb

    @classmethod
    def of(cls, traces: Responses, comb: Comb | None = None) -> "Array":
        """Without a `comb`, the traces are padded and it is made to suit them."""
        if comb is None:
            stride = _stride(traces)
            traces = traces.padded(stride)
            # The modes of the array and of its folds, and the rays' signals.
            needed = traces.values.shape[1] * (5 * len(traces.sensors) ** 2 + 1e5 / stride)
            require_memory(needed, traces.values.device, "this field", "fit a shorter window or fewer sensors")
        size = traces.values.shape[1]
        modes = Modes.of(traces.sensors, frequencies(size, traces.sensors))
        if comb is None:
            coherent, incoherent, _ = learn_spectra(modes, modes.power(traces.values))
            pulse = torch.fft.irfft(least_delayed(coherent + incoherent))[: stride * PULSE_STEPS]
            comb = Comb(size // stride, stride, torch.fft.rfft(pulse, size))
        return cls(traces, Diffuse.of(modes, traces.values, traces.heard), comb)

    def enveloped(self) -> Diffuse:
        """The diffuse field with its rise and decay."""
        traces = self.traces
        return Diffuse.of(self.diffuse.modes, traces.values, traces.heard, envelope_width(traces, self.comb))

    @cached_property
    def log_likelihood(self) -> float:
        """Whittle's, of the diffuse field alone, in the user's units."""
        diffuse = self.enveloped()
        heard = self.traces.heard
        level = diffuse.filled(self.traces.values / diffuse.envelope, 20)
        volume = (heard * (2 * math.pi * (diffuse.envelope.double() * self.traces.units.scale) ** 2).log()).sum()
        return -float((level * diffuse.pull(level)).sum() + volume + heard.sum() * diffuse.variances.log().mean()) / 2

    @property
    def is_white(self) -> bool:
        """Whether white noise explains the traces about as well."""
        count = int(self.traces.heard.count_nonzero())
        variance = float(self.traces.values.double().square().sum()) / count * self.traces.units.scale**2
        white = -count * (1 + math.log(2 * math.pi * variance + 1e-300)) / 2
        return self.log_likelihood < white + 60 + 0.03 * count

    def field(self, packets: Packets, noise: float) -> Field:
        """The packets and the diffuse field that they leave, before its bands are calibrated."""
        traces = self.traces
        whole = self.diffuse
        comb = self.comb
        count = int(traces.heard.any(0).nonzero().max()) + 1
        left = traces.values - sound(packets, comb, traces.sensors, traces.sensors)
        rest = whole
        if len(packets):
            rest = Diffuse.of(whole.modes, left, traces.heard)
        # Sensors that are far apart cannot tell noise from the field, but a quiet stretch can.
        total = rest.coherent + rest.incoherent
        variance = noise**2 / rest.envelope[0] ** 2
        incoherent = rest.incoherent.maximum((0.99 * total).minimum(variance) * (rest.modes.values[:, 0] > 0.1))
        rest = replace(rest, coherent=total - incoherent, incoherent=incoherent)
        power = learn_envelope(traces.values.square(), traces.heard, 4 * comb.step)[:count].square()
        pulse = torch.fft.irfft(comb.pulse)[: round(comb.step) * PULSE_STEPS]
        return Field(
            units=traces.units,
            sensors=traces.sensors,
            packets=packets,
            stride=round(comb.step),
            pulse=pulse,
            strengths=rest.strengths(left),
            power=power,
            factors=torch.ones_like(power),
            bands=_bands(whole),
            noise=noise,
            traces=traces.values[:, :count].clone(),
            heard=traces.heard[:, :count].clone(),
        )

    def predicted(self, packets: Packets) -> Tensor:
        """Each trace as the packets and the other sensors' traces predict it, (q, size)."""
        traces = self.traces
        waves = sound(packets, self.comb, traces.sensors, traces.sensors)
        rest = Diffuse.of(self.diffuse.modes, traces.values - waves, traces.heard) if len(packets) else self.diffuse
        return waves + rest.leave_one_out(traces.values - waves).traces


class Fold:
    """An array, and the sensors that it has not heard.

    `errors` are the diffuse field's weighted errors at those, and `shares` its squared error over energy at each.
    """

    def __init__(self, whole: Array, is_held: Tensor) -> None:
        self.array = Array.of(whole.traces.select(~is_held), whole.comb)
        self.held = whole.traces.select(is_held)
        energy = self.held.values.square().sum(1, keepdim=True)
        self._weights = self.held.heard * (energy + 0.1 * whole.traces.values.square().sum(1).mean() + 1e-30).rsqrt()
        self.errors = self._surprise(self.array.traces.values, self.held.values)
        misses = self.errors.view_as(self._weights) / (self._weights + 1e-30)
        self.shares = misses.square().sum(1) / (energy[:, 0] + 1e-30)

    def gain(self, packets: Packets) -> Tensor:
        """What the packets take from `errors`."""
        sensors = self.array.traces.sensors
        values = sound(packets, self.array.comb, sensors, torch.cat([sensors, self.held.sensors]))
        return self._surprise(values[: len(sensors)], values[len(sensors) :])

    def best(self, learner: Learner, most: int) -> tuple[Learner, int]:
        """The learner after the round that helps the held-out sensors most, and the number of that round."""
        found = (copy(learner), 0)
        least = 1.0
        for count in range(1, most + 1):
            learner.advance()
            gain = self.gain(learner.packets)
            factor = (gain @ self.errors / (gain @ gain + 1e-30)).clamp(0, 1)
            error = float((self.errors - factor * gain).square().sum() / (self.errors.square().sum() + 1e-30))
            if error < least * (1 - _WORTHWHILE):
                found = (copy(learner), count)
                least = error
            elif error > least * (1 + _WORTHWHILE) and isinstance(found[0], Pursuit):
                found[0].be_warier()  # chance arrivals got in; a fresh scan may still find true ones
                learner = copy(found[0])
            if count - found[1] >= _PATIENCE:
                break
        return found

    def _surprise(self, heard: Tensor, held: Tensor) -> Tensor:
        expected = interpolate(self.array.diffuse.strengths(heard), self.array.traces.sensors, self.held.sensors)
        return ((held - expected) * self._weights).flatten()


@dataclass(frozen=True)
class Learned:
    """The field, and the mean error over energy at held-out sensors with it and with the diffuse field alone.

    `misfits` are the sensors that miss, or invert, what their neighbours predict. `predicted` is as from `Array`.
    """

    field: Field
    log_likelihood: float
    held_out: tuple[float, float] | None
    misfits: list[int]
    predicted: Tensor


def learn_field(traces: Responses, seed: int, is_asked: bool, report: Callable[[str], None]) -> Learned | None:
    """A field that was not asked for is diffuse, and None if the traces are only white noise."""
    whole = Array.of(traces)
    generator = torch.Generator().manual_seed(seed)
    if not is_asked and whole.is_white:
        return None
    noise = noise_floor(traces)
    count = len(traces.sensors)
    packets = Packets.none(traces.sensors)
    masks = _held_out(traces.sensors)
    folds = [Fold(whole, mask) for mask in masks]
    blends = [packets] * len(folds)
    if is_asked and count >= FEWEST_SENSORS:
        packets, blends = _waves(whole, folds, generator, report)
    report("calibrating the bands")
    field = whole.field(packets, noise)
    if not folds:
        return Learned(field, whole.log_likelihood, None, [], 0 * whole.traces.values)
    fields = [fold.array.field(blend, noise) for fold, blend in zip(folds, blends, strict=True)]
    factors, error, least = _calibration(folds, fields)
    alone = float(torch.cat([fold.shares for fold in folds]).mean())
    # The held-out sensors may be lucky ones, and a few sensors say little of the places between them.
    left_out = whole.diffuse.leave_one_out(whole.traces.values)
    inflation = left_out.surprises.mean() / (left_out.surprises[torch.stack(masks).any(0)].mean() + 1e-30)
    factors = factors * inflation.clamp(0.8, 3) * (1 + 6 / count**2)
    # In decibels, the waves' gain grows about as the number of sensors, of which a fold lacks some.
    factors = factors * min(max(error / (alone + 1e-30), 0.03), 1) ** (count / len(folds[0].array.traces.sensors) - 1)
    field = replace(field, factors=factors[: len(field.power)], noise=min(noise, least))
    return Learned(field, whole.log_likelihood, (error, alone), _misfits(traces, left_out), whole.predicted(packets))


def _held_out(sensors: Tensor) -> list[Tensor]:
    """Each fold's sensors, spread over the array. The outermost is always heard."""
    count = len(sensors)
    period = min(max(count // 2, 3), 7)
    rank = spread_out(sensors, count).argsort()
    turns = range(min(max(math.ceil(_HELD_OUT * period / count - 0.35), 1), period)) if count > 2 else ()
    masks = [((count - 1 - rank) % period == turn) & (rank > 0) for turn in turns]
    return [mask for mask in masks if mask.any()]


def _waves(
    whole: Array, folds: list[Fold], generator: torch.Generator, report: Callable[[str], None]
) -> tuple[Packets, list[Packets]]:
    """The believed packets of the whole array, and of each fold."""
    comb = whole.comb
    fan = Fan.of(whole.traces.sensors, comb.step, generator)
    families = []
    rounds = [0, 0]
    ray_rounds = _RAY_ROUNDS if fan.spacing < 2 * comb.step else 0
    for number, fold in enumerate(folds, 1):
        report(f"learning the field, fold {number} of {len(folds)}")
        traces = fold.array.traces
        diffuse = fold.array.enveloped()
        pursuit, first = fold.best(Pursuit(traces, diffuse, comb, generator), _PURSUIT_ROUNDS)
        rays, second = fold.best(Rays(traces, diffuse.modes, comb, fan, generator, None), ray_rounds)
        families.append((pursuit.packets, rays.packets))
        rounds = [max(rounds[0], first), max(rounds[1], second)]

    energy = whole.traces.values.square().sum(0).cumsum(0)
    knots = (energy < energy[-1] * torch.linspace(0.15, 0.9, _SPANS).to(energy)[:, None]).sum(1).double()

    def spans(packets: Packets) -> Tensor:
        rises = ((packets.times[:, None] - knots[:-1]) / knots.diff().clamp_min(1)).clamp(0, 1)
        return -torch.cat([torch.ones_like(rises[:, :1]), rises, torch.zeros_like(rises[:, :1])], 1).diff(dim=1)

    gains = [
        torch.stack([fold.gain(packets.scaled(span)) for packets in own for span in spans(packets).T], 1)
        for fold, own in zip(folds, families, strict=True)
    ]
    beliefs = _beliefs(torch.cat(gains), torch.cat([fold.errors for fold in folds]), comb.size).view(2, _SPANS)

    def blend(own: tuple[Packets, Packets]) -> Packets:
        first, second = (packets.scaled(spans(packets) @ belief) for packets, belief in zip(own, beliefs, strict=True))
        return first + second

    report("learning the field from all sensors")
    traces = whole.traces
    diffuse = whole.enveloped()
    learners: tuple[Pursuit | Rays, ...] = (
        Pursuit(traces, diffuse, comb, generator, pursuit),
        Rays(traces, diffuse.modes, comb, fan, generator, rays),
    )
    for learner, count, belief in zip(learners, rounds, beliefs, strict=True):
        for _ in range(2 + count // 3 if belief.any() else 0):
            learner.advance()
    return blend((learners[0].packets, learners[1].packets)), [blend(own) for own in families]


def _beliefs(gains: Tensor, errors: Tensor, size: int) -> Tensor:
    """The factors from zero to one for the columns of `gains` that leave the least of the errors.

    Each is then lowered by a standard error, so that a chance agreement counts for nothing. The rows go
    sensor by sensor, `size` each.
    """
    gains = gains.double()
    errors = errors.double()
    gram = gains.T @ gains
    row_scores = gains * (errors - gains @ _bounded(gram, gains.T @ errors))[:, None]
    doubt = row_scores.norm(dim=0).maximum(row_scores.unflatten(0, (-1, size)).sum(1).norm(dim=0))
    beliefs = _bounded(gram, gains.T @ errors - doubt)
    return beliefs * (beliefs > 0.02)


def _bounded(gram: Tensor, right: Tensor) -> Tensor:
    root = torch.linalg.cholesky(gram + (1e-6 * gram.trace() + 1e-30) * torch.eye(len(gram)).to(gram))
    target = torch.linalg.solve_triangular(root, right[:, None], upper=False)[:, 0]
    return gram.new_tensor(lsq_linear(root.T.cpu().numpy(), target.cpu().numpy(), (0, 1), method="bvls").x)


def _calibration(folds: list[Fold], fields: list[Field]) -> tuple[Tensor, float, float]:
    """The factors on the variance at which 95% bands hold at the held-out sensors, the mean error over energy there,
    and the least rms error at any time, which the noise cannot exceed.
    """
    ratios = []
    misses = []
    for fold, field in zip(folds, fields, strict=True):
        held = fold.held
        place, column = held.heard.nonzero().T
        mean, variance = field.at(held.sensors, place, column.double())
        squares = torch.zeros_like(held.values)
        squares[place, column] = (held.values[place, column] - mean).square()
        misses.append(squares)
        ratios.append(squares.index_put((place, column), squares[place, column] / variance.float().clamp_min(1e-20)))
    ratio = torch.cat(ratios)
    heard = torch.cat([fold.held.heard for fold in folds])
    comb = folds[0].array.comb
    factors = learn_envelope(ratio.sqrt(), heard, max(24 * comb.step, comb.size / 40)) ** 4
    factors = factors + 0.05 * factors.mean()
    scores = (ratio / factors)[heard > 0]
    missed = torch.cat(misses)
    energy = torch.cat([fold.held.values for fold in folds]).square().sum(1)
    least = float(learn_envelope(missed, heard, max(60 / len(missed), comb.size / 40)).min())
    factors = factors * scores.kthvalue(math.ceil(0.95 * len(scores))).values / 1.96**2
    return factors, float((missed.sum(1) / (energy + 1e-30)).mean()), least


def _misfits(traces: Responses, left_out: LeaveOneOut) -> list[int]:
    """Those that are silent, and the worst of the rest: one wrong sensor makes its neighbours seem so too."""
    factors = left_out.factors
    energy = traces.values.square().sum(1) / traces.heard.sum(1)
    is_wrong = (factors + 4 * left_out.errors < 0.3 * factors.median()) & (factors.median() > 0.5)
    is_worst = factors == factors.where(is_wrong, math.inf).min()
    return (is_worst | (energy < 1e-4 * energy.median())).nonzero()[:, 0].tolist()


def noise_floor(traces: Responses) -> float:
    """A bound on white noise: the least level in any of a few bands, at any time."""
    values = traces.values
    heard = traces.heard
    cycles = frequencies(values.shape[1], values)
    spectra = torch.fft.rfft(values)
    width = max(100 / len(values), values.shape[1] / 40)
    levels = []
    for middle in (0.06, 0.2, 0.33, 0.47):
        gain = ((cycles - middle).square() / (-2 * 0.05**2)).exp()
        band = torch.fft.irfft(spectra * gain / gain.square().mean().sqrt(), values.shape[1])
        levels.append(float(learn_envelope(band.square(), heard, width).min()))
    return min(levels)


def _stride(traces: Responses) -> int:
    """The largest step of the comb that keeps nearly all of the power which stands above the noise."""
    power = torch.fft.rfft(traces.values).abs().square().mean(0)
    # An impulse is as level as noise in frequency, but not in time.
    floor = min(float(power[-(len(power) // 4) :].median()), 2 * noise_floor(traces) ** 2 * traces.values.shape[1])
    excess = (power - 1.5 * floor).clamp_min(0).cumsum(0)
    highest = int((excess < 0.997 * excess[-1]).sum()) + 1
    return max(min(int(0.9 * len(power) / highest), len(power) // 32), 1)


def _bands(diffuse: Diffuse) -> Tensor:
    """The spectra in a few bands, which are narrower where the sound is louder."""
    total = (diffuse.coherent + diffuse.incoherent).double()
    density = total**0.25
    levels = (torch.arange(_BANDS).to(total) + 0.5) / _BANDS
    bins = (density.cumsum(0) < density.sum() * levels[:, None]).sum(1)
    shares = torch.stack([diffuse.coherent[bins], diffuse.incoherent[bins]]) / density[bins]
    return torch.cat([bins[None].double() / (2 * len(total) - 2), shares / shares.sum()])
