"""The normal equations of an image, (AᵀWA + Q) x = b, and their preconditioner."""

import torch
from torch import Tensor

from .lattice import along_axes
from .prior import Precision
from .system import System


class Equations:
    """For the rows' weights W, (n, 1).

    The preconditioner adds the inverse diagonals on this lattice and on coarser ones. Without the coarser ones, a
    level that only the prior sets, as inside a body seen through a band-pass probe, takes thousands of steps.
    """

    def __init__(self, system: System, weights: Tensor, precision: Precision) -> None:
        self.system = system
        self.weights = weights
        self.precision = precision
        lattice = system.view.lattice
        cells, links = precision.stiffness()
        count = len(lattice.shape)
        data = (system.energies * weights.sum()).T.reshape(-1, len(cells), *(1,) * (count + 1))
        self._diagonal = data[0] + precision.nodes + cells * 2 ** (2 - count) + 2 * links
        self._levels = []
        for own, (factor, matrices) in zip(data[1:], lattice.coarser, strict=True):
            down = [matrix.T for matrix in matrices]
            # The integrals of a hat function's square and of its slope's, over that of the hat.
            prior = (precision.nodes + (cells + links) * (3 / factor**2)) * (2 / 3) ** count
            self._levels.append((down, 2 * (own + along_axes(down, prior)), matrices))

    def __call__(self, images: Tensor) -> Tensor:
        return self.system.adjoint(self.weights * self.system.forward(images)).add_(self.precision(images))

    def precondition(self, residuals: Tensor) -> Tensor:
        result = residuals / self._diagonal
        for down, diagonal, up in self._levels:
            result += along_axes(up, along_axes(down, residuals) / diagonal)
        return result

    def solve(self, right: Tensor, steps: int) -> Tensor:
        """Conjugate gradients on each column, in the place of `right`. They stop after `steps` on purpose."""
        solution = torch.zeros_like(right)
        direction = self.precondition(right)
        size = dot(right, direction)
        for _ in range(steps):
            product = self(direction)
            step = size / dot(direction, product).clamp_min(1e-30)
            solution.addcmul_(direction, step)
            better = self.precondition(right.addcmul_(product, step, value=-1))
            size, last = dot(right, better), size
            direction = better.addcmul_(direction, size / last.clamp_min(1e-30))
        return solution

    def log_determinant(self, probe: Tensor, steps: int = 30) -> float:
        """log det(I + Q⁻¹AᵀWA), by Lanczos quadrature from one probe of random signs."""
        scale = self._diagonal.rsqrt()
        totals = []
        for operator in (self, self.precision):
            basis = [probe / probe.norm()]
            products = []
            for _ in range(min(steps, probe.numel())):
                products.append(new := scale * operator(scale * basis[-1]))
                for vector in basis[-2:]:
                    new = new - dot(new, vector) * vector
                basis.append(new / new.norm().clamp_min(1e-30))
            diagonal, beside = (torch.cat(list(map(dot, products, basis[k:][: len(products)]))) for k in (0, 1))
            values, vectors = torch.linalg.eigh((diagonal.diag() + beside[:-1].diag(-1)).double())
            totals.append(float(vectors[0].square() @ values.clamp_min(1e-9).log()))
        return max(probe.numel() * (totals[0] - totals[1]), 0)


def dot(left: Tensor, right: Tensor) -> Tensor:
    """The inner product of each column."""
    return (left * right).flatten(0, -2).sum(0)
