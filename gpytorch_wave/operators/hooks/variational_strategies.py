"""Variational strategies for wave kernels."""

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.variational import NaturalVariationalDistribution, VariationalStrategy, _VariationalStrategy
from linear_operator.operators import DiagLinearOperator, RootLinearOperator
from torch import Tensor

from ..distribution import WaveNormal
from ..feature_operator import FeatureOperator
from ..features import feature_matrix
from ..low_rank import WaveRoot
from ..statistics import cholesky


def _with_floor(mean: Tensor, covariance: Any, dtype: torch.dtype) -> MultivariateNormal:
    """Quadrature takes the root of the variance, whose gradient is infinite outside the Huygens shell."""
    variance = covariance.diagonal(dim1=-2, dim2=-1).detach()
    floor = 1e-12 * variance.amax(-1, keepdim=True) + torch.finfo(dtype).tiny ** 0.5
    return WaveNormal(mean, covariance + DiagLinearOperator(floor.expand_as(variance)))


def _jittered_factor(matrix: Tensor) -> Tensor:
    variances = matrix.detach().diagonal(dim1=-2, dim2=-1)
    return cholesky(matrix + torch.diag_embed((1e-8 * variances.amax(-1, keepdim=True) + 1e-300).expand_as(variances)))


def _in_double(covariance: Any) -> Any:
    """A call of a kernel is made anew on float64 rows, which rounding its values would not replace."""
    if isinstance(covariance, LazyEvaluatedKernelTensor):
        rows = covariance.x1.double()
        return LazyEvaluatedKernelTensor(
            rows, rows, covariance.kernel, covariance.last_dim_is_batch, **covariance.params
        )
    return covariance.to(torch.float64)


def _in_weight_space(cross: FeatureOperator, values: Tensor, covariance: Any, offset: Tensor) -> WaveNormal:
    """q(f) at the columns of `cross`, from q of the whitened values at its rows, as a covariance of low rank."""
    at_points = feature_matrix(cross.maps, cross.x1)
    features = feature_matrix(cross.maps, cross.x2)
    seen = torch.linalg.solve_triangular(_jittered_factor(at_points @ at_points.mT), at_points, upper=False).mT
    identity = torch.eye(seen.shape[-2], dtype=seen.dtype, device=seen.device)
    # The jitter keeps the first two terms positive definite.
    root = cholesky(identity - seen @ seen.mT + seen @ covariance.to_dense().double() @ seen.mT)
    mean = features @ (seen @ values.double().unsqueeze(-1))
    return WaveNormal(offset + mean[..., 0].to(offset), WaveRoot((features @ root).to(offset)))


class ProfileVariationalStrategy(_VariationalStrategy):
    """The inducing variables are the whitened values of the radial profiles.

    They determine the field, so the bound is tight: at the best q it is the exact marginal likelihood.
    """

    def __init__(self, model: Any, rank: int, like: Tensor) -> None:
        with like.device:
            distribution = NaturalVariationalDistribution(rank).double()
        super().__init__(model, like.new_zeros(rank, 4), distribution, learn_inducing_locations=False)

    @property
    def prior_distribution(self) -> MultivariateNormal:
        zeros = torch.zeros_like(self._variational_distribution.natural_vec)
        return MultivariateNormal(zeros, DiagLinearOperator(torch.ones_like(zeros)))

    def weights(self) -> tuple[Tensor, Tensor]:
        """The mean (rank, 1) of q and a square root of its covariance, both in float64."""
        q = self.variational_distribution
        return q.mean.double().unsqueeze(-1), q.lazy_covariance_matrix.cholesky().to_dense().double()

    @torch.no_grad()
    def set_posterior(self, mean: Tensor, precision_factor: Tensor) -> None:
        """Start q at this mean (rank, 1) and precision."""
        precision = precision_factor @ precision_factor.T
        self._variational_distribution.natural_vec.copy_((precision @ mean)[:, 0])
        self._variational_distribution.natural_mat.copy_(precision / -2)
        self.variational_params_initialized.fill_(1)
        self._clear_cache()

    def kl_divergence(self) -> Tensor:
        mean, root = self.weights()
        return (mean.square().sum() + root.square().sum() - len(root)) / 2 - root.diagonal().log().sum()

    def forward(self, x: Tensor, *_: Any, **kwargs: Any) -> MultivariateNormal:
        prior = self.model.forward(x, **kwargs)
        operator = prior.lazy_covariance_matrix.evaluate_kernel()
        mean, root = self.weights()
        if not isinstance(operator, FeatureOperator) or sum(one.rank for one in operator.maps) != len(mean):
            raise ValueError(
                f"q has one variable for each of the {len(mean)} weights that covar_module had at first, "
                "so forward must return that kernel's covariance, scaled at most"
            )
        features = feature_matrix(operator.maps, operator.x1)
        covariance = WaveRoot((features @ root).to(x.dtype))
        return _with_floor((prior.mean + (features @ mean)[..., 0]).to(x.dtype), covariance, x.dtype)

    def __call__(self, x: Tensor, prior: bool = False, **kwargs: Any) -> MultivariateNormal:
        if prior:
            return self.model.forward(x, **kwargs)
        # The base class would read a flag back from the device; q starts as the prior without it.
        self._clear_cache()
        return self.forward(x, **kwargs)


class RelativeVariationalStrategy(VariationalStrategy):
    """GPyTorch's whitened strategy, in float64 and with a jitter that is relative to the prior variance."""

    def forward(
        self,
        x: Tensor,
        inducing_points: Tensor,
        inducing_values: Tensor,
        covariance: Any = None,
        **kwargs: Any,
    ) -> MultivariateNormal:
        covariance = kwargs.pop("variational_inducing_covar", covariance)
        kwargs.pop("diag", None)
        count = inducing_points.shape[-2]
        prior = self.model.forward(torch.cat([inducing_points, x], dim=-2), **kwargs)
        offset = prior.mean[..., count:].to(x.dtype)
        joint = _in_double(prior.lazy_covariance_matrix)
        own = joint[..., count:, count:]
        cross = joint[..., :count, count:].evaluate_kernel()
        if isinstance(cross, FeatureOperator) and not self.training:
            return _in_weight_space(cross, inducing_values, covariance, offset)
        factor = _jittered_factor(joint[..., :count, :count].to_dense())
        weights = torch.linalg.solve_triangular(factor, cross.to_dense(), upper=False).mT
        mean = offset + (weights @ inducing_values.double().unsqueeze(-1))[..., 0].to(x.dtype)
        root = weights @ covariance.cholesky().to_dense().double()
        if self.training:  # the ELBO reads only the variances
            rest = (own.diagonal(dim1=-2, dim2=-1) - weights.square().sum(-1)).clamp_min(0)
            return _with_floor(mean, DiagLinearOperator((rest + root.square().sum(-1)).to(x.dtype)), x.dtype)
        explained = RootLinearOperator(weights.to(x.dtype)) * -1
        return WaveNormal(
            mean,
            RootLinearOperator(root.to(x.dtype)) + explained + self.model.forward(x, **kwargs).lazy_covariance_matrix,
        )
