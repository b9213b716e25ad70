"""Through a recording of any length, a block at a time: the events of each, and the steady sources beneath them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from ..arrivals.deflation import Deflation, SteadySource
from ..arrivals.hum import find_sounds
from ..arrivals.location import raggedness
from ..arrivals.paths import SLOWNESS, Paths
from ..proposals.lines import first_lines
from ..refinement.judge import price_of_source
from ..scene.background.lines import Lines, without_lines
from ..scene.media import Refracting
from ..scene.sensors.clipping import clipped
from ..scene.traces import BLOCK, Traces, delayed, powers, spread_out
from .calibration import present_clocks
from .event import Event, Moving, Still, merged
from .fixes import Scanner
from .measure import Measurer
from .motion import with_motion
from .short_time import MOST_SENSORS, ShortTime, frame_size, is_compact
from .steady_part import is_direct_sound, is_steady, steady_part
from .tracks import Track, find_tracks, pruned, rivals_of

FEWEST_FRAMES = 7
"""In fewer, a sound has no past to rise above."""

_BLOCK = 512  # frames
_MOST_SAMPLES = 2**20  # in a block, unless its frames are very long
_FEWEST_IN_A_BLOCK = 64  # frames
_OVERLAP = 8  # frames on each side
_MOST_CLOSE_SENSORS = 16
_STEADY = 3.0  # times the background's level, below which a source may be a part of it
_FAINT = 0.002  # of the recording's power: a steady source below this, such as a distant fan, is background
_THROUGHOUT = 0.95  # of a block's frames
_FIRST_EVENTS = 4  # that give the first estimate of the clocks
_RECENT = 12  # events, from which it is renewed

Reader = Callable[[int, int], Traces]
"""Gives so many samples of the traces, from a first one on."""


class _Block(NamedTuple):
    """A stretch of the recording, with a margin on each side.

    Attributes:
        clean: The traces without offsets and hum, (q, N).
        is_clipped: At each sample, whether some trace is, (N,).
        offset: Its first sample in the recording.
        own: The samples that it answers for, counted from that one.
    """

    traces: Traces
    clean: Tensor
    is_clipped: Tensor
    offset: int
    own: tuple[int, int]


@dataclass
class Listener:
    """Finds the events of one recording.

    Attributes:
        paths: With one speed, and the whole recording's domain.
        length: The recording's samples.
        amplitudes: Whether the sensors' gains are nominally equal.
        has_crosstalk: Whether some block held what all channels share.
        unplaced: The times of sounds that stood out, and that no place explains.
    """

    read: Reader
    length: int
    paths: Paths
    amplitudes: bool
    rng: np.random.Generator
    tick: Callable[[str], object]
    has_crosstalk: bool = field(default=False, init=False)
    unplaced: list[float] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        sensors = self.paths.sensors * math.exp(self.paths.bounds[0, SLOWNESS])
        crossing = float(np.linalg.norm(np.ptp(sensors, axis=0)))
        if len(sensors) <= 256:
            crossing = float(cdist(sensors, sensors).max())
        self.size = frame_size(self.read(0, min(self.length, _MOST_SAMPLES // 4)).values, crossing)
        self.is_compact = is_compact(crossing, self.size)
        self.paths = self.paths.compact() if self.is_compact else self.paths
        most = _MOST_CLOSE_SENSORS if self.is_compact else MOST_SENSORS
        self.chosen = spread_out(torch.from_numpy(sensors), most).sort().values.numpy()
        self.distances = cdist(sensors[self.chosen], sensors[self.chosen])

    @cached_property
    def lines(self) -> Lines:
        """The offsets and the lines at the start. They may be hum, or a source's tones."""
        return first_lines(self.read(0, min(self.length, BLOCK)))

    @property
    def frames(self) -> int:
        return 2 * self.length // self.size

    def blocks(self) -> list[tuple[int, int]]:
        """The samples that each answers for."""
        longest = max(min(_BLOCK * self.size // 2, _MOST_SAMPLES), _FEWEST_IN_A_BLOCK * self.size // 2)
        edges = np.linspace(0, self.length, math.ceil(self.length / longest) + 1).astype(int).tolist()
        return list(zip(edges, edges[1:], strict=False))

    def events(self, needs_passing: bool) -> list[Event]:
        """Those of all blocks, before they are joined. If it `needs_passing` ones, none unless some come and go."""
        scanner = Scanner(self.paths.select(self.chosen), self.is_compact, self.rng)
        events: list[Event] = []
        waiting = []
        clocks = np.zeros(len(self.paths.sensors))
        calibrated = 0
        for first, last in (blocks := self.blocks()):
            if len(blocks) > 1:
                self.tick(f"listening, {first / self.length:.0%} done, {len(events)} event(s)")
            else:
                self.tick("listening")
            # With the clocks put right, later events are found sooner and more surely.
            located = [one.found for one in events if isinstance(one, Still) and not one.is_steady]
            if len(located) >= calibrated + min(max(calibrated, _FIRST_EVENTS), _RECENT):
                calibrated = len(located)
                clocks = clocks if (present := present_clocks(located[-_RECENT:])) is None else present
            block = self._block(first, last, clocks)
            measurer = self._tracked(block, scanner)
            may_wait = needs_passing and not events
            passing = [] if may_wait and self._is_one_steady_sound(measurer) else self._passing(block, measurer)
            if passing or not may_wait:
                events += [one.later(block.offset, clocks) for one in self._with_steady(block, passing)]
            else:
                waiting.append((first, last))
        for first, last in waiting if events else ():
            block = self._block(first, last, clocks)
            events += [one.later(block.offset, clocks) for one in self._with_steady(block, [])]
        is_passing = any(one.strength and not (isinstance(one, Still) and one.is_steady) for one in events)
        # Correlations measure steady sources best, but at a compact array they cannot tell several from their echoes.
        is_crowd = self.is_compact and len(merged(events)) > 1
        return events if is_passing or is_crowd or not needs_passing else []

    def _block(self, first: int, last: int, clocks: np.ndarray) -> _Block:
        margin = _OVERLAP * self.size // 2
        offset = max(first - margin, 0)
        traces = self.read(offset, min(last + margin, self.length) - offset)
        is_clipped = clipped(traces.values).any(0)
        if clocks.any():
            offsets = traces.values.mean(1, keepdim=True)
            traces = replace(traces, values=offsets + delayed(traces.values - offsets, offsets.new_tensor(-clocks)))
        clean = without_lines(traces, self.lines.frequencies)
        return _Block(traces, clean, is_clipped, offset, (first - offset, last - offset))

    def _tracked(self, block: _Block, scanner: Scanner) -> Measurer:
        values = block.clean
        model = ShortTime(values[torch.as_tensor(self.chosen, device=values.device)], self.size, self.distances)
        price = price_of_source(self.length * len(self.chosen))
        tracks = find_tracks(model, scanner, price)
        if not isinstance(self.paths.domain.medium, Refracting):
            tracks = with_motion(model, scanner, tracks, price)
        tracks = pruned(tracks, price)
        return Measurer(
            values, block.is_clipped, self.paths, self.chosen, model, scanner, tracks, self.amplitudes, price
        )

    def _is_one_steady_sound(self, measurer: Measurer) -> bool:
        """Whether one source fills the block evenly. Correlations will find that, so it need not be measured twice."""
        if self.is_compact or len(measurer.tracks) != 1:
            return False
        (track,) = measurer.tracks
        is_throughout = (track.evidence > 0).mean() > _THROUGHOUT
        return bool(is_throughout) and self._may_be_steady(measurer, track)

    def _may_be_steady(self, measurer: Measurer, track: Track) -> bool:
        if track.path is not None:
            return False
        model = measurer.model
        if model.rise(track.lags, track.leads(rivals_of(track, measurer.tracks))) < _STEADY:
            return True
        # Close sensors share a diffuse field, above which a steady sound rises too.
        values = measurer.values[torch.as_tensor(self.chosen, device=measurer.values.device)]
        return self.is_compact and is_steady(values * values.new_tensor(model.signs)[:, None], self.size, track.lags[0])

    def _passing(self, block: _Block, measurer: Measurer) -> list[Event]:
        """The events that lead some frame. Those that lie wholly outside its own samples are the next block's."""
        traces, values, _, _, own = block
        model = measurer.model
        events: list[Event] = []
        for track in measurer.tracks:
            may_be_steady = self._may_be_steady(measurer, track)
            events += [
                replace(one, is_steady=may_be_steady) if isinstance(one, Still) else one
                for one in measurer.events(track)
            ]
        if self.is_compact:
            events += measurer.steady(_FAINT)
        for frames in measurer.unexplained(events):
            if not own[0] <= (start := model.hop * frames[0]) < own[1]:
                continue
            if (untracked := measurer.without_a_track(frames)) is None:
                self.unplaced.append(traces.start + traces.step * start)
            else:
                events.append(untracked)
        kept = []
        for event in events:
            if isinstance(event, Still) and not event.is_pulse and event.found.is_crosstalk:
                # Recorders that start or stop together leave such a mark too.
                self.has_crosstalk |= event.last > self.size and event.first < values.shape[1] - self.size
            elif event.last >= own[0] - self.size / 2 and event.first < own[1] + self.size / 2:
                kept.append(event)
        return kept

    def _with_steady(self, block: _Block, passing: list[Event]) -> list[Event]:
        """With the sources that remain where those are quiet. One that is found both ways is listed once."""
        traces = block.traces
        clean = block.clean
        if self.is_compact:  # it cannot steer past them, and has found its steady sources in the quiet bins
            return passing
        if any(isinstance(one, Moving) and one.last - one.first > traces.values.shape[1] / 2 for one in passing):
            return passing  # its own sound is what remains
        least = _FAINT * float(powers(clean).sum())
        quiet = steady_part(clean, self.size)

        def event_of(source: SteadySource) -> Still:
            found = source.found
            return Still(0, clean.shape[1] - 1, 0.0, found, source.influences, found.aligned, is_steady=True)

        def twins_of(source: SteadySource) -> list[int]:
            gaps = [
                np.std(one.arrivals - source.found.aligned) if isinstance(one, Still) else np.inf for one in passing
            ]
            return [index for index in np.argsort(gaps).tolist() if gaps[index] < raggedness(source.found.crossing)]

        def is_wanted(_: Deflation, source: SteadySource) -> bool:
            return bool(twins_of(source)) or is_direct_sound(traces.values, source.found)

        if len(self.lines.frequencies):
            with_lines = replace(traces, values=traces.values + (quiet - clean))
            sounds = find_sounds(with_lines, self.paths, self.amplitudes, None, self.rng, lambda _: None, is_wanted)
            deflation = sounds.deflation
        else:
            deflation = Deflation(quiet, self.paths, self.amplitudes, self.rng, faintest=least, is_wanted=is_wanted)
            deflation.find_broadband(None)
        self.has_crosstalk |= any(one.emission.power > least for one in deflation.crosstalk)
        events = [replace(one, is_steady=False) if isinstance(one, Still) else one for one in passing]
        for source in deflation.sources:
            found = source.found
            if source.emission.power < least or not found.is_valid or found.is_chance:
                continue
            if not (twins := twins_of(source)):
                events.append(event_of(source))
            elif isinstance(twin := passing[twins[0]], Still) and twin.is_steady:
                events[twins[0]] = replace(event_of(source), strength=twin.strength)
        return events


def speed_of_the_loudest(traces: Traces, paths: Paths, amplitudes: bool, rng: np.random.Generator) -> Paths | None:
    """The paths at the speed that a short stretch about the loudest sound shows; None if it shows none clearly."""
    loudest = int(torch.stack([row.abs().argmax() for row in traces.values]).median())
    for count in (2**10, 2**12, 2**14):
        excerpt = traces.span(max(loudest - count // 2, 0), count).values
        deflation = Deflation(excerpt - excerpt.mean(1, keepdim=True), paths, amplitudes, rng)
        deflation.find_broadband(1)
        if (
            deflation.sources
            and deflation.sources[0].found.is_valid
            and (fixed := deflation.paths_for(1)).slowness_error < 0.05
        ):
            return fixed
    return None
