"""A Nyström preconditioner of I + BᵀB, by block Golub–Kahan bidiagonalisation (Frangella, Tropp and Udell 2023)."""

import math

import torch
from torch import Tensor

from ..statistics import cholesky
from .sparse import Map

_BLOCK = 256
_MOST_COLUMNS = 4096
_MOST_NUMBERS = 3 * 2**25
_SMALL_EIGENVALUE = 3.0
# Conjugate gradients take about 4√λ steps of 17 columns, if eigenvalues up to λ are left to them.
_PRODUCTS_PER_ROOT = 4 * 17


class Nystrom:
    """M = I + VVᵀ, where V = BᵀU for orthonormal columns U that span most of B's range.

    V grows until it has cost as much as the iterations that are left would.

    Args:
        forward: Multiplies by B, in float32.
        adjoint: Multiplies by Bᵀ.
        shape: That of B.
        price: The cost of a product with B, over that of one in the iterations.
        generator: For the first block.
        device: That of B.
    """

    def __init__(
        self,
        forward: Map,
        adjoint: Map,
        shape: tuple[int, int],
        price: float,
        generator: torch.Generator,
        device: torch.device,
    ) -> None:
        rows, rank = shape
        most = max(1, min(rows, rank, _MOST_COLUMNS, _MOST_NUMBERS // max(rank, rows // 2)))
        block = torch.empty(rank, min(_BLOCK, most), dtype=torch.float32, device=device).normal_(generator=generator)
        left = block.new_empty(most, rows)
        right = block.new_empty(most, rank, dtype=torch.float64)
        count = 0
        while count < most:
            fresh = forward(block[:, : most - count])
            for _ in range(2):  # once leaves too much of the earlier columns (Giraud et al. 2005)
                fresh = torch.linalg.qr(fresh - (fresh.T @ left[:count].T @ left[:count]).T).Q
            block = adjoint(fresh)
            left[count : count + block.shape[1]] = fresh.T
            right[count : count + block.shape[1]] = block.T
            count += block.shape[1]
            sizes = block.double().norm(dim=0)
            block = block / sizes.clamp_min(1e-30).float()
            largest = float(sizes.max())
            if not largest > math.sqrt(_SMALL_EIGENVALUE) or count * price > _PRODUCTS_PER_ROOT * largest:
                break
        self.columns = right[:count].T
        gram = self.columns.T @ self.columns
        self.factor = cholesky(gram + torch.eye(count, dtype=gram.dtype, device=gram.device))

    def solve(self, right: Tensor) -> Tensor:
        """M⁻¹ `right` (rank, k). The difference cancels, so it needs float64."""
        # With the few columns as rows, these products are three times as fast.
        shares = torch.cholesky_solve((right.T.contiguous() @ self.columns).T, self.factor)
        return right - (shares.T.contiguous() @ self.columns.T).T

    def logdet(self) -> Tensor:
        return 2 * self.factor.diagonal().log().sum()

    def draws(self, count: int, generator: torch.Generator) -> Tensor:
        """From N(0, M), (rank, count)."""
        plain, mixed = (self.columns.new_empty(size, count).normal_(generator=generator) for size in self.columns.shape)
        return plain + self.columns @ mixed
