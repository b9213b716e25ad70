"""The posterior of a room: that of its sources, plus the field that they leave."""

import dataclasses
import operator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._checks import ArrayLike, as_points
from .._storable import storable
from ..data.sensor_data import SensorData
from ..data.stream import Samples, load_rows
from ..kernels.rooms.walls import Wall, heights, wall_table
from ..models.posterior import Estimate, WaveSamples, _as_rows, require_noise
from ..operators.bases.response import Pair
from ..operators.products import ProductOperator
from ..scene.sensors.response import Taps
from .conditioning import ErrorDraws, updated
from .field import Field

_DRAWS = 32  # of the field's error, whose correlations stand for the true ones


@dataclass(frozen=True)
class RoomSamples(WaveSamples):
    """Draws of the sources, each with a draw of the field. The initial conditions are the sources' alone."""

    errors: ErrorDraws = dataclasses.field(kw_only=True)

    def __call__(self, inputs: ArrayLike) -> Tensor:
        rows = as_points(inputs, "inputs", columns=4)
        own = rows.to(self.weights)
        return super().__call__(rows) + (self.errors.field.moments(own)[0] + self.errors(own)).to(rows)


@storable("room_posterior")
@dataclass(frozen=True)
class RoomPosterior:
    """What it does not define, such as the initial conditions, is that of `sources`.

    Attributes:
        sources: The posterior of the sources that have a centre, with their mirror images.
        field: The rest of the sound, or None.
        slack: How far outside a wall a place may lie.
        extent: The least and the most of x, y, z, t among the rows, (2, 4).
        step: Their sampling interval.
        response: That through which the field is seen, if this is the posterior of what sensors record.
    """

    sources: Any
    field: Field | None
    walls: list[Wall]
    slack: float
    extent: Tensor
    step: float
    response: Taps | None = None

    @property
    def times(self) -> tuple[float, float]:
        """The recording's first and last."""
        return float(self.extent[0, 3]), float(self.extent[1, 3])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "sources":
            raise AttributeError(name)
        return getattr(self.sources, name)

    def holds(self, points: Tensor) -> Tensor:
        """Whether each of the points (p, 3) is in the room."""
        if not self.walls:
            return torch.ones_like(points[:, 0], dtype=torch.bool)
        return (heights(wall_table(self.walls, points), points.detach()) >= -self.slack).all(1)

    def predict(self, inputs: ArrayLike) -> Estimate:
        rows = _as_rows(inputs, "inputs", 4)
        if not (inside := self.holds(rows[:, :3])).all():
            raise ValueError(f"the place {rows[~inside][0, :3].tolist()} lies outside the walls")
        own = self.sources.predict(rows)
        if self.field is None:
            return own
        mean, variance = self.field.moments(rows.to(self.field.sensors), self.response)
        variance = own.stddev.double().square() + variance.to(rows.device)
        return Estimate(own.mean + mean.to(rows), variance.sqrt().to(rows))

    def predict_inside(self, rows: Tensor) -> Estimate:
        """As `predict`, with NaN outside the walls."""
        inside = self.holds(rows[:, :3])
        found = rows.new_full((2, len(rows)), torch.nan)
        if not inside.any():
            raise ValueError("all the places lie outside the walls")
        found[:, inside] = torch.stack(self.predict(rows[inside]))
        return Estimate(*found)

    def sample(self, count: int, seed: int = 0) -> WaveSamples:
        draws = self.sources.sample(count, seed)
        if self.field is None:
            return draws
        return RoomSamples(
            draws.maps, draws.weights, draws.delay, errors=ErrorDraws(self.field, count, operator.index(seed))
        )

    def update(self, data: Samples, noise: float, distributed: bool = False) -> Self:
        """With a field, the new rows go to that alone, and must be traces on its time grid."""
        if self.field is None:
            return replace(self, sources=self.sources.update(data, noise, distributed))
        require_noise(noise)
        if distributed:
            raise ValueError("a field is updated in one process: give each rank all the new rows")
        inputs, values = (one.double() for one in load_rows(data, slice(0, len(data)), self.mean.device))
        waves = WaveSamples(self.maps, self.mean, self.delay)(inputs)[0]
        return replace(self, field=updated(self.field, SensorData(inputs, values - waves), noise, self.response))

    def _through(self, response: Pair | None) -> Self:
        taps = response and (tuple(map(float, response[0])), tuple(map(float, response[1])))
        return replace(self, sources=self.sources._through(response), response=taps)

    def _at_fixed_hyperparameters(self) -> Any:
        sources = self.sources._at_fixed_hyperparameters()
        return sources if self.field is None else replace(self, sources=sources)

    def _moments(self, x: Tensor) -> tuple[Tensor, LinearOperator]:
        field = self.field
        rows = x.to(self.mean)
        assert field is not None
        own_mean, own = self.sources._moments(rows)
        mean, variance = field.moments(rows, self.response)

        @cache
        def root() -> Tensor:
            draws = ErrorDraws(field, _DRAWS, seed=0)(rows.detach(), self.response).T
            return draws * (variance.detach() / draws.square().sum(1).clamp_min(1e-300)).sqrt()[:, None]

        def product(columns: Tensor) -> Tensor:
            return own @ columns + root() @ (root().T @ columns)

        diagonal = own.diagonal(dim1=-2, dim2=-1) + variance
        return (own_mean + mean).to(x), ProductOperator(diagonal.to(x), product=product)
