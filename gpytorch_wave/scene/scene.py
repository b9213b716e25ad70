"""One explanation of a recording, as plain numbers:

    recording = sensors(medium(sum of sources)) + background

The search weighs thousands of scenes, so it goes from numbers to feature maps without building modules.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..kernels import WaveSpeed
from ..kernels.base import WaveSum
from ..kernels.centered import CenteredKernel
from ..operators.features import FeatureMap, Maps, combine
from ..operators.splines.basis import SplineBasis
from .background import Background
from .media import Medium
from .priors import StationaryPrior
from .sensors import Sensors
from .sources.component import PER_SOURCE, RADIUS, Component

# Places in the parameter vector: these three, then each source's from its own offset, then the medium's unknowns.
SPEED = 0
DELAY = 1
NOISE = 2
SHARED = 3
_SPEED_SCALE = 0.2  # a change of the log speed that is large for any fit
_DIFFERENCE = 1e-5  # of a natural scale: the step of a central difference


@dataclass(frozen=True)
class Scene:
    """Sources, medium, sensors and background.

    Attributes:
        sources: Those with a few hundred weights. Signals, images and fields are held by their posteriors.
        delay: The time label at which the waves start.
        causal: Whether the field is zero before that, instead of running backwards in time.
        score: The log marginal likelihood plus `log_prior`, once it has been evaluated.
        prior: That of a field or an image which is one public kernel.
    """

    sources: tuple[Component, ...]
    medium: Medium
    sensors: Sensors
    background: Background
    delay: float = 0.0
    causal: bool = False
    score: float = -math.inf
    prior: StationaryPrior | None = None

    @property
    def speed(self) -> float:
        return self.medium.speed

    @property
    def noise(self) -> float:
        return self.background.noise

    @property
    def centers(self) -> np.ndarray:
        """Those of the sources, (sources, 3)."""
        return np.array([source.center for source in self.sources]).reshape(-1, 3)

    @property
    def is_per_sensor(self) -> bool:
        """Whether a row must know its sensor to be read."""
        parts = self.sensors.gains, self.sensors.shifts, self.background.levels, self.background.lines
        return any(part is not None for part in parts)

    def with_source(self, index: int, source: Component | None = None, **changes: Any) -> "Scene":
        """With `source`, or by default the one that is there, changed and put in that place."""
        sources = list(self.sources)
        sources[index] = replace(source or sources[index], **changes)
        return replace(self, sources=tuple(sources))

    def without(self, index: int) -> "Scene":
        return replace(self, sources=self.sources[:index] + self.sources[index + 1 :])

    def with_medium(self, **changes: Any) -> "Scene":
        return replace(self, medium=replace(self.medium, **changes))

    def with_sensors(self, **changes: Any) -> "Scene":
        return replace(self, sensors=replace(self.sensors, **changes))

    def with_background(self, **changes: Any) -> "Scene":
        return replace(self, background=replace(self.background, **changes))

    def uncalibrated(self) -> "Scene":
        """Without what belongs to single sensors or rows."""
        return replace(self, sensors=Sensors(response=self.sensors.response), background=Background(self.noise))

    def to(self, device: torch.device) -> "Scene":
        return replace(self, sensors=self.sensors.to(device), background=self.background.to(device))

    def sensor_gains(self, like: Tensor) -> Tensor:
        """Each sensor's gain. `like` has a row for each."""
        return like.new_ones(len(like)) if self.sensors.gains is None else self.sensors.gains

    def sensor_noise(self, like: Tensor) -> Tensor:
        """The standard deviation of each sensor's noise. `like` has a row for each."""
        return self.noise * (like.new_ones(len(like)) if self.background.levels is None else self.background.levels)

    def offsets(self) -> range:
        """Where each source's parameters start in `vector`. The medium's unknowns start at its `stop`."""
        return range(SHARED, SHARED + PER_SOURCE * len(self.sources), PER_SOURCE)

    def geometric(self) -> list[int]:
        """The places in `vector` of the speed, the delay, the centres and the medium's unknowns."""
        centers = [offset + axis for offset in self.offsets() for axis in range(3)]
        unknowns = [self.offsets().stop + index for index in range(len(self.medium.unknowns().values))]
        return [SPEED, DELAY, *centers, *unknowns]

    def natural_scales(self) -> np.ndarray:
        """For each of `geometric`, a change that is large for the pulses, or for the prior."""
        radii = [source.radius for source in self.sources]
        own = [_SPEED_SCALE, max(radii) / self.speed, *np.repeat(radii, 3)]
        return np.concatenate([own, self.medium.unknowns().deviations])

    def vector(self) -> np.ndarray:
        """The parameters to optimise.

        A source's sizes are divided by the speed. Traces fix a pulse's shape in time, so it should stay
        as it is when the speed changes.
        """
        values = [math.log(self.speed), self.delay, math.log(self.noise)]
        for source in self.sources:
            values += [*source.center, *np.log([source.radius, source.length, source.amplitude]) - values[SPEED]]
        return np.concatenate([values, self.medium.unknowns().values])

    def with_vector(self, vector: np.ndarray) -> "Scene":
        sources = []
        for source, offset in zip(self.sources, self.offsets(), strict=True):
            x, y, z, *logs = vector[offset : offset + PER_SOURCE].tolist()
            radius, length, amplitude = (math.exp(log + vector[SPEED]) for log in logs)
            sources.append(replace(source, center=(x, y, z), radius=radius, length=length, amplitude=amplitude))
        # A known speed must come back bit for bit.
        speed = self.speed if vector[SPEED] == math.log(self.speed) else math.exp(vector[SPEED])
        medium = replace(self.medium.with_unknowns(vector[self.offsets().stop :]), speed=speed)
        background = replace(self.background, noise=math.exp(vector[NOISE]))
        return Scene(tuple(sources), medium, self.sensors, background, float(vector[DELAY]), self.causal, self.score)

    def log_prior(self) -> tuple[float, np.ndarray]:
        """That of the medium's unknowns, up to a constant, and its gradient in them."""
        values, means, deviations, _, _ = self.medium.unknowns()
        scores = (values - means) / deviations
        return -float(scores @ scores) / 2, -scores / deviations

    def maps(self, device: torch.device, vector: Tensor | None = None) -> list[FeatureMap]:
        """The sources' features as they are recorded; as differentiable functions of `vector`, if that is given."""
        vector = torch.tensor(self.vector(), device=device) if vector is None else vector
        if not self.sources:  # one wave of no size, so that "no source" needs no case of its own
            return [FeatureMap(SplineBasis(1), vector.new_ones(1, 6), vector.new_zeros(5, 1))]
        speed = vector[SPEED].exp()
        _, parameters, unknowns = vector.tensor_split([SHARED, self.offsets().stop])
        maps = []
        for source, own in zip(self.sources, parameters.view(-1, PER_SOURCE), strict=True):
            radius, length, amplitude = (own[RADIUS:].exp() * speed).unbind()
            geometry = torch.cat([own[:3], torch.stack([speed, radius, vector[DELAY]])]).unsqueeze(0)
            waves = source.features(geometry, length, amplitude, self.causal)
            maps.append(self.sensors.wrap(self.medium.wrap(waves, unknowns)))
        return maps

    def jacobian(self, maps: Maps, weights: Tensor, x: Tensor) -> Tensor:
        """The derivatives (n, p) in `geometric` of the waves with these `maps` and `weights`, at the rows `x`."""
        quick = self.medium.jacobian(maps, weights, x)
        return self.differences(weights, x) if quick is None else quick

    def differences(self, weights: Tensor, x: Tensor) -> Tensor:
        """`jacobian` by central differences."""
        columns = []
        for place, step in zip(self.geometric(), _DIFFERENCE * self.natural_scales(), strict=True):
            moved = x.new_tensor(self.vector()).repeat(2, 1)
            moved[:, place] += x.new_tensor([step, -step])
            ahead, behind = (combine(self.maps(x.device, vector), x, weights) for vector in moved)
            columns.append((ahead - behind) / (moved[0, place] - moved[1, place]))
        return torch.cat(columns, dim=1)

    def source_kernels(self, speed: WaveSpeed) -> list[Kernel]:
        """The prior of each source in open space, from the public kernels."""
        like = speed.raw_speed.detach().new_zeros(())
        kernels = [source.kernel(speed, like) for source in self.sources]
        for module in (module for kernel in kernels for module in kernel.modules()):
            if isinstance(module, CenteredKernel):
                module.dimensions = self.medium.dimensions
                module.causal = self.causal
        return kernels

    def kernel(self, device: torch.device, positions: Tensor | None = None) -> Kernel:
        """The scene from the public kernels, in float64, for times counted from the delay.

        Args:
            positions: The sensors, (q, 3). With them, the kernel is that of the whole recording but for its
                independent noise. Without, it is that of what an ideal sensor with the response would record.
        """
        with device:  # GPyTorch's modules take no device argument
            speed = WaveSpeed(torch.tensor(self.speed, dtype=torch.float64, device=device), dtype=torch.float64)
            waves = self.medium.kernel(WaveSum(*self.source_kernels(speed)))
            recorded = self.sensors.kernel(waves, positions)
            if positions is None or self.background.lines is None:
                return recorded
            return recorded + self.background.lines.kernel(positions)


def center_places(index: int) -> slice:
    """Where a source's centre is among `Scene.geometric`."""
    return slice(2 + 3 * index, 5 + 3 * index)
