"""What carries the waves from the sources to the sensors. Each medium is one file."""

from .base import Medium, Paths
from .uniform import Uniform
from .walls import Walls

__all__ = ["Medium", "Paths", "Uniform", "Walls"]
