"""A multivariate normal that keeps the low-rank structure and the user's units."""

import math
from typing import Any

import torch
from gpytorch import settings
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import LinearOperator, SumLinearOperator
from torch import Tensor

from .differences import first_order
from .hooks.compilation import uncompiled
from .low_rank import NoisyLowRankOperator
from .row_operator import same_rows
from .strategy import choose_strategy

_ONE_SAMPLE = torch.Size()
_NO_LENGTHSCALE = Positive()  # unused, but without one each kernel builds its own on the default device


class WaveNormal(MultivariateNormal):
    """A `MultivariateNormal` under which every sum and scaling of O(n) kernels stays exact and O(n).

    Return it from the `forward` of a stock `ExactGP`. The marginal likelihood, the predictions, and their
    `log_prob` and `rsample` then keep to the fast solver, after `import botorch` too. Its variance has no floor.

    Args:
        mean: The mean, (..., n).
        covariance_matrix: What a kernel returns, or any covariance (..., n, n).
        validate_args: As for `MultivariateNormal`.
    """

    def __init__(self, mean: Tensor, covariance_matrix: Tensor | LinearOperator, validate_args: bool = False) -> None:
        super().__init__(mean, _with_solver_choice(covariance_matrix), validate_args)

    @uncompiled
    def log_prob(self, value: Tensor) -> Tensor:
        covariance = self.lazy_covariance_matrix.evaluate_kernel()
        if not isinstance(covariance, NoisyLowRankOperator):
            log_prob = super().log_prob(value)
            return first_order(log_prob) if _is_solved_iteratively(covariance) else log_prob
        inv_quad, logdet = covariance.inv_quad_logdet((value - self.loc).unsqueeze(-1), logdet=True)
        assert inv_quad is not None and logdet is not None
        return -(inv_quad + logdet + value.shape[-1] * math.log(2 * math.pi)) / 2

    def rsample(self, sample_shape: torch.Size = _ONE_SAMPLE, base_samples: Tensor | None = None) -> Tensor:
        covariance = self.lazy_covariance_matrix.evaluate_kernel()
        # Base samples come one for each row, which the root of a noise-free prior has no use for.
        if not self.islazy or not (base_samples is None or isinstance(covariance, NoisyLowRankOperator)):
            return super().rsample(sample_shape, base_samples)
        mean = self.loc.expand(*self.batch_shape, -1)
        covariance = covariance.expand(*self.batch_shape, -1, -1)
        return MultivariateNormal(mean, covariance).rsample(torch.Size(sample_shape), base_samples)

    @property
    def variance(self) -> Tensor:
        # GPyTorch's floor is absolute, so wrong in physical units and outside the Huygens shell.
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        return diagonal.clamp_min(0).expand(self.batch_shape + self.event_shape)

    @property
    def stddev(self) -> Tensor:
        return deviation_of(self.variance)


def deviation_of(variance: Tensor) -> Tensor:
    """The root. Outside the Huygens shell the variance is zero, where a plain root has no derivative."""
    return variance.where(variance != 0, 1).sqrt() * (variance != 0)


def _is_solved_iteratively(covariance: LinearOperator) -> bool:
    is_general = type(covariance).inv_quad_logdet is LinearOperator.inv_quad_logdet
    is_large = covariance.shape[-1] > settings.max_cholesky_size.value()
    return is_general and is_large and settings.fast_computations.log_prob.on()


def _with_solver_choice(covariance: Any) -> Any:
    """`covariance`, as one call of a `_Terms` if it is a call of O(n) kernels, or a sum of calls on the same rows."""
    calls = covariance.linear_ops if type(covariance) is SumLinearOperator else [covariance]
    first = calls[0]
    for call in calls:
        if not isinstance(call, LazyEvaluatedKernelTensor) or isinstance(call.kernel, _Terms):
            return covariance
        is_plain = not (call.params or call.last_dim_is_batch)
        has_features = any(hasattr(part, "feature_maps") for part in call.kernel.modules())
        if not (is_plain and has_features and same_rows(call.x1, first.x1) and same_rows(call.x2, first.x2)):
            return covariance
    if len(calls) == 1 and first.kernel.training:  # the solver is only chosen for predictions
        return covariance
    return LazyEvaluatedKernelTensor(first.x1, first.x2, _Terms([call.kernel for call in calls]))


class _Terms(Kernel):
    """A sum of kernels whose columns are already picked.

    `ExactGP` asks the outermost kernel for a prediction strategy, and GPyTorch's own sum does not pass that on.
    """

    def __init__(self, terms: list[Kernel]) -> None:
        super().__init__(lengthscale_constraint=_NO_LENGTHSCALE)
        self.terms: Any = torch.nn.ModuleList(terms)

    def forward(self, x1: Tensor, x2: Tensor, **options: Any) -> Tensor | LinearOperator:
        first, *others = (term.forward(x1, x2, **options) for term in self.terms)
        return sum(others, first)

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> Any:
        return self.terms[0].num_outputs_per_input(x1, x2)

    def prediction_strategy(self, *args: Any) -> Any:
        return choose_strategy(*args)

    def __getitem__(self, index: Any) -> "_Terms":
        return _Terms([term[index] for term in self.terms])

    def expand_batch(self, *sizes: Any) -> "_Terms":
        return _Terms([term.expand_batch(*sizes) for term in self.terms])
