"""From a track to events: the arrival times of each stretch of it, by the finest measure that suits the sound."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..arrivals.deflation import Deflation
from ..arrivals.emission import AUDIBLE
from ..arrivals.impulse import find_onsets, measure_impulse
from ..arrivals.location import Location, locate, locate_near
from ..arrivals.paths import Paths
from ..arrivals.picks import Picks
from ..scene.traces import delayed, smoothed
from .event import Event, Moving, Still, is_one_sound
from .fixes import Scanner
from .short_time import ShortTime
from .steady_directions import follows, steady_directions
from .tracks import Track, rivals_of

_BRIEF = 4  # frames, in which one short arrival and its first echoes can lead
_SHORT = 32  # periods, for which what the traces share of a pulse may last
_FRESH = 0.3  # of a source's evidence, that must lie outside the tails of louder sounds
_UNUSUAL = 12.0  # median absolute deviations
_TAIL = 12  # frames
_KEPT = 0.5  # of the track's evidence, that the measured arrival times must have to be those of the same sound
_NEAR = 3.0  # array sizes
_CLOSE = 0.025  # of a hop: two or three periods of the highest frequency
_STEPS = 3
# What early echoes turn a direction by, in all bands alike: radians for each unit of the root of the share of the power
# that is not direct. It was set so that the 95% intervals cover in simulated rooms.
_BIAS = 0.12
_SIDEWAYS = 0.3  # of that. The floor and the ceiling echo first, and turn only the elevation.
_UNEVEN = 0.15  # of the lags that such a turn gives: the part that no plane wave has


@dataclass(frozen=True)
class Measurer:
    """Measures the tracks of one block. Its events' times count from the block's start.

    Attributes:
        values: The traces of all sensors, (q, N).
        is_clipped: At each sample, whether some trace is, (N,).
        paths: Those to all sensors.
        chosen: The sensors that the model and the scanner have.
        amplitudes: Whether the sensors' gains are nominally equal.
    """

    values: Tensor
    is_clipped: Tensor
    paths: Paths
    chosen: np.ndarray
    model: ShortTime
    scanner: Scanner
    tracks: list[Track]
    amplitudes: bool
    price: float

    def events(self, track: Track) -> list[Event]:
        rivals = rivals_of(track, self.tracks)
        gains = track.gains(rivals)
        if track.path is not None:
            return [self._moving(track, track.leads(rivals), float(gains.sum()))]
        # The flutter between two walls can lead many frames, but only while the sound as a whole dies away.
        fresh = gains * ~self.model.is_fading
        stretches = _stretches(track.leads(rivals))
        stretches = [own for own in stretches if fresh[own].sum() > max(self.price, _FRESH * gains[own].sum())]
        found = (self._still(track, frames, float(gains[frames].sum())) for frames in stretches)
        return [event for event in found if event is not None]

    def unexplained(self, events: list[Event]) -> list[np.ndarray]:
        """The runs of frames that rise far above all usual ones, and that are none of the `events` nor their tails."""
        onsets = self.model.onsets
        usual = np.median(onsets)
        is_loud = onsets > usual + max(usual, _UNUSUAL * np.median(np.abs(onsets - usual)))
        samples = self.model.hop * np.arange(len(onsets))
        for event in events:
            is_loud &= (samples < event.first - 2 * self.model.hop) | (samples > event.last + _TAIL * self.model.hop)
        frames = np.flatnonzero(is_loud[2:-2]) + 2
        runs = np.split(frames, np.flatnonzero(np.diff(frames) > _TAIL) + 1)
        return [run for run in runs if len(run) and not self.model.is_fading[run].all()]

    def without_a_track(self, frames: np.ndarray) -> Still | None:
        """The source of these frames by its correlations alone, which are keener for a sweep than single bins are."""
        if self.scanner.is_compact:
            return None
        deflation = Deflation(
            self.values[:, self._window(frames)].clone(), self.paths, self.amplitudes, self.scanner.rng
        )
        deflation.find_broadband(1)
        for source in deflation.sources:
            found = source.found
            # From afar, close pairs of sensors make reverberation pass for a source.
            is_near = np.linalg.norm(found.best.trial[:3]) < _NEAR
            if is_near and found.is_valid and found.is_checked and found.spare > 1 and not found.is_crosstalk:
                return self._spanned(found, source.influences, frames)
        return None

    def steady(self, faintest: float) -> list[Still]:
        """The sources of the quiet bins that are none of the tracks, their tails, or echoes. For a compact array.

        `faintest` is the least share of the power that a direct sound must have.
        """
        probes = self.scanner.probes
        lags = self.scanner.paths.times(probes)
        frames = np.arange(self.model.frames)
        found = steady_directions(self.model.steady, self.model.diffuse, self.model.waves(lags))
        events = []
        sounds: list[Tensor] = []
        for index, _ in found:
            model = self.model.of_the_background(sum(part for other, part in found if other != index))
            sounds.append(model.heard(lags[index, None]))
            if any(follows(sounds[-1], earlier, self.scanner.crossing) for earlier in sounds[:-1]):
                continue
            track = Track(probes[index], lags[index, None], model.evidence(lags[index, None]))
            known = max([0.0, *(model.evidence(one.lags).sum() for one in self.tracks)])
            if track.evidence.sum() < known / _KEPT + self.price or model.steady_share(track.lags) < faintest:
                continue
            if (event := replace(self, model=model, tracks=[track])._still(track, frames, 0.0)) is not None:
                events.append(replace(event, first=0, last=self.values.shape[1] - 1, is_steady=True))
        return events

    def _moving(self, track: Track, led: np.ndarray, strength: float) -> Moving:
        path = track.path
        assert path is not None
        hop = self.model.hop
        frames = path.frames[(path.frames >= led[0] - 1) & (path.frames <= led[-1] + 1)]
        lateness = np.zeros(len(self.values))
        lateness[self.chosen] = path.lateness
        span = max(hop * (led[0] - 0.5), 0), min(hop * (led[-1] + 0.5), self.values.shape[1] - 1)
        return Moving(
            *span, strength, self.paths, 1.0 * hop * frames, path.trials(frames), path.covariances(frames), lateness
        )

    def _still(self, track: Track, frames: np.ndarray, strength: float) -> Still | None:
        times = self.paths.times(track.trial)
        times[self.chosen] += track.lags[0] - self.scanner.paths.times(track.trial)
        is_whole = len(self.chosen) == len(times)
        measures = [self._as_pulse] if frames[-1] - frames[0] < _BRIEF else []
        measures.append(self._by_bins if self.scanner.is_compact and is_whole else self._by_correlation)
        for measure in measures:
            event = measure(track, frames, times)
            if event is None or not event.found.is_valid:
                continue
            kept = self.model.evidence(event.arrivals[None, self.chosen], frames).sum()
            if kept > _KEPT * track.evidence[frames].sum():
                return replace(event, strength=strength)
        return None

    def _window(self, frames: np.ndarray, before: float = 1.0, after: float = 1.0) -> slice:
        hop = self.model.hop
        return slice(
            max(round(hop * (frames[0] - before)), 0), min(round(hop * (frames[-1] + after)), self.values.shape[1])
        )

    def _as_pulse(self, track: Track, frames: np.ndarray, times: np.ndarray) -> Still | None:
        window = self._window(frames, before=1.5)
        onsets = find_onsets(self.values[:, window].double(), bool(self.is_clipped[window].any()))
        if not onsets.is_impulse or (impulse := measure_impulse(onsets)) is None:
            return None
        middle = float(impulse.picks.times[impulse.picks.heard].mean())
        picks = replace(impulse.picks, times=impulse.picks.times - middle)
        found = locate(self.paths, picks, self.amplitudes, self.scanner.rng, [track.trial])
        shared = self._shared_power(found, window)
        if (
            not picks.is_rough
            and shared.sum() ** 2 > _SHORT * max(picks.period, self.model.hop / 64) * shared.square().sum()
        ):
            return None
        start = window.start + middle + found.paths.times(found.best.trial).mean()
        return Still(start + impulse.onset, start + impulse.end, 0.0, found, None, found.aligned, is_pulse=True)

    def _by_correlation(self, track: Track, frames: np.ndarray, times: np.ndarray) -> Still | None:
        """On the frames of its span that no other source leads."""
        window = self._window(frames)
        others = np.max([0 * track.evidence, *(one.evidence for one in self.tracks if one is not track)], axis=0)
        is_free = others < np.maximum(track.evidence, self.price / 2)
        gate = np.interp(np.arange(window.start, window.stop) / self.model.hop, np.arange(len(others)), is_free)
        gated = self.values[:, window] * self.values.new_tensor(gate)
        deflation = Deflation(gated, self.paths, self.amplitudes, self.scanner.rng)
        source = deflation.near(times, track.trial, math.ceil(_CLOSE * self.model.hop))
        return None if source is None else self._spanned(source.found, source.influences, frames)

    def _by_bins(self, track: Track, frames: np.ndarray, times: np.ndarray) -> Still | None:
        """By the likelihood of the bins, which knows what close sensors share of the room and of steady sources."""
        model = self.model
        others = sum(model.odds(one.lags_at(frames), frames) for one in self.tracks if one is not track)
        for _ in range(_STEPS):
            scores = model.scores(times[None], frames, others)
            covariance = np.linalg.pinv(scores.curvature.sum(0), rcond=1e-5, hermitian=True)
            times = times + (covariance @ scores.by_frame.sum(0)).clip(-scores.period / 8, scores.period / 8)
        influences = covariance @ (scores.by_band - scores.by_band.mean(0)).T
        errors = np.sqrt(np.maximum(covariance.diagonal(), np.square(influences).sum(1)) + 1e-12)
        sideways = np.cross(track.trial[:3], (0, 0, 1))
        turns = np.eye(3) - (1 - _SIDEWAYS) * np.outer(sideways, sideways) / (sideways @ sideways + 1e-300)
        tilts = self.scanner.crossing * (self.paths.sensors - self.paths.sensors.mean(0)) @ turns
        turn = _BIAS * math.sqrt(max(1 - scores.directness, 0))
        errors = np.hypot(errors, _UNEVEN * turn * self.scanner.crossing)
        picks = Picks(times[:, None], 0 * times[:, None], model.signs[:, None], errors, errors + np.inf, scores.period)
        found = locate_near(self.paths, picks, False, [track.trial])
        if found.timing_error and found.spare > 1:  # channels may be exchanged
            found = locate(self.paths, picks, False, self.scanner.rng, [track.trial])
        return self._spanned(replace(found, shared_errors=turn * tilts), influences, frames)

    def _shared_power(self, found: Location, window: slice) -> Tensor:
        """What the aligned traces have in common, at each sample."""
        own = self.values[:, window].double()
        own = delayed(own / own.std(1, keepdim=True).clamp_min(1e-300), own.new_tensor(-found.aligned))
        own = own * own.new_tensor(found.signs)[:, None]
        return smoothed(own.sum(0).square() - own.square().sum(0), max(2 * found.picks.period, self.model.hop / 32))

    def _spanned(self, found: Location, influences: np.ndarray | None, frames: np.ndarray) -> Still:
        """It starts and stops where what the aligned traces have in common does, near its first and last frames."""
        ends = []
        for edge, side in ((frames[:_BRIEF], 0), (frames[-_BRIEF:], -1)):
            window = self._window(edge, 1.5, 1.5)
            power = self._shared_power(found, window)
            level = torch.maximum(AUDIBLE * power.max(), -2 * power.min()).minimum(power.max() / 2)
            ends.append(window.start + float((power >= level.minimum(power.max())).nonzero()[side]))
        return Still(ends[0], max(ends), 0.0, found, influences, found.aligned)


def _stretches(frames: np.ndarray) -> list[np.ndarray]:
    """The frames, split at the pauses that part one event from the next."""
    runs = [run for run in np.split(frames, np.flatnonzero(np.diff(frames) > 1) + 1) if len(run)]
    index = 0
    while index < len(runs) - 1:
        if is_one_sound(*((run[0], run[-1] + 1) for run in runs[index : index + 2])):
            runs[index : index + 2] = [np.concatenate(runs[index : index + 2])]
            index = max(index - 1, 0)
        else:
            index += 1
    return runs
