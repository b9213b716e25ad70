"""Finding packets: steer the array at many places, and sharpen the best beams."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from ..scene.traces import smoothed
from .packets import LENGTH, Comb, Spreading, paths, runs
from .responses import array_radius

_WORK = 3e7  # additions in one scan
_FEWEST_PLACES = 200  # that a scan tries
_MOST_PLACES = 4000
_FARTHEST = 300.0  # array radii
_COARSER = 3  # the ratio of one band's width to the next one's
# These five are in steps of the comb.
_CELL = 8  # between proposals
_WINDOW = 16  # over which a proposal is judged
_BELL = 1.5  # the width of the weights in that window
_LEVEL = 8  # the width of the levelling
_APART = 4  # between two arrivals


@dataclass(frozen=True)
class Normals:
    """Each packet's Gauss–Newton system in its place and the log of the slowness: (P, 4, 4) and (P, 4).

    The place has a prior as wide as its range, for the directions that the array cannot tell.
    """

    curvature: Tensor
    slope: Tensor

    @classmethod
    def of(cls, places: Tensor, sensors: Tensor, scores: Tensor, stiffness: Tensor) -> "Normals":
        """From the slope and curvature (P, q) of the log likelihood in each arrival time, less the common delay."""
        offsets = places[:, None] - sensors
        ranges = offsets.norm(dim=-1, keepdim=True).clamp_min(1e-3)
        columns = torch.cat([offsets / ranges, ranges], -1)
        stiffness = stiffness.double()[..., None] + 1e-30
        columns = columns - (columns * stiffness).sum(1, keepdim=True) / stiffness.sum(1, keepdim=True)
        curvature = columns.mT @ (columns * stiffness)
        diagonal = curvature.diagonal(dim1=1, dim2=2)[:, :3]
        widths = places.square().sum(1, keepdim=True) + array_radius(sensors) ** 2
        diagonal += 1 / widths + 1e-13 * diagonal.sum(1, keepdim=True)
        return cls(curvature, (columns * scores[..., None]).sum(1))

    def steps(self, slowing: float = 0.0) -> Tensor:
        """Those of the places, given that of the slowness."""
        return torch.linalg.solve(self.curvature[:, :3, :3], self.slope[:, :3] - slowing * self.curvature[:, :3, 3])

    def slowness(self) -> tuple[Tensor, Tensor]:
        """Each packet's slope and curvature in the slowness, if its place follows."""
        coupling = self.curvature[:, :3, 3]
        follows = torch.linalg.solve(self.curvature[:, :3, :3], coupling)
        slope = self.slope[:, 3] - (follows * self.slope[:, :3]).sum(1)
        return slope, (self.curvature[:, 3, 3] - (follows * coupling).sum(1)).clamp_min(0)


def moved(places: Tensor, steps: Tensor, sensors: Tensor, most: float) -> Tensor:
    """The places after steps that change the delays by little more than `most`.

    Far away the delays are linear in the direction and in one over the range, so the step is taken in those.
    """
    radius = array_radius(sensors)
    ranges = places.norm(dim=1, keepdim=True).clamp_min(1e-9)
    outward = (steps * places).sum(1, keepdim=True) / ranges**2

    def reached(share: Tensor | float) -> Tensor:
        turned = functional.normalize(places + share * (steps - outward * places), dim=1)
        far = turned * (ranges / (1 - share * outward).clamp(0.3, 2)).clamp_max(_FARTHEST * radius)
        return far.where(ranges > 2 * radius, places + share * steps)

    change = (paths(reached(1), sensors)[0] - paths(places, sensors)[0]).square().mean(1, keepdim=True).sqrt()
    return reached((most / change.clamp_min(1e-30)).clamp_max(1))


