"""Exact prediction in weight space, through GPyTorch's prediction-strategy hook."""

from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator.operators import (
    DiagLinearOperator,
    LinearOperator,
    ZeroLinearOperator,
)
from torch import Tensor

from .feature_operator import FeatureOperator, noisy_statistics
from .features import Basis, Maps, bases_of, combine
from .hooks.module_state import moved
from .lazy.choice import has_many_weights
from .lazy.weights import Weights, weights_given
from .low_rank import WaveRoot
from .row_operator import without_repeats
from .statistics import Statistics


def choose_strategy(
    train_inputs: list[Tensor], prior: MultivariateNormal, labels: Tensor, likelihood: Likelihood
) -> DefaultPredictionStrategy:
    """The weight-space strategy if the prior has finitely many features, else GPyTorch's default."""
    is_finite = isinstance(prior.lazy_covariance_matrix.evaluate_kernel(), FeatureOperator)
    strategy = WeightSpaceStrategy if is_finite else DefaultPredictionStrategy
    return strategy(train_inputs, prior, labels, likelihood)


class WeightSpaceStrategy(DefaultPredictionStrategy):
    """Keeps the posterior of the weights, so that a prediction does not depend on n."""

    def __init__(
        self, train_inputs: list[Tensor], prior: MultivariateNormal, labels: Tensor, likelihood: Likelihood
    ) -> None:
        super().__init__(train_inputs, prior, labels, likelihood)
        self.operator: FeatureOperator = prior.lazy_covariance_matrix.evaluate_kernel()
        self._known: dict[tuple[Basis, ...], Statistics] = {}
        self._solved: dict[tuple[tuple[Basis, ...], torch.device], Weights] = {}

    def statistics(self, maps: Maps) -> Statistics:
        """The statistics of the training data. Rows that were summed before are not visited again."""
        # A kernel without a radius widens its basis to reach far test points, hence the key.
        key = bases_of(maps)
        # A stock ExactGP keeps its strategy when it moves to another device.
        known = moved(self._known.get(key), maps[0].root.device)
        if known is not None and known is not self._known[key]:
            self._known = {key: known}
        if known is not None and known.count == self.num_train:
            return known
        with torch.set_grad_enabled(torch.is_grad_enabled() and settings.detach_test_caches.off()):
            sums = self._sum_rows(maps, 0) if known is None else known + self._sum_rows(maps, known.count)
        if not (sums.gram.requires_grad or sums.projection.requires_grad):
            self._known = {key: sums}
        return sums

    def weights(self, maps: Maps) -> Weights:
        """The posterior of many weights. It has no gradients in the hyperparameters."""
        key = bases_of(maps), maps[0].root.device
        if key not in self._solved:
            self._solved = {key: weights_given(maps, *self.rows(key[1]))}
        return self._solved[key]

    def rows(self, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
        """The training inputs, the targets less the prior mean, and the standard deviations of their noise."""
        x, residual, noise = self._rows_from(0, device)
        deviations = noise.diagonal(dim1=-2, dim2=-1).unsqueeze(-1).sqrt()
        return without_repeats(x), without_repeats(residual), without_repeats(deviations)

    def _sum_rows(self, maps: Maps, start: int) -> Statistics:
        return noisy_statistics(maps, *self._rows_from(start, maps[0].root.device))

    def _rows_from(self, start: int, device: torch.device) -> tuple[Tensor, Tensor, DiagLinearOperator]:
        mean = self.train_prior_dist.mean
        residual = (self.train_labels - mean)[..., start:].to(device)
        noise = self.likelihood._shaped_noise_covar(mean.shape, self.train_inputs)
        if not isinstance(noise, DiagLinearOperator):
            raise ValueError(f"the likelihood must give one noise variance for each of the {self.num_train} rows")
        if start:
            noise = DiagLinearOperator(noise.diagonal(dim1=-2, dim2=-1)[..., start:])
        if settings.observation_nan_policy.value() != "ignore":
            noise = DiagLinearOperator(noise.diagonal(dim1=-2, dim2=-1).where(~residual.isnan(), torch.inf))
            residual = residual.nan_to_num()
        return self.operator.x1[..., start:, :].to(device), residual.unsqueeze(-1), noise

    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: LinearOperator, test_train_covar: FeatureOperator
    ) -> tuple[Tensor, LinearOperator]:
        maps = test_train_covar.maps
        x = test_train_covar.x1
        is_lazy = has_many_weights(maps, self.num_train)
        maps = [one.detach() for one in maps] if is_lazy else maps
        sums = self.weights(maps) if is_lazy else self.statistics(maps)
        mean = test_mean + combine(maps, x, sums.mean).squeeze(-1).to(test_mean.dtype)
        if settings.skip_posterior_variances.on():
            return mean, ZeroLinearOperator(*mean.shape, mean.shape[-1], dtype=mean.dtype, device=mean.device)
        if isinstance(sums, Weights):
            return mean, sums.covariance(maps, without_repeats(x)).expand(*mean.shape[:-1], -1, -1)
        root = combine(maps, x, sums.covariance_root).to(mean.dtype)
        return mean, WaveRoot(root.expand(*mean.shape, -1))

    def get_fantasy_strategy(
        self,
        inputs: list[Tensor],
        targets: Tensor,
        full_inputs: list[Tensor],
        full_targets: Tensor,
        full_output: MultivariateNormal,
        **kwargs: Any,
    ) -> "WeightSpaceStrategy":
        batch = full_targets.shape[:-1]
        covariance = full_output.lazy_covariance_matrix.evaluate_kernel()
        prior = type(full_output)(full_output.mean.expand(*batch, -1), covariance.expand(*batch, -1, -1))
        likelihood = self.likelihood.get_fantasy_likelihood(**kwargs)
        strategy = WeightSpaceStrategy(full_inputs, prior, full_targets, likelihood)
        strategy._known = dict(self._known)
        return strategy
