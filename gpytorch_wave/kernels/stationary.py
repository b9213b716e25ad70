"""Waves from stationary, isotropic initial conditions, in closed form.

Both kernels are averages of g′, where g(s) = s·k(|s|). The average over a wide interval is a difference of
antiderivatives. Over a narrow one that difference cancels, and the two-point Gauss rule takes its place.
"""

import math
from functools import partial
from typing import Any, ClassVar

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._checks import ArrayLike, as_dimensions
from ..operators.chunking import chunk_rows, slices, sum_chunks
from ._isotropic import isotropic_terms, moment, patched, require_differentiable
from ._turning_bands import line_correlation
from .base import WaveKernel
from .speed import WaveSpeed

_DIRECTIONS = 16  # in a plane, their number is a multiple of this
_GAUSS_NODE = 1 / math.sqrt(3)
# The half-widths at which the Gauss rule's error meets the rounding error of one difference, and of three.
_NARROW_POSITION = 2e-4
_NARROW_VELOCITY = 5e-3


class StationaryKernel(WaveKernel):
    """A wave kernel that depends on the two places through their distance alone."""

    _kind: ClassVar[str]
    _settings = {"dimensions": int}
    dimensions = 3  # for kernels that were pickled without it

    def __init__(
        self, base_kernel: Kernel, speed: ArrayLike | WaveSpeed = 1.0, *, dimensions: int = 3, **kwargs: Any
    ) -> None:
        super().__init__(base_kernel=base_kernel, speed=speed, **kwargs)
        self.dimensions = as_dimensions(dimensions)
        isotropic_terms(base_kernel)

    def _correlation(self, nu: float, h: Tensor, front1: Tensor, front2: Tensor) -> Tensor:
        """The average of g′, given the distance, ct and ct′ in units of the term's length."""
        raise NotImplementedError

    def _covariance(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        total = self._in_space(x1, x2, diag) if self.dimensions == 3 else self._in_a_plane(x1, x2, diag)
        total = total.expand(*torch.broadcast_shapes(total.shape[:-2], self.batch_shape), -1, -1)
        return total.squeeze(-1) if diag else total

    def _in_space(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        left, right = _pairs(x1, x2, diag)
        # The clamp gives the distance a zero gradient where two places coincide.
        dx, dy, dz = (left[..., k] - right[..., k] for k in range(3))
        h = (dx.square() + dy.square() + dz.square()).clamp_min(1e-200).sqrt()
        speed = self.speed.double()[..., None, None]
        parts = []
        for term in isotropic_terms(self.base_kernel):
            scale = term.length.reciprocal()[..., None, None]
            fronts = (x[..., 3] * (speed * scale) for x in (left, right))
            correlation = self._correlation(term.nu, *torch.broadcast_tensors(h * scale, *fronts))
            parts.append(term.variance[..., None, None] * correlation)
        total = sum(parts[1:], parts[0])
        return total * (left[..., 3] * right[..., 3]) if self._kind == "velocity" else total

    def _in_a_plane(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        """A mean over equally spaced directions of waves on a line, each of which solves the equation exactly."""
        speed = self.speed.double()[..., None, None]
        places = torch.cat([x.detach()[..., :2].reshape(-1, 2) for x in (x1, x2)])
        extent = (places.amax(0) - places.amin(0)).norm() if len(places) else 0.0
        parts = []
        for term in isotropic_terms(self.base_kernel):
            length = term.length[..., None, None]
            # The midpoint rule converges quickly once it has two directions for each turn of the shortest wave.
            count = _DIRECTIONS * (1 + math.ceil(4 * float(extent / length.detach().min()) / _DIRECTIONS))
            scales = torch.cat(torch.broadcast_tensors(1 / length, 1 / length, 0 * length, speed / length), dim=-1)
            lines = partial(_on_lines, self._kind, term.nu, count, diag)
            size = torch.broadcast_shapes(*(one.shape[:-2] for one in (x1, x2, scales))).numel() * x1.shape[-2]
            at_once = max(1, chunk_rows(1, x1.device) // max(1, 8 * size * (1 if diag else x2.shape[-2])))
            (mean,) = sum_chunks(lines, slices(count, at_once), [], [x1 * scales, x2 * scales])
            mean = mean * (length / speed).square() if self._kind == "velocity" else mean
            parts.append(term.variance[..., None, None] * mean)
        return sum(parts[1:], parts[0])


def _on_lines(kind: str, nu: float, count: int, diag: bool, some: slice, x1: Tensor, x2: Tensor) -> tuple[Tensor]:
    """The share of some of `count` directions, by d'Alembert's formula. Rows are x, y, z and ct in a term's length."""
    angles = (torch.arange(some.start, some.stop, dtype=x1.dtype, device=x1.device) + 0.5) * (math.pi / count)
    left, right = (x.unsqueeze(-1) for x in _pairs(x1, x2, diag))
    dx, dy = (left[..., k, :] - right[..., k, :] for k in range(2))
    along = dx * angles.cos() + dy * angles.sin()
    order = 0 if kind == "position" else -2
    first, second = left[..., 3, :], right[..., 3, :]
    added, subtracted = (
        line_correlation(along + shift, nu, order) + line_correlation(along - shift, nu, order)
        for shift in (first + second, first - second)
    )
    return ((added + subtracted if kind == "position" else added - subtracted).sum(-1) / (4 * count),)


def _pairs(x1: Tensor, x2: Tensor, diag: bool) -> tuple[Tensor, Tensor]:
    """Views that broadcast to (..., n1, n2, 4), or to (..., n, 1, 4) for paired rows."""
    return x1.unsqueeze(-2), x2.unsqueeze(-2 if diag else -3)


class StationaryPositionKernel(StationaryKernel):
    r"""The wave from a stationary initial position u0 with covariance k(h), at rest at t = 0.

    .. math::

        k(z, z') = \tfrac12 [D(c(t - t')) + D(c(t + t'))], \qquad
        D(a) = \frac{(h + a) k(|h + a|) + (h - a) k(|h - a|)}{2h}, \qquad h = |x - x'|

    Args:
        base_kernel: k. An isotropic `RBFKernel`, or `MaternKernel` with ν ≥ 3/2, or scalings and sums of them.
        speed: c, a number or a shared `WaveSpeed`.
        dimensions: 3, or 2 for the wave equation in x and y, which ignores z. That takes a quadrature for each entry,
            so for more than a few hundred rows use a `ModalKernel`.
        **kwargs: `speed_prior`, `speed_constraint`, `batch_shape` and `active_dims`.
    """

    _kind = "position"

    def __init__(
        self, base_kernel: Kernel, speed: ArrayLike | WaveSpeed = 1.0, *, dimensions: int = 3, **kwargs: Any
    ) -> None:
        super().__init__(base_kernel, speed, dimensions=dimensions, **kwargs)
        require_differentiable(base_kernel)

    def _correlation(self, nu: float, h: Tensor, front1: Tensor, front2: Tensor) -> Tensor:
        shifts = front1 - front2, front1 + front2
        wide = h.clamp_min(_NARROW_POSITION)
        difference = sum(moment(wide + a, nu, 0) + moment(wide - a, nu, 0) for a in shifts) / (4 * wide)

        def by_gauss(h: Tensor, *shifts: Tensor) -> Tensor:
            return torch.stack([moment(a + side * _GAUSS_NODE * h, nu, 1) for a in shifts for side in (1, -1)]).mean(0)

        return patched(difference, h < _NARROW_POSITION, by_gauss, h, *shifts)


class StationaryVelocityKernel(StationaryKernel):
    r"""The wave from a stationary initial velocity v0 (Henderson et al. 2023, Proposition 3.2).

    .. math::

        k(z, z') = \frac{E(c(t + t')) - E(c(t - t'))}{2c^2}, \qquad
        E(a) = \frac{P(h + a) + P(h - a)}{2h}, \qquad h = |x - x'|

    P is odd, with P″(s) = s·k(abs(s)) and P′(0) = 0.

    Args:
        base_kernel: k, the covariance of v0. An isotropic `RBFKernel` or `MaternKernel`, or scalings and
            sums of them.
        speed: c, a number or a shared `WaveSpeed`.
        dimensions: 3, or 2 for the wave equation in x and y, which ignores z. That takes a quadrature for each entry,
            so for more than a few hundred rows use a `ModalKernel`.
        **kwargs: `speed_prior`, `speed_constraint`, `batch_shape` and `active_dims`.
    """

    _kind = "velocity"

    def _correlation(self, nu: float, h: Tensor, front1: Tensor, front2: Tensor) -> Tensor:
        # The mean of g′(u1 + u2 + u3) over a box with these three half-widths, in which it is even and symmetric.
        larger, smaller = _by_size(front1, front2)
        p, rest = _by_size(h.clamp_min(1e-14), larger)
        q, r = _by_size(rest, smaller)
        limit = _NARROW_VELOCITY * p.detach().abs().clamp_max(1)
        narrow_q = q.abs() < limit
        narrow_r = r.abs() < limit

        outer = p + q
        inner = p - q
        far, near = (moment(end + r, nu, -2) - moment(end - r, nu, -2) for end in (outer, inner))
        mean = (far - near) / (4 * p * q * r).masked_fill(narrow_r, 1)

        def sheet(p: Tensor, q: Tensor, r: Tensor) -> Tensor:
            nodes = _GAUSS_NODE * r, -_GAUSS_NODE * r
            return sum(moment(p + q + u, nu, -1) - moment(p - q + u, nu, -1) for u in nodes) / (4 * p * q)

        def rod(p: Tensor, q: Tensor, r: Tensor) -> Tensor:
            return sum(moment(p + _GAUSS_NODE * (u + v), nu, 0) for u in (q, -q) for v in (r, -r)) / (4 * p)

        return patched(patched(mean, narrow_r & ~narrow_q, sheet, p, q, r), narrow_q, rod, p, q, r)


def _by_size(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """The one of larger magnitude first. Unlike `maximum`, this keeps second derivatives right at a tie."""
    ordered = a.abs() >= b.abs()
    return a.where(ordered, b), b.where(ordered, a)
