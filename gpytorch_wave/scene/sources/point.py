"""A point impulse: an initial velocity of fixed shape and unknown width."""

from gpytorch.kernels import Kernel
from torch import Tensor

from ...kernels import PointSourceKernel, WaveSpeed
from ...kernels.profiles.waveforms import POINT_CELLS, point_root
from ...operators.features import FeatureMap
from ...operators.splines.basis import SplineBasis
from .component import EVEN, Component, scaled


class Point(Component):
    kind = "point"
    fields = ("velocity",)
    symmetry = EVEN
    is_located = True

    def features(self, geometry: Tensor, length: Tensor, amplitude: Tensor, causal: bool) -> FeatureMap:
        speed = geometry[0, 3]
        radius = geometry[0, 4]
        root = point_root(radius, speed) * (amplitude * (4 * radius * speed))
        return FeatureMap(SplineBasis(POINT_CELLS, causal=causal, parity=1), geometry, root)

    def kernel(self, speed: WaveSpeed, like: Tensor) -> Kernel:
        kernel = PointSourceKernel(like.new_tensor(self.center), speed, radius=like + self.radius)
        return scaled(kernel, (4 * self.amplitude * self.radius * speed.speed.detach()) ** 2)

    @classmethod
    def trial_width(cls, half_width: float, period: float) -> float:
        return min(half_width, period)  # its one shape must match from the start
