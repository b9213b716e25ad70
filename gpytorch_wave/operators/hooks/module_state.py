"""What a module holds beside its parameters and buffers, for `state_dict` and `to`."""

import math
from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from itertools import chain
from typing import Any, ClassVar, NamedTuple

import torch
from gpytorch import Module
from torch import Tensor

State = dict[str, Any]


def moved(value: Any, device: torch.device) -> Any:
    """`value`, with the tensors in its lists and dataclasses on `device`. What is there already is not copied."""
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, list):
        return [moved(part, device) for part in value]
    if is_dataclass(value) and not isinstance(value, type):
        parts = {field.name: moved(getattr(value, field.name), device) for field in fields(value)}
        return value if all(part is getattr(value, name) for name, part in parts.items()) else replace(value, **parts)
    return value


def destination_of(convert: Callable[[Tensor], Tensor], like: Tensor) -> torch.device:
    """The device to which a conversion by `Module.to` takes `like`. Float64 internals follow that, not its dtype."""
    return convert(like.new_empty(0)).device


class Table(NamedTuple):
    """How a setting that is no single number becomes rows of numbers, and back."""

    to_rows: Callable[[Any], list[list[float]]]
    from_rows: Callable[[list[list[float]]], Any]


def _stored(value: Any, kind: Any) -> Any:
    if isinstance(kind, Table):
        return kind.to_rows(value)
    return math.inf if value is None else kind.index(value) if isinstance(kind, tuple) else float(value)


def _restored(stored: Any, kind: Any) -> Any:
    if isinstance(kind, Table):
        return kind.from_rows(stored)
    return None if stored == math.inf else kind[int(stored)] if isinstance(kind, tuple) else kind(stored)


class StoredSettings(Module):
    """A module whose state also holds the plain attributes that its results depend on.

    `_settings` gives each one's type, `int` or `float`, or else its choices or its `Table`. Each is stored in
    float64, and None as infinity. A state that lacks one, as those of earlier versions do, leaves it as it is.
    """

    _settings: ClassVar[dict[str, Any]] = {}

    def _plain_settings(self) -> dict[str, Any]:
        # A user may have made one of them a parameter, which torch stores by itself.
        return {name: kind for name, kind in self._settings.items() if name not in self._parameters | self._buffers}

    def _save_to_state_dict(self, destination: State, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        device = next((tensor.device for tensor in chain(self.parameters(), self.buffers())), None)
        for name, kind in self._plain_settings().items():
            stored = _stored(getattr(self, name), kind)
            destination[prefix + name] = torch.tensor(stored, dtype=torch.float64, device=device)

    def _load_from_state_dict(self, state: State, prefix: str, *args: Any) -> None:
        for name, kind in self._plain_settings().items():
            if prefix + name in state:
                setattr(self, name, _restored(state.pop(prefix + name).tolist(), kind))
        super()._load_from_state_dict(state, prefix, *args)


def setting_keys(module: torch.nn.Module) -> set[str]:
    """The keys of the state of `module` that hold settings."""
    return {
        f"{path}.{name}".lstrip(".")
        for path, part in module.named_modules(remove_duplicate=False)
        if isinstance(part, StoredSettings)
        for name in part._plain_settings()
    }
