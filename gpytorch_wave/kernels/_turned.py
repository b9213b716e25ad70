"""The prior of an image whose plane is not one of constant z."""

from dataclasses import replace

from gpytorch.kernels import Kernel
from torch import Tensor

from ..operators.bases.turned import Axes, TurnedBasis
from ..operators.features import FeatureMap
from .base import FeatureKernel


class TurnedKernel(FeatureKernel):
    """A volume kernel that takes coordinates along these `axes`."""

    def __init__(self, wave_kernel: Kernel, axes: Axes) -> None:
        super().__init__()
        self.wave_kernel = wave_kernel
        self.axes = axes

    def feature_maps(self, *inputs: Tensor) -> list[FeatureMap]:
        return [replace(one, basis=TurnedBasis(one.basis, self.axes)) for one in self.wave_kernel.feature_maps()]
