"""The O(n) form of the stationary kernels."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ScaleKernel
from torch import Tensor

from .._checks import ArrayLike, as_box, as_float_tensor
from ..operators.bases.modal import ModalBasis, mode_numbers, wavenumbers_of
from ..operators.features import FeatureMap
from ..operators.remembered import on_host
from ..simulation.memory import require_memory
from ._isotropic import isotropic_terms
from ._spectra import bandwidth, correlation_range, spectral_density
from .base import FeatureKernel
from .stationary import StationaryKernel

WALLS = ("open", "rigid", "free")

TOLERANCE = 2e-3
# So many modes cost little. Up to them, the default goes on to a finer tolerance, which data of low noise need.
_CHEAP_MODES = 1024
_FINE_TOLERANCE = 1e-10
# The spectrum fades out from this share of the cutoff on, so that modes come and go without a jump in the likelihood.
_FADE = 0.8
_HALF_POWER = 0.87  # likewise, where the fade has taken half of the variance
# The grid for products has at most these steps: in radians at the cutoff, and in radii of the spectrum's main lobe.
_COARSEST_AT_THE_CUTOFF = 2.4
_COARSEST_AT_THE_MEDIAN = 0.46


class _Term(NamedTuple):
    """One RBF or Matérn term of an initial condition. The tensors broadcast to the batch shape."""

    kind: str
    nu: float
    length: Tensor
    variance: Tensor


class ModalKernel(FeatureKernel):
    r"""Stationary wave kernels as a sum of the modes :math:`e_k` of a box, each of which solves the equation exactly.

    .. math::

        w(x, t) = \sum_k e_k(x) \Big[ \sqrt{S_u(k)} \, \alpha_k \cos c|k|t
        + \sqrt{S_v(k)} \, \beta_k \frac{\sin c|k|t}{c|k|} \Big]

    S is a base kernel's spectrum, and α and β are standard normal (Solin and Särkkä 2020). For open space the box
    is padded until no echo returns within the duration. The number of modes follows the hyperparameters. Up to a few
    thousand, the likelihood and the posterior are exact; beyond, they come from products in float32.

    Args:
        kernel: A `StationaryPositionKernel` or `StationaryVelocityKernel`, or scalings and sums of them with one speed.
        box: (low corner, high corner), which holds all rows. In two dimensions, z is ignored and may be left out.
        duration: The greatest abs(t) of any row.
        walls: `"open"`, or the box's faces are `"rigid"` (no normal slope) or `"free"` (no wave on them).
        tolerance: The share of the variance that may be left out. By default it is 0.002, or less while that takes
            no more than about a thousand modes.
        **kwargs: `active_dims`; the default is that of `kernel`.

    Raises:
        ValueError: On evaluation, for a row outside the box or the duration, or more modes than fit in memory.
    """

    _settings = {"duration": float, "walls": WALLS, "tolerance": float}
    box: Tensor
    pinned_counts: Tensor

    def __init__(
        self,
        kernel: Kernel,
        box: ArrayLike,
        duration: float,
        walls: str = "open",
        *,
        tolerance: float | None = None,
        **kwargs: Any,
    ) -> None:
        parts = [part for part, _ in _parts(kernel, is_outermost=True)]
        if walls not in WALLS:
            raise ValueError(f"walls must be one of {', '.join(WALLS)}; got {walls!r}")
        if not 0 < duration < math.inf:
            raise ValueError(f"duration must be positive and finite; got {duration}")
        if tolerance is not None and not 1e-14 <= tolerance < 1:
            raise ValueError(f"tolerance must lie between 1e-14 and 1; got {tolerance}")
        if len({part.dimensions for part in parts}) > 1:
            raise ValueError("the kernels inside a ModalKernel must all have the same dimensions")
        for part in parts[1:]:
            if part.wave_speed._is_copy_of(parts[0].wave_speed):
                part.wave_speed = parts[0].wave_speed
        super().__init__(**{"active_dims": kernel.active_dims, **kwargs})
        self.wave_kernel = kernel
        self.duration = float(duration)
        self.walls = walls
        self.tolerance = tolerance
        device = parts[0].speed.device
        self.register_buffer("box", _as_modal_box(box, parts[0].dimensions, walls).to(device))
        self.register_buffer("pinned_counts", torch.zeros(3, dtype=torch.long, device=device))

    def feature_maps(self, *inputs: Tensor) -> list[FeatureMap]:
        by_speed: dict[torch.nn.Module, tuple[StationaryKernel, list[_Term]]] = {}
        for part, scale in _parts(self.wave_kernel, is_outermost=True):
            terms = by_speed.setdefault(part.wave_speed, (part, []))[1]
            terms += [_Term(part._kind, t.nu, t.length, t.variance * scale) for t in isotropic_terms(part.base_kernel)]
        return [self._map(part.speed.double(), part.dimensions, terms) for part, terms in by_speed.values()]

    def _pin_rank(self) -> None:
        if not self.pinned_counts.any():
            # Room for a prior that turns out rougher than it starts.
            self.pinned_counts.fill_(-1)
            counts = torch.tensor([one.basis.counts for one in self.feature_maps()]).amax(0)  # type: ignore[attr-defined]
            self.pinned_counts[: len(counts)] = counts

    def _map(self, speed: Tensor, dimensions: int, terms: list[_Term]) -> FeatureMap:
        low, high = self.box[:, :dimensions].double()
        sides = high - low
        if self.walls == "open":
            ranges = [term.length * correlation_range(term.nu, self.tolerance or TOLERANCE) for term in terms]
            sides = sides + (2 * speed * self.duration + _largest(ranges))[..., None]
        kinds = tuple(sorted({term.kind for term in terms}))
        cheap = _cutoff_for(_CHEAP_MODES / len(kinds), sides)
        needed = [self._cutoff(term, dimensions, self.tolerance or TOLERANCE) for term in terms]
        cutoffs = needed
        if self.tolerance is None:
            fine = [self._cutoff(term, dimensions, _FINE_TOLERANCE).minimum(cheap) for term in terms]
            cutoffs = list(map(torch.maximum, needed, fine))

        wanted, highest = self._semi_axes(sides, _largest(cutoffs), cheap)
        core = _largest([bandwidth(t.nu, dimensions, "position", 0.5) / t.length for t in terms])
        resolution = torch.maximum(highest / _COARSEST_AT_THE_CUTOFF, core.detach().max() / _COARSEST_AT_THE_MEDIAN)
        spans = torch.cat([high - low, (speed.detach().max() * self.duration)[None]])
        sizes = torch.cat([wanted, _half_wavelengths(sides, _largest(needed)), spans * resolution]).tolist()
        counts = self._counts(sizes[:dimensions], sizes[dimensions : 2 * dimensions], sides.device)
        cells = map(math.ceil, sizes[2 * dimensions :])
        corners = [corner[:dimensions] for corner in on_host(self.box)]
        is_sine = self.walls == "free"
        basis = ModalBasis(kinds, tuple(corners[0]), tuple(corners[1]), self.duration, counts, tuple(cells), is_sine)

        wavenumbers = wavenumbers_of(counts, is_sine, sides)
        # Each mode stands for 2 wave vectors along each axis on which it varies.
        shares = (1.0 + (mode_numbers(counts, is_sine, sides.device) > 0)).prod(0) / sides.prod(-1, keepdim=True)
        variances = {kind: wavenumbers.new_zeros(()) for kind in kinds}
        for term, cutoff in zip(terms, cutoffs, strict=True):
            length = term.length[..., None]
            density = length**dimensions * spectral_density(wavenumbers * length, term.nu, dimensions)
            faded = density * _fade(wavenumbers / cutoff[..., None]).square()
            variances[term.kind] = variances[term.kind] + term.variance[..., None] * faded * shares
        root = torch.cat(torch.broadcast_tensors(*variances.values()), dim=-1).clamp_min(1e-300).sqrt()
        columns = torch.broadcast_tensors(*sides.unbind(-1), speed, speed.new_zeros(()))
        return FeatureMap(basis, torch.stack(columns, dim=-1).unsqueeze(-2), root.unsqueeze(-1))

    @staticmethod
    def _cutoff(term: _Term, dimensions: int, tolerance: float) -> Tensor:
        return bandwidth(term.nu, dimensions, term.kind, tolerance) / _HALF_POWER / term.length

    @torch.no_grad()
    def _semi_axes(self, sides: Tensor, cutoff: Tensor, cheap: Tensor) -> tuple[Tensor, Tensor]:
        """Those of the modes' ellipsoid, and the highest wavenumber that they hold."""
        pinned = on_host(self.pinned_counts)[: sides.shape[-1]]
        if pinned[0] > 0:
            return sides.new_tensor(pinned), (math.pi * sides.new_tensor(pinned) / sides).max()
        # With the sines, the lowest mode must be among them.
        counts = _half_wavelengths(sides, cutoff.maximum(cheap) if pinned[0] < 0 else cutoff).ceil().clamp_min(2)
        return counts, (math.pi * (counts - 1) / sides).max().maximum(cutoff.max())

    @staticmethod
    def _counts(counts: list[float], needed: list[float], device: torch.device) -> tuple[int, ...]:
        """The semi-axes as whole numbers, if they can be had and serve the prior."""
        if not all(map(math.isfinite, counts + needed)):
            raise torch.linalg.LinAlgError("the kernel's speed or lengthscale is not finite")
        advice = "use a longer lengthscale, a smoother base kernel, a shorter duration or a larger tolerance"
        require_memory(400 * math.prod(counts), device, f"a kernel of {math.prod(counts) / 2:.3g} modes", advice)
        if any(count < _FADE * wanted for count, wanted in zip(counts, needed, strict=True)):
            warnings.warn(
                "This ModalKernel's modes were fixed for a variational model, and its prior has since become too "
                "rough or too fast for them: build the model anew from a shorter lengthscale.",
                stacklevel=2,
            )
        return tuple(map(int, counts))


