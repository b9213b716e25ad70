"""The dataclasses that a saved fit may hold. A file can name no other class, so opening one runs no foreign code."""

import json
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, TypeVar

from torch import Tensor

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


class Encoder:
    """Turns values into what JSON holds.

    Attributes:
        arrays: The tensors that it has met, by the names that stand for them. A shared tensor is there once.
    """

    def __init__(self) -> None:
        self.arrays: dict[str, Tensor] = {}
        self._names: dict[int, str] = {}
        self._types = {cls: name for name, cls in STORABLE.items()}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            name = self._names.setdefault(id(value), f"array{len(self._names)}")
            self.arrays[name] = value
            return {"$array": name, "shape": list(value.shape)}
        if type(value) in self._types:
            own = {field.name: getattr(value, field.name) for field in fields(value) if field.init}
            return {"$type": self._types[type(value)], **self(own)}
        if is_dataclass(value):
            raise ValueError(f"a {type(value).__name__} cannot be saved, since it is not marked as storable")
        if isinstance(value, dict):
            return {key: self(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            items = [self(item) for item in value]
            return items if isinstance(value, list) else {"$tuple": items}
        return value


def decode(text: str | bytes, array: Callable[[str], Tensor], check: Callable[[Any], Any] = lambda one: one) -> Any:
    """The value that an `Encoder` gave this JSON for. `array` fetches a tensor, and `check` sees each dataclass."""
    array = cache(array)

    def rebuilt(item: dict[str, Any]) -> Any:
        if "$array" in item:
            tensor = array(item["$array"])
            if list(tensor.shape) != item.get("shape", list(tensor.shape)):
                raise ValueError(f"{item['$array']} has shape {list(tensor.shape)}, not {item['shape']}")
            return tensor
        if "$type" in item:
            return check(STORABLE[item.pop("$type")](**item))
        return tuple(item["$tuple"]) if "$tuple" in item else item

    return json.loads(text, object_hook=rebuilt)
