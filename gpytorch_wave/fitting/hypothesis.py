"""One explanation of the data, as plain numbers, and the waves and GPyTorch kernel that it stands for.

The search weighs thousands of these, so it goes from numbers to feature maps without building modules.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from torch import Tensor

from .. import kernels
from ..kernels._parameters import log_positive
from ..kernels._waveforms import POINT_CELLS, point_root, waveform_root
from ..kernels.base import WaveSum
from ..operators.features import FeatureMap
from ..operators.spline_basis import SplineBasis

# Places in the parameter vector: first the medium's, then each source's from its own offset.
SPEED, DELAY, NOISE, SHARED = 0, 1, 2, 3
RADIUS, LENGTH, AMPLITUDE, PER_SOURCE = 3, 4, 5, 6

SPIKE_WEIGHT = 2.0**-40
"""The weight of a row that a Student-t fit has found to be a spike."""

_RADIAL = {
    "position": kernels.RadialPositionKernel,
    "velocity": kernels.RadialVelocityKernel,
    "pulse": kernels.RadialPulseKernel,
}


@dataclass(frozen=True)
class Component:
    """One source.

    Attributes:
        length: The profile's correlation length, as a distance.
        amplitude: The size of the waveform F, so a field value times a distance.
        smooth: Whether the profile's prior is RBF instead of Matérn 5/2.
        longest: A bound on radius over speed, for the search.
    """

    kind: str
    center: tuple[float, ...]
    radius: float
    length: float
    amplitude: float
    plateau: float = 0.5
    coordinate: str = "r"
    smooth: bool = False
    cells: int = 24
    longest: float | None = None

    def base_parameters(self, radius: Any, length: Any, amplitude: Any, speed: Any) -> tuple[Any, Any]:
        """The base kernel's lengthscale and standard deviation, from floats or tensors."""
        factor = {
            "position": lambda: 1 / radius,
            "velocity": lambda: 4 * speed / radius**2,
            "pulse": lambda: 1.0,
            "point": lambda: 4 * radius * speed,
        }[self.kind]()
        return length * radius if self.coordinate == "r2" else length, amplitude * factor


@dataclass(frozen=True)
class Calibration:
    """How the rows of one recording are weighted. None stands for all ones.

    Attributes:
        gains: Each sensor's gain.
        levels: Each sensor's noise, relative to the hypothesis's.
        weights: Each row's further precision.
    """

    gains: Tensor | None = None
    levels: Tensor | None = None
    weights: Tensor | None = None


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

    def with_component(self, index: int, **changes: Any) -> "Hypothesis":
        parts = list(self.components)
        parts[index] = replace(parts[index], **changes)
        return replace(self, components=tuple(parts))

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
            lengthscale, deviation = part.base_parameters(radius, length, amplitude, speed)
            if part.kind == "point":
                cells, root = POINT_CELLS, point_root(radius, speed)
            else:
                cells, base = part.cells, partial(_correlation, lengthscale, part.smooth)
                root = waveform_root(part.kind, part.coordinate, base, radius, speed, cells, part.plateau)
            geometry = torch.cat([own[:3], torch.stack([speed, radius, vector[DELAY]])]).unsqueeze(0)
            maps.append(FeatureMap(SplineBasis(cells, causal=self.causal), geometry, root * deviation))
        return maps

    def kernel(self, device: torch.device) -> Kernel:
        """The same prior from the public kernels, in float64, for times counted from the delay."""
        like = torch.zeros((), dtype=torch.float64, device=device)
        with device:  # GPyTorch's modules take no device argument
            speed = kernels.WaveSpeed(like + self.speed, dtype=like.dtype)
            return WaveSum(*(self._component_kernel(part, speed, like) for part in self.components))

    def _component_kernel(self, part: Component, speed: kernels.WaveSpeed, like: Tensor) -> Kernel:
        lengthscale, deviation = part.base_parameters(part.radius, part.length, part.amplitude, self.speed)
        center, radius = like.new_tensor(part.center), like + part.radius
        if part.kind == "point":
            inner: Kernel = kernels.PointSourceKernel(center, speed, radius=radius)
        else:
            base = (RBFKernel if part.smooth else MaternKernel)(lengthscale_constraint=log_positive()).double()
            base.lengthscale = like + lengthscale
            options = {} if part.kind == "pulse" else {"coordinate": part.coordinate}
            radial = _RADIAL[part.kind](base, center, speed, radius, plateau=part.plateau, **options)
            inner = kernels.ProfileInterpolationKernel(radial, part.cells)
        scaled = ScaleKernel(inner, outputscale_constraint=log_positive()).double()
        scaled.outputscale = like + deviation**2
        return scaled


def center_places(index: int) -> slice:
    """Where a source's centre is among `Hypothesis.geometric`."""
    return slice(2 + 3 * index, 5 + 3 * index)


def _correlation(lengthscale: Tensor, smooth: bool, points: Tensor) -> Tensor:
    scaled = points / lengthscale
    if smooth:
        return torch.exp((scaled - scaled.T).square() / -2)
    distance = (scaled - scaled.T).abs() * math.sqrt(5)
    return (1 + distance * (1 + distance / 3)) * torch.exp(-distance)
