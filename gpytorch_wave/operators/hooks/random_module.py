"""GPyTorch's hooks for Pyro, for modules that share parts or sit in a sum."""

from copy import deepcopy
from functools import partial
from typing import Any

import torch
from gpytorch import Module
from torch import Tensor

from .priors import CountsPriorsOnce


def attach(module: torch.nn.Module, name: str, value: Tensor) -> None:
    """Put `value` in the place of a parameter, so that gradients reach whatever it was computed from."""
    parameters: dict[str, Any] = module._parameters
    parameters[name] = value.to(parameters[name]).expand_as(parameters[name])


def is_random(module: torch.nn.Module) -> bool:
    """Whether this is part of a copy that `to_random_module` made."""
    return "initialize" in vars(module)


def _initialize(module: Module, **values: Any) -> Module:
    for name, value in values.items():
        if name in module._parameters and isinstance(value, Tensor):
            attach(module, name, value)
        else:
            type(module).initialize(module, **{name: value})
    return module


def add_sample_dimension(module: torch.nn.Module, samples: dict[str, Tensor], memo: set) -> None:
    """Give the module's own parameters a first dimension of one entry a sample, unless `memo` says they have it."""
    count = len(next(iter(samples.values())))
    for parameter in module.parameters(recurse=False):
        if parameter not in memo:
            memo.add(parameter)
            parameter.data = parameter.data.expand(count, *parameter.shape).clone()
            parameter.grad = None


class SharesParts(CountsPriorsOnce):
    """A module in which a part that is reached twice, such as the speed, is sampled, loaded and counted once."""

    def to_random_module(self) -> Module:
        # GPyTorch copies each child on its own, skips the terms of a sum, and changes the classes.
        new = deepcopy(self)
        for part in new.modules():
            if isinstance(part, Module):
                part.initialize = partial(_initialize, part)
        return new

    def pyro_load_from_samples(self, samples_dict: dict[str, Tensor]) -> None:
        """Turn this module into a batch with one member for each of Pyro's samples."""
        memo: set = set()
        for name, part in self.named_modules():
            if isinstance(part, Module):
                part.local_load_samples(samples_dict, memo, name)
                part._clear_cache()
