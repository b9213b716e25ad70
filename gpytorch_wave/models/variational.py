"""Sparse variational GPs, for minibatch training and likelihoods other than the Gaussian."""

from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood, StudentTLikelihood
from gpytorch.models import ApproximateGP
from gpytorch.variational import NaturalVariationalDistribution
from torch import Tensor

from .._checks import ArrayLike, as_float_tensor, require_finite
from ..kernels._parameters import log_positive
from ..kernels.base import FeatureKernel
from ..kernels.wrapping import observes_derivatives
from ..operators.distributed import gather_from_ranks
from ..operators.distribution import WaveNormal
from ..operators.features import FeatureMap
from ..operators.hooks.module_state import State
from ..operators.hooks.variational_strategies import ProfileVariationalStrategy, RelativeVariationalStrategy
from ..simulation.memory import require_memory
from .posterior import WavePosterior
from .rows import any_row, kernel_maps, picked_columns, prior_maps, since
from .state import WholeModel

_CANDIDATES = 8192
_POINTS = "variational_strategy.inducing_points"


def student_t_likelihood(noise: Tensor) -> StudentTLikelihood:
    """A Student-t likelihood that starts at this scale and four degrees of freedom."""
    with noise.device:
        likelihood = StudentTLikelihood(noise_constraint=log_positive()).to(noise)
    likelihood.noise = noise.square()
    likelihood.deg_free = torch.full_like(noise, 4)
    return likelihood


def _resize(strategy: Any, count: int) -> None:
    """Make room for `count` inducing variables. Parameters stay the same objects, and q becomes the prior."""
    q = strategy._variational_distribution
    if count != len(q.natural_vec):
        q.num_inducing_points = count
        strategy.inducing_points.data = strategy.inducing_points.new_zeros(count, strategy.inducing_points.shape[-1])
        q.natural_vec.data = q.natural_vec.new_zeros(count)
        q.natural_mat.data = torch.diag(torch.full_like(q.natural_vec.data, -0.5))
        strategy.zero_grad()


class _WaveSVGP(WholeModel, ApproximateGP):
    def __call__(self, inputs: Tensor, prior: bool = False, **kwargs: Any) -> MultivariateNormal:
        return super().__call__(inputs, prior or settings.prior_mode.on(), **kwargs)


class ProfileSVGP(_WaveSVGP):
    """An SVGP whose inducing variables are the kernel's own weights: radial profiles, blobs or modes.

    With a Gaussian likelihood its optimum is the exact posterior. q has natural parameters, for `NGD`.

    Args:
        covar_module: A sum or scaling of O(n) kernels, each with a radius. An open `grid_size`, or
            number of modes, is fixed here at its present choice, because q cannot change size.
        likelihood: Any one-dimensional GPyTorch likelihood.
        delay: The time label at which the wave starts.
    """

    _settings = {"delay": float}
    _columns = 4  # of the rows that `forward` takes

    def __init__(self, covar_module: Kernel, likelihood: Likelihood, delay: float = 0.0) -> None:
        with torch.no_grad():
            kernel_maps(covar_module, delay)
            for part in covar_module.modules():
                if isinstance(part, FeatureKernel):
                    part._pin_rank()
            maps = kernel_maps(covar_module, delay)
        rank = sum(one.rank for one in maps)
        advice = "use a coarser prior, or an ExactWaveGP, which works by products"
        require_memory(80 * rank**2, maps[0].root.device, f"a variational model of {rank:,} weights", advice)
        super().__init__(ProfileVariationalStrategy(self, rank, maps[0].root))
        self.covar_module = covar_module
        self.likelihood = likelihood
        self.delay = delay

    def _load_from_state_dict(self, state: State, prefix: str, *args: Any) -> None:
        # A state with settings also sets the kernels' grid sizes, which the size of q follows from.
        if prefix + "delay" in state and prefix + _POINTS in state:
            _resize(self.variational_strategy, len(state[prefix + _POINTS]))
        super()._load_from_state_dict(state, prefix, *args)

    def feature_maps(self) -> list[FeatureMap]:
        return prior_maps(self.forward, any_row(self.covar_module, self._columns), self.delay)

    def forward(self, x: Tensor) -> MultivariateNormal:
        return WaveNormal(x.new_zeros(x.shape[:-1]), self.covar_module(since(x, self.delay, self.covar_module)))

    def __call__(self, inputs: Tensor, prior: bool = False, **kwargs: Any) -> MultivariateNormal:
        self._columns = inputs.shape[-1]
        return super().__call__(inputs, prior, **kwargs)

    @torch.no_grad()
    def wave_posterior(self) -> WavePosterior:
        """The approximate posterior of u0, v0 and the field, without any mean."""
        self.variational_strategy._clear_cache()
        mean, root = self.variational_strategy.weights()
        return WavePosterior(self.feature_maps(), mean, root, self.delay)


