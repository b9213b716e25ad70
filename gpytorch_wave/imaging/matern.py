"""A Matérn prior on the nodes of a lattice, and its sizes from the spectrum of the traces."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.fft import next_fast_len
from scipy.optimize import minimize
from torch import Tensor

from .._storable import storable
from ..kernels.profiles.base_values import evaluate_base
from ..scene.priors import BROAD_SMOOTHNESS, two_scales
from .lattice import Lattice
from .rows import Rows
from .spectrum import periodogram
from .system import System

_SMOOTHNESSES = (0.5, 1.5, 2.5)
_LENGTHS = 12  # that are tried, from a spacing to a quarter of the lattice
_ALIASES = 2  # on each side
_PROBES = 4  # white images, whose traces show what the sensors pass
_BANDS = 48  # even in the root of the frequency
_LOWEST = 3  # cycles in the recording, below which a frequency gains little more weight


@storable("matern")
@dataclass(frozen=True)
class Matern:
    """A prior of the nodes' values.

    Attributes:
        deviation: That of a node's value.
        broad: The share of the variance that a second, broad part has, and its lengthscale. It holds the level of a
            body beside its texture.
    """

    smoothness: float
    lengthscale: float
    deviation: float
    broad: tuple[float, float] | None = None

    def at(self, distances: Tensor) -> Tensor:
        """The correlation at these distances."""
        offsets = torch.nn.functional.pad(distances.reshape(-1, 1), (0, 2))
        kernel = two_scales(self.smoothness, self.lengthscale, self.broad, distances.device)
        return evaluate_base(kernel, offsets.new_zeros(1, 3), offsets).view_as(distances)


class Torus:
    """The lattice as a corner of a periodic one of twice its size, on which a stationary prior is diagonal.

    Weights are those of Hartley's waves cos + sin, with shape (k, *shape) (Dietrich and Newsam 1997).

    Attributes:
        shell: For each wave, its wavenumber in steps of the longest axis's lowest.
    """

    def __init__(self, lattice: Lattice) -> None:
        self.lattice = lattice
        self.shape = tuple(next_fast_len(2 * count - 2, real=True) for count in lattice.shape)
        self._axes = tuple(range(1, len(self.shape) + 1))
        like = lattice.region
        turns = [torch.fft.fftfreq(count, dtype=like.dtype, device=like.device) for count in self.shape]
        self._lags = [(own * len(own)).round().abs().long() for own in turns]
        self.shell = (_summed([own.square() for own in turns]).sqrt() * max(self.shape)).round().long()

    def amplitudes(self, prior: Matern) -> Tensor:
        """Those of the waves, (*shape)."""
        squares = _summed([own.square() for own in self._lags])
        distances = torch.arange(int(squares.max()) + 1, dtype=torch.float64, device=squares.device).sqrt()
        spectrum = torch.fft.fftn(prior.at(self.lattice.spacing * distances)[squares]).real
        return (prior.deviation * spectrum.clamp_min(0).sqrt()).float()

    def to_image(self, waves: Tensor) -> Tensor:
        """(k, *shape) to an image, (1, *lattice.shape, k). It is a corner of an orthogonal transform."""
        half = torch.fft.rfftn(waves, dim=self._axes, norm="ortho")[(slice(None), *map(slice, self.lattice.shape))]
        return (half.real - half.imag).movedim(0, -1)[None]

    def to_waves(self, images: Tensor) -> Tensor:
        """The transpose of `to_image`."""
        spectrum = torch.fft.fftn(images[0].movedim(-1, 0), self.shape, dim=self._axes, norm="ortho")
        return spectrum.real - spectrum.imag

    def by_shell(self, values: Tensor) -> Tensor:
        """For each wave, the mean of `values` (k, *shape) over the waves of about its wavenumber."""
        index = self.shell.flatten()
        sums = torch.stack([index.bincount(values.mean(0).flatten().double()), index.bincount().double()])
        sums = torch.nn.functional.avg_pool1d(sums[None], 5, 1, 2)[0]
        return (sums[0] / sums[1].clamp_min(1e-9)).float()[self.shell]


class Whittle:
    """The likelihood of the traces' mean spectrum (Whittle 1953).

    A trace's frequency ω holds only the image's wavenumber ω/c. So its power is the prior's spectrum there, times
    what a white image would give, plus the noise.
    """

    def __init__(self, system: System, random: torch.Generator) -> None:
        rows = system.view.rows
        self.lattice = system.view.lattice
        white = system.forward(rows.values.new_empty(1, *self.lattice.shape, _PROBES).normal_(generator=random))
        self.power = _periodogram(rows, rows.values)
        self.transfer = sum(_periodogram(rows, column) for column in white.T) / _PROBES
        steps = torch.arange(len(self.power), dtype=self.power.dtype, device=self.power.device)
        self.band = (_BANDS * (steps / len(steps)).sqrt()).long().unique(return_inverse=True)[1]
        travel = rows.grid.size * rows.grid.step * system.physics.speed
        self.turns = (steps * self.lattice.spacing / travel).clamp_max(0.5)

    def sizes(self, noise: Tensor | None) -> tuple[Matern, float]:
        """The likeliest prior, and the likeliest factor on the `noise`.

        Args:
            noise: Its power at even frequencies up to the Nyquist rate. None for white noise of any level.
        """
        steps = torch.arange(len(self.band), device=self.band.device)
        # Each octave counts alike, or the many high frequencies would decide the prior of the few strong ones.
        weights = self.band.bincount(1 / (_LOWEST + steps.double())).cpu().numpy()
        weights /= weights.sum()
        floor = None if noise is None else self._banded(noise[(2 * steps).clamp_max(len(noise) - 1)])
        power = self._banded(self.power)
        spacing = self.lattice.spacing
        longest = spacing * max(*self.lattice.shape, 4) / 4
        broad = self._heard(BROAD_SMOOTHNESS, longest)
        tried = []
        for smoothness in _SMOOTHNESSES:
            for length in np.geomspace(spacing, longest, _LENGTHS).tolist():
                shapes = np.stack([self._heard(smoothness, length), broad])
                misfit, (fine, wide, level) = _levels(power, shapes, floor, weights)
                prior = Matern(smoothness, length, math.sqrt(fine + wide), (wide / (fine + wide), longest))
                tried.append((misfit, prior, math.sqrt(level)))
        return min(tried, key=lambda one: one[0])[1:]

    def _heard(self, smoothness: float, lengthscale: float) -> np.ndarray:
        """The traces' power in each band under a prior of unit variance."""
        return self._banded(self.transfer * _spectrum(Matern(smoothness, lengthscale, 1), self.lattice, self.turns))

    def _banded(self, values: Tensor) -> np.ndarray:
        return (self.band.bincount(values) / self.band.bincount()).cpu().numpy()


