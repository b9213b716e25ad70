"""The posterior of the field and of its initial conditions, as whole functions."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._checks import ArrayLike, as_float_tensor, as_points
from .._storable import storable
from ..data.stream import Samples
from ..operators.bases.response import Pair, through_response, without_response
from ..operators.chunking import join_chunks
from ..operators.distributed import data_statistics, require_same_features
from ..operators.distribution import deviation_of
from ..operators.features import FeatureMap, Maps, combine, combine_chunks
from ..operators.low_rank import WaveRoot
from ..operators.statistics import Statistics


class Estimate(NamedTuple):
    """A posterior mean and standard deviation, each of shape (p,)."""

    mean: Tensor
    stddev: Tensor


@storable("wave")
@dataclass(frozen=True)
class WaveSamples:
    """Functions that each solve the wave equation exactly. Results have shape (samples, p)."""

    maps: list[FeatureMap]
    weights: Tensor
    delay: float = 0.0

    def __call__(self, inputs: ArrayLike) -> Tensor:
        """The fields at rows of x, y, z, t."""
        return self._evaluate(as_points(inputs, "inputs", columns=4), rate=False)

    def initial_position(self, points: ArrayLike) -> Tensor:
        """u0 at rows of x, y, z."""
        return self._at_start(as_points(points, "points"), rate=False)

    def initial_velocity(self, points: ArrayLike) -> Tensor:
        """v0 at rows of x, y, z."""
        return self._at_start(as_points(points, "points"), rate=True)

    def _emitted(self, index: int, times: Tensor) -> Tensor:
        one, weights = self.maps[index], self.weights.split([one.rank for one in self.maps])[index]
        return one.basis.emitted(times.to(weights), one.geometry, one.root, weights).mT.to(times)

    def _at_start(self, points: Tensor, rate: bool) -> Tensor:
        values = self._evaluate(torch.nn.functional.pad(points.double(), (0, 1), value=self.delay), rate)
        # The parts of an image share their thickness, and no other wave has one.
        return (values * self.maps[0].basis.thickness(self.maps[0].geometry) if self.maps else values).to(points)

    def _evaluate(self, x: Tensor, rate: bool) -> Tensor:
        rows = x.to(self.weights.device)
        for one in self.maps:
            one.basis.require_inside(rows, one.geometry)
        return combine(self.maps, rows, self.weights, rate).mT.to(x)


Quantity = Callable[[WaveSamples, Tensor], Tensor]
"""Something linear in the waves, at p points: (samples, p)."""


@storable("posterior")
@dataclass(frozen=True)
class WavePosterior:
    """A Gaussian posterior over waves. It holds no data, and evaluates any number of points in chunks.

    Its results have derivatives of every order in the points.

    Attributes:
        maps: The features.
        mean: The weights' mean, (rank, 1).
        covariance_root: A square root of their covariance, (rank, k).
        delay: The time at which the initial conditions hold.
        alternatives: Mean fields with one hyperparameter direction moved by plus or minus one standard
            error. Their spread is part of every standard deviation.
    """

    maps: list[FeatureMap]
    mean: Tensor
    covariance_root: Tensor
    delay: float = 0.0
    alternatives: list[WaveSamples] = field(default_factory=list)

    def predict(self, inputs: ArrayLike) -> Estimate:
        """The noise-free field at rows of x, y, z, t.

        Returns:
            An `Estimate`: the mean and the standard deviation, each (p,), in the dtype and on the device of the points.

        Raises:
            ValueError: If the points are not finite, or have another shape.
        """
        return self._estimate(_as_rows(inputs, "inputs", 4), WaveSamples.__call__)

    def initial_position(self, points: ArrayLike) -> Estimate:
        """u0 at rows of x, y, z.

        Returns:
            An `Estimate`: the mean and the standard deviation, each (p,), in the dtype and on the device of the points.

        Raises:
            ValueError: If the points are not finite, or have another shape.
        """
        return self._estimate(_as_rows(points, "points", 3), WaveSamples.initial_position)

    def initial_velocity(self, points: ArrayLike) -> Estimate:
        """v0 at rows of x, y, z, by exact differentiation.

        Returns:
            An `Estimate`: the mean and the standard deviation, each (p,), in the dtype and on the device of the points.

        Raises:
            ValueError: If the points are not finite, or have another shape.
        """
        return self._estimate(_as_rows(points, "points", 3), WaveSamples.initial_velocity)

    def _emitted(self, index: int, times: Tensor) -> Estimate:
        """What one source sent out at these times, (p,)."""
        return self._estimate(times[:, None], lambda waves, chunk: waves._emitted(index, chunk[:, 0]))

    def sample(self, count: int, seed: int = 0) -> WaveSamples:
        """Draw whole functions, at the estimated hyperparameters."""
        generator = torch.Generator(self.mean.device).manual_seed(operator.index(seed))
        normal = self.mean.new_empty(self.covariance_root.shape[-1], count).normal_(generator=generator)
        return WaveSamples(self.maps, self.mean + self.covariance_root @ normal, self.delay)

    @torch.no_grad()
    def update(self, data: Samples, noise: float, distributed: bool = False) -> "WavePosterior":
        """The posterior given further rows, at fixed hyperparameters. The earlier rows are not needed.

        Args:
            data: A `SensorData` or a `SensorStream`.
            noise: The standard deviation of its noise.
            distributed: Whether each rank of the default process group passes a shard of the rows.

        Returns:
            The new posterior. This one is left as it is.
        """
        return self._given(self._statistics(data, noise, distributed))

    def _statistics(self, data: Samples, noise: float, distributed: bool) -> Statistics:
        require_noise(noise)
        if self.covariance_root.shape[-1] != len(self.mean):
            raise ValueError("this posterior is held as a few samples, too few to update: fit all the rows together")
        if distributed:
            require_same_features(self.maps)
        return data_statistics(self.maps, data, distributed).with_noise(self.mean.new_tensor(noise**2))

    def _given(self, sums: Statistics) -> "WavePosterior":
        # In the coordinates z of β = mean + root·z, the present posterior is a standard normal prior.
        root = self.covariance_root
        innovation = root.T @ (sums.projection - sums.gram @ self.mean)
        step = replace(sums, gram=root.T @ sums.gram @ root, projection=innovation)
        return self._moved(root @ step.mean, root @ step.covariance_root)

    def _moved(self, shift: Tensor, covariance_root: Tensor) -> Self:
        """With this covariance, and the mean and its alternatives shifted together."""
        alternatives = [self._shifted(one, shift) for one in self.alternatives]
        return replace(self, mean=self.mean + shift, covariance_root=covariance_root, alternatives=alternatives)

    def _shifted(self, alternative: WaveSamples, shift: Tensor) -> WaveSamples:
        """Its weights mean other waves than the mean's do, so it gets the mean's features too, to carry the shift."""
        own = alternative.weights
        count = len(shift)
        if len(alternative.maps) == len(self.maps):
            return replace(alternative, maps=[*alternative.maps, *self.maps], weights=torch.cat([own, shift]))
        return replace(alternative, weights=torch.cat([own[:-count], own[-count:] + shift]))

    def _through(self, response: Pair | None) -> Self:
        """The posterior of the waves as this response records them, in the place of any that it had."""

        def recorded(maps: Maps) -> list[FeatureMap]:
            return [through_response(without_response(one), response) for one in maps]

        alternatives = [replace(one, maps=recorded(one.maps)) for one in self.alternatives]
        return replace(self, maps=recorded(self.maps), alternatives=alternatives)

    def _at_fixed_hyperparameters(self) -> Self:
        return replace(self, alternatives=[])

    def _moments(self, x: Tensor) -> tuple[Tensor, LinearOperator]:
        """The mean and the covariance at rows (..., n, 4), at fixed hyperparameters."""
        root = combine(self.maps, x, self.covariance_root).to(x.dtype)
        return combine(self.maps, x, self.mean)[..., 0].to(x.dtype), WaveRoot(root)

    def _variance(self, points: Tensor, quantity: Quantity) -> Tensor:
        """At fixed hyperparameters."""
        return quantity(WaveSamples(self.maps, self.covariance_root, self.delay), points).square().sum(0)

    def _estimate(self, points: Tensor, quantity: Quantity) -> Estimate:
        def moments(_: slice, points: Tensor) -> tuple[Tensor, Tensor]:
            chunk = points.to(self.mean)
            middle = quantity(WaveSamples(self.maps, self.mean, self.delay), chunk)[0]
            variance = self._variance(chunk, quantity)
            for alternative in self.alternatives:
                variance = variance + (quantity(alternative, chunk)[0] - middle).square() / 2
            return middle[:, None].to(points), deviation_of(variance)[:, None].to(points)

        with torch.set_grad_enabled(torch.is_grad_enabled() and points.requires_grad):
            mean, stddev = join_chunks(moments, combine_chunks(self.maps, points, self.covariance_root), [points], [])
        return Estimate(mean.squeeze(-1), stddev.squeeze(-1))


def require_noise(noise: float) -> None:
    if not 0 < noise < math.inf:
        raise ValueError(f"noise must be a positive standard deviation; got {noise}")


def _as_rows(value: ArrayLike, name: str, columns: int) -> Tensor:
    """Rows of coordinates. One point alone, such as a source's centre, counts as one row."""
    points = as_float_tensor(value, name)
    return as_points(points[None] if points.shape == (columns,) else points, name, columns)
