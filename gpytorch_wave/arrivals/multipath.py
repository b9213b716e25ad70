"""Steady sources between walls: each reaches a sensor by the paths of all its mirror images.

The walls' shifts and factors, and the signals, are improved in turn: Gauss–Newton steps on Whittle's likelihood, and
the joint estimate of `separation`. The sources stay where their direct sound has placed them.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ..operators.rooms.images import Images
from ..proposals.echoes.wall_scan import scanned_walls
from ..scene.media import Walls
from ..scene.traces import BLOCK, Traces, smoothed
from .emission import Emission
from .separation import separated

_ROUNDS = 4
_FINER = 8  # trial shifts of a wall for each sample that its echo moves
_SMOOTHING = 24  # bins over which the residual's spectrum is averaged
_DIFFERENCE = 1e-4  # of the prior's width: the step of the difference in an unknown


@dataclass(frozen=True)
class Echoes:
    """The sources' direct emissions and their places in a room.

    Attributes:
        traces: Without their hum.
        centers: (sources, 3).
    """

    traces: Traces
    centers: np.ndarray
    direct: list[Emission]

    def fit(self, walls: Walls, is_new: bool) -> tuple[Walls, np.ndarray, list[Emission]]:
        """The walls, the standard errors of their unknowns, and the emissions with all their paths.

        If `is_new`, each wall is first looked for in all the places that it may have.
        """
        longest = max(float(self._extra_paths(walls, center)[0].max()) for center in self.centers)
        emissions = [one.extended(math.ceil(1.05 * longest) + 1) for one in self.direct]
        walls = self._scanned(walls, emissions) if is_new else walls
        errors = walls.unknowns().deviations
        for _ in range(_ROUNDS):
            emissions = self._through(walls, emissions)
            emissions = separated(self.residual(emissions), emissions)
            walls, errors = self._stepped(walls, emissions)
        emissions = self._through(walls, emissions)
        return walls, errors, [_with_own_errors(one) for one in separated(self.residual(emissions), emissions)]

    def residual(self, emissions: list[Emission], length: int | None = None) -> Tensor:
        """What the emissions leave of the first `length` samples; by default, of all."""
        left = self.traces.values[:, :length].double().clone()
        for one in emissions:
            one.add_to(left, -1)
        return left

    def _extra_paths(self, walls: Walls, center: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each sensor and image, the samples by which it comes after the direct sound, and its gain over that's."""
        positions = self.traces.positions.cpu()
        table = walls.table(positions)
        images = Images.of(table, walls.order)
        delays, gains = walls.paths(images.places(torch.from_numpy(center), table[:, 3]), positions[:, None])
        gains = gains * images.factors(table[:, 4])
        return ((delays - delays[:, :1]) / self.traces.step).numpy(), (gains / gains[:, :1]).numpy()

    def _through(self, walls: Walls, emissions: list[Emission]) -> list[Emission]:
        """The emissions with the paths that these walls give them."""
        found = []
        for one, center in zip(emissions, self.centers, strict=True):
            later, gains = self._extra_paths(walls, center)
            found.append(replace(one, leads=one.leads[:, :1] - later, gains=one.gains[:, :1] * gains))
        return found

    def _heard(self, walls: Walls, emissions: list[Emission]) -> Tensor:
        """What the sensors hear of the emissions between these walls, in the first block of samples."""
        heads = [replace(one, mean=one.mean[: BLOCK + math.ceil(one.leads.max()) + 1]) for one in emissions]
        return self.traces.values[:, :BLOCK] - self.residual(self._through(walls, heads), BLOCK)

    def _scanned(self, walls: Walls, emissions: list[Emission]) -> Walls:
        first = replace(walls, order=1)
        direct = self._heard(first.with_unknowns(np.zeros(2 * len(walls.stated))), emissions)
        residual = (self.traces.values[:, :BLOCK] - direct).flatten()
        noise = residual.square().mean().sqrt()

        def echoes(index: int, shifts: Tensor) -> Tensor:
            alone = replace(first, stated=walls.stated[index : index + 1])
            heard = [self._heard(alone.with_unknowns(np.array([shift, 1])), emissions) for shift in shifts.tolist()]
            return (torch.stack(heard) - direct).flatten(1) / noise

        return scanned_walls(walls, residual / noise, echoes, walls.speed * self.traces.step / _FINER)

    def _stepped(self, walls: Walls, emissions: list[Emission]) -> tuple[Walls, np.ndarray]:
        """The walls after one step, and the standard errors of their unknowns."""
        values, means, deviations, low, high = walls.unknowns()
        is_free = low < high
        heard = self._heard(walls, emissions)
        moved = [walls.with_unknowns(values + step) for step in np.diag(_DIFFERENCE * deviations)[is_free]]
        slopes = torch.stack([self._heard(one, emissions) - heard for one in moved]) / _DIFFERENCE
        spectra = _whitened(torch.cat([(self.traces.values[:, :BLOCK] - heard)[None], slopes]))
        left = spectra[0]
        slopes = spectra[1:]
        # Each sensor has errors of its own, of its clock for one, so their scatter widens the errors (a sandwich).
        scores = torch.einsum("kqf,qf->kq", slopes, left).cpu().numpy()
        curvature = torch.einsum("kqf,lqf->kl", slopes, slopes).cpu().numpy() + np.eye(len(slopes))
        covariance = np.linalg.inv(curvature)
        step, errors = np.zeros((2, len(values)))
        step[is_free] = covariance @ (scores.sum(1) - ((values - means) / deviations)[is_free])
        errors[is_free] = np.sqrt(np.maximum(covariance.diagonal(), np.square(covariance @ scores).sum(1)))
        return walls.with_unknowns((values + step.clip(-1, 1) * deviations).clip(low, high)), errors * deviations


def _whitened(tables: Tensor) -> Tensor:
    """Tables (k, q, N) as real numbers (k, q, m) in which the first is white noise of unit variance."""
    size = next_fast_len(tables.shape[-1], real=True)
    spectra = torch.fft.rfft(tables, size)
    power = spectra[0].abs().square()
    power = smoothed(power, _SMOOTHING) / smoothed(torch.ones_like(power), _SMOOTHING)
    return torch.view_as_real(spectra * (2 / power.clamp_min(1e-12 * power.max())).sqrt()).flatten(2)


def _with_own_errors(emission: Emission) -> Emission:
    """With the error of the joint estimate. The direct estimate's, which took echoes for noise, stays at the ends."""
    variance = emission.stddev.square()
    variance = emission.spectra[1].sum() + (variance - variance.median()).clamp_min(0)
    return replace(emission, stddev=variance.minimum(emission.spectra[0].sum()).sqrt())
