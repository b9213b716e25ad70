"""The kinds of source, one a file. Defining a subclass of `Kind` with a name adds it to `KINDS`."""

from . import point, position, pulse, velocity, volume
from .base import KINDS, Kind, Source
from .component import Component

__all__ = ["KINDS", "Component", "Kind", "Source", "point", "position", "pulse", "velocity", "volume"]
