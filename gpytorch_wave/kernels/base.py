"""What all wave kernels share: the speed, input checks, batching and sums."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import deepcopy
from typing import Any, Self

import torch
from gpytorch import settings
from gpytorch.constraints import Interval
from gpytorch.kernels import AdditiveKernel, Kernel
from gpytorch.priors import Prior
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._checks import ArrayLike, as_float_tensor, require_finite
from ..operators.bases.derivative import COLUMNS
from ..operators.chunking import broadcast
from ..operators.feature_operator import FeatureOperator
from ..operators.features import FeatureMap, paired_products
from ..operators.hooks.compilation import uncompiled
from ..operators.hooks.module_state import StoredSettings
from ..operators.hooks.random_module import SharesParts, add_sample_dimension
from ..operators.notices import WaveMatrix, check_speeds
from ..operators.remembered import remembered
from ..operators.strategy import choose_strategy
from ..simulation.speed_map import SpeedMap
from .speed import WaveSpeed, speed_tags

_ARE_DERIVED = ContextVar("are_derived", default=False)


@contextmanager
def derived_rows() -> Iterator[None]:
    """Within this block a wrapper passes on rows that it made from checked ones."""
    token = _ARE_DERIVED.set(True)
    try:
        yield
    finally:
        _ARE_DERIVED.reset(token)


def check_inputs(x1: Tensor, x2: Tensor, last_dim_is_batch: bool, derivatives: bool = False) -> None:
    """Raise unless both inputs are finite rows of x, y, z, t. The costly check obeys `settings.debug`.

    With `derivatives`, the rows may also be those of a `DerivativeKernel`.
    """
    if last_dim_is_batch:
        raise ValueError("a wave kernel couples x, y, z and t, so last_dim_is_batch has no meaning for it")
    for x in (x1,) if x1 is x2 else (x1, x2):
        if x.dim() < 2 or x.shape[-1] not in (4, COLUMNS if derivatives else 4):
            wider = f", or (..., n, {COLUMNS}) from DerivativeKernel.rows" if derivatives else ""
            raise ValueError(f"a wave kernel takes inputs (..., n, 4), columns x, y, z, t{wider}; got {tuple(x.shape)}")
        if settings.debug.on() and not _ARE_DERIVED.get():
            _require_finite_rows(x)


@remembered
def _require_finite_rows(x: Tensor) -> None:
    require_finite(x.detach(), "the kernel's input")


class QuickBatchShape(Kernel):
    """GPyTorch visits each inner kernel once for every kernel above it, which is a tenth of a small likelihood."""

    @property
    def batch_shape(self) -> torch.Size:
        return broadcast(*_batch_shapes(self))

    @batch_shape.setter
    def batch_shape(self, shape: torch.Size) -> None:
        self._batch_shape = shape


def _batch_shapes(module: torch.nn.Module) -> list[torch.Size]:
    shapes = [module._batch_shape] if isinstance(module, Kernel) else []
    for child in module._modules.values():
        if isinstance(child, Kernel | torch.nn.ModuleList):
            shapes += _batch_shapes(child)
    return shapes


class ComposableKernel(StoredSettings, SharesParts, QuickBatchShape):
    """A kernel whose sums keep one speed and the exact fast solver, and whose batches can be indexed."""

    def __add__(self, other: Kernel) -> "WaveSum":
        return _wave_sum(self, other)

    def prediction_strategy(self, *args: Any) -> Any:
        return choose_strategy(*args)

    def local_load_samples(self, samples_dict: dict[str, Tensor], memo: set, prefix: str) -> None:
        if self in memo:
            return
        memo.add(self)
        # GPyTorch batches only the parameters with priors, and such a kernel cannot be indexed.
        for kernel in (self, *self.sub_kernels()):
            add_sample_dimension(kernel, samples_dict, memo)
        super().local_load_samples(samples_dict, memo, prefix)

    def __getitem__(self, index: Any) -> Self:
        batch = self.batch_shape
        if not batch:
            return self
        index = tuple(index) if isinstance(index, tuple | list) else (index,)
        shape = torch.empty(batch, device="meta")[index].shape
        return self._rebatched(shape, lambda t: t[index], lambda kernel: kernel.expand_batch(batch)[index])

    def expand_batch(self, *sizes: Any) -> Self:
        shape = torch.Size(sizes if isinstance(sizes[0], int) else sizes[0])
        if shape == self.batch_shape:
            return self
        if broadcast(shape, self.batch_shape) != shape:
            raise ValueError(f"cannot expand a kernel of batch shape {tuple(self.batch_shape)} to {tuple(shape)}")
        own = len(self.batch_shape)
        return self._rebatched(
            shape, lambda t: t.expand((*shape, *t.shape[own:])), lambda kernel: kernel.expand_batch(shape)
        )

    def _rebatched(
        self, shape: torch.Size, change: Callable[[Tensor], Tensor], change_kernel: Callable[[Kernel], Kernel]
    ) -> Self:
        # GPyTorch's own versions skip the speed module and treat `active_dims` as batched.
        new = deepcopy(self)
        batch = self.batch_shape
        new._batch_shape = shape
        for parameter in new.parameters(recurse=False):
            parameter.data = change(parameter.data).clone()
        for name, child in list(new.named_children()):
            if isinstance(child, WaveSpeed) and (child.raw_speed.dim() or (child._from_number and not batch)):
                child.raw_speed.data = change(child.raw_speed.data.expand(batch)).clone()
            elif isinstance(child, ComposableKernel) or (isinstance(child, Kernel) and child.batch_shape):
                setattr(new, name, change_kernel(child))
        return new


class WaveSum(SharesParts, QuickBatchShape, AdditiveKernel):
    """What `+` gives for wave kernels: a sum that passes the fast prediction strategy on."""

    def __add__(self, other: Kernel) -> "WaveSum":
        return _wave_sum(self, other)

    def prediction_strategy(self, *args: Any) -> Any:
        return choose_strategy(*args)

    def __getitem__(self, index: Any) -> "WaveSum":
        batch = self.batch_shape
        return self._rebatched(lambda kernel: kernel.expand_batch(batch)[index] if kernel.batch_shape else kernel)

    def expand_batch(self, *sizes: Any) -> "WaveSum":
        shape = torch.Size(sizes if isinstance(sizes[0], int) else sizes[0])
        return self if shape == self.batch_shape else self._rebatched(lambda kernel: kernel.expand_batch(shape))

    def _rebatched(self, change: Callable[[Kernel], Kernel]) -> "WaveSum":
        # Each term is copied on its own, which would give each a speed of its own.
        new = WaveSum(*(change(kernel) for kernel in deepcopy(self).kernels))
        copies: dict[WaveSpeed, WaveSpeed] = {}
        for name, kernel in self.named_modules():
            if isinstance(kernel, WaveKernel):
                twin = new.get_submodule(name)
                twin.wave_speed = copies.setdefault(kernel.wave_speed, twin.wave_speed)
        return new


def _wave_sum(*operands: Kernel) -> WaveSum:
    total = WaveSum(*(k for one in operands for k in (one.kernels if isinstance(one, AdditiveKernel) else [one])))
    # Kernels that were given the same number mean the same medium.
    waves = [module for module in total.modules() if isinstance(module, WaveKernel)]
    for kernel in waves[1:]:
        if kernel.wave_speed._is_copy_of(waves[0].wave_speed):
            kernel.wave_speed = waves[0].wave_speed
    check_speeds(speed_tags(total))
    return total


class WaveKernel(ComposableKernel):
    """A covariance on rows of x, y, z, t whose sample paths solve the wave equation.

    Subclasses implement `_covariance`. Their own parameters have the full batch shape in front.

    Args:
        speed: A `WaveSpeed` to share, or the initial value of a speed of this kernel's own.
        speed_prior: A prior on a speed that is given as a number.
        speed_constraint: A constraint on it.
        base_kernel: The prior of the initial condition, if there is one. It sets the parameters' dtype.
        **kwargs: `batch_shape` and `active_dims`, as for any GPyTorch kernel.
    """

    def __init__(
        self,
        *,
        speed: ArrayLike | WaveSpeed = 1.0,
        speed_prior: Prior | None = None,
        speed_constraint: Interval | None = None,
        base_kernel: Kernel | None = None,
        batch_shape: torch.Size | None = None,
        active_dims: Any = None,
    ) -> None:
        super().__init__(batch_shape=torch.Size(batch_shape or ()), active_dims=active_dims)
        if active_dims is not None and len(active_dims) != 4:
            raise ValueError(f"active_dims must pick the four columns x, y, z, t; got {len(active_dims)}")
        if base_kernel is not None:
            if not isinstance(base_kernel, Kernel):
                raise TypeError(f"base_kernel must be a GPyTorch kernel; got {type(base_kernel).__name__}")
            self.base_kernel = base_kernel
        if isinstance(speed, SpeedMap):
            raise ValueError(f"a {type(self).__name__} needs one speed; only the volume kernels take a SpeedMap")
        if not isinstance(speed, WaveSpeed):
            value = as_float_tensor(speed, "speed")
            value = value.expand(broadcast(value.shape, self.batch_shape)).to(self.device)
            speed = WaveSpeed(value, speed_prior=speed_prior, speed_constraint=speed_constraint, dtype=self.dtype)
            speed._from_number = True
        elif speed_prior is not None or speed_constraint is not None:
            raise ValueError("give the prior and the constraint of a shared speed to its WaveSpeed")
        self.wave_speed = speed
        self._batch_shape = broadcast(self.batch_shape, speed.raw_speed.shape)

    @property
    def speed(self) -> Tensor:
        """The wave speed c."""
        return self.wave_speed.speed

    @speed.setter
    def speed(self, value: ArrayLike) -> None:
        self.wave_speed.speed = value

    def sample_from_prior(self, prior_name: str) -> None:
        """Set a parameter to a draw from its prior. That includes "speed_prior", which the speed module holds."""
        if prior_name == "speed_prior":
            self.wave_speed.sample_from_prior(prior_name)
        else:
            super().sample_from_prior(prior_name)

    def local_load_samples(self, samples_dict: dict[str, Tensor], memo: set, prefix: str) -> None:
        dimensions = len(self.batch_shape) + (self not in memo)
        add_sample_dimension(self.wave_speed, samples_dict, memo)
        raw = self.wave_speed.raw_speed
        while raw.dim() < dimensions:  # one speed for a whole batch
            raw.data = raw.data.unsqueeze(1)
        super().local_load_samples(samples_dict, memo, prefix)

    def in_support(self, x: Tensor) -> Tensor:
        """False for the rows of `x` (..., n, 4) whose variance is exactly zero; shape (..., n)."""
        return torch.ones(x.shape[:-1], dtype=torch.bool, device=x.device)

    def _covariance(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        """The matrix (..., n1, n2), or its diagonal for paired rows, from and in float64."""
        raise NotImplementedError

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        check_inputs(x1, x2, last_dim_is_batch)
        # The formulas are differences of nearly equal terms, which float32 cannot carry.
        covariance = self._covariance(x1.double(), x2.double(), diag).to(x1.dtype)
        return covariance if diag else WaveMatrix(covariance).tagged(speed_tags(self.wave_speed))


class FeatureKernel(ComposableKernel):
    """A kernel of finite rank, k(z, z′) = φ(z)ᵀφ(z′), whose likelihood and posterior cost O(n)."""

    @property
    def _has_features(self) -> bool:
        return True

    @property
    def _takes_derivatives(self) -> bool:
        return False

    def feature_maps(self, *inputs: Tensor) -> list[FeatureMap]:
        """The features φ, valid at least for the rows of `inputs`."""
        raise NotImplementedError

    def _as_dense(self, values: Tensor, diag: bool) -> Tensor | LinearOperator:
        """What a wrapper of dense kernels returns. It may have a batch shape that those have not."""
        tail = values.shape[-1:] if diag else values.shape[-2:]
        values = values.expand(*broadcast(self.batch_shape, values.shape[: -len(tail)]), *tail)
        return values if diag else WaveMatrix(values).tagged(speed_tags(self))

    def _pin_rank(self) -> None:
        """From now on keep the number of weights, and their meaning, whatever the hyperparameters do."""

    @uncompiled
    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        check_inputs(x1, x2, last_dim_is_batch, self._takes_derivatives)
        with derived_rows():
            maps = self.feature_maps(x1, x2)
        if settings.debug.on():
            for one, x in itertools.product(maps, (x1,) if x1 is x2 else (x1, x2)):
                one.basis.require_inside(x, one.geometry)
        # A wrapper may have a batch shape that the kernel inside it has not.
        batch = broadcast(self.batch_shape, x1.shape[:-2], x2.shape[:-2])
        if diag:
            return paired_products(maps, x1, x2).to(x1.dtype).expand(*batch, -1)
        operator = FeatureOperator.from_maps(x1, x2, maps, speed_tags(self))
        return operator if operator.batch_shape == batch else operator._expand_batch(batch)
