"""BoTorch's `posterior` and `fantasize`, and conditioning that never touches the training rows."""

import warnings
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import FantasizeMixin, Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling import MCSampler
from linear_operator.operators import (
    DenseLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    RootLinearOperator,
    TriangularLinearOperator,
)
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from .._checks import require_finite
from ..models.posterior import WavePosterior
from ..models.state import converted_posterior, posterior_state, take_posterior
from ..operators.distribution import WaveNormal
from ..operators.hooks.module_state import State, StoredSettings
from ..operators.low_rank import WaveRoot
from ..operators.statistics import cholesky

Moments = tuple[Tensor, LinearOperator]
"""A mean (..., q) and a covariance (..., q, q), whose batch shapes broadcast."""


class UnitFreeCovariance(DenseLinearOperator):
    """A covariance whose jitter is relative. GPyTorch's is absolute, and waves have exact zeros."""

    def _cholesky(self, upper: bool | None = False) -> LinearOperator:
        matrix = self.tensor.double()
        scale = matrix.detach().diagonal(dim1=-2, dim2=-1).amax(-1)[..., None, None].clamp_min(0)
        jitter = 1e-10 * torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
        factor = psd_safe_cholesky(matrix / scale.clamp_min(1e-300) * (scale > 0) + jitter, max_tries=7) * scale.sqrt()
        return TriangularLinearOperator((factor.mT if upper else factor).to(self.dtype), upper=bool(upper))


