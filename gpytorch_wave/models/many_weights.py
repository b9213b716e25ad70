"""The posterior of more weights than a covariance matrix can hold."""

import operator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._storable import storable
from ..data.stream import Samples, load_rows
from ..operators.bases.response import Pair
from ..operators.distributed import gather_from_ranks, require_same_features
from ..operators.features import FeatureMap, Maps, combine, dense_features
from ..operators.lazy.weights import Weights, weights_given
from .posterior import Quantity, WavePosterior, WaveSamples, require_noise


@storable("row posterior")
@dataclass(frozen=True)
class RowPosterior(WavePosterior):
    """It holds its rows in the place of a `covariance_root`, and solves for variances and draws on demand.

    Attributes:
        rows: One for each observation: its inputs, its value, and the standard deviation of its noise.
        recorded: The features as those rows record them.
    """

    rows: Tensor = field(kw_only=True)
    recorded: list[FeatureMap] = field(kw_only=True)

    @classmethod
    def given(cls, maps: Maps, rows: Tensor, delay: float, weights: Weights | None = None) -> Self:
        """`weights` is the solver of these rows, if there is one already."""
        weights = weights or _weights_of(maps, rows)
        posterior = cls(list(maps), weights.mean, weights.mean[:, :0], delay, rows=rows, recorded=list(maps))
        posterior.__dict__["_weights"] = weights
        return posterior

    @cached_property
    @torch.inference_mode(False)
    def _weights(self) -> Weights:
        return _weights_of(self.recorded, self.rows)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_weights"}

    def sample(self, count: int, seed: int = 0) -> WaveSamples:
        generator = torch.Generator(self.mean.device).manual_seed(operator.index(seed))
        return WaveSamples(self.maps, self.mean + self._weights.errors(count, generator), self.delay)

    @torch.no_grad()
    def update(self, data: Samples, noise: float, distributed: bool = False) -> Self:
        return self._with_rows(self._rows_of(data, noise, distributed))

    def _rows_of(self, data: Samples, noise: float, distributed: bool) -> Tensor:
        require_noise(noise)
        inputs, values = (one.double() for one in load_rows(data, slice(0, len(data)), self.mean.device))
        rows = torch.column_stack([inputs, values, torch.full_like(values, noise)])
        if distributed:
            require_same_features(self.maps)
            rows = torch.cat(gather_from_ranks(rows.cpu())).to(self.mean.device)
        return rows

    def _with_rows(self, rows: Tensor) -> Self:
        fresh = self.given(self.maps, torch.cat([self.rows, rows]) if len(self.rows) else rows, self.delay)
        shifted = self._moved(fresh.mean - self.mean, self.covariance_root)
        return fresh._keeping_the_solver(replace(fresh, alternatives=shifted.alternatives))

    def _keeping_the_solver(self, changed: Self) -> Self:
        if "_weights" in self.__dict__:
            changed.__dict__["_weights"] = self._weights
        return changed

    def _through(self, response: Pair | None) -> Self:
        return self._keeping_the_solver(super()._through(response))

    def _at_fixed_hyperparameters(self) -> Self:
        return self._keeping_the_solver(super()._at_fixed_hyperparameters())

    def _moments(self, x: Tensor) -> tuple[Tensor, LinearOperator]:
        return combine(self.maps, x, self.mean)[..., 0].to(x.dtype), self._weights.covariance(self.maps, x)

    def _variance(self, points: Tensor, quantity: Quantity) -> Tensor:
        def read(points: Tensor, weights: Tensor | None) -> Tensor:
            kind = _Features if weights is None else WaveSamples
            return quantity(kind(self.maps, self.mean if weights is None else weights, self.delay), points).T

        return self._weights.variance(points, read)


class _Features(WaveSamples):
    """The wave of each weight alone."""

    def _evaluate(self, x: Tensor, rate: bool) -> Tensor:
        return dense_features(self.maps, x, rate).T


def _weights_of(maps: Maps, rows: Tensor) -> Weights:
    return weights_given(maps, rows[:, :-2], rows[:, -2:-1], rows[:, -1:])
