"""The search between walls. A source's echoes fix it far more sharply than a scan can hit, so it is found by the
envelopes and then locked onto the waves through ever finer waveforms."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...data.sensor_data import SensorData
from ...models.posterior import WaveSamples
from ...refinement.calibration import with_gains, with_polarity
from ...refinement.polish import polish
from ...scene.background import Background
from ...scene.domain import Domain
from ...scene.media import Walls
from ...scene.media.walls import SLACK
from ...scene.recording import Recording
from ...scene.residuals import wave_energy
from ...scene.scene import DELAY, SPEED, Scene
from ...scene.sources.component import LENGTH, RADIUS, Component, component_type
from ...scene.sources.pulse import Pulse
from ...scene.sources.radial import Radial
from ...scene.traces import TraceGrid, spread_out
from ..scan import scan
from ..search import Search
from .envelopes import Envelopes, EnvelopeScan, Place, mean_period
from .horizon import early_span, within
from .wall_scan import scanned_walls

_CANDIDATES = 6
_FINALISTS = 3
_SENSORS = 12  # that a candidate is locked on
_IMAGES = 60  # likewise
_ENOUGH_SENSORS = 6  # for the direct waves alone to fix a place, with one to spare
_LOCKED = 0.06  # the share of the power that a source with the right echoes may leave
_SCANNED = 3  # places from the scan of direct waves


def envelope_places(
    grid: TraceGrid, values: Tensor, domain: Domain, delay: float | None, count: int, rng: np.random.Generator
) -> tuple[list[Place], float, float]:
    """About `count` places for the strongest source in `values`, best first.

    Also returns the sound's period and the error of the places' arrivals, both in samples.
    """
    walls = domain.medium
    assert isinstance(walls, Walls)
    table = grid.table(values)
    period = mean_period(table.cpu().numpy())
    chosen = spread_out(grid.positions, _SENSORS)
    envelopes = Envelopes.of(table[chosen].cpu().numpy(), period)
    speed = domain.speeds[0] if domain.speed_known else domain.size / domain.step / (np.ptp(envelopes.onsets) + 1)
    blur = max(period / 4, min(SLACK * walls.size / (2 * speed * domain.step), 2 * period))
    is_open = len(walls.stated) < 2 * walls.dimensions
    reach = 2 * walls.size + 10 * domain.size * is_open
    sensors = grid.positions[chosen].cpu().numpy()
    search = EnvelopeScan(sensors, envelopes, grid.start, walls.table(values), domain, delay)
    return search.candidates(reach, blur, count, rng), period, blur


class EchoSearch(Search):
    """A `Search` whose further sources come from the echoes. One route serves, since it weighs many places itself."""

    routes = 1

    def __init__(
        self, recording: Recording, empty: Scene, domain: Domain, rng: np.random.Generator, tick: Callable[[], object]
    ) -> None:
        super().__init__(recording, empty, domain, rng, tick)
        self._others: list[Scene] = []

    def extensions(self, base: Scene, kinds: list[str], free_medium: bool, needed: float | None = None) -> list[Scene]:
        residual = self.recording.residual(base)
        if needed is not None or (base.sources and len(kinds) > 1 and self._share_left(base, residual) < _LOCKED):
            return []
        self.tick()
        # Of several kinds, a pulse can stand for any. Which it is comes out once it is locked.
        kind = component_type(Pulse.kind if Pulse.kind in kinds else kinds[0])
        locked = _Locking(self.recording, residual, base, self.domain, kind, self.rng).finalists()
        if not base.sources and locked[0].delay != self.domain.delay:
            self.domain = replace(self.domain, delay=None)
        delay = base.delay if base.sources else self.domain.delay
        found = [_joined(base, one, kind, delay) for one in locked]
        if not self.domain.gains and any(one.sensors.gains is not None for one in locked):
            found = [with_polarity(self.recording, scene) for scene in found]
        found = [self._settled(scene, 4) for scene in found]
        found.sort(key=lambda scene: -scene.score)
        self._others = found[1:]
        return found

    def _follow_routes(self, kinds: tuple[str, ...], count: int) -> None:
        """The last source's other places, and each source's image across a flat array, end as routes too."""
        super()._follow_routes(kinds, count)
        best = max(self.finished, key=lambda scene: scene.score)
        others = [one for one in self._others if len(one.sources) == len(kinds)] + self._across_the_array(best)
        # A tenth of a nat for each row is far more than a last polish gains.
        near = [one for one in others if self._safe_score(one) > best.score - 0.1 * self.recording.count]
        self.finished += map(self._settled, near)

    def find_any(self, most: int, may_reverberate: bool) -> Scene:
        best = super().find_any(most, may_reverberate)
        self.finished += [self._settled(one) for one in self._across_the_array(best)]
        return best

    def _sorted(self, sources: tuple[Component, ...]) -> list[Component]:
        """As they were found: the strongest first."""
        return list(sources)

    def _relocated(self, scene: Scene, thorough: bool) -> Scene:
        return scene

    def _share_left(self, scene: Scene, residual: Tensor) -> float:
        values = self.recording.corrected(scene)[1]
        return wave_energy(residual) / float(values @ values)

    def _across_the_array(self, scene: Scene) -> list[Scene]:
        """The scene with each source on the other side of a flat array, which only some walls tell apart."""
        positions = self.recording.table.positions
        walls = scene.medium
        assert isinstance(walls, Walls)
        offsets = (positions - positions.mean(0))[:, : walls.dimensions]
        variances, axes = torch.linalg.eigh(offsets.T @ offsets)
        if variances[0] > 0.01 * variances[-1]:
            return []
        normal = torch.nn.functional.pad(axes[:, 0], (0, 3 - walls.dimensions))
        centers = positions.new_tensor(scene.centers)
        images = centers - 2 * ((centers - positions.mean(0)) @ normal)[:, None] * normal
        return [
            scene.with_source(index, center=tuple(image.tolist()))
            for index, (image, is_inside) in enumerate(zip(images, walls.holds(images), strict=True))
            if is_inside and self.domain.holds(image.cpu().numpy())
        ]


def _joined(base: Scene, locked: Scene, kind: type[Component], delay: float | None) -> Scene:
    """`base` with the locked source as this kind. A `delay` that is not None stays."""
    (source,) = locked.sources
    source = source.as_kind(kind.kind)
    delay = locked.delay if delay is None else delay
    source = replace(source, radius=source.radius + abs(locked.delay - delay) * locked.speed)
    if base.sources:
        return replace(base, sources=(*base.sources, source))
    medium = replace(locked.medium, dimensions=base.medium.dimensions)
    return replace(base, sources=(source,), medium=medium, delay=delay).with_background(noise=locked.noise)


class _Locking:
    """The fit of one source to a residual, on the early rows of a few sensors.

    The response stays out of it, since a pulse can hold that.
    """

    def __init__(
        self,
        recording: Recording,
        residual: Tensor,
        base: Scene,
        domain: Domain,
        kind: type[Component],
        rng: np.random.Generator,
    ) -> None:
        assert isinstance(base.medium, Walls)
        self.walls = base.medium
        self.rng = rng
        self.is_first = not base.sources
        self.kind = kind if base.sensors.response is None else Pulse
        speeds = domain.speeds if self.is_first else (base.speed, base.speed)
        delay = domain.delay if self.is_first else base.delay
        self.domain = replace(domain, speeds=speeds, delay=delay, medium=base.medium, response=None, pulse_width=None)

        data = recording.table
        if not (domain.gains or base.sensors.gains is None):
            residual = residual * base.sensors.gains[data.sensor_index]
        grid = TraceGrid.of(data)
        known = delay if self.kind.marks_start else None
        self.places, self.period, self.blur = envelope_places(grid, residual, self.domain, known, _CANDIDATES, rng)
        is_chosen = torch.isin(data.sensor_index, spread_out(data.positions, _SENSORS))
        few = Recording(SensorData(data.inputs[is_chosen], residual[is_chosen]), recording.device, is_ordered=True)
        span = early_span(base.medium, self.places[0], few.table.positions, self.period * domain.step, _IMAGES)
        self.recording = within(few, span)

    @property
    def is_scarce(self) -> bool:
        return len(self.recording.counts) < _ENOUGH_SENSORS

    def finalists(self) -> list[Scene]:
        """The best distinct scenes."""
        scenes = []
        for place in self._proposed_places():
            scenes.append(self._locked(place, self.blur))
            if not self.is_scarce and self._is_locked(scenes[-1]):
                break
        kept: list[Scene] = []
        for scene in sorted(scenes, key=lambda one: -one.score):
            quarter_wavelength = scene.speed * self.domain.step * self.period / 4
            if all(math.dist(scene.centers[0], one.centers[0]) > quarter_wavelength for one in kept):
                kept.append(scene)
        return kept[:_FINALISTS]

    def _proposed_places(self) -> Iterator[Place]:
        """Those that suit the envelopes, and then those that suit the direct waves.

        A pulse that is long for its room overlaps its echoes, which then do not show in the envelopes.
        """
        yield from self.places
        if not self.is_scarce:
            data = self.recording.table
            empty = self.domain.empty_scene()
            trials = scan(
                TraceGrid.of(data), data.values, empty, self.domain, [self.kind.kind], _SCANNED, self.rng, True
            )
            inside = [one for one in trials if self.walls.holds(data.inputs.new_tensor(one.centers)).all()]
            yield from (Place(one.centers[0], one.speed, one.delay) for one in inside)

    def _is_locked(self, scene: Scene) -> bool:
        """Whether next to nothing is left after the direct sound, but white noise."""
        data = self.recording.table
        residual = self.recording.residual(scene)
        arrivals = scene.delay + scene.medium.paths(data.inputs.new_tensor(scene.centers), data.inputs[:, :3]).delays
        is_late = data.inputs[:, 3] > arrivals + 2 * self.period * self.domain.step
        return abs(wave_energy(residual * is_late)) < _LOCKED * abs(wave_energy(data.values * is_late))

    def _locked(self, place: Place, blur: float) -> Scene:
        """From a place that suits the envelopes to one that suits the waves."""
        scene = self._first_scene(place)
        sample = scene.speed * self.domain.step
        knots = [max(2 * blur, self.period / 2)]
        while knots[-1] > self.period / 5:
            knots.append(knots[-1] / 2)
        (offset,) = scene.offsets()
        is_shaped = isinstance(scene.sources[0], Radial)
        held = [offset + RADIUS, offset + LENGTH] if is_shaped else []
        if not self.kind.marks_start:
            held.append(DELAY)
        walls = list(range(scene.offsets().stop, len(scene.vector())))
        for stage, knot in enumerate(knots):
            if is_shaped:
                radius = max(2 * self.period, 3 * knot) * sample
                cells = math.ceil(radius / (max(knot, 0.5) * sample))
                scene = scene.with_source(0, radius=radius, cells=cells, length=2 * knot * sample)
            if stage == 0 and self.is_first:
                # Few sensors' direct waves would let the source drift from where its echoes put it.
                place_too = [SPEED, offset, offset + 1, offset + 2] if self.is_scarce else []
                direct = polish(
                    self.recording, scene.with_medium(order=0), self.domain, 6, 1.0, held=held + walls + place_too
                )
                found = self._scanned_walls(direct, self.period * sample / 16)
                scene = replace(direct, medium=replace(found, order=self.walls.order))
            if self.domain.gains:
                scene = with_gains(self.recording, scene)
            elif not self.is_scarce:
                scene = with_polarity(self.recording, scene)
            scene = polish(self.recording, scene, self.domain, 8, 1.0, held=held if self.is_first else held + walls)
        return scene

    def _first_scene(self, place: Place) -> Scene:
        domain = self.domain
        wavelength = place.speed * domain.step * self.period
        radius = wavelength * self.kind.trial_width(2.0, 0.5)
        rms = float(self.recording.table.values.square().mean().sqrt())
        source = self.kind(tuple(place.center.tolist()), radius, wavelength / 4, 3 * rms * domain.size)
        is_as_given = domain.delay is not None and abs(place.delay - domain.delay) * place.speed < radius / 2
        delay = domain.delay if domain.delay is not None and is_as_given else float(place.delay)
        speed = domain.speeds[0] if domain.speed_known else float(place.speed)
        scene = replace(domain.empty_scene(), sources=(source,), background=Background(rms), delay=delay)
        return scene.with_medium(speed=speed)

    @torch.no_grad()
    def _scanned_walls(self, direct: Scene, spacing: float) -> Walls:
        walls = direct.medium
        assert isinstance(walls, Walls)
        x = self.recording.table.inputs
        wave = self.recording.mean(direct)

        def echoes(index: int, shifts: Tensor) -> Tensor:
            return _first_echoes(wave, walls.table(x)[index], shifts, x) / direct.noise

        return scanned_walls(walls, self.recording.residual(direct) / direct.noise, echoes, spacing)


def _first_echoes(direct: WaveSamples, wall: Tensor, shifts: Tensor, x: Tensor) -> Tensor:
    """The direct wave as a rigid wall would return it to the rows `x` from each of these shifts, (shifts, n)."""
    (waves,) = direct.maps
    geometry = waves.geometry[-1:]
    open_space = WaveSamples([replace(waves, basis=waves.basis.innermost, geometry=geometry)], direct.weights)
    heights = x[:, :3] @ wall[:3] - wall[3]
    mirrored = x - torch.nn.functional.pad(2 * heights[:, None] * wall[:3], (0, 1))
    speed, radius, delay = geometry[0, 3:]
    ahead = (mirrored[:, :3] - geometry[0, :3]).norm(dim=1) - speed * (x[:, 3] - delay)
    rows = (ahead.abs() < radius + 2 * shifts.abs().max()).nonzero()[:, 0]
    moved = mirrored[rows] + torch.nn.functional.pad(2 * shifts[:, None, None] * wall[:3], (0, 1))
    return x.new_zeros(len(shifts), len(x)).index_copy(1, rows, open_space(moved.flatten(0, 1)).view(len(shifts), -1))
