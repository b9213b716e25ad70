"""Facts about a tensor that training would otherwise work out, or read from the device, at every step."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .hooks.compilation import uncompiled

_MOST_VIEWS = 256  # of one storage
Fact = TypeVar("Fact")


def remembered(function: Callable[[Tensor], Fact]) -> Callable[[Tensor], Fact]:
    """Keep `function(tensor)` for as long as that memory lives and torch does not write to it.

    Writes through NumPy or `.data` go unseen, so a stale fact must be harmless, or the caller must check it.
    The fact must not refer to the tensor.
    """
    known: Any = WeakIdKeyDictionary()

    @wraps(function)
    def recall(tensor: Tensor) -> Fact:
        try:
            storage, version = tensor.untyped_storage(), tensor._version
        except (RuntimeError, NotImplementedError):  # under `inference_mode` or `torch.func`, it has neither
            return function(tensor)
        facts = known.setdefault(storage, {})
        view = tensor.storage_offset(), tensor.shape, tensor.stride(), tensor.dtype
        if view not in facts or facts[view][0] != version:
            if len(facts) >= _MOST_VIEWS:
                facts.clear()
            facts[view] = version, function(tensor)
        return facts[view][1]

    return uncompiled(recall)


_remembered_list = remembered(lambda tensor: tensor.tolist())


def on_host(constant: Tensor) -> Any:
    """`tolist` for a buffer, which an accelerator is asked for only once."""
    return constant.tolist() if constant.is_cpu else _remembered_list(constant)
