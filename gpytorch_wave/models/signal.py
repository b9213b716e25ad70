"""The posterior of sources that sound throughout, alone or beside others.

The weights of such a source are its emitted samples, far too many for a covariance matrix. Their errors are stationary
noise times a local level, so a product with their covariance C is two Fourier transforms. Further rows y = Φβ + ε are
taken in by conjugate gradients on ΦCΦᵀ + σ²I, and draws follow by Matheron's rule (Wilson et al. 2020).
"""

import operator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import torch
from gpytorch.kernels import Kernel, SpectralMixtureKernel
from linear_operator.operators import LinearOperator
from torch import Tensor
from torch.nn import functional

from .._storable import storable
from ..data.stream import Samples, load_rows
from ..kernels import SignalKernel, WaveSpeed
from ..kernels._parameters import log_positive
from ..operators.bases.moving import MovingBasis
from ..operators.bases.sampled import REACH, SampledBasis
from ..operators.chunking import slices
from ..operators.conjugate_gradients import conjugate_gradients
from ..operators.features import FeatureMap, Maps, combine, project
from ..operators.products import ProductOperator
from .posterior import Quantity, WavePosterior, WaveSamples, require_noise

_MIXTURES = 24
_DRAWS = 64  # for variances that have no closed form; a standard deviation is then right to 9%
_MOST_STEPS = 200  # of conjugate gradients
_TOLERANCE = 1e-4
_MOST_NUMBERS = 2**23  # in one block of columns of weights


def is_signal(waves: FeatureMap) -> bool:
    """Whether these are the waves of a sampled signal, through any medium and response."""
    return isinstance(waves.basis.innermost, SampledBasis)


@storable("further rows")
@dataclass(frozen=True)
class FurtherRows:
    """What `update` has added to a posterior.

    Attributes:
        maps: The features as these rows record them.
        inputs: (n, 4).
        innovations: The values less the mean that the posterior had before any update, (n, 1).
        deviations: The standard deviation of each row's noise, (n, 1).
        shift: How far they have moved the mean, (rank, 1).
    """

    maps: list[FeatureMap]
    inputs: Tensor
    innovations: Tensor
    deviations: Tensor
    shift: Tensor


