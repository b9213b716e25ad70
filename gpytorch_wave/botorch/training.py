"""BoTorch's L-BFGS-B, on parameters rescaled so that its steps mean the same in any units."""

from typing import Any

import torch
from botorch.optim.closures import get_loss_closure
from botorch.optim.core import OptimizationResult
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.optim.utils import get_parameters_and_bounds
from gpytorch.mlls import MarginalLogLikelihood
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

_CENTER_STEP = 0.1  # of the source's radius
_SPEED_STEP = 0.05  # of the speed


def fit_in_natural_units(mll: MarginalLogLikelihood, closure: None = None, **options: Any) -> OptimizationResult:
    """An `optimizer` for `fit_gpytorch_mll`. The options are those of `fit_gpytorch_mll_scipy`."""
    if "parameters" in options or "bounds" in options:  # these speak of the raw parameters
        return fit_gpytorch_mll_scipy(mll, **options)
    raws, limits = get_parameters_and_bounds(mll, requires_grad=True)
    starts = {name: raw.detach().clone() for name, raw in raws.items()}
    units = {name: _unit(mll, name, start) for name, start in starts.items()}
    steps = {name: torch.zeros_like(start, dtype=torch.float64) for name, start in starts.items()}
    bounds: dict[str, Any] = {
        name: tuple(None if limit is None else (limit - starts[name]) / units[name] for limit in pair)
        for name, pair in limits.items()
        if name in raws
    }
    loss_of = get_loss_closure(mll)
    first: list[Tensor] = []

    @torch.no_grad()
    def move() -> None:
        for name, raw in raws.items():
            raw.copy_(starts[name] + units[name] * steps[name])

    def evaluate() -> tuple[Tensor, list[Tensor]]:
        move()
        try:
            loss = loss_of().sum()
            if not loss.isfinite():
                raise NanError("the loss is not finite")
        except (torch.linalg.LinAlgError, NanError, NotPSDError):
            if not first:
                raise
            return first[0] + 1e3, [torch.zeros_like(step) for step in steps.values()]  # the line search turns back
        gradients = torch.autograd.grad(loss, list(raws.values()), materialize_grads=True)
        first[:] = first or [loss.detach()]
        return loss.detach(), [gradient * unit for gradient, unit in zip(gradients, units.values(), strict=True)]

    result = fit_gpytorch_mll_scipy(mll, parameters=steps, bounds=bounds, closure=evaluate, **options)
    move()
    return result


def _unit(mll: MarginalLogLikelihood, name: str, raw: Tensor) -> Tensor:
    """A change of a raw parameter that is large, but not absurd."""
    path, _, leaf = name.rpartition(".")
    module = mll.get_submodule(path)
    model = mll.model
    constraint = getattr(module, f"{leaf}_constraint", None)
    unit = torch.ones_like(raw)
    if leaf == "raw_center" and (constraint is None or not constraint.enforced):
        size = model.train_inputs[0][..., :3].std(-2).max() if module.radius is None else module.radius.min()
        return unit * _CENTER_STEP * size.detach().where(size > 0, 1)
    if leaf == "raw_constant" and constraint is None:
        return unit * model.train_targets.square().mean().sqrt()
    if constraint is not None and constraint.upper_bound.isinf().all():  # a change by the value itself
        with torch.enable_grad():
            value = constraint.transform(raw := raw.clone().requires_grad_())
            (slope,) = torch.autograd.grad(value.sum(), raw)
        unit = ((value.detach() - constraint.lower_bound) / slope).nan_to_num(1, 1, 1)
        unit = unit.where(unit > 0, 1)
    return unit * _SPEED_STEP if leaf == "raw_speed" else unit
