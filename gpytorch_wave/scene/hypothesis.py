"""One explanation of the data, as plain numbers, and the waves and GPyTorch kernel that it stands for.

The search weighs thousands of these, so it goes from numbers to feature maps without building modules.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..kernels import ResponseKernel, WaveSpeed
from ..kernels.base import WaveSum
from ..kernels.centered import CenteredKernel
from ..operators.bases.planar import in_plane
from ..operators.bases.response import through_response
from ..operators.features import FeatureMap
from ..operators.splines.basis import SplineBasis
from .kinds.component import PER_SOURCE, RADIUS, Component
from .sensors import Calibration

# Places in the parameter vector: first the medium's, then each source's from its own offset.
SPEED, DELAY, NOISE, SHARED = 0, 1, 2, 3


@dataclass(frozen=True)
class Hypothesis:
    """Sources, medium and noise. `score` is the log marginal likelihood, once it has been evaluated."""

    components: tuple[Component, ...]
    speed: float
    delay: float
    noise: float
    causal: bool = False
    calibration: Calibration = Calibration()
    score: float = -math.inf
    dimensions: int = 3
    response: tuple[tuple[float, ...], tuple[float, ...]] | None = None

    @property
    def centers(self) -> np.ndarray:
        return np.array([part.center for part in self.components]).reshape(-1, 3)

    def with_component(self, index: int, part: Component | None = None, **changes: Any) -> "Hypothesis":
        """With `part`, or by default the source that is there, changed and put in that place."""
        parts = list(self.components)
        parts[index] = replace(part or parts[index], **changes)
        return replace(self, components=tuple(parts))

    def uncalibrated(self) -> "Hypothesis":
        """Without what belongs to one recording and one device."""
        return replace(self, calibration=Calibration())

    def sensor_gains(self, positions: Tensor) -> Tensor:
        return positions.new_ones(len(positions)) if self.calibration.gains is None else self.calibration.gains

    def sensor_noise(self, positions: Tensor) -> Tensor:
        levels = self.calibration.levels
        return self.noise * (positions.new_ones(len(positions)) if levels is None else levels)

    def without(self, index: int) -> "Hypothesis":
        return replace(self, components=self.components[:index] + self.components[index + 1 :])

    def offsets(self) -> range:
        """Where each source's parameters start in `vector`."""
        return range(SHARED, SHARED + PER_SOURCE * len(self.components), PER_SOURCE)

    def geometric(self) -> list[int]:
        """The places in `vector` of the speed, the delay and the centres."""
        return [SPEED, DELAY, *(offset + axis for offset in self.offsets() for axis in range(3))]

    def vector(self) -> np.ndarray:
        """The parameters to optimise.

        A source's sizes are divided by the speed. Traces fix a pulse's shape in time, so it should stay
        as it is when the speed changes.
        """
        values = [math.log(self.speed), self.delay, math.log(self.noise)]
        for part in self.components:
            values += [*part.center, *np.log([part.radius, part.length, part.amplitude]) - values[SPEED]]
        return np.array(values)

    def with_vector(self, vector: np.ndarray) -> "Hypothesis":
        parts = []
        for part, offset in zip(self.components, self.offsets(), strict=True):
            x, y, z, *logs = vector[offset : offset + PER_SOURCE].tolist()
            radius, length, amplitude = (math.exp(log + vector[SPEED]) for log in logs)
            parts.append(replace(part, center=(x, y, z), radius=radius, length=length, amplitude=amplitude))
        # A known speed must come back bit for bit.
        speed = self.speed if vector[SPEED] == math.log(self.speed) else math.exp(vector[SPEED])
        noise = math.exp(vector[NOISE])
        return replace(self, components=tuple(parts), speed=speed, delay=float(vector[DELAY]), noise=noise)

    def maps(self, device: torch.device, vector: Tensor | None = None) -> list[FeatureMap]:
        """The sources' features; as differentiable functions of `vector`, if that is given."""
        vector = torch.tensor(self.vector(), device=device) if vector is None else vector
        speed, maps = vector[SPEED].exp(), []
        if not self.components:  # one wave of no size, so that "no source" needs no case of its own
            return [FeatureMap(SplineBasis(1), vector.new_ones(1, 6), vector.new_zeros(5, 1))]
        for part, own in zip(self.components, vector[SHARED:].view(-1, PER_SOURCE), strict=True):
            radius, length, amplitude = (own[RADIUS:].exp() * speed).unbind()
            geometry = torch.cat([own[:3], torch.stack([speed, radius, vector[DELAY]])]).unsqueeze(0)
            maps.append(part.features(geometry, length, amplitude, self.causal))
        return [through_response(one if self.dimensions == 3 else in_plane(one), self.response) for one in maps]

    def kernel(self, device: torch.device) -> Kernel:
        """The same prior from the public kernels, in float64, for times counted from the delay."""
        like = torch.zeros((), dtype=torch.float64, device=device)
        with device:  # GPyTorch's modules take no device argument
            speed = WaveSpeed(like + self.speed, dtype=like.dtype)
            waves = WaveSum(*(part.kernel(speed, like) for part in self.components))
            for module in waves.modules():
                if isinstance(module, CenteredKernel):
                    module.dimensions = self.dimensions
            return waves if self.response is None else ResponseKernel(waves, *self.response, causal=True)

    def natural_scales(self) -> np.ndarray:
        """For each of `geometric`, a change that is large for the pulses."""
        radii = [part.radius for part in self.components]
        return np.array([0.2, max(radii) / self.speed, *np.repeat(radii, 3)])


def center_places(index: int) -> slice:
    """Where a source's centre is among `Hypothesis.geometric`."""
    return slice(2 + 3 * index, 5 + 3 * index)
