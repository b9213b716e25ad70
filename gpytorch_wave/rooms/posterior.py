"""The posterior of a room: that of its sources, plus the field that they leave."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from gpytorch.models import GP
from torch import Tensor

from .._checks import ArrayLike
from .._storable import storable
from ..data.stream import Samples
from ..kernels.rooms.mirrored import MirroredKernel
from ..kernels.rooms.walls import Wall, heights, wall_table
from ..models.posterior import Estimate, WaveSamples, _as_rows
from ..models.streaming import StreamingWaveGP
from ..results.result import model_without_data
from ..scene.hypothesis import Hypothesis
from ..scene.kinds import Source
from .field import Field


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
    """

    sources: Any
    field: Field | None
    walls: list[Wall]
    slack: float
    extent: Tensor
    step: float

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
        if self.field is None:
            return self.sources.predict(rows)
        if rows.requires_grad and torch.is_grad_enabled():
            raise ValueError("a learned field has no derivatives in its inputs: detach them, or take differences")
        mean, variance = self.field.moments(rows.to(self.field.sensors))
        own = self.sources.predict(rows)
        variance = own.stddev.double().square() + variance.to(rows.device)
        return Estimate(own.mean + mean.to(rows), variance.sqrt().to(rows))

    def predict_inside(self, rows: Tensor) -> Estimate:
        """As `predict`, with NaN outside the walls."""
        inside, found = self.holds(rows[:, :3]), rows.new_full((2, len(rows)), torch.nan)
        if not inside.any():
            raise ValueError("all the places lie outside the walls")
        found[:, inside] = torch.stack(self.predict(rows[inside]))
        return Estimate(*found)

    def sample(self, count: int, seed: int = 0) -> WaveSamples:
        self._require_no_field("whole functions cannot be drawn. posterior.sources.sample draws the sources alone")
        return self.sources.sample(count, seed)

    def update(self, data: Samples, noise: float, distributed: bool = False) -> "RoomPosterior":
        self._require_no_field("it cannot be updated: fit all the rows together")
        return replace(self, sources=self.sources.update(data, noise, distributed))

    def as_model(self, hypothesis: Hypothesis, sources: Sequence[Source]) -> GP | None:
        """The model of the sources and their images, without the field."""
        if not self.walls or not sources:
            return model_without_data(hypothesis, self.sources, sources)
        if not self.holds(torch.stack([source.center for source in sources])).all():
            return None
        device, order = self.sources.mean.device, self.sources.maps[0].basis.order
        kernel = MirroredKernel(hypothesis.kernel(device), self.walls, order)
        model = StreamingWaveGP(kernel, hypothesis.noise, hypothesis.delay).eval()
        model.posterior = replace(self.sources, alternatives=[])
        return model

    def _require_no_field(self, consequence: str) -> None:
        if self.field is not None:
            raise ValueError(
                f"this fit holds a learned field, of which only means and bands are kept, so {consequence}"
            )