class InducingPointSVGP(_WaveSVGP):
    """An SVGP with ordinary space-time inducing points, for any wave kernel.

    Points outside the Huygens shell have no variance, and points on one wavefront repeat each other. So
    they are chosen greedily among `candidates`, each where the variance left by the others is largest. That
    stops early, with fewer than `count`, once nothing is left. On several ranks, `train_adam` chooses again
    among the points of all of them.

    Args:
        covar_module: Any kernel on rows of x, y, z, t.
        likelihood: Any one-dimensional GPyTorch likelihood.
        candidates: Rows to choose from, (n, 4), such as the training inputs.
        count: The most inducing points to use.
        learn_locations: Whether training may move them.
    """

    def __init__(
        self,
        covar_module: Kernel,
        likelihood: Likelihood,
        candidates: ArrayLike,
        count: int = 128,
        learn_locations: bool = False,
    ) -> None:
        candidates = as_float_tensor(candidates, "candidates")
        if candidates.dim() != 2 or not (candidates.shape[1] == 4 or _takes_other_columns(covar_module)):
            raise ValueError(f"candidates must have shape (n, 4), columns x, y, z, t; got {tuple(candidates.shape)}")
        require_finite(candidates, "candidates")
        points = _greedy_points(covar_module, candidates, count)
        with points.device:
            distribution = NaturalVariationalDistribution(len(points)).double()
            strategy = RelativeVariationalStrategy(self, points, distribution, learn_locations)
        super().__init__(strategy)
        self.covar_module = covar_module
        self.likelihood = likelihood
        self._most_points = count

    def _load_from_state_dict(self, state: State, prefix: str, *args: Any) -> None:
        if prefix + _POINTS in state:  # how many were chosen depends on the candidates
            _resize(self.variational_strategy, len(state[prefix + _POINTS]))
        super()._load_from_state_dict(state, prefix, *args)

    @torch.no_grad()
    def _pool_points(self) -> None:
        """Choose the points anew among those of all ranks, unless they agree or some q already refers to them."""
        strategy = self.variational_strategy
        own = strategy.inducing_points.detach().cpu(), bool(strategy.variational_params_initialized)
        shares, started = zip(*gather_from_ranks(own), strict=True)
        if not any(started) and not all(torch.equal(share, shares[0]) for share in shares):
            pool = torch.cat(shares).to(strategy.inducing_points)
            points = _greedy_points(self.covar_module, pool, self._most_points)
            _resize(strategy, len(points))
            strategy.inducing_points.copy_(points)

    def forward(self, x: Tensor) -> MultivariateNormal:
        return WaveNormal(x.new_zeros(x.shape[:-1]), self.covar_module(x))


def _takes_other_columns(kernel: Kernel) -> bool:
    return observes_derivatives(kernel) or bool(picked_columns(kernel))


@torch.no_grad()
def _greedy_points(kernel: Kernel, candidates: Tensor, count: int) -> Tensor:
    """The pivots of a partial Cholesky factorisation."""
    if count < 1:
        raise ValueError(f"count must be at least 1; got {count}")
    # A random subset, since a regular stride can fall in step with the traces.
    order = torch.randperm(len(candidates), generator=torch.Generator().manual_seed(0), device="cpu")
    pool = candidates[order[: max(_CANDIDATES, 4 * count)]]
    variance = kernel(pool.double(), diag=True).clone()
    if not variance.max() > 0:
        raise ValueError("no candidate lies in the kernel's support: check its centre, speed and radius")
    floor = 1e-7 * variance.max()
    chosen: list[int] = []
    factor = variance.new_zeros(count, len(pool))
    while len(chosen) < count and variance.max() > floor:
        pivot = int(variance.argmax())
        column = kernel(pool[pivot, None].double(), pool.double()).to_dense()[0] - factor[:, pivot] @ factor
        factor[len(chosen)] = column / variance[pivot].sqrt()
        variance -= factor[len(chosen)].square()
        chosen.append(pivot)
    return pool[chosen]