def count_modes(nu: float, length: float, sides: Sequence[float], tolerance: float | None) -> float:
    """About how many modes a box with these sides needs for one initial position, by Weyl's law."""
    cutoff = bandwidth(nu, len(sides), "position", tolerance or TOLERANCE) / _HALF_POWER / length
    return math.pi / (2 * len(sides)) * math.prod(cutoff * side / math.pi for side in sides)


def _parts(kernel: Kernel, is_outermost: bool = False) -> Iterator[tuple[StationaryKernel, Tensor | float]]:
    """The stationary kernels that add up to `kernel`, each with its scale."""
    if not is_outermost and getattr(kernel, "active_dims", None) is not None:
        raise ValueError("give active_dims to the ModalKernel, not to the terms of the sum inside it")
    if isinstance(kernel, StationaryKernel):
        yield kernel, 1.0
    elif isinstance(kernel, ScaleKernel):
        for part, scale in _parts(kernel.base_kernel, is_outermost):
            yield part, scale * kernel.outputscale.double()
    elif isinstance(kernel, AdditiveKernel):
        for term in kernel.kernels:
            yield from _parts(term)
    else:
        raise TypeError(
            "ModalKernel wraps a StationaryPositionKernel, a StationaryVelocityKernel, or sums and scalings of them; "
            f"got a {type(kernel).__name__}"
        )


