"""Where a source between walls may be: places that agree with the first arrivals, ranked by their echoes.

Only the traces' envelopes are used, so that nothing depends on the waveform or on the walls' factors. A trial is a
row of a place, the log of the slowness in samples a length, and the mean of the direct arrivals in samples.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from ...operators.rooms.images import Images
from ...scene.domain import Domain

_TRIALS = 3000
_FEWEST_TRIALS = 200
_SHARES = (2.0, 1.0, 0.5)  # in the score, of the direct wave and of first and second reflections
_ONSET = 0.25  # of a trace's peak


class Place(NamedTuple):
    """Where a source is, how fast its wave travels, and when it starts."""

    center: np.ndarray
    speed: float
    delay: float


def mean_period(traces: np.ndarray) -> float:
    """The period, in samples, of the rms frequency of what stands above white noise."""
    count = traces.shape[1]
    line = traces[:, :1] + (traces[:, -1:] - traces[:, :1]) * np.linspace(0, 1, count)
    power = np.square(np.abs(np.fft.rfft(traces - line, norm="ortho"))).mean(0)
    width = max(count / 100, 40 / len(traces), 1)
    # An impulse fills the spectrum, and a long sound the time, so the noise is looked for in both.
    quiet = np.quantile(gaussian_filter1d(np.square(np.diff(traces)), 8), 0.1) / 2
    floor = min(np.median(power[len(power) // 2 :]), 1.6 * quiet)
    smooth = gaussian_filter1d(power, width)
    excess = (power - floor) * (smooth > 1.6 * floor)
    rate = excess @ np.square(np.fft.rfftfreq(count)) / (excess.sum() + 1e-300)
    return float(np.clip(max(rate, 1e-12) ** -0.5, 3, max(count / 3, 3))) if excess.any() else 4.0


@dataclass(frozen=True)
class Envelopes:
    """Those of the traces (q, N), over their peaks, and the sample of each one's first peak."""

    values: np.ndarray
    onsets: np.ndarray

    @classmethod
    def of(cls, traces: np.ndarray, period: float) -> "Envelopes":
        from scipy.signal import hilbert  # which is slow to import

        traces = traces - gaussian_filter1d(traces, 2 * period, mode="nearest")
        values = np.abs(hilbert(traces, 2 * traces.shape[1]))[:, : traces.shape[1]]
        values = gaussian_filter1d(values, period / 8)
        values = values / (values.max(1, keepdims=True) + 1e-300)
        is_loud = values > np.clip(5 * np.quantile(values, 0.2, axis=1, keepdims=True), _ONSET, 0.8)
        is_falling = np.diff(values, append=0) < 0
        return cls(values, (is_loud & is_falling).argmax(1))

    def contrast(self, width: float) -> np.ndarray:
        """Zero on average, and positive about an arrival. There is a zero at each end."""
        level = np.log1p(gaussian_filter1d(np.square(self.values / 0.1), width / 2))
        level = level - gaussian_filter1d(level, 6 * width, mode="constant")
        return np.pad(level / (level.std() + 1e-300), ((0, 0), (1, 2)))


