"""Exact inference without holding the rows."""

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.models import GP
from linear_operator.operators import RootLinearOperator
from torch import Tensor

from ..data.stream import Samples
from ..operators.distributed import data_statistics
from ..operators.distribution import WaveNormal
from ..operators.feature_operator import FeatureOperator
from ..operators.features import FeatureMap, combine
from .exact import gaussian_likelihood, since, standalone_maps
from .posterior import WavePosterior


def kernel_maps(kernel: Kernel, delay: float) -> list[FeatureMap]:
    """The features of any sum and scaling of O(n) kernels that each have a radius."""
    like = next(kernel.parameters())
    operator = kernel(like.new_zeros(1, 4)).evaluate_kernel()
    if not isinstance(operator, FeatureOperator) or operator.batch_shape:
        raise ValueError("this model needs O(n) kernels without batch dimensions, such as ProfileInterpolationKernel")
    standalone_maps(operator.maps)
    return [one.delayed(delay) for one in operator.maps]


class StreamingWaveGP(GP):
    """An exact GP that reads its rows in chunks, from memory, from disk or from several machines.

    Train it with `train_adam` or `train_lbfgs`, then call `condition`. In evaluation mode a call gives the
    posterior of the rows conditioned on so far. `train()` forgets them, as the hyperparameters may change.

    Args:
        covar_module: A sum or scaling of O(n) kernels, each with a radius.
        noise: The initial standard deviation of the noise.
        delay: The time label at which the wave starts.
    """

    def __init__(self, covar_module: Kernel, noise: float, delay: float = 0.0) -> None:
        super().__init__()
        if not noise > 0:
            raise ValueError(f"noise must be a positive standard deviation; got {noise}")
        self.covar_module, self.delay = covar_module, delay
        self.likelihood = gaussian_likelihood(next(covar_module.parameters()).new_tensor(noise))
        self.posterior: WavePosterior | None = None

    def train(self, mode: bool = True) -> Any:
        self.posterior = None if mode else self.posterior
        return super().train(mode)

    def forward(self, x: Tensor) -> MultivariateNormal:
        if self.training or self.posterior is None:
            return WaveNormal(x.new_zeros(x.shape[:-1]), self.covar_module(since(x, self.delay)))
        maps, weights = self.posterior.maps, self.posterior.mean
        root = combine(maps, x, self.posterior.covariance_root).to(x.dtype)
        return WaveNormal(combine(maps, x, weights)[..., 0].to(x.dtype), RootLinearOperator(root))

    def log_marginal_likelihood(self, data: Samples, distributed: bool = False) -> Tensor:
        """The log likelihood of all rows plus any log priors, with exact gradients, in bounded memory.

        With `distributed`, each rank passes its shard, and all get the total and its whole gradient.
        """
        sums = data_statistics(kernel_maps(self.covar_module, self.delay), data, distributed)
        priors = (prior.log_prob(read(module)).sum() for _, module, prior, read, _ in self.named_priors())
        return sum(priors, sums.with_noise(self.likelihood.noise[0]).log_likelihood())

    @torch.no_grad()
    def condition(self, data: Samples, distributed: bool = False) -> "StreamingWaveGP":
        """Add rows to the posterior, without revisiting earlier ones, and switch to evaluation mode."""
        self.posterior = self.wave_posterior().update(data, float(self.likelihood.noise.sqrt()), distributed)
        return self.eval()

    @torch.no_grad()
    def wave_posterior(self) -> WavePosterior:
        """The posterior of u0, v0 and the field; the prior before any `condition`."""
        if self.posterior is not None:
            return self.posterior
        maps = kernel_maps(self.covar_module, self.delay)
        identity = torch.eye(sum(one.rank for one in maps), dtype=torch.float64, device=maps[0].root.device)
        return WavePosterior(maps, torch.zeros_like(identity[:, :1]), identity, self.delay)
