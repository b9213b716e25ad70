"""Exact Gaussian process regression with wave kernels."""

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood, Likelihood
from gpytorch.means import Mean, ZeroMean
from torch import Tensor

from .._checks import require_finite
from ..kernels._parameters import log_positive
from ..operators.hooks.exact_gp import StructuredExactGP
from ..operators.hooks.module_state import State
from ..operators.lazy.choice import has_many_weights
from ..operators.statistics import Statistics
from .many_weights import RowPosterior
from .posterior import WavePosterior
from .rows import require_radii, since
from .state import POSTERIOR, WholeModel


def gaussian_likelihood(noise: Tensor) -> GaussianLikelihood:
    """A likelihood that starts at this standard deviation, without GPyTorch's absolute floor."""
    with noise.device:
        likelihood = GaussianLikelihood(noise_constraint=log_positive()).to(noise)
    likelihood.noise = noise.square()
    return likelihood


class ExactWaveGP(WholeModel, StructuredExactGP):
    """An `ExactGP` in which every sum and scaling of O(n) kernels stays exact and O(n).

    That holds after `import botorch` too. Either pass `covar_module`, or subclass it and write `forward`
    as for any `ExactGP`.

    Args:
        train_inputs: Rows of x, y, z, t, (..., n, 4).
        train_targets: The observations, (..., n).
        likelihood: The default is Gaussian, with a noise level that may take any positive value.
        covar_module: The kernel.
        mean_module: The default is zero.
        delay: The time label at which the wave starts; the kernel sees t minus this.
    """

    _settings = {"delay": float}

    def __init__(
        self,
        train_inputs: Tensor,
        train_targets: Tensor,
        likelihood: Likelihood | None = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        delay: float = 0.0,
    ) -> None:
        if train_targets is not None:
            if train_targets.numel() == 0:
                raise ValueError("the data are empty: train_targets has no rows")
            require_finite(train_targets, "train_targets")
        if likelihood is None:
            rms = train_targets.detach().square().mean().sqrt()
            likelihood = gaussian_likelihood(torch.where(rms > 0, rms / 3, 1))
        super().__init__(train_inputs, train_targets, likelihood)
        self.mean_module = mean_module or ZeroMean()
        self.covar_module = covar_module
        self.delay = delay

    def _load_from_state_dict(self, state: State, prefix: str, *args: Any) -> None:
        # The state of a StreamingWaveGP brings a posterior along, but this model's comes from its own rows.
        for key in [key for key in state if key.startswith(prefix + POSTERIOR)]:
            del state[key]
        super()._load_from_state_dict(state, prefix, *args)

    def forward(self, x: Tensor) -> MultivariateNormal:
        if self.covar_module is None:
            raise ValueError("pass covar_module to ExactWaveGP, or override its forward")
        return MultivariateNormal(
            self.mean_module(x).to(x.dtype), self.covar_module(since(x, self.delay, self.covar_module))
        )

    @torch.no_grad()
    def wave_posterior(self) -> WavePosterior:
        """The posterior of u0, v0 and the field, without the mean module, at the present hyperparameters.

        It needs an unbatched model of O(n) kernels, each with a radius.

        Raises:
            ValueError: If the model is batched, or a kernel has no O(n) form or no radius.
        """
        self.eval()
        strategy = self.weight_space_strategy()
        if strategy is None:
            raise ValueError("wave_posterior needs O(n) kernels: wrap radial kernels in ProfileInterpolationKernel")
        require_radii(strategy.operator.maps)
        maps = [one.detach() for one in strategy.operator.maps]
        sums = strategy.weights(maps) if has_many_weights(maps, strategy.num_train) else strategy.statistics(maps)
        if sums.mean.dim() != 2:
            raise ValueError("wave_posterior needs a model without batch dimensions")
        delayed = [one.delayed(self.delay) for one in maps]
        if isinstance(sums, Statistics):
            return WavePosterior(delayed, sums.mean, sums.covariance_root, self.delay)
        x, values, deviations = (part.double() for part in strategy.rows(sums.mean.device))
        return RowPosterior.given(delayed, torch.cat([since(x, -self.delay), values, deviations], 1), self.delay, sums)