def _as_modal_box(value: ArrayLike, dimensions: int, walls: str) -> Tensor:
    if isinstance(value, list | tuple):
        value = [corner.tolist() if isinstance(corner, Tensor) else corner for corner in value]
    corners = as_float_tensor(value, "box").detach()
    is_plane = dimensions == 2 and corners.shape == (2, 2)
    box = as_box(torch.nn.functional.pad(corners, (0, 1)) if is_plane else corners, "box", allow_flat=True)
    if walls != "open" and (box[0] == box[1])[:dimensions].any():
        raise ValueError(f"a box with {walls} walls must not be flat; for waves in a plane, give dimensions=2")
    return box.clone()


def _half_wavelengths(sides: Tensor, wavenumber: Tensor) -> Tensor:
    """How many fit along each side, at most."""
    return (sides * wavenumber[..., None] / math.pi).reshape(-1, sides.shape[-1]).amax(0)


def _largest(values: list[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*values)).amax(0)


def _cutoff_for(count: float, sides: Tensor) -> Tensor:
    """The wavenumber below which a box has about so many modes, by Weyl's law."""
    dimensions = sides.shape[-1]
    return math.pi * (count * 2 * dimensions / math.pi / sides.prod(-1)) ** (1 / dimensions)


def _fade(shares: Tensor) -> Tensor:
    left = ((1 - shares) / (1 - _FADE)).clamp(0, 1)
    return left.square() * (3 - 2 * left)
