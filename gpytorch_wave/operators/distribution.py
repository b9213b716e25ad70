"""A multivariate normal that keeps the low-rank structure and the user's units."""

import math

from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from .feature_operator import NoisyFeatureOperator


class WaveNormal(MultivariateNormal):
    """Its `log_prob` stays O(n) when `fast_computations` are off, and its variance may be zero."""

    def log_prob(self, value: Tensor) -> Tensor:
        covariance = self.lazy_covariance_matrix.evaluate_kernel()
        if not isinstance(covariance, NoisyFeatureOperator):
            return super().log_prob(value)
        inv_quad, logdet = covariance.inv_quad_logdet((value - self.loc).unsqueeze(-1), logdet=True)
        assert inv_quad is not None and logdet is not None
        return -(inv_quad + logdet + value.shape[-1] * math.log(2 * math.pi)) / 2

    @property
    def variance(self) -> Tensor:
        # GPyTorch's floor is absolute, so wrong in physical units and outside the Huygens shell.
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        return diagonal.clamp_min(0).expand(self.batch_shape + self.event_shape)
