"""A guard on natural gradient steps."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from gpytorch.variational import NaturalVariationalDistribution


@contextmanager
def positive_precisions(module: torch.nn.Module) -> Iterator[None]:
    """Repair any step within this block that leaves a variational precision P + Δ indefinite.

    A likelihood that is not log-concave, such as Student's t, can do that. The step then becomes
    P + Δ + ΔP⁻¹Δ / 2, which is positive definite and agrees with it to first order. Other steps stay as they are.
    """
    parts = [part for part in module.modules() if isinstance(part, NaturalVariationalDistribution)]
    before = [(part.natural_vec.detach().clone(), -2 * part.natural_mat.detach()) for part in parts]
    yield
    with torch.no_grad():
        for part, (vector, precision) in zip(parts, before, strict=True):
            change = -2 * part.natural_mat - precision
            is_indefinite = torch.linalg.cholesky_ex(0.99 * precision + change)[1] != 0
            factor = torch.linalg.cholesky_ex(precision)[0]
            whitened = torch.linalg.solve_triangular(factor, change, upper=False)
            repair = whitened.mT @ whitened * (is_indefinite[..., None, None] / 2)
            part.natural_mat -= repair / 2
            # The added precision is centred on the old mean, so it only shortens the mean's step.
            part.natural_vec += (repair @ torch.cholesky_solve(vector.unsqueeze(-1), factor)).squeeze(-1)
