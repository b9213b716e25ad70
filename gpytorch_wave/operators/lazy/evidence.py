"""The marginal likelihood of many weights: exact through the rows' covariance K, or estimated from products."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..differences import first_order
from ..distributed import replicated, summed
from ..features import Maps, bases_of, feature_matrix, flatten, unflatten
from ..statistics import cholesky
from .choice import has_few_rows, require_no_batches
from .design import needs_gradients
from .system import Solved, WeightSystem

_SIMULATIONS = 16  # the gradient's error is then a quarter of its own scatter from one recording to the next
_PROBES = 8


class RowEvidence:
    """By a Cholesky factor of K = ΦΦᵀ + D, for rows (..., n, 4), targets (..., n, k) and variances (..., n, 1)."""

    def __init__(self, maps: Maps, x: Tensor, targets: Tensor, variances: Tensor) -> None:
        self.features = feature_matrix(maps, x)
        self.factor = cholesky(self.features @ self.features.mT + torch.diag_embed(variances[..., 0].double()))
        self.targets = targets.double()
        self.count = x.shape[-2]

    def inv_quad(self) -> Tensor:
        """yᵀK⁻¹y for each column."""
        return torch.linalg.solve_triangular(self.factor, self.targets, upper=False).square().sum(-2)

    def logdet(self) -> Tensor:
        return 2 * self.factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    def solution(self) -> Tensor:
        """K⁻¹y."""
        return torch.cholesky_solve(self.targets, self.factor)


class ProductEvidence:
    """The same from products, without batches. The random numbers are fixed, so the result is repeatable.

    log det K comes from stochastic Lanczos quadrature (Ubaru, Chen and Saad 2017). Its gradient is minus that of
    yᵀK⁻¹y, averaged over recordings y that are simulated from the model. There are no second derivatives.
    `system` is that of these rows, if there is one already.
    """

    def __init__(
        self,
        maps: Maps,
        x: Tensor,
        targets: Tensor,
        variances: Tensor,
        distributed: bool = False,
        system: WeightSystem | None = None,
    ) -> None:
        require_no_batches(maps, x.shape, targets.shape, variances.shape)
        if needs_gradients(x):
            raise ValueError("so many weights and rows are solved for by products, which have no gradient in the rows")
        self.maps = unflatten(bases_of(maps), replicated(*flatten(maps))) if distributed else maps
        self.targets = targets.double()
        self.variances = variances.double()
        self.deviations = self.variances.detach().sqrt()
        self.system = system or WeightSystem(maps, x, self.deviations, targets, distributed)
        self.count = self.system.count
        self.is_learned = needs_gradients(targets, variances, *flatten(maps))
        self._own = slice(targets.shape[1])
        self._simulated = slice(self._own.stop, self._own.stop + _SIMULATIONS * self.is_learned)
        self._probes = slice(self._simulated.stop, None)

    def inv_quad(self) -> Tensor:
        weights, residuals, _ = self._solved
        value = self.system.total(residuals[:, self._own].double().square().sum(0))
        value = value + weights[:, self._own].square().sum(0)
        if not self.is_learned:
            return value
        in_targets = 2 * (residuals[:, self._own] / self.deviations * self.targets).sum(0)
        return self._with_gradient(value, self._surrogates[self._own] + in_targets)

    def logdet(self) -> Tensor:
        value = self.system.total(2 * self.deviations.log().sum()) + self.system.preconditioner.logdet()
        value = value + self._solved.log_forms(self._probes).mean()
        return self._with_gradient(value, -self._surrogates[self._simulated].mean()) if self.is_learned else value

    def solution(self) -> Tensor:
        found = _inverse_times(self.system, self.deviations, self.targets.detach())
        if not self.is_learned:
            return found
        design = self.system.design
        left = self.targets - design.forward(self.maps, design.adjoint(self.maps, found)) - self.variances * found
        return found + _ThroughInverse.apply(left, self.system, self.deviations)

    @cached_property
    def _solved(self) -> Solved:
        system = self.system
        shared = system.generator(3)
        count = self._simulated.stop - self._simulated.start
        targets = [(self.targets.detach() / self.deviations).float()]
        if count:
            weights = self.targets.new_empty(system.rank, count).normal_(generator=shared)
            noise = targets[0].new_empty(len(targets[0]), count).normal_(generator=system.generator(4, is_own=True))
            targets.append(system.forward(weights) + noise)
        probes = system.preconditioner.draws(_PROBES, system.generator(5))
        targets.append(targets[0].new_zeros(len(targets[0]), _PROBES))
        offsets = torch.cat([probes.new_zeros(system.rank, self._probes.start), probes], dim=1)
        is_rough = torch.arange(offsets.shape[1], device=offsets.device) >= self._probes.start * self.is_learned

        def is_solved(errors: Tensor, weights: Tensor, gradients: Tensor) -> Tensor:
            return system.is_settled(errors, weights, gradients) & (
                is_rough | _is_consistent(errors, weights, gradients)
            )

        return system.solve(torch.cat(targets, dim=1), offsets, is_solved)

    @cached_property
    def _surrogates(self) -> Tensor:
        """For each column y, something with the gradient of yᵀK⁻¹y at fixed y: −αᵀKα, for a fixed α = K⁻¹y."""
        columns = slice(self._probes.start)
        solutions = self._solved.residuals[:, columns] / self.deviations
        waves = self.system.design.forward(self.maps, self._solved.weights[:, columns])
        return -(solutions * (2 * waves + solutions * self.variances)).sum(0)

    def _with_gradient(self, value: Tensor, surrogate: Tensor) -> Tensor:
        surrogate = summed(surrogate)[0] if self.system.distributed else surrogate
        return first_order(value + (surrogate - surrogate.detach()))


def evidence_of(maps: Maps, x: Tensor, targets: Tensor, variances: Tensor) -> RowEvidence | ProductEvidence:
    return (RowEvidence if has_few_rows(maps, x.shape[-2]) else ProductEvidence)(maps, x, targets, variances)


def log_likelihood(evidence: RowEvidence | ProductEvidence) -> Tensor:
    """That of the first column of targets."""
    return -(evidence.inv_quad()[..., 0] + evidence.logdet() + evidence.count * math.log(2 * math.pi)) / 2


def _is_consistent(errors: Tensor, weights: Tensor, gradients: Tensor) -> Tensor:
    """Whether Φᵀα is the weights, to a hundredth. That asks far more than accurate weights do."""
    return (gradients.norm(dim=0) < 0.01 * weights.norm(dim=0)) | (
        errors < 1e-10 * weights.square().sum(0).clamp_max(1)
    )


def _inverse_times(system: WeightSystem, deviations: Tensor, columns: Tensor) -> Tensor:
    whitened = columns / deviations
    sizes = whitened.norm(dim=0).clamp_min(1e-300) / math.sqrt(len(whitened))
    solved = system.solve(whitened / sizes, columns.new_zeros(system.rank, columns.shape[1]), _is_consistent)
    return solved.residuals * sizes / deviations


class _ThroughInverse(torch.autograd.Function):
    """Zero, with the gradient of K⁻¹ times the argument."""

    @staticmethod
    def forward(ctx: Any, columns: Tensor, system: WeightSystem, deviations: Tensor) -> Tensor:
        ctx.parts = system, deviations
        return torch.zeros_like(columns)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        system, deviations = ctx.parts
        return _inverse_times(system, deviations, upstream), None, None
