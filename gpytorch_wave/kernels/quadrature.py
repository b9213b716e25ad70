"""Waves from any initial covariance, by Kirchhoff's formula on a Lebedev rule."""

import itertools
import math
import warnings
from functools import cache
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.integrate import lebedev_rule
from torch import Tensor

from .._checks import ArrayLike
from ..operators.chunking import chunk_rows, slices, sum_chunks
from ._binding import call_with
from ._isotropic import require_differentiable
from .base import WaveKernel
from .profiles.base_values import evaluate_base
from .speed import WaveSpeed

# The relative step in t of the position kernel's derivative. Autograd cannot replace it: GPyTorch's
# kernels have wrong second derivatives where two points coincide.
_STEP = 3e-4
# An RBF kernel on a sphere of radius ct has harmonics above 1e-3 up to about this degree per ct / lengthscale.
_DEGREES_PER_LENGTHSCALE = 3.5


@cache
def _sphere_rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Directions (m, 3), and weights that add up to one."""
    try:
        directions, weights = lebedev_rule(order)
    except NotImplementedError as error:
        raise ValueError(f"order must be that of a Lebedev rule. {error}") from None
    return directions.T, weights / (4 * math.pi)


class QuadratureKernel(WaveKernel):
    """The covariance of weighted sums of the initial condition over the sphere of radius ct about x."""

    _settings = {"order": int}

    def __init__(
        self, base_kernel: Kernel, speed: ArrayLike | WaveSpeed = 1.0, *, order: int = 23, **kwargs: Any
    ) -> None:
        super().__init__(base_kernel=base_kernel, speed=speed, **kwargs)
        _sphere_rule(order)
        self.order = order

    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """The points to read, as offsets from x in units of ct, and their weights."""
        return _sphere_rule(self.order)

    def _covariance(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        batch = torch.broadcast_shapes(self.batch_shape, x1.shape[:-2], x2.shape[:-2])
        speed = self.speed.double()[..., None, None]
        left, right = (
            torch.cat([x[..., :3].expand(*batch, -1, -1), (x[..., 3:] * speed).expand(*batch, -1, -1)], -1)
            for x in (x1, x2)
        )
        shape = left.shape[:-1] if diag else (*left.shape[:-1], right.shape[-2])
        if 0 in shape:
            return left.new_zeros(shape)
        self._check_resolution(left, right)
        offsets, weights = (x1.new_tensor(array) for array in self._nodes())
        blocks = _blocks(left.shape[-2], None if diag else right.shape[-2], len(weights), batch.numel(), x1.device)
        named = {name: parameter.double() for name, parameter in self.base_kernel.named_parameters()}

        def block_sum(which: slice, left: Tensor, right: Tensor, *parameters: Tensor) -> tuple[Tensor]:
            rows, columns, nodes = blocks[which.start]
            points = [
                x[..., None, :3] + x[..., None, 3:] * steps
                for x, steps in ((left[..., rows, :], offsets), (right[..., columns, :], offsets[nodes]))
            ]
            # Paired rows go in front of the batch dimensions, where the base kernel broadcasts over them.
            points = [one.movedim(-3, 0) if diag else one.flatten(-3, -2) for one in points]
            values = call_with(self.base_kernel, dict(zip(named, parameters, strict=True)), evaluate_base, *points)
            total = left.new_zeros(shape)
            if diag:
                total[..., rows] = (values @ weights[nodes] @ weights).movedim(0, -1)
            else:
                values = values.unflatten(-1, (columns.stop - columns.start, -1)) @ weights[nodes]
                total[..., rows, columns] = weights @ values.unflatten(-2, (-1, len(weights)))
            return (total,)

        return sum_chunks(block_sum, slices(len(blocks), 1), [], [left, right, *named.values()])[0]

    @torch.no_grad()
    def _check_resolution(self, *rows: Tensor) -> None:
        lengths = [k.lengthscale.min() for k in self.base_kernel.modules() if getattr(k, "has_lengthscale", False)]
        reach = torch.stack([x[..., 3].abs().max() for x in rows]).max()
        if lengths and _DEGREES_PER_LENGTHSCALE * reach > (self.order + 1) * torch.stack(lengths).min():
            warnings.warn(
                f"A spherical rule of order {self.order} does not resolve the base kernel at these times. "
                f"Raise order to {_DEGREES_PER_LENGTHSCALE} c|t| / lengthscale or more; the highest is 131.",
                stacklevel=2,
            )


def _blocks(rows: int, columns: int | None, nodes: int, batch: int, device: torch.device) -> list[tuple[slice, ...]]:
    """Slices of rows, columns and the columns' nodes that keep a block small. No columns means paired rows."""
    budget = chunk_rows(8 * batch, device)
    node_step = min(nodes, max(1, budget // nodes))
    pairs = max(1, budget // (nodes * node_step))
    if columns is None:
        return [(some, some, part) for some in slices(rows, pairs) for part in slices(nodes, node_step)]
    row_step = min(rows, max(math.isqrt(pairs), pairs // columns))
    return list(itertools.product(slices(rows, row_step), slices(columns, pairs // row_step), slices(nodes, node_step)))


class QuadraturePositionKernel(QuadratureKernel):
    r"""The wave from an initial position with any covariance (Henderson et al. 2023, Proposition 3.1).

    .. math::

        k(z, z') = \partial_t \partial_{t'} \Big[ t t' \iint k_u(x + ct\gamma, x' + ct'\gamma')
        \frac{d\gamma \, d\gamma'}{(4\pi)^2} \Big]

    This is the slow reference for the other kernels: an entry takes 4m² values of the base kernel, for m
    directions. Memory stays bounded, in the backward pass too.

    Args:
        base_kernel: The covariance of u0, any kernel on x, y, z with differentiable sample paths.
        speed: c, a number or a shared `WaveSpeed`.
        order: The degree of the Lebedev rule, which has about (order + 1)² / 3 directions.
        **kwargs: `speed_prior`, `speed_constraint`, `batch_shape` and `active_dims`.
    """

    def __init__(
        self, base_kernel: Kernel, speed: ArrayLike | WaveSpeed = 1.0, *, order: int = 23, **kwargs: Any
    ) -> None:
        super().__init__(base_kernel, speed, order=order, **kwargs)
        require_differentiable(base_kernel)

    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        directions, weights = super()._nodes()
        outer = 1 + _STEP
        inner = 1 - _STEP
        offsets = np.concatenate([outer * directions, inner * directions])
        return offsets, np.concatenate([outer * weights, -inner * weights]) / (2 * _STEP)


class QuadratureVelocityKernel(QuadratureKernel):
    r"""The wave from an initial velocity with any covariance (Henderson et al. 2023, Proposition 3.1).

    .. math::

        k(z, z') = t t' \iint k_v(x + ct\gamma, x' + ct'\gamma') \frac{d\gamma \, d\gamma'}{(4\pi)^2}

    The base kernel is the covariance of v0, any continuous kernel on x, y, z. An entry takes m² of its
    values. The other arguments are those of `QuadraturePositionKernel`.
    """

    def _covariance(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        times = x1[..., 3] * x2[..., 3] if diag else x1[..., 3:] * x2[..., 3:].mT
        return super()._covariance(x1, x2, diag) * times
