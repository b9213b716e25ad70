"""The two test cases of Henderson, Noble and Roustant, J. Comput. Phys. 494 (2023) 112519."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._checks import ArrayLike
from .sources import RadialSource, bump, initial_value, ring


@dataclass(frozen=True, eq=False)
class PaperCase:
    """One of the paper's experiments in the unit cube, in metres and seconds.

    Attributes:
        sources: The initial conditions.
        speed: The wave speed.
        noise: The standard deviation of the noise on each sample.
        times: The 75 sampling times, at 50 Hz from zero.
    """

    sources: tuple[RadialSource, ...]
    speed: float
    noise: float
    times: Tensor

    def initial_position(self, points: ArrayLike) -> Tensor:
        """Return u0 at points of shape (..., 3)."""
        return initial_value(self.sources, "position", points)

    def initial_velocity(self, points: ArrayLike) -> Tensor:
        """Return v0 at points of shape (..., 3)."""
        return initial_value(self.sources, "velocity", points)


def paper_case(name: str) -> PaperCase:
    """Return the paper's test case 1, `"ring"`, or its test case 2, `"mix"`.

    Raises:
        ValueError: For any other name.
    """
    times = torch.arange(75, dtype=torch.float64) / 50
    if name == "ring":
        shell = RadialSource("position", (0.5, 0.5, 0.5), ring(0.15, 0.3, 5.0), 0.3)
        return PaperCase((shell,), 0.5, 0.45, times)
    if name == "mix":
        position = RadialSource("position", (0.65, 0.3, 0.5), bump(0.25, 2.5), 0.25)
        velocity = RadialSource("velocity", (0.3, 0.6, 0.7), ring(0.05, 0.15, 30.0), 0.15)
        return PaperCase((position, velocity), 0.5, 0.09, times)
    raise ValueError(f"the paper's cases are 'ring' and 'mix'; got {name!r}")
