"""The worth of new sensors that each record a whole trace."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from .._checks import ArrayLike, as_float_tensor, as_points, require_finite
from ..fitting import FitResult
from ..operators.chunking import chunk_rows
from ..operators.hooks.module_state import destination_of, moved
from ..operators.statistics import cholesky
from .conditioning import FrozenModel
from .linearization import Linearization

_WEIGHTS = {"position": 1.0, "velocity": 1.0, "centers": 0.25, "speed": 0.25}


class qTraceVarianceReduction(AcquisitionFunction):
    r"""How much q more sensors would shrink the errors of u0, v0, the centres and the speed.

    .. math::

        \alpha(X) = \sum_g w_g \log \frac{V_g}{V_g(X)} \Big/ \sum_g w_g

    V_g is the expected squared error of quantity g, now and with traces at X, in the model linearised
    about the fit. It does not depend on the values recorded, so nothing is sampled. A value of log 4
    means that the errors halve. Candidates are positions, (..., q, 3).

    Args:
        result: A fit with radial sources, fresh or loaded.
        times: The times at which each new sensor records, (N,).
        noise: The standard deviation of its noise. The default is the fit's.
        weights: w_g for any of "position" (u0), "velocity" (v0), "centers" and "speed"; those left out
            count for nothing. The default is 1, 1, 1/4 and 1/4. What is known or absent is skipped.
        X_pending: Sensors that are decided on but are not in the fit, (m, 3).
    """

    X_pending: Any

    def __init__(
        self,
        result: FitResult,
        times: ArrayLike,
        *,
        noise: float | None = None,
        weights: Mapping[str, float] | None = None,
        X_pending: ArrayLike | None = None,
    ) -> None:
        linearization = Linearization(result)
        super().__init__(FrozenModel(result.posterior, result.noise))
        self._linearization = linearization
        self.noise = result.noise if noise is None else noise
        if not 0 < self.noise < math.inf:
            raise ValueError(f"noise must be a positive standard deviation; got {noise}")
        self.times = as_float_tensor(times, "times").detach().to(linearization.mean)
        if self.times.dim() != 1 or not len(self.times):
            raise ValueError(f"times must have shape (N,), with N at least 1; got {tuple(self.times.shape)}")
        require_finite(self.times, "times")

        weights = _WEIGHTS if weights is None else weights
        forms = linearization.error_forms()
        if not all(name in _WEIGHTS and 0 <= weight < math.inf for name, weight in weights.items()):
            raise ValueError(f"weights must map some of {', '.join(_WEIGHTS)} to numbers from 0 up; got {weights}")
        names = [name for name in forms if weights.get(name, 0) > 0]
        if not names:
            raise ValueError(f"weights must favour something that this fit leaves uncertain: {', '.join(forms)}")
        self._forms = torch.stack([forms[name] / forms[name].trace() for name in names])
        self._shares = self.times.new_tensor([weights[name] for name in names]) / sum(weights[name] for name in names)
        self.set_X_pending(X_pending)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        device = destination_of(fn, self.times)
        for attributes in (vars(self), vars(self._linearization)):
            attributes.update({name: moved(value, device) for name, value in attributes.items()})
        return super()._apply(fn, *args, **kwargs)

    def set_X_pending(self, X_pending: ArrayLike | None = None) -> None:
        """Count these sensors, (m, 3), as placed."""
        self.X_pending = None if X_pending is None else as_points(X_pending, "X_pending").detach().clone()
        self._precision = torch.eye(self._forms.shape[-1], dtype=self.times.dtype, device=self.times.device)
        for position in () if self.X_pending is None else self.X_pending:
            self._precision += self._information(position[None])

    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """The value of each set of q positions, together with the pending ones: (..., q, 3) to (...)."""
        if X.shape[-1] != 3:
            raise ValueError(f"candidates are sensor positions, shape (..., q, 3); got {tuple(X.shape)}")
        require_finite(X.detach(), "the candidates")
        size = len(self._precision)
        sets = chunk_rows(size * (size + X.shape[-2] * len(self.times)), self.times.device)
        values = [self._value(part) for part in X.flatten(0, -3).split(sets)]
        return torch.cat(values).view(X.shape[:-2]).to(X)

    def _value(self, X: Tensor) -> Tensor:
        covariance = torch.cholesky_inverse(cholesky(self._precision + self._information(X)))
        return -(covariance.flatten(1) @ self._forms.flatten(1).T).log() @ self._shares

    def _information(self, X: Tensor) -> Tensor:
        """The precision that traces at (..., q, 3) add."""
        positions = X.to(self.times).repeat_interleave(len(self.times), dim=-2)
        times = self.times.repeat(X.shape[-2]).expand(positions.shape[:-1])
        rows = torch.cat([positions, times.unsqueeze(-1)], dim=-1)
        design = self._linearization.response(rows.flatten(0, -2)).view(*rows.shape[:-1], -1) / self.noise
        return design.mT @ design
