"""Single arrivals: add packets where the residual calls for them, then learn their weights, variances and places.

The residual is a diffuse field, learned alongside. Each weight's prior variance is the sum of one that changes
quickly along its packet and one that changes slowly. Both follow MacKay's update, with each packet taken alone.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from ..operators.conjugate_gradients import conjugate_gradients
from ..scene.traces import smoothed
from .beams import Normals, centred_lags, derivative, moved, propose
from .diffuse import Diffuse, learn_envelope
from .packets import LENGTH, Comb, Packets, Spreading, paths, runs
from .responses import Responses

_WIDTHS = (1.5, 16.0)  # steps of the comb over which the two variances are smooth
_STIFFEST = 1e-2  # the least N / S, which keeps the iterations few
_KNOWN = 64  # the strongest packets, whose places are tried again
_FIRST_SHARES = (0.5, 0.3)  # of a new beam's power, in the two variances
_CHANCE = 0.95  # the quantile of chance beams that an arrival must first exceed
_FEW = 0.3  # if under this share of the proposals do, the bar falls
_LOWER = 0.87  # by this factor


def envelope_width(traces: Responses, comb: Comb) -> float:
    """An envelope that changed while a wave crosses the array would be at odds with the wave equation."""
    return max(0.7 * traces.radius, 8 * comb.step)


class Pursuit:
    """Each `advance` adds the arrivals that stand out. `earlier` is a pursuit on other sensors, to go on from."""

    def __init__(
        self,
        traces: Responses,
        diffuse: Diffuse,
        comb: Comb,
        generator: torch.Generator,
        earlier: "Pursuit | None" = None,
    ) -> None:
        self.traces = traces
        self.comb = comb
        self._generator = generator
        self.packets = Packets.none(traces.sensors)
        self._threshold = 0.0
        self._lowering = _LOWER
        self._variances: Tensor = traces.values.new_zeros(2, 0, LENGTH)
        if earlier is not None:
            self.packets = earlier.packets.heard_by(traces.sensors, earlier.traces.sensors)
            self._variances = earlier._variances
            self._threshold = earlier._threshold
            self._lowering = earlier._lowering
        self._level = torch.zeros_like(traces.values)
        self._use(diffuse)
        self._aim()
        self._solve(8)

    def advance(self) -> None:
        before = dict(vars(self))
        left = self._left()
        self._grow()
        self._solve(8)
        self._settle()
        self._settle()
        if not self._left() < 1.2 * left:  # the solves are cut short, so a round can do harm
            vars(self).update(before)

    def be_warier(self) -> None:
        """Raise the bar for new arrivals, and keep it there."""
        self._threshold = self._threshold / _LOWER
        self._lowering = 1.0

    def _left(self) -> float:
        return float((self._level * self._diffuse.envelope * self.traces.heard).square().sum())

    def _settle(self) -> None:
        """Update all but the number of packets."""
        packets = self.packets
        sensors = self.traces.sensors
        total = self._variances.sum(0)
        determined = self._determined()
        seen = (packets.weights / total).square()
        expected = determined / total
        variances = [
            own * (_blurred(seen * own, width) + 1e-20) / (_blurred(expected * own, width) + 1e-20) + 1e-12
            for own, width in zip(self._variances, _WIDTHS, strict=True)
        ]
        normals, blurs = self._normals()
        kept = determined.sum(1) > 1
        places = moved(packets.places, 0.7 * normals.steps(), sensors, self.comb.step / 3)
        self.packets = replace(packets, places=places, blurs=blurs)[kept]
        self._variances = torch.stack(variances)[:, kept]
        self._relearn(determined.sum(1, keepdim=True))
        self._aim()
        self._solve(4)

    def _normals(self) -> tuple[Normals, Tensor]:
        """The systems for the packets' places, and their blurs."""
        spreading = self._spreading
        rates = derivative(self.packets.weights) / self.comb.step
        table = self.comb.table(self._diffuse.pull(self._level) * self.traces.heard / self._diffuse.envelope)
        scores = -(spreading.windows(table) @ rates[..., None])[..., 0] * spreading.gains
        squares = torch.arange(len(self._sharpness)).to(rates).square()
        total = (self._precision() * rates.square()).sum(1) * (self._sharpness @ squares / squares.sum())
        stiffness = spreading.gains.square() * total[:, None] / len(self.traces.sensors)
        blurs = (4 / (total + 1e-20) + (0.03 * self.comb.step) ** 2).sqrt().double()
        return Normals.of(self.packets.places, self.traces.sensors, scores, stiffness), blurs

    def _use(self, diffuse: Diffuse) -> None:
        self._diffuse = replace(diffuse, incoherent=diffuse.incoherent + _STIFFEST * diffuse.coherent)
        # The precision that a wave from a random direction has at each frequency.
        sharpness = self.comb.pulse.abs().square() * (diffuse.modes.values / self._diffuse.variances).mean(1)
        self._sharpness = sharpness[: self.comb.count // 2]

    def _aim(self) -> None:
        delays, gains = paths(self.packets.places, self.traces.sensors)
        self._spreading = Spreading(self.comb, self.packets.times[:, None] + delays, gains)

    def _precision(self) -> Tensor:
        """What the sensors tell of each weight, for a unit spectrum: (P, LENGTH)."""
        comb = self.comb
        spreading = self._spreading
        each = ((self.traces.heard + 0.02) / self._diffuse.envelope.square())[:, :: round(comb.step)]
        each = torch.cat([each, each[:, :LENGTH]], 1)
        starts = (spreading.arrivals / comb.step - (LENGTH - 1) / 2).round().long() % comb.count
        rows = starts + each.shape[1] * torch.arange(len(each), device=each.device)
        return (spreading.gains.square()[:, None] @ runs(each, rows))[:, 0]

    def _determined(self) -> Tensor:
        """The share of each weight that the data fix."""
        levels = self._sharpness.quantile((torch.arange(8).to(self._sharpness) + 0.5) / 8)
        ratio = (self._variances.sum(0) * self._precision())[..., None] * levels
        return (ratio / (1 + ratio)).mean(-1)

    def _solve(self, steps: int) -> None:
        """Improve the weights and the unheard samples in turn."""
        diffuse = self._diffuse
        spreading = self._spreading
        heard = self.traces.heard
        weights = self.packets.weights
        deviation = self._variances.sum(0).sqrt()
        diagonal = 1 + deviation.square() * self._precision() * self._sharpness.mean()

        def forth(whitened: Tensor) -> Tensor:
            return spreading.spread(whitened * deviation) / diffuse.envelope

        def back(level: Tensor) -> Tensor:
            return spreading.gather(diffuse.pull(level) / diffuse.envelope) * deviation

        level = (self.traces.values - spreading.spread(weights)) / diffuse.envelope
        # Unheard samples that are left far too large would be fitted as if they were data.
        level = diffuse.filled(level.where(heard > 0, self._level.clamp(-3, 3)), 4)
        right = back(level) - weights / deviation
        change = conjugate_gradients(lambda x: x + back(forth(x)), right, lambda x: x / diagonal, steps)
        self.packets = replace(self.packets, weights=weights + change * deviation)
        self._level = diffuse.filled(level - forth(change), 4)

    def _relearn(self, freedom: Tensor) -> None:
        """The diffuse field from the residual, which lacks what the packets' degrees of `freedom` have absorbed."""
        old = self._diffuse
        heard = self.traces.heard
        width = envelope_width(self.traces, self.comb)
        moments = self._spreading.arrivals.round().long().flatten() % self.comb.size
        shares = (freedom * self._spreading.gains.square()).flatten() * (self.comb.step / len(heard) ** 2)
        left = 1 - smoothed(torch.zeros_like(old.envelope).index_add_(0, moments, shares), width)
        envelope = learn_envelope((self._level * old.envelope).square() / left.clamp_min(0.2), heard, width)
        self._level = self._level * (old.envelope / envelope)
        self._use(Diffuse.given(old.modes, heard, envelope, self._level))

    def _grow(self) -> None:
        old = self.packets
        traces = self.traces
        comb = self.comb
        modes = self._diffuse.modes
        pull = self._diffuse.pull(self._level) * traces.heard
        chance = modes.filtered(pull, modes.values.sqrt())
        if not self._threshold:  # what the search finds in traces that are given to the wrong sensors
            wrong = chance[torch.randperm(len(chance), generator=self._generator).to(chance.device)]
            votes = propose(wrong, wrong, comb, traces.sensors, old.places[:0], self._generator)[2]
            self._threshold = float(votes.quantile(_CHANCE))
        known = old.places[old.weights.square().sum(1).argsort(descending=True)[:_KNOWN]]
        places, times, votes = propose(pull, chance, comb, traces.sensors, known, self._generator)
        moments = (times[:, None] + paths(places, traces.sensors)[0]).round().long() % comb.size
        chosen = (votes > self._threshold) & (traces.heard.T.gather(0, moments).mean(1) > 0.25)
        places = places[chosen]
        times = times[chosen]
        if len(times) < _FEW * len(votes):  # the held-out sensors will say when the bar is too low
            self._threshold *= self._lowering
        self.packets = old + Packets(places, times, old.weights.new_zeros(len(times), LENGTH), times * 0 + comb.step)
        self._aim()
        beams = self._spreading.gather(pull / self._diffuse.envelope)[len(old) :]
        squares = beams.square()
        precision = self._precision()[len(old) :] * self._sharpness.mean()
        bell = (centred_lags(LENGTH, beams).square() / -18).exp()
        quick, slow = (share * _blurred(squares, width) for share, width in zip(_FIRST_SHARES, _WIDTHS, strict=True))
        first = torch.stack([bell * quick, slow]) / precision.square()
        self._variances = torch.cat([self._variances, first + 1e-12], 1)


def _blurred(values: Tensor, width: float) -> Tensor:
    lags = centred_lags(LENGTH, values)
    return values @ functional.softmax((lags - lags[:, None]).square() / (-2 * width**2), 0)
