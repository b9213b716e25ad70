"""The exact wave GP as a BoTorch model."""

from copy import deepcopy
from typing import Any

import torch
from botorch.fit import _fit_fallback
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import Model
from botorch.models.utils import gpt_posterior_settings
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood
from gpytorch.means import Mean
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from ..fitting import FitResult
from ..models.exact import ExactWaveGP
from ..models.posterior import WavePosterior
from ..models.signal import SignalPosterior
from .conditioning import FrozenModel, Moments, WaveModel, check_observations
from .training import fit_in_natural_units


class SingleTaskWaveGP(WaveModel, ExactWaveGP, GPyTorchModel):  # type: ignore[misc]
    """An `ExactWaveGP` with BoTorch's interface. O(n) kernels stay exact and O(n) throughout.

    Inputs and outcomes stay in their own units: rescaling the axes would change the wave equation, and
    centring the outcomes would predict a wave where there is none.

    Args:
        train_X: Rows of x, y, z, t, (..., n, 4).
        train_Y: The observations, (..., n, 1).
        train_Yvar: Their known noise variances, (..., n, 1). The default is one learned noise level.
        covar_module: The kernel, dense or O(n).
        likelihood: A Gaussian likelihood of your own, instead of `train_Yvar`.
        mean_module: The default is zero.
        delay: The time label at which the wave starts.
    """

    train_inputs: tuple[Tensor, ...]
    train_targets: Tensor
    _settings = {"delay": float, "_silent_time": float}
    _silent_time: float | None = None  # in states of release 0.2.0, for a causal wave: a time when it is long gone

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        *,
        covar_module: Kernel,
        likelihood: Likelihood | None = None,
        mean_module: Mean | None = None,
        delay: float = 0.0,
    ) -> None:
        check_observations(train_X, train_Y, train_Yvar)
        if train_X.dtype != train_Y.dtype:
            raise ValueError(f"train_X and train_Y must share a dtype; got {train_X.dtype} and {train_Y.dtype}")
        if train_Yvar is not None:
            if likelihood is not None:
                raise ValueError("pass train_Yvar or a likelihood, not both")
            likelihood = _fixed_noise(train_Yvar.expand_as(train_Y)[..., 0])
        ExactWaveGP.__init__(self, train_X, train_Y[..., 0], likelihood, covar_module, mean_module, delay)
        self.to(train_X)

    def forward(self, x: Tensor) -> MultivariateNormal:
        if self._silent_time is not None:
            times = x[..., 3:4]
            x = torch.cat([x[..., :3], times.where(times >= self.delay, self._silent_time), x[..., 4:]], dim=-1)
        return super().forward(x)

    @property
    def batch_shape(self) -> torch.Size:
        shapes = self.train_inputs[0].shape[:-2], self.train_targets.shape[:-1]
        return torch.broadcast_shapes(*shapes, getattr(self.covar_module, "batch_shape", ()))

    def _moments(self, X: Tensor) -> Moments:
        self.eval()
        with gpt_posterior_settings(), settings.detach_test_caches(True):
            distribution = self(X.to(self.train_targets.dtype))
        return distribution.mean, distribution.lazy_covariance_matrix

    def _noise_variance(self, given: Tensor | None) -> Tensor:
        if not isinstance(self.likelihood, FixedNoiseGaussianLikelihood):
            return self.likelihood.noise.unsqueeze(-1) if given is None else given
        fixed = self.likelihood.noise_covar.noise.mean(-1)[..., None, None] if given is None else given
        return fixed + torch.as_tensor(self.likelihood.second_noise).to(fixed).unsqueeze(-1)

    def condition_on_observations(  # type: ignore[override]
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None
    ) -> WaveModel:
        """A new model that has also seen `Y` (..., q, 1) at `X` (..., q, 4), with noise variances `noise`.

        Plain rows give a `SingleTaskWaveGP` that can be fitted again. Rows with batch dimensions or
        gradients, as in `fantasize`, give a model that refers to this one and copies none of its rows.
        """
        check_observations(X, Y, noise)
        tensors = [X, Y] if noise is None else [X, Y, noise]
        if self.batch_shape or any(one.dim() > 2 or one.requires_grad for one in tensors):
            return super().condition_on_observations(X, Y, noise)
        inputs = self.train_inputs[0]
        targets = self.train_targets
        # The copy starts with this model's rows, to save copying them twice, and without its caches.
        new = deepcopy(self, {id(inputs): inputs, id(targets): targets})
        new.train_inputs = (torch.cat([inputs, X.to(inputs)]),)
        new.train_targets = torch.cat([targets, Y[:, 0].to(targets)])
        if isinstance(self.likelihood, FixedNoiseGaussianLikelihood):
            known = self.likelihood.noise_covar.noise
            added = known.mean() if noise is None else noise[:, 0].to(known)
            new.likelihood.noise_covar.noise = torch.cat([known, added.expand(len(X))])
        elif noise is not None:
            known = self.likelihood.noise.detach().expand_as(targets)
            new.likelihood = _fixed_noise(torch.cat([known, noise[:, 0].to(known).expand(len(X))]))
        return new.eval()

    def custom_fit(self, mll: MarginalLogLikelihood, **kwargs: Any) -> MarginalLogLikelihood:
        """What `fit_gpytorch_mll` runs: BoTorch's own routine, by default with steps that are free of units."""
        if kwargs.get("closure") is None and kwargs.get("closure_kwargs") is None:
            kwargs.setdefault("optimizer", fit_in_natural_units)
        return _fit_fallback(mll=mll, **kwargs)


def _fixed_noise(variances: Tensor) -> FixedNoiseGaussianLikelihood:
    with settings.min_fixed_noise(0.0, 0.0):  # GPyTorch's floor is absolute
        return FixedNoiseGaussianLikelihood(variances)


def model_from_result(result: FitResult) -> Model:
    """The BoTorch model of a fit, at its estimated hyperparameters. The result is left as it is.

    An exact fit to rows in memory gives a `SingleTaskWaveGP`. Any other result (loaded, updated, streamed
    or variational) has no rows to fit again, and gives a model with all the other methods. Both model
    what is recorded, through the response if the fit was given one.

    Raises:
        ValueError: If the fit has no source, or only signals.
        TypeError: If `result` is no `FitResult`.
    """
    if not isinstance(result, FitResult):
        raise TypeError(f"result must be a FitResult; got {type(result).__name__}")
    if not result.sources:
        raise ValueError("the fit found no source, so there is no wave to model")
    if not isinstance(result.model, ExactWaveGP):
        return FrozenModel(_recorded(result), result.noise).eval()
    model = deepcopy(result.model)
    assert model.covar_module is not None
    wrapped = SingleTaskWaveGP(
        model.train_inputs[0],
        model.train_targets.unsqueeze(-1),
        covar_module=model.covar_module,
        likelihood=model.likelihood,
        mean_module=model.mean_module,
        delay=model.delay,
    )
    return wrapped.eval()


def _recorded(result: FitResult) -> WavePosterior:
    """The posterior of the sources, without a room's learned field, as the sensors record it."""
    posterior = getattr(result.posterior, "sources", result.posterior)
    response = result._scene.sensors.response
    if isinstance(posterior, SignalPosterior):
        raise ValueError("a fit of steady sources keeps variances alone, and BoTorch needs their covariances too")
    return posterior._through(response)
