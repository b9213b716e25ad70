"""Proposals of where a frame's sound comes from: by its steered power, and by aligning the channels freely."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..arrivals.candidates import candidates
from ..arrivals.location import raggedness
from ..arrivals.paths import SLOWNESS, START, TYPICAL_RANGE, Paths
from ..arrivals.picks import Picks
from .short_time import ShortTime

_PROBES = 16_000
_FAR_PROBES = 1500
_KEPT = 32
_CHILDREN = 16
_WIDTH = 0.03  # array sizes: about how far the nearest probe is from any place near the array
_FINEST = 0.5  # samples between the lags at which the correlations are tabulated
_FEWEST_LAGS = 32  # across the array
_NEAR = 2.0  # array sizes


class Scanner:
    """Searches the places of some `paths`, whose speed is fixed. From a compact array it steers only to far ones.

    Args:
        is_compact: Whether the array spans only a few wavelengths.
    """

    def __init__(self, paths: Paths, is_compact: bool, rng: np.random.Generator) -> None:
        self.paths = paths
        self.is_compact = is_compact
        self.rng = rng
        self.crossing = math.exp(paths.bounds[0, SLOWNESS])
        self.pairs = np.triu_indices(len(paths.sensors), 1)
        self.step = min(_FINEST, self.crossing / _FEWEST_LAGS)
        self.probes = self._allowed(paths.random_trials(_FAR_PROBES if is_compact else _PROBES, None, rng))
        self.reach = math.ceil((1 + 2 * _WIDTH) * np.abs(self._lags(self.probes)).max() / self.step) + 1
        self.entries = self._entries(self.probes)

    def _allowed(self, trials: np.ndarray) -> np.ndarray:
        trials = trials.clip(*self.paths.bounds)
        if self.paths.is_compact:
            ranges = np.linalg.norm(trials[..., :3], axis=-1, keepdims=True)
            trials[..., :3] *= np.where(ranges < _NEAR, TYPICAL_RANGE / (ranges + 1e-9), 1)
        return trials

    def correlations(self, model: ShortTime, frames: np.ndarray, pools: list[np.ndarray]) -> Tensor:
        """Each pair's, less what it is without a source, (frames + pools, pairs, lags), on the host.

        The last are those of several frames together, which each of the `pools` lists.
        """
        first, second = self.pairs
        weights = model.prior / model.precision.diagonal(dim1=1, dim2=2).real.sum(1, keepdim=True)
        expected = model.precision[:, None, first, second] / len(model.signs)
        filtered = model.filtered[:, frames]
        each = (filtered[..., first] * filtered[..., second].conj() - expected) * weights[:, frames, None]
        sets = [each]
        for pool in pools:
            filtered = model.filtered[:, pool]
            together = ((filtered * weights[:, pool, None]).mT @ filtered.conj())[:, None, first, second]
            sets.append(together - expected * weights[:, pool].sum(1)[:, None, None])
        crossed = torch.cat(sets, 1).permute(1, 2, 0)
        if self.step < _FINEST:
            lags = self.step * torch.arange(-self.reach, self.reach + 1).to(model.omega)
            return (crossed @ torch.exp(1j * model.omega[:, None] * lags)).real.cpu()
        curves = torch.fft.irfft(functional.pad(crossed, (1, 0)), round(2 * model.hop / self.step))
        return torch.cat([curves[..., -self.reach :], curves[..., : self.reach + 1]], -1).cpu()

    def steered(self, curves: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The best trial for each set of correlations, (k, 6). Peaks are widened, and narrow as the probes close in.

        Also returns the best while they were still wide enough for errors of the clocks not to matter.
        """
        pyramid = [curves]
        while 2 ** len(pyramid) < 1.4 * _WIDTH * self.crossing / self.step + 1:
            shift = 2 ** (len(pyramid) - 1)
            padded = functional.pad(pyramid[-1], (shift, shift), value=-math.inf)
            pyramid.append(pyramid[-1].maximum(padded[..., : -2 * shift]).maximum(padded[..., 2 * shift :]))
        power = functional.embedding_bag(self.entries, pyramid[-1].flatten(1).T.contiguous(), mode="sum").T
        trials = self.probes[power.topk(_KEPT).indices.numpy()]
        width = _WIDTH
        leaders = []
        for pooled in [*pyramid[-2::-1], curves]:
            kept = max(trials.shape[1] * 3 // 4, 4)
            trials = self._neighbours(trials, width).reshape(len(curves), -1, 6)
            entries = self._entries(trials)
            power = pooled.flatten(1).gather(1, entries.flatten(1)).view(entries.shape).sum(-1)
            trials = np.take_along_axis(trials, power.topk(kept).indices.numpy()[..., None], 1)
            leaders.append(trials[:, 0])
            width /= 2
        return leaders[-1], leaders[0]

    def aligned(self, curves: Tensor, near: np.ndarray | None = None) -> np.ndarray:
        """The arrival times (k, q) that line the channels up best, whether or not a place gives them.

        Each channel is aligned with the clearest one, and then in turn with all the others. If trials (k, 6) are
        given, the times are `near` theirs.
        """
        if near is not None:
            lags = self.step * torch.arange(-self.reach, self.reach + 1, device="cpu")
            curves = curves * ((lags - self._lags(near)[..., None]).abs() < 2 * raggedness(self.crossing))
        count = len(self.paths.sensors)
        first, second = self.pairs
        table = np.zeros((len(curves), count, count, 3 * curves.shape[-1]), np.float32)
        middle = slice(curves.shape[-1], 2 * curves.shape[-1])
        table[:, first, second, middle] = curves.numpy()
        table[:, second, first, middle] = curves.numpy()[..., ::-1]
        sets = np.arange(len(curves))
        with_clearest = table[sets, :, table.max(-1).sum(1).argmax(1), middle]
        cells = (with_clearest.argmax(-1) - self.reach) * with_clearest.any(-1)
        windows = np.lib.stride_tricks.sliding_window_view(table, curves.shape[-1], axis=-1)
        for sensor in [*range(count)] * 2:
            own = windows[sets[:, None], sensor, np.arange(count), curves.shape[-1] - cells]
            cells[:, sensor] = own.sum(1).argmax(-1) - self.reach
        return self.step * (cells - cells.mean(1, keepdims=True))

    def placed(self, times: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The place that suits arrival times (q,), and those of them that faulty sensors could give a source there."""
        ones = np.ones_like(times)
        picks = Picks(times[:, None], 0 * times[:, None], ones[:, None], ones, ones, 4 * self.step)
        trial = candidates(self.paths, picks, self.rng, [start], 1)[0]
        exact = self.paths.times(trial)
        plausible = np.where(np.abs(times - exact) < raggedness(self.crossing), times, exact)
        return trial * (np.arange(6) <= SLOWNESS), plausible - trial[START]

    def _neighbours(self, trials: np.ndarray, width: float) -> np.ndarray:
        """Each trial (..., 6) and others whose lags differ by about `width` crossings, (..., children, 6)."""
        steps = self.rng.standard_normal((*trials.shape[:-1], _CHILDREN, 4)) * (1.5 * width)
        steps[..., 0, :] = 0
        moved = np.repeat(trials[..., None, :], _CHILDREN, axis=-2)
        ranges = np.linalg.norm(moved[..., :3], axis=-1, keepdims=True)
        moved[..., :3] += steps[..., :3] * self.paths.scales(trials)[..., None, :3]
        # From afar, lags are linear in the inverse of the range.
        moved[..., :3] *= np.exp((steps[..., 3:] * ranges).clip(-0.7, 0.7) * (ranges > 1))
        return self._allowed(moved)

    def _lags(self, trials: np.ndarray) -> Tensor:
        times = torch.from_numpy(self.paths.times(trials)).float()
        return times[..., self.pairs[0]] - times[..., self.pairs[1]]

    def _entries(self, trials: np.ndarray) -> Tensor:
        """Where each pair's lag is among a set's flattened correlations, (..., pairs)."""
        places = (self._lags(trials) / self.step).round().long().clamp(-self.reach, self.reach)
        return places + self.reach + (2 * self.reach + 1) * torch.arange(len(self.pairs[0]), device="cpu")