class EnvelopeScan:
    """`sensors` (q, 3) heard the `envelopes`, whose first sample is at time `start`. `delay` is None if unknown."""

    def __init__(
        self,
        sensors: np.ndarray,
        envelopes: Envelopes,
        start: float,
        walls: Tensor,
        domain: Domain,
        delay: float | None,
    ) -> None:
        self.sensors = sensors
        self.envelopes = envelopes
        self.start = start
        self.domain = domain
        self.delay = None if delay is None else (delay - start) / domain.step
        self.walls = walls.cpu().numpy()
        images = Images.of(walls.cpu(), 2)
        self.turns = images.turns.numpy()
        self.shifts = (images.shifts @ walls[:, 3].cpu()).numpy()
        self.shares = np.array(_SHARES)[images.counts.sum(1).long().numpy()]
        self.shares = self.shares * np.sqrt(np.abs(images.factors(torch.from_numpy(self.walls[:, 4])).numpy()))
        self.slowness = -np.log(np.array(domain.speeds[::-1]) * domain.step)

    def candidates(self, reach: float, width: float, count: int, rng: np.random.Generator) -> list[Place]:
        """About `count` distinct places, best first, that are right to about `width` samples."""
        trials = self._first_trials(reach, rng)
        agreement = -self._misses(self._arrivals(trials, 1)[0][:, 0], width / 2)
        plain = trials[[agreement.argmax()]]  # for echoes too dense, or too faint, to show in the envelopes
        for blur in width * np.array([8, 4, 2, 1]):
            contrast = self.envelopes.contrast(blur)
            scores = self._scores(trials, contrast, blur)
            kept = self._distinct(trials, scores, blur / 4, max(len(trials) // 3, _FEWEST_TRIALS))
            trials = trials[kept]
            scores = scores[kept]
            for turn in range(6 if blur > width else 16):
                moved = self._jittered(trials, blur, rng)
                moved = self._through_onsets(moved, 1) if turn % 2 else moved
                new = self._scores(moved, contrast, blur)
                trials[new > scores] = moved[new > scores]
                scores = np.maximum(new, scores)
        kept = self._distinct(trials, scores, 2 * width, count)
        best = trials[kept[scores[kept] >= scores.max() - 0.3 * abs(scores.max())]]
        if np.linalg.norm(best[:, :3] - plain[:, :3], axis=1).min() * np.exp(plain[0, 3]) > width:
            best = np.vstack([best, plain])
        starts = self._arrivals(best, 1)[1]
        step = self.domain.step
        pairs = zip(best, starts, strict=True)
        return [Place(one[:3], float(np.exp(-one[3]) / step), float(self.start + at * step)) for one, at in pairs]

    def _first_trials(self, reach: float, rng: np.random.Generator) -> np.ndarray:
        domain = self.domain
        count = 40 * _TRIALS
        if domain.region_given:
            places = rng.uniform(domain.region[0], domain.region[1], (count, 3))
        else:
            directions = rng.standard_normal((count, 3))
            ranges = reach * rng.random((count, 1)) ** 1.5 / np.linalg.norm(directions, axis=1, keepdims=True)
            places = domain.middle + directions * ranges
        places = self._inside(places[np.argsort(~(self._heights(places) >= 0).all(1), kind="stable")[:_TRIALS]])
        ranges = np.linalg.norm(places[:, None] - self.sensors, axis=2)
        slowness = np.log((self.envelopes.onsets.std() + 1e-9) / (ranges.std(1) + 1e-300))
        slowness = (slowness + 0.3 * rng.standard_normal(_TRIALS)).clip(*self.slowness)
        trials = np.column_stack([places, slowness, np.full(_TRIALS, self.envelopes.onsets.mean())])
        trials[_TRIALS // 4 :] = self._through_onsets(trials[_TRIALS // 4 :], 12)
        return trials

    def _heights(self, places: np.ndarray) -> np.ndarray:
        return places @ self.walls[:, :3].T - self.walls[:, 3]

    def _inside(self, places: np.ndarray) -> np.ndarray:
        places = places - np.minimum(self._heights(places), 0) @ self.walls[:, :3]
        return places.clip(*self.domain.region)

    def _arrivals(self, trials: np.ndarray, images: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """When each sensor hears each image, (trials, images, q), and when the source starts."""
        places = np.einsum("kij,tj->tki", self.turns[:images], trials[:, :3]) + self.shifts[:images]
        squares = sum(np.square(places[..., axis, None] - self.sensors[:, axis]) for axis in range(3))
        flights = np.sqrt(squares) * np.exp(trials[:, 3, None, None])
        starts = trials[:, 4] - flights[:, 0].mean(1) if self.delay is None else np.full(len(trials), self.delay)
        return starts[:, None, None] + flights, starts

    def _through_onsets(self, trials: np.ndarray, steps: int) -> np.ndarray:
        """The nearest trials that fit the first arrivals, by robust Gauss–Newton steps."""
        for _ in range(steps):
            gaps = self.envelopes.onsets - self._arrivals(trials, 1)[0][:, 0]
            offsets = trials[:, None, :3] - self.sensors
            slowness = np.exp(trials[:, 3, None, None])
            ranges = np.linalg.norm(offsets, axis=2, keepdims=True) + 1e-300
            slopes = slowness * np.concatenate([offsets / ranges, ranges], 2)
            slopes = slopes - slopes.mean(1, keepdims=True) * (self.delay is None)
            scales = np.ones((len(trials), 1, 5)) * [*(np.ptp(self.domain.region, axis=0) > 0), 0.3, 1e3]
            scales[..., :3] *= 0.3 * (ranges.mean(1, keepdims=True) + self.domain.size)
            scales[..., 3:] *= [not self.domain.speed_known, self.delay is None]
            slopes = np.concatenate([slopes, np.ones_like(ranges)], 2) * scales
            spread = 1 + 4 * np.median(np.square(gaps), axis=1, keepdims=True)
            weighted = (slopes / (spread + np.square(gaps))[..., None]).swapaxes(1, 2)
            steps_taken = np.linalg.solve(weighted @ slopes + 0.3 * np.eye(5), weighted @ gaps[..., None])[..., 0]
            trials = self._bounded(trials + steps_taken * scales[:, 0])
        return trials

    def _bounded(self, trials: np.ndarray) -> np.ndarray:
        return np.column_stack([self._inside(trials[:, :3]), trials[:, 3].clip(*self.slowness), trials[:, 4]])

    def _jittered(self, trials: np.ndarray, width: float, rng: np.random.Generator) -> np.ndarray:
        length = width * np.exp(-trials[:, 3])
        far = np.linalg.norm(trials[:, :3] - self.domain.middle, axis=1) + self.domain.size
        sizes = np.column_stack([length, length, length, length / far, np.full(len(trials), width / 2)])
        sizes = sizes * np.exp(rng.uniform(-1.5, 1, (len(trials), 1)))
        return self._bounded(trials + sizes * rng.standard_normal(trials.shape))

    def _scores(self, trials: np.ndarray, contrast: np.ndarray, width: float) -> np.ndarray:
        arrivals = self._arrivals(trials)[0]
        places = (arrivals + 1).clip(0, contrast.shape[1] - 2)
        index = places.astype(int)
        late = places - index
        index = index + contrast.shape[1] * np.arange(len(contrast))
        heard = contrast.take(index) * (1 - late) + contrast.take(index + 1) * late
        # Images that arrive together, as they do from a corner, must not count one peak many times.
        order = arrivals.argsort(1)
        gaps = np.minimum(np.diff(np.take_along_axis(arrivals, order, 1), axis=1) / (2 * width), 1)
        gaps = np.pad(gaps, ((0, 0), (1, 0), (0, 0)), constant_values=1)
        shares = self.shares[order] * gaps
        return (np.take_along_axis(heard, order, 1) * shares).sum((1, 2)) - 3 * self._misses(arrivals[:, 0], width)

    def _misses(self, direct: np.ndarray, width: float) -> np.ndarray:
        return np.log1p(np.square((direct - self.envelopes.onsets) / width)).sum(1)

    def _distinct(self, trials: np.ndarray, scores: np.ndarray, width: float, count: int) -> np.ndarray:
        """The best trials, one for each cell that sound crosses in `width` samples."""
        order = np.argsort(-scores, kind="stable")
        places = (trials[order, :3] - self.domain.middle) * np.exp(trials[order, 3:4]) / width
        first = np.sort(np.unique(np.floor(places), axis=0, return_index=True)[1])
        if count < _FEWEST_TRIALS:  # neighbouring cells too
            gaps = np.linalg.norm(places[first, None] - places[first], axis=2)
            first = first[~np.tril(gaps < 2, -1).any(1)]
        return order[first[:count]]
