"""The `ExactGP` hooks that GPyTorch offers to models but not to kernels."""

import operator
from typing import Any

import torch
from gpytorch import Module, settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ExactGP
from torch import Tensor

from ..bases.derivative import as_wide_as
from ..distribution import WaveNormal
from ..feature_operator import FeatureOperator
from ..strategy import WeightSpaceStrategy


def _as_wave_normal(output: MultivariateNormal) -> MultivariateNormal:
    return WaveNormal(output.mean, output.lazy_covariance_matrix) if type(output) is MultivariateNormal else output


class StructuredExactGP(ExactGP):
    """Chooses the solver from the covariance that `forward` returns, however the kernel was composed."""

    prediction_strategy: Any

    def __call__(self, *inputs: Tensor, **kwargs: Any) -> MultivariateNormal:
        own = self.train_inputs or ()
        if self.training and len(own) == len(inputs) > 0 and all(map(operator.is_, own, inputs)):
            # GPyTorch would compare the rows with themselves, which makes the host wait for the device.
            return _as_wave_normal(Module.__call__(self, *inputs, **kwargs))
        if not self.training and settings.prior_mode.off():
            self.weight_space_strategy(**kwargs)
        return _as_wave_normal(super().__call__(*inputs, **kwargs))

    def weight_space_strategy(self, **kwargs: Any) -> WeightSpaceStrategy | None:
        """The strategy, set up if need be; None without data or without a finite set of features."""
        if self.prediction_strategy is None and self.train_inputs is not None and self.train_targets is not None:
            inputs = list(self.train_inputs)
            prior = _as_wave_normal(self._get_train_prior_distribution(inputs, **kwargs))
            if isinstance(prior.lazy_covariance_matrix.evaluate_kernel(), FeatureOperator):
                self.prediction_strategy = WeightSpaceStrategy(inputs, prior, self.train_targets, self.likelihood)
        return self.prediction_strategy if isinstance(self.prediction_strategy, WeightSpaceStrategy) else None

    def _get_test_prior_mean_and_covariances(
        self, train_inputs: list[Tensor], test_inputs: list[Tensor], **kwargs: Any
    ) -> tuple[Any, ...]:
        strategy = self.prediction_strategy
        if isinstance(strategy, WeightSpaceStrategy):
            # The default would copy the training inputs once for each batch of test points.
            prior = _as_wave_normal(Module.__call__(self, *test_inputs, **kwargs))
            covariance = prior.lazy_covariance_matrix.evaluate_kernel()
            if covariance.bases == strategy.operator.bases:
                batch = torch.broadcast_shapes(prior.batch_shape, strategy.train_prior_dist.batch_shape)
                return prior.mean, covariance, covariance, batch, prior.event_shape, type(prior)
            # The default joins both sets of rows.
            pairs = list(zip(train_inputs, test_inputs, strict=True))
            train_inputs = [as_wide_as(train, test) for train, test in pairs]
            test_inputs = [as_wide_as(test, train) for train, test in pairs]
        return super()._get_test_prior_mean_and_covariances(train_inputs, test_inputs, **kwargs)
