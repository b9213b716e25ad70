"""A kernel as a pure function of its parameters, for passes that recompute it during backward."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor


class _Caller(torch.nn.Module):
    def __init__(self, kernel: torch.nn.Module) -> None:
        super().__init__()
        self.kernel = kernel

    def forward(self, function: Callable[..., Tensor], *args: Any) -> Tensor:
        return function(self.kernel, *args)


def call_with(kernel: torch.nn.Module, values: dict[str, Tensor], function: Callable[..., Any], *args: Any) -> Any:
    """`function(kernel, *args)`, with `values` in the place of the parameters of those names."""
    given = {attrgetter(name)(kernel): value for name, value in values.items()}
    # torch's own tying would not put back the parameters of a module that is reached twice, as a shared speed is.
    caller = _Caller(kernel)
    own = (pair for path, part in caller.named_modules() for pair in part.named_parameters(path, recurse=False))
    renamed = {name: given[parameter] for name, parameter in own if parameter in given}
    return torch.func.functional_call(caller, renamed, (function, *args), tie_weights=False)
