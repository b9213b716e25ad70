"""Observations of a wave's derivatives."""

from dataclasses import replace
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..._checks import ArrayLike, as_float_tensor, require_finite
from ...operators.bases.derivative import COLUMNS, DerivativeBasis
from ...operators.features import FeatureMap
from ..base import FeatureKernel
from ..wrapping import inner_maps, require_features


class DerivativeKernel(FeatureKernel):
    r"""Observations of a wave, of its gradient along a direction and of its time derivative, in any mix.

    .. math::

        k(z, z') = L_z L_{z'} k_w(z, z'), \qquad L = a + g \cdot \nabla + b \, \partial_t

    Each row has its own L, in nine columns x, y, z, t, a, g, b that `rows` builds. Rows of four columns observe
    the wave itself. The derivatives are in closed form, and the likelihood and posterior are exact and O(n).

    Args:
        wave_kernel: k_w, a sum or scaling of O(n) kernels.
        **kwargs: `active_dims`, which name nine columns or four; the default is that of `wave_kernel`.
    """

    def __init__(self, wave_kernel: Kernel, **kwargs: Any) -> None:
        require_features(wave_kernel, "DerivativeKernel")
        if any(isinstance(part, DerivativeKernel) for part in wave_kernel.modules()):
            raise TypeError("DerivativeKernel wraps sums and scalings of O(n) kernels, not a DerivativeKernel")
        super().__init__(**{"active_dims": wave_kernel.active_dims, **kwargs})
        if self.active_dims is not None and len(self.active_dims) not in (4, COLUMNS):
            raise ValueError(f"active_dims must pick {COLUMNS} columns, or four; got {len(self.active_dims)}")
        self.wave_kernel = wave_kernel

    @property
    def _takes_derivatives(self) -> bool:
        return True

    @staticmethod
    def rows(
        inputs: ArrayLike,
        *,
        value: ArrayLike | None = None,
        gradient: ArrayLike | None = None,
        rate: ArrayLike | None = None,
    ) -> Tensor:
        """The rows (..., n, 9) that observe value · w + gradient · ∇w + rate · ∂w/∂t. Join several with `torch.cat`.

        Weights that are left out are zero. If all are, the rows observe w.

        Args:
            inputs: Rows of x, y, z, t, (..., n, 4). The result has their dtype and device.
            value: a, one number or one for each row.
            gradient: g, one vector (3,) or one for each row. Its length is the sensor's gain.
            rate: b, one number or one for each row.

        Raises:
            ValueError: If the inputs or a weight have another shape.
        """
        inputs = as_float_tensor(inputs, "inputs")
        if inputs.dim() < 2 or inputs.shape[-1] != 4:
            raise ValueError(f"inputs must have shape (..., n, 4), columns x, y, z, t; got {tuple(inputs.shape)}")
        if value is None and gradient is None and rate is None:
            value = 1.0
        columns = [inputs]
        for name, weight, tail in (("value", value, ()), ("gradient", gradient, (3,)), ("rate", rate, ())):
            weight = inputs.new_zeros(tail) if weight is None else as_float_tensor(weight, name).to(inputs)
            shape = (*inputs.shape[:-1], *tail)
            if weight.dim() < len(tail) or weight.shape != shape[len(shape) - weight.dim() :]:
                raise ValueError(f"{name} must have shape {tail} or {shape}; got {tuple(weight.shape)}")
            require_finite(weight, name)
            columns.append(weight.expand(shape) if tail else weight.expand(shape).unsqueeze(-1))
        return torch.cat(columns, dim=-1)

    def feature_maps(self, *inputs: Tensor) -> list[FeatureMap]:
        places = [x[..., :4] for x in inputs] or [next(self.parameters()).new_zeros(1, 4)]
        maps = inner_maps(self.wave_kernel, "DerivativeKernel", places[0], places[-1])
        return [replace(one, basis=DerivativeBasis(one.basis)) for one in maps]
