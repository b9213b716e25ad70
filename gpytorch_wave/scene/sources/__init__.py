"""The kinds of source, one a file. Defining a subclass of `Kind` with a name adds it to `KINDS`."""

from importlib import import_module
from pkgutil import iter_modules

from .base import KINDS, Kind, Source
from .component import Component

__all__ = ["KINDS", "Component", "Kind", "Source"]

for _module in iter_modules(__path__):
    import_module(f".{_module.name}", __name__)
