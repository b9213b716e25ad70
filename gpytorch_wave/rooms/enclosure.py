"""The stages of a fit between walls: search by the echoes, refine the geometry, then the waveform's prior."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..data.sensor_data import SensorData
from ..kernels.rooms.walls import Wall, heights, wall_table
from ..operators.rooms.images import Images
from ..scene.domain import Domain
from ..scene.hypothesis import Hypothesis
from ..scene.kinds.component import Component, component_type
from ..scene.kinds.radial import CELLS, Radial
from ..scene.request import Request
from ..scene.traces import TraceGrid, smoothed, spread_out
from ..scene.walls import SLACK, room_size
from .diffuse import distances
from .echo_search import EchoSearch, Envelopes, mean_period
from .echoes import CENTERS, Beliefs, Room, Rows, Trial

_CANDIDATES, _FINALISTS = 6, 3
_ENOUGH_SENSORS, _RETRIES = 6, 12
_SEARCH_SENSORS, _MOST_SENSORS = 12, 48
_SEARCH_IMAGES, _FIT_IMAGES, _MOST_IMAGES = 60, 300, 1600
_MOST_ROWS = 40_000
_TYPICAL = 0.6  # the factor of a wall that the sensors do not hear


class Enclosure:
    """The data, and the scales of the search that follow from them and from the walls."""

    def __init__(self, data: SensorData, walls: list[Wall], request: Request) -> None:
        self.data, self.walls, self.request = data, walls, request
        self.domain, self.grid = Domain.of(data, request), TraceGrid.of(data)
        self.table, self.size = wall_table(walls, data.values, _TYPICAL), room_size(walls, data.positions)
        self.period = mean_period(self.grid.table(data.values).cpu().numpy())
        self.rng = np.random.default_rng(request.seed)

    def fit(self, kinds: list[str], report: Callable[[str], None]) -> list[Trial]:
        """The best account of the data, then those of other places. All have the same rows."""
        found: list[Trial] = []
        for number, kind in enumerate(kinds):
            report(f"searching for source {number} by its echoes")
            found = self._searched(component_type(kind), found[0] if found else None)
        report("refining the sources and the walls")
        rows = self.rows(_MOST_SENSORS, found[0].room, _FIT_IMAGES)
        found = [self._gained(trial.at(trial.room, rows)).refined(6) for trial in found]
        best, *others = sorted(found, key=lambda trial: -trial.score)
        others = [trial for trial in others if trial.score > best.score - 0.1 * len(rows.values)]
        for _ in range(2):
            best = self._gained(self._reweighted(self._sized(best))).refined(8)
        rooms = [best.room.with_vector(other.room.vector()) for other in others] + self._mirror_images(best.room)
        rivals = [Trial(room, best.rows, self._beliefs(room), None).refined(6) for room in rooms]
        return sorted([best, *rivals], key=lambda trial: -trial.score)

    def rows(self, sensors: int, room: Room, images: int) -> Rows:
        """Those of well-spread sensors, for as long as no more than this many `images` have been heard."""
        data, hypothesis = self.data, room.hypothesis
        chosen = spread_out(data.positions, sensors).sort().values
        rank = chosen.new_full((len(data.positions),), -1)
        rank[chosen] = torch.arange(len(chosen), device=chosen.device)
        sensor, times = rank[data.sensor_index], data.inputs[:, 3]
        ranges = self._ranges(room, self._order(room, 4 * images))[chosen].sort(1).values
        margin = 16 * self.period * self.domain.step
        last = ranges[:, images].mean().maximum(ranges[:, 0].max()) if ranges.shape[1] > images else math.inf
        first = hypothesis.delay + ranges.min() / hypothesis.speed - 8 * margin
        kept = (sensor >= 0) & (times >= first) & (times <= hypothesis.delay + last / hypothesis.speed + margin)
        if int(kept.sum()) < 12:
            kept = sensor >= 0
        kept &= times <= times[kept].kthvalue(min(_MOST_ROWS, int(kept.sum()))).values
        ones = torch.ones_like(times)
        return Rows(data.positions[chosen], ones[: len(chosen)], sensor, times, data.values, ones)[kept]

    def most_order(self, room: Room) -> int | None:
        """The most reflections that can be afforded, or None if the recording ends before that matters."""
        order = self._order(room, _MOST_IMAGES)
        ranges, counts = self._ranges(room, order + 1), Images.of(room.walls, order + 1).counts.sum(1)
        reach = room.hypothesis.speed * (self.domain.end - room.hypothesis.delay)
        return order if (ranges[:, counts > order] < reach).any() else None

    def _mirror_images(self, room: Room) -> list[Room]:
        """The room with each source on the other side of a flat array, which only some walls tell apart."""
        positions, rooms = self.data.positions, []
        middle = positions.mean(0)
        variances, axes = torch.linalg.eigh((positions - middle).T @ (positions - middle))
        for index, part in enumerate(room.hypothesis.components if variances[0] <= 0.01 * variances[2] else ()):
            center = middle.new_tensor(part.center)
            image = center - 2 * ((center - middle) @ axes[:, 0]) * axes[:, 0]
            if self.domain.holds(image.cpu().numpy()) and heights(room.walls, image).min() >= 0:
                rooms.append(room.with_part(index, center=tuple(image.tolist())))
        return rooms

    def _order(self, room: Room, images: int) -> int:
        order = 1
        while order < 200 and len(Images.of(room.walls, order)) < len(Images.of(room.walls, 2 * order)) <= images:
            order *= 2
        counts = Images.of(room.walls, 2 * order).counts.sum(1)
        return 2 * order if len(counts) <= images else max(int(counts[images]) - 1, 1)

    def _ranges(self, room: Room, order: int) -> Tensor:
        center = room.vector()[CENTERS : CENTERS + 3]
        return distances(self.data.positions, Images.of(room.walls, order).places(center, room.walls[:, 3]))

    def _searched(self, kind: type[Component], earlier: Trial | None) -> list[Trial]:
        """The best places for one more source."""
        domain, values, delay = self.domain, self.data.values, self.domain.delay if kind.marks_start else None
        if earlier is not None:
            known, rows = earlier.room.hypothesis, self.rows(len(self.data.positions), earlier.room, _FIT_IMAGES)
            left = earlier.at(earlier.room, rows).residual
            grid = replace(self.grid, trace=rows.sensor, places=(rows.times - self.grid.start) / self.grid.step)
            traces = replace(grid, share=rows.weights).table(left)
            domain, delay = replace(domain, speeds=(known.speed,) * 2), known.delay
        else:
            traces = self.grid.table(values)
        chosen = spread_out(self.data.positions, _SEARCH_SENSORS)
        envelopes = Envelopes.of(traces[chosen].cpu().numpy(), self.period)
        speed = domain.speeds[0] if domain.speed_known else domain.size / domain.step / (np.ptp(envelopes.onsets) + 1)
        width = max(self.period / 4, min(SLACK * self.size / (2 * speed * domain.step), 2 * self.period))
        sensors = self.data.positions[chosen].cpu().numpy()
        reach = 2 * self.size + 10 * domain.size * (len(self.walls) < 6)
        search = EchoSearch(sensors, envelopes, self.grid.start, self.table, domain, delay)
        # With few sensors the direct waves do not fix the place, and the echoes have many near matches.
        is_scarce = len(sensors) < _ENOUGH_SENSORS
        found = search.candidates(reach, width, _CANDIDATES, self.rng)
        rooms = [self._room(kind, earlier, *one) for one in found]
        rows = self.rows(_SEARCH_SENSORS, rooms[0], _SEARCH_IMAGES)
        trials = [self._locked(room, rows, width, earlier is None) for room in rooms]
        for _ in range(_RETRIES * is_scarce):
            best = max(trials, key=lambda one: one.score)
            if best.unexplained(best.lateness > 2 * self.period * domain.step) < 0.06:
                break
            start = rooms[trials.index(best)] if self.rng.random() < 0.5 else best.room
            part, speed = start.hypothesis.components[-1], start.hypothesis.speed
            center = (part.center + self.rng.standard_normal(3) * width * speed * domain.step).clip(*domain.region)
            rooms.append(self._room(kind, earlier, center, speed, start.hypothesis.delay))
            trials.append(self._locked(rooms[-1], rows, 2 * width, earlier is None))
        return self._distinct(trials)[:_FINALISTS]

    def _distinct(self, trials: list[Trial]) -> list[Trial]:
        """Best first, without those that are within a quarter of a wavelength of a better one."""
        kept: list[Trial] = []
        for trial in sorted(trials, key=lambda one: -one.score):
            room = trial.room
            length = room.hypothesis.speed * self.domain.step * self.period / 4
            if all((room.vector() - one.room.vector())[room.centers].norm() > length for one in kept):
                kept.append(trial)
        return kept

    def _room(
        self, kind: type[Component], earlier: Trial | None, center: np.ndarray, speed: float, delay: float
    ) -> Room:
        length, given = speed * self.domain.step * self.period, self.domain.delay
        radius = length * kind.trial_width(2.0, 0.5)
        part = kind(tuple(center.tolist()), radius, length / 4, 3 * self.domain.rms * self.domain.size)
        if earlier is not None:
            hypothesis = earlier.room.hypothesis
            return replace(earlier.room, hypothesis=replace(hypothesis, components=(*hypothesis.components, part)))
        delay = given if given is not None and abs(delay - given) * speed < radius / 2 else delay
        speed = self.domain.speeds[0] if self.domain.speed_known else float(speed)
        return Room(Hypothesis((part,), speed, float(delay), self.domain.rms, causal=True), self.table)

    def _beliefs(self, room: Room) -> Beliefs:
        domain, hypothesis, vector = self.domain, room.hypothesis, room.vector().tolist()
        is_timed = domain.delay is None and any(part.marks_start for part in hypothesis.components)
        wait = self.size / hypothesis.speed
        rows = [
            (vector[0], 1.0, *map(math.log, domain.speeds)),
            (vector[1], wait, *((-math.inf, math.inf) if is_timed else vector[1:2] * 2)),
        ]
        for index, value in enumerate(vector[room.centers]):
            rows.append((value, 10 * self.size, *domain.region[:, index % 3]))
        rows += [(offset, SLACK * self.size, -math.inf, math.inf) for offset in self.table[:, 3].tolist()]
        given = [wall.reflection for wall in self.walls]
        rows += [(_TYPICAL, 0.5, *((-1, 1) if factor is None else (factor, factor))) for factor in given]
        return Beliefs(*self.table.new_tensor(rows).T)

    def _locked(self, room: Room, rows: Rows, width: float, is_first: bool) -> Trial:
        """From a place that suits the envelopes to one that suits the waves, through ever finer waveforms."""
        last, beliefs = len(room.hypothesis.components) - 1, self._beliefs(room)
        sample = room.hypothesis.speed * self.domain.step
        knots = [max(2 * width, self.period / 2)]
        while knots[-1] > self.period / 5:
            knots.append(knots[-1] / 2)
        is_source = torch.ones_like(beliefs.free)
        is_source[room.offsets.start :] = False
        for stage, knot in enumerate(knots):
            if isinstance(room.hypothesis.components[last], Radial):
                radius = max(2 * self.period, 3 * knot) * sample
                cells = math.ceil(radius / (max(knot, 0.5) * sample))
                room = room.with_part(last, radius=radius, cells=cells, length=2 * knot * sample)
            if stage == 0 and is_first:
                direct = Trial(room, rows, beliefs, 0)
                if len(rows.positions) >= _ENOUGH_SENSORS:
                    direct = direct.refined(4, is_source, 1.0)
                trial = direct.with_walls_scanned(self.period * sample / 16)
            else:
                trial = Trial(room, rows, beliefs, None)
            trial = self._gained(trial).refined(5, None, 1.0)
            room = trial.room
        return trial

    def _gained(self, trial: Trial) -> Trial:
        for _ in range(3):
            rows, fitted = trial.rows, trial.rows.values - trial.residual
            sums = rows.totals(rows.weights[:, None] * torch.stack([fitted * rows.values, fitted.square()], 1))
            gains = rows.gains * self.gains(*sums.T)
            if torch.equal(gains, rows.gains):
                break
            trial = trial.at(trial.room, replace(rows, gains=gains / gains.abs().median() * gains.median().sign()))
        return trial

    def gains(self, overlap: Tensor, power: Tensor) -> Tensor:
        """From each trace's product with the fit, and the fit's with itself. Unless asked for, they are polarities."""
        ridge = 1e-6 * power.mean() + 1e-300
        gains = (overlap + ridge) / (power + ridge)
        return gains if self.request.gains else 1 - 2 * (gains < -0.5).to(gains) * (len(gains) >= _ENOUGH_SENSORS)

    def _sized(self, trial: Trial) -> Trial:
        """With each source's radius and correlation length on a ladder, where the likelihood is largest."""
        for index in range(len(trial.room.hypothesis.components)):
            for name, ratio in (("length", 1.6), ("radius", 1.8), ("length", 1.3), ("radius", 1.15)):
                larger = self._climbed(trial, index, name, ratio)
                trial = self._climbed(trial, index, name, 1 / ratio) if larger is trial else larger
        return trial

    def _climbed(self, trial: Trial, index: int, name: str, factor: float) -> Trial:
        """With one size of one source multiplied by `factor` for as long as that gains a nat."""
        sample = trial.room.hypothesis.speed * self.domain.step
        for _ in range(8):
            hypothesis = trial.room.hypothesis
            part = hypothesis.components[index]
            part = replace(part, **{name: getattr(part, name) * factor})
            if isinstance(part, Radial):
                part = replace(part, cells=max(math.ceil(part.radius / max(part.length / 3, sample / 2)), 12))
                if part.cells > CELLS[-1] or not sample / 3 < part.length < 4 * part.radius:
                    break
            if not sample / 2 < part.radius < sample * self.grid.size:
                break
            new = trial.at(replace(trial.room, hypothesis=hypothesis.with_component(index, part)))
            if new.score < trial.score + 1:
                break
            trial = new
        return trial

    def _reweighted(self, trial: Trial) -> Trial:
        """With less weight where much is left, as in the reverberation or at a poor sensor, if that is likelier."""
        rows = trial.rows
        if self.request.noise == "shared":
            return trial
        power = trial.residual.square()
        levels = rows.totals(power) / rows.totals(torch.ones_like(power)).clamp_min(1)
        options = [(levels + 0.01 * levels.mean())[rows.sensor]]
        if self.request.noise == "auto":
            options.append(_local_power(self.grid, rows, power, 4 * self.period) + 0.3 * power.median())
        best, count = trial, len(power)
        for variance, cost in zip(options, (2 * len(levels), count / (4 * self.period)), strict=False):
            new = trial.at(trial.room, replace(rows, weights=variance.median() / variance))
            if self.request.noise == "per_sensor" or new.score - cost > best.score:
                best = new
        return best

    def outside(self, room: Room) -> bool:
        centers = room.vector()[room.centers].view(-1, 3)
        return bool((heights(room.walls, centers) < -SLACK * self.size).any())


def _local_power(grid: TraceGrid, rows: Rows, power: Tensor, width: float) -> Tensor:
    """The mean of `power` about each row, along its trace."""
    columns = ((rows.times - grid.start) / grid.step).round().long()
    columns = columns - columns.min()
    table = power.new_zeros(2, len(rows.positions), int(columns.max()) + 1)
    table[0].index_put_((rows.sensor, columns), power, accumulate=True)
    table[1].index_put_((rows.sensor, columns), torch.ones_like(power), accumulate=True)
    sums, counts = smoothed(table, width)[:, rows.sensor, columns]
    return (sums / counts).clamp_min(0)