class WaveModel(Model, FantasizeMixin):
    """What the BoTorch models of a wave share. Subclasses give the field's moments and the noise."""

    # Samples are drawn through the weights, so the base samples do not correspond to points.
    _supports_cache_root = False

    @property
    def num_outputs(self) -> int:
        return 1

    @abstractmethod
    def _moments(self, X: Tensor) -> Moments:
        """The posterior of the noise-free field."""

    @abstractmethod
    def _noise_variance(self, given: Tensor | None) -> Tensor:
        """The noise variance of new rows, broadcastable to (..., q, 1), from the user's figure if there is one."""

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior at `X`, (..., q, 4).

        Args:
            X: Rows of x, y, z, t.
            output_indices: The one output is number 0.
            observation_noise: True adds the model's noise, averaged if it is fixed row by row. A tensor
                (..., q, 1) gives the variances to add.
            posterior_transform: Applied to the result.
        """
        if output_indices is not None and list(output_indices) != [0]:
            raise ValueError(f"a wave has one output, number 0; got output_indices={output_indices}")
        _check_rows(X, "X")
        mean, covariance = self._moments(X)
        if observation_noise is not False:
            given = None if observation_noise is True else check_variances(observation_noise, X, zero_is_valid=True)
            noise = self._noise_variance(given).to(mean)[..., 0]
            mean, noise = torch.broadcast_tensors(mean, noise)
            covariance = covariance + DiagLinearOperator(noise)
        if not isinstance(covariance, RootLinearOperator) and observation_noise is False:
            covariance = UnitFreeCovariance(covariance.to_dense())
        batch = torch.broadcast_shapes(mean.shape[:-1], covariance.batch_shape)
        posterior = GPyTorchPosterior(WaveNormal(mean.expand(*batch, -1), covariance.expand(*batch, -1, -1)))
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def condition_on_observations(  # type: ignore[override]
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None
    ) -> "WaveModel":
        """A new model that has also seen `Y` (..., q, 1) at `X` (..., q, 4), with noise variances `noise`."""
        check_observations(X, Y, noise)
        return ConditionedModel(self, X, Y, self._noise_variance(noise))

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> "WaveModel":
        """A batch of models, each conditioned on one draw of noisy observations at `X`."""
        kwargs.pop("propagate_grads", None)  # gradients in X are always exact
        if X.shape[-2] == 0:
            batch = torch.broadcast_shapes(X.shape[:-2], self.batch_shape)
            Y = X.new_empty(*sampler.sample_shape, *batch, 0, 1)
        else:
            Y = sampler(self.posterior(X, observation_noise=True if observation_noise is None else observation_noise))
        return self.condition_on_observations(X, Y, noise=observation_noise, **kwargs)


class FrozenModel(StoredSettings, WaveModel):
    """A `WavePosterior` as a BoTorch model. It has neither rows nor hyperparameters."""

    _settings = {"noise": float}

    def __init__(self, wave: WavePosterior, noise: float) -> None:
        super().__init__()
        self.wave = wave
        self.noise = noise

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        self.wave = converted_posterior(self.wave, fn)
        return super()._apply(fn, *args, **kwargs)

    def _save_to_state_dict(self, destination: State, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update(posterior_state(self.wave, prefix))

    def _load_from_state_dict(self, state: State, prefix: str, *args: Any) -> None:
        self.wave = take_posterior(state, prefix, self.wave.mean.device) or self.wave
        super()._load_from_state_dict(state, prefix, *args)

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def condition_on_observations(  # type: ignore[override]
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None
    ) -> WaveModel:
        if 0 < (count := self.wave.covariance_root.shape[-1]) < len(self.wave.mean):
            warnings.warn(
                f"This posterior is held as {count} samples. Conditioning chooses among their combinations alone, so "
                "its variances are far too small: fit all the rows together.",
                stacklevel=2,
            )
        return super().condition_on_observations(X, Y, noise)

    def _moments(self, X: Tensor) -> Moments:
        if X.shape[-1] != 4:
            raise ValueError(f"X must have shape (..., n, 4), columns x, y, z, t; got {tuple(X.shape)}")
        return self.wave._moments(X)

    def _noise_variance(self, given: Tensor | None) -> Tensor:
        return self.wave.mean.new_full((1, 1), self.noise**2) if given is None else given


class ConditionedModel(WaveModel):
    """A model given further rows, which it treats as test points of its parent.

    The training rows are thus not copied for each fantasy, and no cache stands between `X` and its gradient.
    """

    def __init__(self, parent: WaveModel, X: Tensor, Y: Tensor, noise: Tensor) -> None:
        super().__init__()
        self.parent = parent
        self.X = X
        self.Y = Y
        self.noise = noise
        self.eval()

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        self.X, self.Y, self.noise = fn(self.X), fn(self.Y), fn(self.noise)
        return super()._apply(fn, *args, **kwargs)

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(self.parent.batch_shape, *(t.shape[:-2] for t in (self.X, self.Y, self.noise)))

    def _noise_variance(self, given: Tensor | None) -> Tensor:
        return self.parent._noise_variance(given)

    def _moments(self, X: Tensor) -> Moments:
        seen = self.X.shape[-2]
        batch = torch.broadcast_shapes(self.X.shape[:-2], X.shape[:-2])
        mean, joint = self.parent._moments(torch.cat([x.double().expand(*batch, -1, -1) for x in (self.X, X)], -2))
        mean = mean.double().unsqueeze(-1)
        deviation = self.noise.double().sqrt()
        surprise = (self.Y - mean[..., :seen, :]) / deviation
        covariance: LinearOperator
        if isinstance(joint, RootLinearOperator):
            root = joint.root.to_dense().double()
            design = root[..., :seen, :] / deviation
            factor = cholesky(_plus_identity(design.mT @ design))
            root = torch.linalg.solve_triangular(factor.mT, root[..., seen:, :], upper=True, left=False)
            shift = root @ (torch.linalg.solve_triangular(factor, design.mT, upper=False) @ surprise)
            covariance = WaveRoot(root.to(X.dtype))
        else:
            matrix = joint.to_dense().double()
            rows = matrix[..., :seen, :] / deviation
            factor = cholesky(_plus_identity(rows[..., :seen] / deviation.mT))
            cross = torch.linalg.solve_triangular(factor, rows[..., seen:], upper=False).mT
            shift = cross @ torch.linalg.solve_triangular(factor, surprise, upper=False)
            covariance = DenseLinearOperator((matrix[..., seen:, seen:] - cross @ cross.mT).to(X.dtype))
        return (mean[..., seen:, :] + shift)[..., 0].to(X.dtype), covariance


def _plus_identity(matrix: Tensor) -> Tensor:
    return matrix + torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def _check_rows(X: Tensor, name: str) -> None:
    if X.dim() < 2:
        raise ValueError(f"{name} must have shape (..., n, 4), columns x, y, z, t; got {tuple(X.shape)}")
    require_finite(X.detach(), name)


def check_variances(noise: Any, X: Tensor, zero_is_valid: bool = False) -> Tensor:
    """Return `noise` if it holds a variance for all rows of `X`, or one for each."""
    if not isinstance(noise, Tensor) or noise.shape[-2:] not in ((1, 1), (X.shape[-2], 1)):
        found = tuple(noise.shape) if isinstance(noise, Tensor) else type(noise).__name__
        raise ValueError(f"noise variances must be a tensor of shape (..., {X.shape[-2]}, 1); got {found}")
    if not (((noise >= 0) if zero_is_valid else (noise > 0)) & noise.isfinite()).all():
        raise ValueError("noise variances must be positive and finite")
    return noise


def check_observations(X: Tensor, Y: Tensor, noise: Tensor | None) -> None:
    """Raise unless these are rows, their values and their noise variances, in BoTorch's shapes."""
    _check_rows(X, "the inputs")
    if Y.shape[-2:] != (X.shape[-2], 1):
        raise ValueError(f"the observations must have shape (..., {X.shape[-2]}, 1); got {tuple(Y.shape)}")
    require_finite(Y.detach(), "the observations")
    if noise is not None:
        check_variances(noise, X)
