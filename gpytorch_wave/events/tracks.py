"""Counting: the sources that lead some frame, where neither the others nor their reverberation do.

Each frame is the direct sound of one source at most. An echo is heard only together with its source or just after it,
and more weakly, so it leads no frame however long the recording is.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .fixes import Scanner
from .short_time import ShortTime
from .trajectory import Trajectory

_BATCH = 8  # frames that are searched at once
_RUN = 3  # frames, within which two of those belong to one sound
_BARREN = 2  # batches in a row without a new source, which end the search
_ACTIVE = 0.05  # the prior chance that a source leads a frame
_LINGERING = (1.0, 0.7, 0.5, 0.3)  # the shares of a source's evidence that its echoes may have, frame by frame
_OWN = 0.1  # of a source's evidence, that must lie in the frames that it leads. Echoes reach 0.02, and talkers 0.25.
_LEAD = 5.0  # nats
_MISPLACED = 1.3  # times the evidence of the best place, from which arrival times count as fitting none
_STEPS = 4


@dataclass(frozen=True)
class Track:
    """One source, on the frames of a model.

    Attributes:
        trial: Its place, as in `Paths`.
        lags: When the sensors hear it, in samples, (1, q); or, if it moves, in each frame, (T, q).
        evidence: As `ShortTime.evidence` gives it, (T,).
        path: How it moves, if it does.
    """

    trial: np.ndarray
    lags: np.ndarray
    evidence: np.ndarray
    path: Trajectory | None = None

    def lags_at(self, frames: np.ndarray) -> np.ndarray:
        return self.lags if len(self.lags) == 1 else self.lags[frames]

    def gains(self, rivals: np.ndarray) -> np.ndarray:
        """What it adds to the log likelihood of each frame, beside sources with this `baseline`."""
        return np.logaddexp(self.evidence + math.log(_ACTIVE) - rivals, math.log(1 - _ACTIVE))

    def leads(self, rivals: np.ndarray) -> np.ndarray:
        """The frames that are its own."""
        return np.flatnonzero(self.evidence > rivals + _LEAD)

    def is_real(self, rivals: np.ndarray, price: float) -> bool:
        return bool(self.gains(rivals).sum() > max(price, _OWN * self.evidence.clip(0).sum()))


def baseline(tracks: Iterable[Track], frames: int) -> np.ndarray:
    """The evidence that these sources and their reverberation account for in each frame."""
    best = np.max([np.zeros(frames), *(track.evidence for track in tracks)], axis=0)
    return np.max([share * np.pad(best, (lag, 0))[:frames] for lag, share in enumerate(_LINGERING)], axis=0)


def rivals_of(track: Track, tracks: Iterable[Track]) -> np.ndarray:
    return baseline((other for other in tracks if other is not track), len(track.evidence))


def find_tracks(model: ShortTime, scanner: Scanner, price: float) -> list[Track]:
    """Forward selection among the best places of the frames that rise most, and of all frames together."""
    tracks: list[Track] = []
    rivals = baseline(tracks, model.frames)
    is_tried = np.zeros(model.frames, bool)
    barren = 0
    while barren < _BARREN and not is_tried.all():
        frames = np.argsort(-model.onsets / (1 + rivals / price) * ~is_tried, kind="stable")[:_BATCH]
        is_tried[frames] = True
        barren += 1
        for seed in _seeds(model, scanner, frames, rivals, price):
            if not seed.is_real(rivals, price / 3):
                continue
            if (track := refined(model, scanner, seed, rivals)).is_real(rivals, price):
                tracks.append(track)
                rivals = baseline(tracks, model.frames)
                barren = 0
    return tracks


def pruned(tracks: list[Track], price: float) -> list[Track]:
    """Backward selection, from the weakest on: an echo may have been found before its source."""
    kept = sorted(tracks, key=lambda track: -track.evidence.clip(0).sum())
    for track in kept[::-1]:
        if not track.is_real(rivals_of(track, kept), price):
            kept = [other for other in kept if other is not track]
    return kept


def _seeds(model: ShortTime, scanner: Scanner, frames: np.ndarray, rivals: np.ndarray, price: float) -> list[Track]:
    """The most promising first."""
    # A chirp has a narrow band in any one frame, and a faint source shows only in all of them.
    unexplained = np.flatnonzero(rivals < _LEAD)
    runs = np.split(np.sort(frames), np.flatnonzero(np.diff(np.sort(frames)) > _RUN) + 1)
    pools = [unexplained[(unexplained >= run[0] - 1) & (unexplained <= run[-1] + _RUN)] for run in runs if len(run) > 1]
    pools = [pool for pool in (*pools, unexplained) if len(pool)]
    curves = scanner.correlations(model, frames, pools)
    trials, rough = scanner.steered(curves)
    lags = scanner.paths.times(trials)

    def own_evidence(lags: np.ndarray) -> np.ndarray:
        pooled = (
            model.evidence(one[None], pool).clip(0).sum() for one, pool in zip(lags[len(frames) :], pools, strict=True)
        )
        return np.append(model.evidence(lags[: len(frames)], frames), list(pooled))

    # Clocks that differ, or exchanged channels, leave arrival times that no place gives. Freeing them has a price.
    anywhere, nearby = scanner.aligned(curves), scanner.aligned(curves, rough)
    freed = np.stack([own_evidence(nearby), own_evidence(anywhere) - price])
    free = np.where(freed.argmax(0)[:, None], anywhere, nearby)
    needed = np.pad(rivals[frames], (0, len(pools))) + _LEAD
    own = own_evidence(lags)
    bar = np.maximum(_MISPLACED * own, needed) + price
    if len(misplaced := np.flatnonzero(freed.max(0) > bar)):
        others = trials.copy()
        for index in misplaced:
            others[index], free[index] = scanner.placed(free[index], rough[index])
        is_free = np.isin(np.arange(len(own)), misplaced) & (own_evidence(free) > bar)
        trials[is_free] = others[is_free]
        lags[is_free] = free[is_free]
        own[is_free] = np.inf
    seeds = [Track(trials[k], lags[k, None], model.evidence(lags[k, None])) for k in np.flatnonzero(own > needed)]
    return sorted(seeds, key=lambda seed: -seed.gains(rivals).sum())


def refined(model: ShortTime, scanner: Scanner, track: Track, rivals: np.ndarray) -> Track:
    """By Newton's steps in the place, on the frames that it leads. What the place leaves of the lags stays."""
    paths = scanner.paths
    for _ in range(_STEPS):
        frames = np.flatnonzero(track.evidence > rivals + _LEAD / 2)
        if not len(frames):
            break
        scores = model.scores(track.lags, frames)
        times, slopes = paths.linearized(track.trial, False)
        scales = paths.scales(track.trial)[:3]
        jacobian = slopes[:, :3] * scales
        normal = jacobian.T @ scores.curvature.sum(0) @ jacobian
        step = np.linalg.solve(normal + (1e-4 * np.trace(normal) + 10) * np.eye(3), scores.by_frame.sum(0) @ jacobian)
        trial = (track.trial + np.pad(scales * step.clip(-0.3, 0.3), (0, 3))).clip(*paths.bounds)
        lags = track.lags + paths.times(trial) - times
        moved = Track(trial, lags, model.evidence(lags))
        before, after = (one.gains(rivals).sum() for one in (track, moved))
        track = moved if after > before else track
        if after < 1.02 * before:
            break
    return track
