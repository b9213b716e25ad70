"""A symmetric matrix that is known by its diagonal and its products."""

from collections.abc import Callable

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor


class ProductOperator(LinearOperator):
    """Nothing but the diagonal is computed until a product is asked for.

    Args:
        diagonal: (n,).
        product: Takes float64 columns (n, k) to the matrix times them.
    """

    def __init__(self, diagonal: Tensor, *, product: Callable[[Tensor], Tensor]) -> None:
        super().__init__(diagonal, product=product)
        self._known_diagonal = diagonal
        self._product = product

    def _size(self) -> torch.Size:
        return torch.Size([len(self._known_diagonal)] * 2)

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _diagonal(self) -> Tensor:
        return self._known_diagonal

    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.dim() == 1:
            return self._matmul(rhs.unsqueeze(-1)).squeeze(-1)
        columns = rhs.movedim(-2, 0)
        return self._product(columns.flatten(1).double()).to(rhs).view(columns.shape).movedim(0, -2)
