"""Regularised least squares for many weights, by preconditioned CGLS (Björck 1996, section 7.4).

The residual is kept in the space of the rows. That is what lets float32 products solve a system whose condition number
is far beyond float32.
"""

import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
import torch.distributed as dist
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ...simulation.memory import require_memory
from ..distributed import gather_from_ranks, sum_over_ranks
from ..features import Maps
from .design import JointDesign
from .nystrom import Nystrom

_MOST_STEPS = 2000
_SAMPLED_ROWS = 2**15  # for the preconditioner
_PRECISE_FROM = 1e5  # the ratio of signal to noise, in power, at which the error of plain products nears the noise

Test = Callable[[Tensor, Tensor, Tensor], Tensor]
"""Which columns are solved, from their squared errors in the norm of A, their weights and their gradients."""


class Solved(NamedTuple):
    """For k systems.

    Attributes:
        weights: (rank, k).
        residuals: t − B weights, (n, k).
        log_forms: For each right side b, bᵀM^-½ log(M^-½ A M^-½) M^-½ b, by Gauss quadrature. Computed when called.
    """

    weights: Tensor
    residuals: Tensor
    log_forms: Callable[[slice], Tensor]


class WeightSystem:
    """A = I + BᵀB, the posterior precision of the weights, where B is the features over the noise.

    Args:
        maps: The features.
        x: The rows, (n, 4).
        deviations: The standard deviation of each row's noise, (n, 1).
        values: What the rows observe, (n, k). They only choose how precise the products are.
        distributed: Whether each rank of the default process group holds a shard of the rows.
    """

    def __init__(self, maps: Maps, x: Tensor, deviations: Tensor, values: Tensor, distributed: bool = False) -> None:
        self.maps = [one.detach() for one in maps]
        self.rank = sum(one.rank for one in maps)
        self.distributed = distributed
        job = f"a solve for {self.rank:,} weights on {len(x):,} rows"
        require_memory(1500 * self.rank + 600 * len(x), x.device, job, "use fewer rows, or a coarser prior")
        self.scales = deviations.detach().reciprocal().float()
        self.is_precise = bool((values.detach() * self.scales).square().mean() > _PRECISE_FROM)
        self.design = JointDesign(self.maps, x, self.is_precise)
        self.count = int(self.total(self.scales.new_tensor(len(x), dtype=torch.float64)))

    def total(self, own: Tensor) -> Tensor:
        """The sum over the ranks."""
        return sum_over_ranks(own)[0] if self.distributed else own

    def forward(self, weights: Tensor) -> Tensor:
        return self.design.forward(self.maps, weights) * self.scales

    def adjoint(self, values: Tensor) -> Tensor:
        return self.total(self.design.adjoint(self.maps, values * self.scales).double())

    @cached_property
    def preconditioner(self) -> Nystrom:
        """From a sample of the rows, which all ranks share."""
        design = self.design
        scales = self.scales
        share = min(1.0, _SAMPLED_ROWS / self.count)
        if share < 1 or self.distributed:
            order = torch.randperm(len(scales), generator=self.generator(1), device=scales.device)
            chosen = order[: math.ceil(share * len(scales))].sort().values
            sample = torch.cat([design.x[chosen].double(), scales[chosen].double() / math.sqrt(share)], dim=1)
            if self.distributed:
                sample = torch.cat(gather_from_ranks(sample.cpu())).to(scales.device)
            design = JointDesign(self.maps, sample[:, :-1], self.is_precise)
            scales = sample[:, -1:].float()
        return Nystrom(
            lambda weights: design.forward(self.maps, weights) * scales,
            lambda values: design.adjoint(self.maps, values * scales),
            (len(scales), self.rank),
            max(share, self.design.fixed_share),
            self.generator(2),
            scales.device,
        )

    def generator(self, seed: int, is_own: bool = False) -> torch.Generator:
        """On the rows' device. It is the same on all ranks, unless it is each one's own."""
        offset = 1000 * (dist.get_rank() + 1) if is_own and self.distributed else 0
        return torch.Generator(self.scales.device).manual_seed(seed + offset)

    def is_settled(self, errors: Tensor, weights: Tensor, gradients: Tensor) -> Tensor:
        """Whether the weights are within a hundredth of the posterior's standard deviation, in a typical direction."""
        return errors < 1e-4 * min(self.rank, self.count)

    @torch.no_grad()
    def solve(self, targets: Tensor, offsets: Tensor, is_solved: Test | None = None) -> Solved:
        """Minimise ‖t − Bw‖² + ‖w − o‖², so that Aw = Bᵀt + o, for each column t of `targets` and o of `offsets`."""
        is_solved = is_solved or self.is_settled
        preconditioner = self.preconditioner
        residuals = targets.to(torch.float32, copy=True)
        weights = torch.zeros_like(offsets)
        direction = torch.zeros_like(offsets)
        sizes: list[Tensor] = []
        lengths: list[Tensor] = []
        is_open = torch.ones_like(offsets[0], dtype=torch.bool)
        for _ in range(_MOST_STEPS):
            gradients = self.adjoint(residuals) + offsets - weights
            eased = preconditioner.solve(gradients)
            size = (gradients * eased).sum(0)
            is_open &= (size > 0) & ~is_solved(size, weights, gradients)
            if not is_open.any():
                break
            direction = (eased + size / sizes[-1] * direction if sizes else eased).where(is_open, 0)
            # The products would lose a direction that is tiny, and the step must be the one that they took.
            unit = direction.norm(dim=0).clamp_min(1e-300)
            rounded = (direction / unit).float()
            pushed = self.forward(rounded)
            curvature = unit.square() * (self.total(pushed.square().sum(0).double()) + 1)
            length = (size / curvature).where(is_open, 0)
            weights += length * unit * rounded
            residuals.addcmul_(pushed, (length * unit).float(), value=-1)
            sizes.append(size)
            lengths.append(length)
        else:
            warnings.warn(
                f"Conjugate gradients did not converge in {_MOST_STEPS} steps, so this result is inaccurate. "
                "The noise is too low for so many weights: raise it, or use a coarser prior.",
                NumericalWarning,
                stacklevel=2,
            )
        if not size.isfinite().all():
            raise torch.linalg.LinAlgError("the products of the features are not finite")
        return Solved(weights, residuals, lambda columns: _log_forms(sizes, lengths, columns))


def _log_forms(sizes: list[Tensor], lengths: list[Tensor], columns: slice) -> Tensor:
    """The iteration's coefficients are those of the Lanczos matrix T (Saad 2003, section 6.7.3)."""
    size, length = (torch.stack(part, dim=1)[columns] for part in (sizes, lengths))
    is_taken = length > 0
    inverse = length.where(is_taken, 1).reciprocal()
    ratio = (size[:, 1:] / size[:, :-1]).where(is_taken[:, 1:], 0)
    diagonal = torch.cat([inverse[:, :1], inverse[:, 1:] + ratio * inverse[:, :-1]], dim=1)
    lanczos = torch.diag_embed(diagonal) + torch.diag_embed(ratio.sqrt() * inverse[:, :-1], offset=-1)
    values, vectors = torch.linalg.eigh(lanczos)
    return size[:, 0] * (vectors[:, 0].square() * values.clamp_min(1e-300).log()).sum(1)