@storable("signal posterior")
@dataclass(frozen=True)
class SignalPosterior(WavePosterior):
    """The last columns of `covariance_root` are two for each signal: its error's level times a cosine and a sine.

    Those give the right variance at any one place and time in open space, and no covariances. The columns before them
    are a true root, for the weights of the other sources.

    Attributes:
        spectra: For each signal, its variance and that of its error in equal bands, (signals, 2, bands).
        further: The rows of all updates, or None. `covariance_root` and `spectra` are from before them.
        lanes: The number of those pairs of columns, if signals that never sound together share one.
    """

    spectra: Tensor = field(kw_only=True)
    further: FurtherRows | None = field(default=None, kw_only=True)
    lanes: int | None = field(default=None, kw_only=True)

    def sample(self, count: int, seed: int = 0) -> WaveSamples:
        _, errors = self._errors(count, operator.index(seed))
        return WaveSamples(self.maps, self.mean + errors, self.delay)

    def samples(self, index: int) -> tuple[Tensor, float, float]:
        """The mean of what a source emitted, the time of its first sample, and the time step.

        There are no samples for a source that is not a signal.
        """
        one = self.maps[index]
        if not is_signal(one):
            return self.mean.new_zeros(0), self.delay, 1.0
        step, start = one.geometry[-1, 4:].tolist()
        return self._blocks(self.mean)[index][REACH:-REACH, 0] * one.root[0], start + REACH * step, step

    def span(self, index: int) -> tuple[float, float] | None:
        """The times of a signal's first and last samples; None for another kind of source."""
        samples, start, step = self.samples(index)
        return (start, start + step * (len(samples) - 1)) if len(samples) else None

    def signal_kernels(self, speed: WaveSpeed) -> list[Kernel]:
        """A `SignalKernel` for each signal, with its spectrum and its path."""
        kernels: list[Kernel] = []
        for waves, spectra in zip(filter(is_signal, self.maps), self.spectra, strict=True):
            geometry = waves.geometry[-1]
            basis = waves.basis.innermost
            path = basis.path(geometry) if isinstance(basis, MovingBasis) else None
            if path is not None:
                path = path[0] - self.delay, path[1]
            kernels.append(SignalKernel(_mixture(spectra[0], geometry[4]), geometry[:3], speed, path=path))
        return kernels

    @torch.no_grad()
    def update(self, data: Samples, noise: float, distributed: bool = False) -> Self:
        require_noise(noise)
        if distributed:
            raise ValueError("a posterior of signals is updated in one process: give each rank all the new rows")
        inputs, values = (one.double() for one in load_rows(data, slice(0, len(data)), self.mean.device))
        self._require_overlap(inputs)
        earlier = self.further or FurtherRows(self.maps, inputs[:0], self.mean[:0], self.mean[:0], 0 * self.mean)
        innovations = values[:, None] - combine(self.maps, inputs, self.mean - earlier.shift)
        rows = FurtherRows(
            self.maps,
            torch.cat([earlier.inputs, inputs]),
            torch.cat([earlier.innovations, innovations]),
            torch.cat([earlier.deviations, torch.full_like(innovations, noise)]),
            earlier.shift,
        )
        shift = self._response_to(rows, rows.innovations)
        return replace(self._moved(shift - earlier.shift, self.covariance_root), further=replace(rows, shift=shift))

    def _require_overlap(self, inputs: Tensor) -> None:
        for one in filter(is_signal, self.maps):
            center = one.geometry[-1, :3]
            speed, step, start = one.geometry[-1, 3:]
            places = (inputs[:, 3] - start - (inputs[:, :3] - center).norm(dim=1) / speed) / step
            is_cut_off = self.lanes is None and one.root.any()  # an event is silent outside its own samples
            if is_cut_off and (outside := int(((places < 0) | (places > one.rank - 1)).sum())):
                span = f"{float(start):.6g} to {float(start + step * (one.rank - 1)):.6g}"
                raise ValueError(
                    f"{outside} of the rows hear what a source emitted outside the span that the fit holds, {span}: "
                    "leave those out, or fit all the traces together"
                )

    def _blocks(self, weights: Tensor) -> tuple[Tensor, ...]:
        return weights.split([one.rank for one in self.maps])

    @property
    def _dense_root(self) -> Tensor:
        return self.covariance_root[:, : -2 * (self.lanes or len(self.spectra))]

    def _stationary(self, weights: Tensor, is_root: bool) -> Tensor:
        """The signals' part of C before any update, or of a square root of it, times `weights` (rank, k)."""
        levels = self._blocks(
            self.covariance_root[:, -2 * (self.lanes or len(self.spectra)) :].norm(dim=1, keepdim=True)
        )
        spectra = iter(self.spectra[:, 1])
        parts = []
        for one, level, block in zip(self.maps, levels, self._blocks(weights), strict=True):
            if not is_signal(one):
                parts.append(torch.zeros_like(block))
                continue
            spectrum = torch.fft.rfft(block if is_root else block * level, dim=0)
            power = functional.interpolate(next(spectra)[None, None], len(spectrum))[0].T
            power = power / power.mean().clamp_min(1e-300)
            parts.append(level * torch.fft.irfft(spectrum * (power.sqrt() if is_root else power), len(block), dim=0))
        return torch.cat(parts)

    def _earlier_covariance(self, weights: Tensor) -> Tensor:
        """C before any update, times `weights` (rank, k)."""
        return self._stationary(weights, is_root=False) + self._dense_root @ (self._dense_root.T @ weights)

    def _response_to(self, rows: FurtherRows, values: Tensor) -> Tensor:
        """CΦᵀ(ΦCΦᵀ + σ²I)⁻¹ `values` (n, k)."""

        def weights_of(columns: Tensor) -> Tensor:
            return self._earlier_covariance(project(rows.maps, rows.inputs, columns / rows.deviations))

        def product(systems: Tensor) -> Tensor:
            heard = combine(rows.maps, rows.inputs, weights_of(systems[..., 0].T)) / rows.deviations
            return systems + heard.T[..., None]

        right = (values / rows.deviations).T[..., None]
        solution = conjugate_gradients(product, right, lambda systems: systems, _MOST_STEPS, _TOLERANCE)
        return weights_of(solution[..., 0].T)

    @torch.no_grad()
    def _errors(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        """Draws of the weights' error, (rank, count), before the updates and after them."""
        generator = torch.Generator(self.mean.device).manual_seed(seed)

        def normal(rows: int) -> Tensor:
            return self.mean.new_empty(rows, count).normal_(generator=generator)

        errors = self._stationary(normal(len(self.mean)), is_root=True)
        errors += self._dense_root @ normal(self._dense_root.shape[1])
        if (rows := self.further) is None:
            return errors, errors
        simulated = combine(rows.maps, rows.inputs, errors) + rows.deviations * normal(len(rows.inputs))
        return errors, errors - self._response_to(rows, simulated)

    @cached_property
    @torch.inference_mode(False)
    def _fixed_errors(self) -> tuple[Tensor, Tensor]:
        return self._errors(_DRAWS, seed=0)

    def _variance(self, points: Tensor, quantity: Quantity) -> Tensor:
        def drawn(errors: Tensor) -> Tensor:
            return quantity(WaveSamples(self.maps, errors, self.delay), points).square().mean(0)

        # The cosine and the sine would interfere with their own echoes, which the errors do not.
        is_direct = all(one.basis is one.basis.innermost for one in self.maps if is_signal(one))
        if not is_direct:
            return drawn(self._fixed_errors[1])
        variance = super()._variance(points, quantity)
        if self.further is None:
            return variance
        before, after = map(drawn, self._fixed_errors)
        return variance * (after / before.clamp_min(1e-300)).clamp_max(1)

    def _moments(self, x: Tensor) -> tuple[Tensor, LinearOperator]:
        def product(columns: Tensor) -> Tensor:
            parts = []
            for part in slices(columns.shape[1], 1 + _MOST_NUMBERS // len(self.mean)):
                weights = self._earlier_covariance(project(self.maps, rows, columns[:, part]))
                if (further := self.further) is not None:
                    weights = weights - self._response_to(further, combine(further.maps, further.inputs, weights))
                parts.append(combine(self.maps, rows, weights))
            return torch.cat(parts, dim=1)

        rows = x.detach().to(self.mean)
        mean, stddev = replace(self, alternatives=[]).predict(x) if self.alternatives else self.predict(x)
        return mean, ProductOperator(stddev.square(), product=product)


def joined(parts: list[WavePosterior], order: list[int]) -> SignalPosterior:
    """The posterior of the sum of independent waves: those of any sources, and those of signals.

    Args:
        parts: The two posteriors, in that order.
        order: For each source of the result, its index among those of both.
    """
    others, signals = parts
    assert isinstance(signals, SignalPosterior)

    def arranged(maps: Maps, weights: Tensor) -> tuple[list[FeatureMap], Tensor]:
        blocks = weights.split([one.rank for one in maps])
        return [maps[index] for index in order], torch.cat([blocks[index] for index in order])

    def together(first: WaveSamples, second: WaveSamples) -> WaveSamples:
        maps, weights = arranged(first.maps + second.maps, torch.cat([first.weights, second.weights]))
        return WaveSamples(maps, weights, first.delay)

    means = [WaveSamples(part.maps, part.mean, others.delay) for part in parts]
    mean = together(*means)
    alternatives = [together(one, means[1]) for one in others.alternatives]
    alternatives += [together(means[0], one) for one in signals.alternatives]
    _, root = arranged(others.maps + signals.maps, torch.block_diag(others.covariance_root, signals.covariance_root))
    return SignalPosterior(
        mean.maps, mean.weights, root, others.delay, alternatives, spectra=signals.spectra, lanes=signals.lanes
    )


def _mixture(variances: Tensor, step: Tensor) -> Kernel:
    """A kernel in time whose spectrum has these variances in equal bands up to half the sample rate."""
    count = min(_MIXTURES, len(variances))
    constraints = {f"mixture_{name}_constraint": log_positive() for name in ("weights", "means", "scales")}
    kernel = SpectralMixtureKernel(count, **constraints).double()
    width = 0.5 / step / count
    weights = functional.adaptive_avg_pool1d(variances[None], count)[0] * (len(variances) / count)
    kernel.mixture_weights = weights + 1e-12 * weights.max() + 1e-100
    kernel.mixture_means = (torch.arange(count, device=step.device) + 0.5).view(-1, 1, 1).to(step) * width
    kernel.mixture_scales = (width / 2).expand(count, 1, 1)
    return kernel
