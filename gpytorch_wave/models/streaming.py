"""Exact inference without holding the rows."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.models import GP
from linear_operator import to_linear_operator
from torch import Tensor

from ..data.stream import Samples, load_rows
from ..kernels._binding import call_with
from ..kernels.base import check_inputs
from ..kernels.wrapping import observes_derivatives
from ..operators.distributed import data_statistics, learned_statistics, replicated, require_process_group
from ..operators.distribution import WaveNormal
from ..operators.features import FeatureMap
from ..operators.hooks.module_state import State
from ..operators.lazy.choice import has_many_weights
from ..operators.lazy.evidence import ProductEvidence, evidence_of, log_likelihood
from ..operators.statistics import Statistics
from .exact import gaussian_likelihood
from .many_weights import RowPosterior
from .posterior import WavePosterior
from .rows import ResidualStream, any_row, as_the_kernel_sees, kernel_maps, picked_columns, prior_maps, since
from .state import POSTERIOR, WholeModel, converted_posterior, follow_rank_zero, posterior_state, take_posterior

_MARKS = POSTERIOR + "marks"
_NO_POSTERIOR = "This model has no posterior, as after any train(), so it predicts its prior: call condition(data)"


class StreamingWaveGP(WholeModel, GP):
    """An exact GP that reads its rows in chunks, from memory, from disk or from several machines.

    Train it with `train_adam` or `train_lbfgs`, then call `condition`. In evaluation mode a call gives the
    posterior of the rows conditioned on so far. `train()` forgets them, as the hyperparameters may change.
    The posterior is part of `state_dict`. With more than a few thousand weights it works by products, and then holds
    the rows in memory. A subclass may write `forward`, which gives the prior, as for any GPyTorch model.

    Args:
        covar_module: A sum or scaling of O(n) kernels, each with a radius.
        noise: The initial standard deviation of the noise.
        delay: The time label at which the wave starts.
    """

    _settings = {"delay": float}
    # A few numbers for each call of `condition`: all of them, and those that came with a loaded state.
    _marks: tuple[list[float], ...] = ()
    _loaded_marks: tuple[list[float], ...] = ()
    _has_met_rows = False

    def __init__(self, covar_module: Kernel, noise: float, delay: float = 0.0) -> None:
        super().__init__()
        if not noise > 0:
            raise ValueError(f"noise must be a positive standard deviation; got {noise}")
        self.covar_module = covar_module
        self.delay = delay
        self.likelihood = gaussian_likelihood(next(covar_module.parameters()).new_tensor(noise))
        self.posterior: WavePosterior | None = None

    def _forget(self) -> None:
        self._has_met_rows |= self.posterior is not None
        self.posterior = None
        self._marks = ()
        self._loaded_marks = ()

    def train(self, mode: bool = True) -> Self:
        if mode:
            self._forget()
        return super().train(mode)

    def local_load_samples(self, *args: Any) -> None:
        self._forget()
        super().local_load_samples(*args)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        self.posterior = self.posterior and converted_posterior(self.posterior, fn)
        return super()._apply(fn, *args, **kwargs)

    def _save_to_state_dict(self, destination: State, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.posterior is not None:
            destination.update(posterior_state(self.posterior, prefix))
            destination[prefix + _MARKS] = self.posterior.mean.new_tensor(self._marks)

    def _load_from_state_dict(self, state: State, prefix: str, *args: Any) -> None:
        marks = state.pop(prefix + _MARKS, None)
        self.posterior = take_posterior(state, prefix, self.likelihood.noise.device)
        self._marks = self._loaded_marks = () if marks is None else tuple(marks.tolist())
        if self.posterior is not None:
            self.eval()
        super()._load_from_state_dict(state, prefix, *args)

    def __call__(self, x: Tensor, **kwargs: Any) -> MultivariateNormal:
        if self._is_predicting and self.posterior is None:
            warnings.warn(_NO_POSTERIOR, stacklevel=2)
        if self._is_plain or not self._is_predicting or self.posterior is None:
            return super().__call__(x, **kwargs)
        rows, mean = as_the_kernel_sees(partial(self._prior, **kwargs), x, self.delay)
        waves = self._predictive(rows)
        return WaveNormal(mean + waves.mean, waves.lazy_covariance_matrix)

    def forward(self, x: Tensor) -> MultivariateNormal:
        if not self._is_predicting or self.posterior is None:
            return WaveNormal(x.new_zeros(x.shape[:-1]), self.covar_module(since(x, self.delay, self.covar_module)))
        check_inputs(x, x, False, observes_derivatives(self.covar_module))
        return self._predictive(x)

    @property
    def _is_predicting(self) -> bool:
        return not self.training and settings.prior_mode.off()

    @property
    def _is_plain(self) -> bool:
        """Whether the prior is the kernel at the rows as they are, so that those need not pass through `forward`."""
        is_own = type(self).forward is StreamingWaveGP.forward and "forward" not in vars(self)
        return is_own and not picked_columns(self.covar_module)

    def _prior(self, x: Tensor, **kwargs: Any) -> MultivariateNormal:
        with settings.prior_mode(True):
            return self.forward(x, **kwargs)

    def _maps(self) -> list[FeatureMap]:
        if self._is_plain:
            return kernel_maps(self.covar_module, self.delay)
        return prior_maps(self._prior, any_row(self.covar_module), self.delay)

    def _learned(self, distributed: bool) -> list[Tensor]:
        """The parameters, for `_residuals`. On several ranks their gradients through it add up."""
        if self._is_plain or not distributed:
            return list(self.parameters())
        own = list(self.parameters())
        return [new.to(old) for new, old in zip(replicated(*(one.double() for one in own)), own, strict=True)]

    def _residuals(self, data: Samples, rows: slice, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        """Some rows as the kernel sees them, and their values less the mean, at these values of the parameters."""
        device = self.likelihood.noise.device
        if self._is_plain:
            return load_rows(data, rows, device)
        values = {name: value for (name, _), value in zip(self.named_parameters(), parameters, strict=True)}
        return call_with(self, values, lambda _: ResidualStream(data, self._prior, self.delay, device)[rows])

    def _predictive(self, x: Tensor) -> MultivariateNormal:
        assert self.posterior is not None
        if x.dim() == 2 or type(self.posterior) is WavePosterior:
            return WaveNormal(*self.posterior._moments(x))
        means, covariances = zip(*map(self.posterior._moments, x.flatten(0, -3)), strict=True)
        covariance = torch.stack([one.to_dense() for one in covariances]).unflatten(0, x.shape[:-2])
        return WaveNormal(torch.stack(means).unflatten(0, x.shape[:-2]), to_linear_operator(covariance))

    def log_marginal_likelihood(self, data: Samples, distributed: bool = False) -> Tensor:
        """The log likelihood of all rows plus any log priors, with exact gradients, in bounded memory.

        With `distributed`, each rank passes its shard, and all get the total and its whole gradient. Ranks whose
        models differ first take that of rank 0.
        """
        if distributed:
            follow_rank_zero(self)
        self._has_met_rows = True
        maps = self._maps()
        noise = self.likelihood.noise[0]
        if has_many_weights(maps):  # each product visits all rows, so this process holds its own in memory
            rows = self._residuals(data, slice(0, len(data)), *self._learned(distributed))
            value = _likelihood_of_many_weights(maps, *rows, noise, distributed)
        elif self._is_plain:
            value = data_statistics(maps, data, distributed).with_noise(noise).log_likelihood()
        else:
            load = partial(self._residuals, data)
            sums = learned_statistics(maps, load, self._learned(distributed), len(data), distributed)
            value = sums.with_noise(noise).log_likelihood()
        priors = (prior.log_prob(read(module)).sum() for _, module, prior, read, _ in self.named_priors())
        return sum(priors, value)

    @torch.no_grad()
    def condition(self, data: Samples, distributed: bool = False) -> "StreamingWaveGP":
        """Add rows to the posterior, without revisiting earlier ones, and switch to evaluation mode.

        Rows that a loaded state was conditioned on, in one call like this one, are not counted a second time.

        Returns:
            The model itself.
        """
        if distributed:
            follow_rank_zero(self)
        posterior = self.posterior or self._prior_of_waves()
        if not self._is_plain:
            data = ResidualStream(data, self._prior, self.delay, posterior.mean.device)
        noise = float(self.likelihood.noise.sqrt())
        if isinstance(posterior, RowPosterior):
            rows = posterior._rows_of(data, noise, distributed)
            mark = _mark_of_rows(rows[:, :-2], rows[:, -2])
            conditioned: Callable[[], WavePosterior] = partial(posterior._with_rows, rows)
        elif type(posterior) is WavePosterior:
            sums = posterior._statistics(data, noise, distributed)
            mark = _mark(sums)
            conditioned = partial(posterior._given, sums)
        else:  # that of a fit's signals or field
            self.posterior = posterior.update(data, noise, distributed)
            return self.eval()
        for k, other in enumerate(self._loaded_marks):
            if all(math.isclose(a, b, rel_tol=1e-9) for a, b in zip(mark, other, strict=True)):
                self._loaded_marks = self._loaded_marks[:k] + self._loaded_marks[k + 1 :]
                break
        else:
            self.posterior = conditioned()
            self._marks = (*self._marks, mark)
        return self.eval()

    @torch.no_grad()
    def wave_posterior(self) -> WavePosterior:
        """The posterior of u0, v0 and the field, without any mean; the prior before any `condition`."""
        if self.posterior is None and self._has_met_rows:
            warnings.warn(_NO_POSTERIOR, stacklevel=3)
        return self.posterior or self._prior_of_waves()

    def _prior_of_waves(self) -> WavePosterior:
        maps = self._maps()
        if has_many_weights(maps):
            return RowPosterior.given(maps, maps[0].root.new_zeros(0, 6), self.delay)
        identity = torch.eye(sum(one.rank for one in maps), dtype=torch.float64, device=maps[0].root.device)
        return WavePosterior(maps, torch.zeros_like(identity[:, :1]), identity, self.delay)


def _likelihood_of_many_weights(
    maps: list[FeatureMap], inputs: Tensor, values: Tensor, noise: Tensor, distributed: bool
) -> Tensor:
    if not distributed:
        return log_likelihood(evidence_of(maps, inputs, values[:, None], noise.expand(len(values), 1)))
    require_process_group()
    variances = replicated(noise.double())[0].expand(len(values), 1)
    return log_likelihood(ProductEvidence(maps, inputs, values[:, None], variances, distributed=True))


def _mark_of_rows(inputs: Tensor, values: Tensor) -> list[float]:
    """As `_mark`."""
    return [len(values), *torch.stack([values.norm(), inputs.norm(), (values @ inputs).norm()]).tolist()]


def _mark(sums: Statistics) -> list[float]:
    """Numbers that tell one set of rows from another, whatever their order and the noise level."""
    noise = (-sums.log_precision / max(sums.count, 1)).exp()
    return [sums.count, *(noise * torch.stack([sums.energy[0], sums.gram.trace(), sums.projection.norm()])).tolist()]
