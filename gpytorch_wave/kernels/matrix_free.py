"""The matrix-free form of a closed-form kernel."""

from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..operators.matrix_free import MatrixFreeOperator
from ._binding import call_with
from .base import ComposableKernel, FeatureKernel, WaveKernel, check_inputs
from .radial import RadialKernel
from .speed import speed_tags


class MatrixFreeKernel(ComposableKernel):
    """The same covariance as `wave_kernel`, as an operator that never holds the n×n matrix.

    Products and their gradients are computed in tiles, over the rows inside the Huygens shell: O(n²) time
    and O(n) memory. GPyTorch solves with it by conjugate gradients.

    Args:
        wave_kernel: A radial or stationary kernel.
        **kwargs: `active_dims`; the default is that of `wave_kernel`.
    """

    def __init__(self, wave_kernel: WaveKernel, **kwargs: Any) -> None:
        if not isinstance(wave_kernel, WaveKernel) or isinstance(wave_kernel, FeatureKernel):
            raise TypeError(
                f"MatrixFreeKernel wraps one closed-form wave kernel, not a {type(wave_kernel).__name__}. "
                "Wrap each kernel first, then scale or add the wrappers; O(n) kernels need no wrapper."
            )
        if isinstance(wave_kernel, RadialKernel) and not wave_kernel._has_closed_form:
            raise ValueError(
                "a radial kernel in 2D, or of a velocity with coordinate='r', has no closed form: "
                "use ProfileInterpolationKernel"
            )
        super().__init__(**{"active_dims": wave_kernel.active_dims, **kwargs})
        self.wave_kernel = wave_kernel

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        check_inputs(x1, x2, last_dim_is_batch)
        formula = _Formula(self.wave_kernel)
        scale = x1.new_ones((*self.batch_shape, 1, 1))
        operator = MatrixFreeOperator(x1, x2, formula.pack(), scale, formula=formula, speeds=speed_tags(self))
        return operator._diagonal() if diag else operator


class _Formula:
    """One member of a kernel's batch, as a function of that member's raw parameters."""

    def __init__(self, kernel: WaveKernel) -> None:
        self.kernel = kernel
        self.member = kernel[(0,) * len(kernel.batch_shape)]
        self.names = [name for name, _ in kernel.named_parameters()]
        shapes = {name: value.shape for name, value in self.member.named_parameters(remove_duplicate=False)}
        self.shapes = [shapes[name] for name in self.names]

    def pack(self) -> Tensor:
        """The parameters of all members, (*batch, 1, p)."""
        batch = self.kernel.batch_shape
        pairs = zip(self.kernel.parameters(), self.shapes, strict=True)
        return torch.cat([value.expand((*batch, *shape)).reshape(*batch, 1, -1) for value, shape in pairs], -1)

    def _call(self, parameters: Tensor, *call: Any) -> Tensor:
        parts = parameters[0].split([shape.numel() for shape in self.shapes])
        values = {name: part.view(shape) for name, part, shape in zip(self.names, parts, self.shapes, strict=True)}
        return call_with(self.member, values, *call)

    def covariance(self, parameters: Tensor, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        return self._call(parameters, type(self.member)._covariance, x1, x2, diag)

    def in_support(self, parameters: Tensor, x: Tensor) -> Tensor:
        return self._call(parameters, type(self.member).in_support, x)