def random_places(sensors: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Even in direction, and about even in the curvature of the front."""
    draws = torch.rand(count, 1, generator=generator, dtype=sensors.dtype)
    directions = functional.normalize(torch.randn(count, 3, generator=generator, dtype=sensors.dtype), dim=1)
    ranges = (0.85 / draws.clamp_min(1 / _FARTHEST) ** 1.3 - 0.6).clamp_max(_FARTHEST)
    return (directions * ranges).to(sensors.device) * array_radius(sensors)


def propose(
    traces: Tensor, chance: Tensor, comb: Comb, sensors: Tensor, known: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Places and times at which the traces add up, and how many sensors agree on each, in effect.

    `chance` are traces with the power that each sensor adds to a random beam, and `known` places to try too. A wide
    array has more beams than can be tried, so it is also scanned in lower bands, where they are broader.
    """
    delays = paths(random_places(sensors, 64 + _affordable(comb, sensors), generator), sensors)[0]
    spacing = float(torch.cdist(delays[:64], delays[64:]).amin(1).median()) / math.sqrt(len(sensors))
    combs = [comb]
    while combs[-1].step < 0.7 * spacing and combs[-1].count >= (LENGTH + 2) * _COARSER:
        combs.append(combs[-1].coarser(_COARSER))
    places = sensors[:0]
    times = sensors[:0, 0]
    for band in reversed(combs):
        table = levelled(band, traces, chance)
        trials = torch.cat([known, random_places(sensors, _affordable(band, sensors), generator)])
        found, when = _scan(table, band, sensors, trials, 2 if band is comb else 4)
        places = torch.cat([places, found])
        times = torch.cat([times, when])
        table = table[..., : band.count + LENGTH].contiguous()
        for _ in range(4):
            lateness, times, votes = timings(table, band, sensors, places, times)
            stiffness = torch.full_like(lateness, 30 / band.step**2)
            steps = Normals.of(places, sensors, stiffness * lateness, stiffness).steps()
            places = moved(places, steps, sensors, band.step / 2)
    times, order = times.sort()
    places = places[order]
    votes = votes[order]
    is_best = torch.ones_like(votes, dtype=torch.bool)
    for shift in range(1, min(len(times), 12)):
        is_near = times[shift:] - times[:-shift] < _APART * comb.step
        is_weaker = votes[shift:] <= votes[:-shift]
        is_best[shift:] &= ~(is_near & is_weaker)
        is_best[:-shift] &= ~(is_near & ~is_weaker)
    return places[is_best], times[is_best], votes[is_best]


def centred_lags(count: int, like: Tensor) -> Tensor:
    return torch.arange(count).to(like) - (count - 1) / 2


def derivative(values: Tensor) -> Tensor:
    """The slope of the band-limited function through the values, at their places."""
    lags = centred_lags(values.shape[-1], values)
    lags = lags - lags[:, None]
    return values @ ((1 - 2 * (lags % 2)) / lags).nan_to_num(0, 0, 0)


def _affordable(comb: Comb, sensors: Tensor) -> int:
    return int(min(max(_WORK / (comb.count * len(sensors)), _FEWEST_PLACES), _MOST_PLACES))


def levelled(comb: Comb, traces: Tensor, chance: Tensor) -> Tensor:
    """The table over two turns, scaled so that a random beam has unit power at every time."""
    power = smoothed(comb.table(chance, 0)[:, 0].square(), _LEVEL).clamp_min(0)
    power = (power + power.mean(0)) / 2 + 0.05 * power.mean() + 1e-30
    return comb.table(traces, comb.count) / power.sqrt().repeat(1, 2)[:, None]


def _scan(table: Tensor, comb: Comb, sensors: Tensor, places: Tensor, kept: int) -> tuple[Tensor, Tensor]:
    """The `kept` strongest beams in each stretch of time."""
    rows = comb.rows(comb.ticks(paths(places, sensors)[0]).round().long(), comb.count)
    powers = []
    lags = []
    for part in rows.split(max(2**16 // comb.count, 1)):
        beams = runs(table, part[:, 0], comb.count)
        for column in part.T[1:]:
            beams += runs(table, column, comb.count)
        power = beams.square_()
        power = functional.pad(power[:, :-2] + power[:, 1:-1] + power[:, 2:], (1, 1 + -comb.count % _CELL))
        power, lag = power.unflatten(1, (-1, _CELL)).max(2)
        powers.append(power)
        lags.append(lag)
    best = torch.cat(powers).topk(kept, dim=0).indices
    teeth = torch.cat(lags).gather(0, best) + _CELL * torch.arange(best.shape[1], device=best.device)
    return places[best.flatten()], teeth.flatten().to(places) * comb.step


def timings(table: Tensor, comb: Comb, sensors: Tensor, places: Tensor, times: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """How much later than each beam each sensor is, (P, q), the times of the beams' middles, and their votes."""
    delays, gains = paths(places, sensors)
    windows = Spreading(comb, times[:, None] + delays, gains, _WINDOW).windows(table)
    beams = windows.mean(1)
    lags = centred_lags(_WINDOW, windows)
    bell = (lags.square() / (-2 * _BELL**2)).softmax(0)
    rates = derivative(beams) / comb.step
    scores = -((windows - beams[:, None]) @ (rates * bell)[..., None])[..., 0]
    energy = beams.square() * bell
    # A few loud sensors must not outvote the rest.
    votes = len(sensors) * energy.sum(1) / (windows.square().mean(1) @ bell).clamp_min(1)
    middle = energy @ lags / (energy.sum(1) + 1e-30)
    return scores / (rates.square() @ bell + 1e-30)[:, None], times + comb.step * middle, votes
