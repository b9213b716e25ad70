"""How a model's rows reach its kernel: the delay, `active_dims`, and whatever a subclass's `forward` does."""

from collections.abc import Callable, Iterator

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

from ..data.stream import Samples, SensorStream, load_rows
from ..kernels.base import ComposableKernel
from ..operators.feature_operator import FeatureOperator
from ..operators.features import FeatureMap, Maps
from ..operators.remembered import on_host

Prior = Callable[[Tensor], MultivariateNormal]
"""A model's prior at its own rows."""


def since(x: Tensor, delay: float, kernel: Kernel | None = None) -> Tensor:
    """The rows with their times counted from `delay`. Those are the columns that `kernel` reads as t."""
    if not (torch.is_tensor(delay) or delay):  # a user may have made it a parameter
        return x
    columns = list(range(x.shape[-1]))
    times = {3} if kernel is None else set(_time_columns(kernel, _picked(kernel, columns))) or {3}
    return x - delay * x.new_tensor([column in times for column in columns])


def _picked(kernel: Kernel, columns: list[int]) -> list[int]:
    return columns if kernel.active_dims is None else [columns[k] for k in on_host(kernel.active_dims)]


def _time_columns(module: torch.nn.Module, columns: list[int]) -> Iterator[int]:
    if isinstance(module, ComposableKernel):
        yield from columns[3:4]
        return
    for child in module.children():
        # A scale takes over the `active_dims` of the kernel inside it.
        picks = isinstance(child, Kernel) and not isinstance(module, ScaleKernel)
        yield from _time_columns(child, _picked(child, columns) if picks else columns)


def picked_columns(kernel: torch.nn.Module) -> list[int]:
    """All the `active_dims` anywhere in the kernel."""
    picks = (part.active_dims for part in kernel.modules() if isinstance(part, Kernel))
    return [column for pick in picks if pick is not None for column in on_host(pick)]


def any_row(kernel: Kernel, width: int = 4) -> Tensor:
    """One row for which to ask a kernel with a radius for its features, which then hold everywhere."""
    return next(kernel.parameters()).new_zeros(1, max([width - 1, *picked_columns(kernel)]) + 1)


def kernel_maps(kernel: Kernel, delay: float) -> list[FeatureMap]:
    """The features of any sum and scaling of O(n) kernels that each have a radius."""
    with settings.debug(False):  # that row may lie outside a kernel's box
        return _maps_of(kernel(any_row(kernel)).evaluate_kernel(), delay)


def prior_maps(prior: Prior, row: Tensor, delay: float) -> list[FeatureMap]:
    """The same for the covariance of a model's prior."""
    with settings.debug(False):
        return _maps_of(prior(row).lazy_covariance_matrix.evaluate_kernel(), delay)


def _maps_of(covariance: object, delay: float) -> list[FeatureMap]:
    if not isinstance(covariance, FeatureOperator) or covariance.batch_shape:
        raise ValueError("this model needs O(n) kernels without batch dimensions, such as ProfileInterpolationKernel")
    require_radii(covariance.maps)
    return [one.delayed(delay) for one in covariance.maps]


def require_radii(maps: Maps) -> None:
    if any(one.basis.ends_near_the_rows for one in maps):
        raise ValueError("give each radial kernel a radius: without one its spline ends near the data")


def as_the_kernel_sees(prior: Prior, x: Tensor, delay: float) -> tuple[Tensor, Tensor]:
    """The rows at which `prior_maps` give the prior's covariance at `x`, and the prior's mean."""
    normal = prior(x)
    return since(normal.lazy_covariance_matrix.evaluate_kernel().x1, -delay), normal.mean


class ResidualStream(SensorStream):
    """The rows of `data` as the kernel sees them, with their values less the prior's mean."""

    def __init__(self, data: Samples, prior: Prior, delay: float, device: torch.device) -> None:
        self.data = data
        self.prior = prior
        self.delay = delay
        self.device = device

    def __len__(self) -> int:
        return len(self.data)

    def __repr__(self) -> str:
        return f"ResidualStream({self.data!r})"

    def __getitem__(self, rows: slice) -> tuple[Tensor, Tensor]:
        inputs, values = load_rows(self.data, rows, self.device)
        seen, mean = as_the_kernel_sees(self.prior, inputs, self.delay)
        return seen, values - mean
