"""What the lazy covariances between two sets of rows share: shapes, batches and slicing."""

from typing import Any, Self

import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor

from .chunking import broadcast, pull_back
from .notices import SpeedTags, warn_slow_path


def without_repeats(tensor: Tensor) -> Tensor:
    """Undo an `expand` of the batch dimensions, so that shared work is done once."""
    for dim in range(tensor.dim() - 2):
        if tensor.stride(dim) == 0:
            tensor = tensor.narrow(dim, 0, 1)
    while tensor.dim() > 2 and tensor.shape[0] == 1:
        tensor = tensor.squeeze(0)
    return tensor


def same_rows(first: Tensor, second: Tensor) -> bool:
    if first is second:
        return True
    first = without_repeats(first)
    second = without_repeats(second)
    return first.is_set_to(second) or torch.equal(first, second)


class RowOperator(LinearOperator):
    """k(x1, x2), held as the rows and the kernel's tensors, each of shape (*batch, rows, columns)."""

    def __init__(self, x1: Tensor, x2: Tensor, *tensors: Tensor, speeds: SpeedTags, **constants: Any) -> None:
        batch = broadcast(*(tensor.shape[:-2] for tensor in (x1, x2, *tensors)))
        # linear_operator indexes, permutes and expands all tensors of an operator alike.
        args = [t if t.shape[:-2] == batch else t.expand(*batch, -1, -1) for t in (x1, x2, *tensors)]
        super().__init__(*args, speeds=speeds, **constants)
        self.x1, self.x2 = args[:2]
        self.speeds = speeds

    @property
    def is_symmetric(self) -> bool:
        return same_rows(self.x1, self.x2)

    def _with(self, *args: Tensor) -> Self:
        return type(self)(*args, **self._kwargs)

    def _size(self) -> torch.Size:
        return torch.Size([*self.x1.shape[:-1], self.x2.shape[-2]])

    def _transpose_nonbatch(self) -> LinearOperator:
        return self._with(self.x2, self.x1, *self._args[2:])

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return self._with(*(tensor.expand(*batch_shape, -1, -1) for tensor in self._args))

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        x1, x2, *tensors = (tensor[batch_indices] for tensor in self._args)
        return self._with(x1[..., row_index, :], x2[..., col_index, :], *tensors)

    def _bilinear_derivative(self, left_vecs: Tensor, right_vecs: Tensor) -> tuple[Tensor | None, ...]:
        # The default detaches its result, which makes second derivatives of a product vanish.
        def product(*args: Tensor) -> list[Tensor]:
            return [self._with(*args[:-1])._matmul(args[-1]).expand(*batch, -1, -1)]

        left, right = (one.unsqueeze(-1) if one.dim() == 1 else one for one in (left_vecs, right_vecs))
        wanted = [k for k, tensor in enumerate(self._args) if tensor.requires_grad]
        batch = broadcast(self.batch_shape, left.shape[:-2], right.shape[:-2])
        found = iter(pull_back(product, [*self._args, right], [left.expand(*batch, -1, -1)], wanted) if wanted else ())
        return tuple(next(found) if tensor.requires_grad else None for tensor in self._args)

    def mul(self, other: float | Tensor | LinearOperator) -> LinearOperator:
        if isinstance(other, Tensor) and other.shape[-2:] == (1, 1):
            return self._mul_constant(other[..., 0, 0])
        return super().mul(other)

    def _mul_matrix(self, other: Tensor | LinearOperator) -> LinearOperator:
        # The default multiplies approximate roots of the two factors.
        warn_slow_path(min(self.shape[-2:]), "a product with another kernel is a dense matrix.")
        return DenseLinearOperator(self.to_dense() * other.to_dense())
