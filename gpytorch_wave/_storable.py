"""The dataclasses that a saved fit may hold. A file can name no other class, so opening one runs no foreign code."""

from collections.abc import Callable
from typing import TypeVar

Class = TypeVar("Class", bound=type)
STORABLE: dict[str, type] = {}


def storable(name: str) -> Callable[[Class], Class]:
    """Let a dataclass be saved under `name`. The name and the fields become part of the file format.

    Fields may be plain values, tensors, other storable classes, and lists, tuples and dictionaries of those.
    A field that is added later needs a default.
    """

    def register(cls: Class) -> Class:
        STORABLE[name] = cls
        return cls

    return register
