"""Each prior once. GPyTorch counts it for every path to its module, as to a shared speed or a model's likelihood."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from gpytorch import Module
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP


def unique_priors(module: Module) -> Iterator[Any]:
    first: dict[tuple[Module, str], Any] = {}
    for entry in Module.named_priors(module):
        first.setdefault((entry[1], entry[0].rpartition(".")[2]), entry)
    return iter(first.values())


class CountsPriorsOnce(Module):
    """It passes this habit on to the stock model or objective that takes it in."""

    def named_priors(self) -> Iterator[Any]:
        return unique_priors(self)


def _pass_on(parent: torch.nn.Module, _: str, child: torch.nn.Module | None) -> None:
    # Their search for priors never calls a part's own method, so torch's hook for new parts is the only way in.
    is_stock = isinstance(parent, GP | MarginalLogLikelihood) and type(parent).named_priors is Module.named_priors
    if is_stock and child is not None and any(isinstance(part, CountsPriorsOnce) for part in child.modules()):
        vars(parent)["named_priors"] = partial(unique_priors, parent)


torch.nn.modules.module.register_module_module_registration_hook(_pass_on)
