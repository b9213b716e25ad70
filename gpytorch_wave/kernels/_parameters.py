"""Constrained parameters with priors, in GPyTorch's `raw_x`, `x_constraint`, `x_prior` style."""

from functools import partial
from typing import Any

import torch
from gpytorch import Module
from gpytorch.constraints import Interval, Positive
from gpytorch.priors import Prior
from torch import Tensor

from .._checks import ArrayLike, as_float_tensor, require_finite
from ..operators.hooks.random_module import attach, is_random


def log_positive() -> Positive:
    """Positivity through exp, under which an optimiser's steps are relative and so free of units."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


class Constrained:
    """The attribute `x` of a module that has `raw_x`, or None if it has not."""

    def __init__(self, doc: str) -> None:
        self.__doc__ = doc

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, module: Module | None, owner: type) -> Any:
        return self if module is None else _read(self.name, module)

    def __set__(self, module: Module, value: ArrayLike) -> None:
        (_write_sample if is_random(module) or not module._strict_init else _write)(self.name, module, value)


def register(
    module: Module,
    name: str,
    value: ArrayLike,
    shape: tuple[int, ...],
    like: Tensor,
    constraint: Interval | None,
    prior: Prior | None,
) -> None:
    """Give `module` the parameter `raw_<name>`, with the dtype and device of `like`."""
    module.register_parameter(f"raw_{name}", torch.nn.Parameter(like.new_zeros(shape)))
    if constraint is not None:
        module.register_constraint(f"raw_{name}", constraint.to(like.device))
    if prior is not None:
        # Partials of plain functions can be pickled, which closures cannot.
        module.register_prior(f"{name}_prior", prior, partial(_read, name), partial(_write_sample, name))
    _write(name, module, value)


def _read(name: str, module: Module) -> Tensor | None:
    raw = getattr(module, f"raw_{name}", None)
    constraint = getattr(module, f"raw_{name}_constraint", None)
    return raw if constraint is None else constraint.transform(raw)


def _write(name: str, module: Module, value: ArrayLike) -> None:
    with torch.no_grad():
        raw = _to_raw(name, module, value)
        getattr(module, f"raw_{name}").copy_(raw)


def _write_sample(name: str, module: Module, value: ArrayLike) -> None:
    """Set a parameter to a draw from its prior, or to all of Pyro's samples."""
    if not module._strict_init:  # samples are being loaded, and the parameter already has a dimension for them
        _write(name, module, as_float_tensor(value, name).reshape(getattr(module, f"raw_{name}").shape))
    elif isinstance(value, Tensor) and value.requires_grad:
        attach(module, f"raw_{name}", _to_raw(name, module, value))  # Pyro works on a copy, and needs the gradient
    else:
        _write(name, module, value)


def _to_raw(name: str, module: Module, value: ArrayLike) -> Tensor:
    raw = getattr(module, f"raw_{name}", None)
    if raw is None:
        raise ValueError(f"this kernel was created without a {name}")
    given = as_float_tensor(value, name).to(raw.device)
    require_finite(given, name)
    constraint = getattr(module, f"raw_{name}_constraint", None)
    if constraint is not None:
        low = constraint.lower_bound
        high = constraint.upper_bound
        if not ((given > low) & (given < high)).all():
            raise ValueError(f"{name} must lie between {low.tolist()} and {high.tolist()}; got {given.tolist()}")
        given = constraint.inverse_transform(given)
    try:
        return given.expand_as(raw)
    except RuntimeError:
        raise ValueError(f"{name} must have shape {tuple(raw.shape)}; got {tuple(given.shape)}") from None
