"""A covariance whose products and their gradients are computed tile by tile, and never stored."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, Protocol

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from .chunking import chunk_rows, join_chunks, pull_back, slices
from .notices import SpeedTags, add_exactly, joined_speeds, warn_slow_path
from .row_operator import RowOperator


class Formula(Protocol):
    """An unbatched kernel as a function of one vector of parameters. All tensors are float64."""

    def covariance(self, parameters: Tensor, x1: Tensor, x2: Tensor, diag: bool) -> Tensor: ...

    def in_support(self, parameters: Tensor, x: Tensor) -> Tensor: ...


class MatrixFreeOperator(RowOperator):
    """scale · k(x1, x2). `parameters` is (*batch, 1, p) and `scale` (*batch, 1, 1).

    The members of a batch take turns, since each has its own rows to skip.
    """

    def __init__(
        self, x1: Tensor, x2: Tensor, parameters: Tensor, scale: Tensor, *, formula: Formula, speeds: SpeedTags
    ) -> None:
        super().__init__(x1, x2, parameters, scale, formula=formula, speeds=speeds)
        self.formula = formula

    def _members(self, *others: Tensor) -> tuple[torch.Size, Iterator[list[Tensor]]]:
        """The batch shape, and for each member its x1, x2, parameters, scale and `others`, in float64."""
        tensors = [tensor.double() for tensor in (*self._args, *others)]
        batch = torch.broadcast_shapes(*(tensor.shape[:-2] for tensor in tensors))
        tensors = [tensor.expand(*batch, -1, -1) for tensor in tensors]
        return batch, ([tensor[index] for tensor in tensors] for index in itertools.product(*map(range, batch)))

    def _stacked(self, batch: torch.Size, parts: list[Tensor]) -> Tensor:
        return torch.stack(parts).reshape((*batch, *parts[0].shape)).to(self.dtype)

    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.dim() == 1:
            return self._matmul(rhs.unsqueeze(-1)).squeeze(-1)
        batch, members = self._members(rhs)
        parts = [_Product.apply(self.formula, x1, x2, theta, scale * rhs) for x1, x2, theta, scale, rhs in members]
        return self._stacked(batch, parts)

    def _bilinear_derivative(self, left_vecs: Tensor, right_vecs: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():  # a higher derivative is to follow
            return super()._bilinear_derivative(left_vecs, right_vecs)
        # That would compute the product again before it differentiates it.
        if left_vecs.dim() == 1:
            left_vecs = left_vecs.unsqueeze(-1)
            right_vecs = right_vecs.unsqueeze(-1)
        needs = [tensor.requires_grad for tensor in self._args]
        if not any(needs):
            return (None,) * len(needs)
        batch, members = self._members(left_vecs, right_vecs)
        found = []
        for x1, x2, theta, scale, left, right in members:
            *gradients, pulled = _gradients(self.formula, x1, x2, theta, right, left, needs[:3])
            found.append([*(scale * gradient for gradient in gradients), (pulled * right).sum().reshape(1, 1)])
        return tuple(
            self._stacked(batch, list(parts)).sum_to_size(tensor.shape) if tensor.requires_grad else None
            for tensor, parts in zip(self._args, zip(*found, strict=True), strict=True)
        )

    def _paired(self, x1: Tensor, x2: Tensor, theta: Tensor, scale: Tensor) -> Tensor:
        def entries(_: slice, x1: Tensor, x2: Tensor, theta: Tensor) -> tuple[Tensor]:
            return (self.formula.covariance(theta, x1, x2, True).unsqueeze(-1),)

        chunks = slices(len(x1), _tile_side(x1.device) ** 2)
        return (scale * join_chunks(entries, chunks, [x1, x2], [theta])[0]).squeeze(-1)

    def _diagonal(self) -> Tensor:
        batch, members = self._members()
        return self._stacked(batch, [self._paired(*member) for member in members])

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        numbers = torch.arange(self.batch_shape.numel(), device=self.device).view(self.batch_shape)
        rows, columns, owners = torch.broadcast_tensors(row_index, col_index, numbers[batch_indices])
        values = self.x1.new_zeros(rows.shape)
        for number, (x1, x2, theta, scale) in enumerate(self._members()[1]):
            if (mine := owners == number).any():
                values[mine] = self._paired(x1[rows[mine]], x2[columns[mine]], theta, scale).to(self.dtype)
        return values

    def to_dense(self) -> Tensor:
        if self.is_square:
            warn_slow_path(
                self.shape[-1],
                "a matrix-free covariance is being built as an n×n matrix. If a solver asked for it, turn "
                "fast_computations on and lower max_cholesky_size (importing botorch changes both).",
            )
        batch, members = self._members()
        return self._stacked(batch, [scale * self._dense(x1, x2, theta) for x1, x2, theta, scale in members])

    def _dense(self, x1: Tensor, x2: Tensor, theta: Tensor) -> Tensor:
        def strip(_: slice, x1: Tensor, x2: Tensor, theta: Tensor) -> tuple[Tensor]:
            return (self.formula.covariance(theta, x1, x2, False),)

        return join_chunks(strip, _strips(x1, x2), [x1], [x2, theta])[0]

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        warn_slow_path(
            self.shape[-1],
            "the root of a matrix-free covariance, which samples and `lazy kernel * wave kernel` need, "
            "is dense or a Lanczos approximation.",
        )
        return super().root_decomposition(method)

    def _mul_constant(self, other: float | Tensor) -> LinearOperator:
        factor = other[..., None, None] if torch.is_tensor(other) else other
        return self._with(*self._args[:3], self._args[3] * factor)

    def __add__(self, other: Tensor | LinearOperator) -> LinearOperator:
        joined_speeds(self, other)
        return add_exactly(self, other)


def _tile_side(device: torch.device) -> int:
    return math.isqrt(chunk_rows(16, device))


def _strips(x1: Tensor, x2: Tensor) -> list[slice]:
    return slices(len(x1), chunk_rows(16 * len(x2), x1.device))


def _tiles(
    formula: Formula, x1: Tensor, x2: Tensor, theta: Tensor, may_mirror: bool
) -> Iterator[tuple[Tensor, Tensor, bool]]:
    """The row and column numbers of each tile inside the support, and whether it stands for its transpose too."""
    mirror = may_mirror and torch.equal(x1, x2)
    inside = (formula.in_support(theta, x).nonzero().squeeze(-1) for x in (x1, x2))
    rows, columns = (index.split(_tile_side(x1.device)) if len(index) else () for index in inside)
    for i, j in itertools.product(range(len(rows)), range(len(columns))):
        if not mirror or i <= j:
            yield rows[i], columns[j], mirror and i < j


def _gradients(
    formula: Formula, x1: Tensor, x2: Tensor, theta: Tensor, right: Tensor, left: Tensor, needs: list[bool]
) -> list[Tensor]:
    """The gradients of sum(left ∘ K right) in x1, x2, theta and `right`; zeros where `needs` has no use for one."""
    x1, x2, theta, right, left = (tensor.detach() for tensor in (x1, x2, theta, right, left))
    totals = [torch.zeros_like(tensor) for tensor in (x1, x2, theta, right)]
    wanted = [k for k, need in enumerate(needs) if need]
    for rows, columns, mirrored in _tiles(formula, x1, x2, theta, may_mirror=not (needs[0] or needs[1])):
        places: list[Tensor | slice] = [rows, columns, slice(None)]
        leaves = [x[at].requires_grad_(need) for x, at, need in zip((x1, x2, theta), places, needs, strict=True)]
        with torch.enable_grad():
            tile = formula.covariance(leaves[2], leaves[0], leaves[1], False)
        weights = left[rows] @ right[columns].T
        totals[3][columns] += tile.detach().T @ left[rows]
        if mirrored:
            weights += right[rows] @ left[columns].T
            totals[3][rows] += tile.detach() @ left[columns]
        if wanted:
            gradients = torch.autograd.grad(tile, [leaves[k] for k in wanted], weights, materialize_grads=True)
            for k, gradient in zip(wanted, gradients, strict=True):
                totals[k][places[k]] += gradient
    return totals


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, formula: Formula, x1: Tensor, x2: Tensor, theta: Tensor, rhs: Tensor) -> Tensor:
        ctx.formula = formula
        ctx.save_for_backward(x1, x2, theta, rhs)
        product = rhs.new_zeros(len(x1), rhs.shape[-1])
        for rows, columns, mirrored in _tiles(formula, x1, x2, theta, may_mirror=True):
            tile = formula.covariance(theta, x1[rows], x2[columns], False)
            product[rows] += tile @ rhs[columns]
            if mirrored:
                product[columns] += tile.T @ rhs[rows]
        return product

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        x1, x2, theta, rhs = ctx.saved_tensors
        if not torch.is_grad_enabled():
            return None, *_gradients(ctx.formula, x1, x2, theta, rhs, upstream, list(ctx.needs_input_grad[1:4]))

        # A higher derivative is to follow. Whole strips are slower than tiles, but have derivatives of every order.
        def strip(_: slice, x1: Tensor, x2: Tensor, theta: Tensor, rhs: Tensor) -> tuple[Tensor]:
            return (ctx.formula.covariance(theta, x1, x2, False) @ rhs,)

        def product(x1: Tensor, *shared: Tensor) -> tuple[Tensor, ...]:
            return join_chunks(strip, _strips(x1, x2), [x1], shared)

        return None, *pull_back(product, ctx.saved_tensors, [upstream], [0, 1, 2, 3])