def _periodogram(rows: Rows, values: Tensor) -> Tensor:
    """That of the traces, as if they had no gaps."""
    table = rows.filled(values)
    return periodogram(table) / min(len(rows) / table.numel(), 1)


def _spectrum(prior: Matern, lattice: Lattice, turns: Tensor) -> Tensor:
    """The prior's along an axis, at so many cycles a spacing, with the aliases that the lattice folds onto it."""
    count = len(lattice.shape)
    nu = prior.smoothness
    corner = 2 * nu * (lattice.spacing / prior.lengthscale) ** 2
    aliases = torch.arange(-_ALIASES, _ALIASES + 1, dtype=turns.dtype, device=turns.device)
    across = _summed([aliases.square()] * (count - 1) or [turns.new_zeros(1)]).flatten()
    squares = (2 * math.pi) ** 2 * ((turns[:, None] + aliases).square()[..., None] + across)
    size = (4 * math.pi) ** (count / 2) * math.gamma(nu + count / 2) / math.gamma(nu) * corner**nu
    return size * (corner + squares).pow(-nu - count / 2).sum((1, 2))


def _levels(
    power: np.ndarray, shapes: np.ndarray, floor: np.ndarray | None, weights: np.ndarray
) -> tuple[float, list[float]]:
    """Whittle's least misfit of `power` to the two `shapes` plus the `floor` or a constant, and their factors."""
    sizes = np.append(shapes @ weights, 1)
    parts = np.vstack([shapes, np.ones_like(power) if floor is None else floor]) / sizes[:, None]

    def misfit(logs: np.ndarray) -> tuple[float, np.ndarray]:
        terms = np.exp(logs)[:, None] * parts
        total = terms.sum(0)
        return weights @ (np.log(total) + power / total), terms @ (weights * (total - power) / total**2)

    start = np.log(np.array([power @ weights, power[:3].mean() / parts[1, :3].mean(), np.median(power)]) + 1e-12)
    bounds = [(-30, 15), (-30, 15), (-30, 15) if floor is None else (0, 0)]
    best = minimize(misfit, start, jac=True, method="L-BFGS-B", bounds=bounds)
    return float(best.fun), (np.exp(best.x) / sizes).tolist()


def _summed(lines: list[Tensor]) -> Tensor:
    """The sum of one entry from each, on their grid."""
    total = lines[0]
    for line in lines[1:]:
        total = total[..., None] + line
    return total
