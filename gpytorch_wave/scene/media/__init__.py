"""What carries the waves from the sources to the sensors. Each medium is one file."""

from .base import Medium, Paths
from .refracting import Refracting
from .uniform import Uniform
from .walls import Walls
from .wind import Wind

__all__ = ["Medium", "Paths", "Refracting", "Uniform", "Walls", "Wind"]
