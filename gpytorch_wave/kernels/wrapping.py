"""What a kernel that wraps sums and scalings of others must know about them."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from gpytorch import settings
from gpytorch.kernels import AdditiveKernel, Kernel, ScaleKernel
from torch import Tensor

from ..operators.bases.derivative import DerivativeBasis
from ..operators.feature_operator import FeatureOperator
from ..operators.features import FeatureMap, Maps


class Wrapper:
    """For a kernel that is O(n), and takes the rows of a `DerivativeKernel`, if its `wave_kernel` does."""

    wave_kernel: Kernel

    @property
    def _has_features(self) -> bool:
        return has_features(self.wave_kernel)

    @property
    def _takes_derivatives(self) -> bool:
        return observes_derivatives(self.wave_kernel)


def terms_of(kernel: Kernel) -> Iterator[Kernel]:
    """The kernels that add up to `kernel`, without their scales."""
    if isinstance(kernel, ScaleKernel):
        yield from terms_of(kernel.base_kernel)
    elif isinstance(kernel, AdditiveKernel):
        for term in kernel.kernels:
            yield from terms_of(term)
    else:
        yield kernel


def has_features(kernel: Kernel) -> bool:
    """Whether all terms are O(n)."""
    return all(getattr(term, "_has_features", False) for term in terms_of(kernel))


def observes_derivatives(kernel: Kernel) -> bool:
    """Whether all terms take the rows of a `DerivativeKernel`."""
    return all(getattr(term, "_takes_derivatives", False) for term in terms_of(kernel))


def require_features(kernel: Kernel, wrapper: str) -> None:
    terms = list(terms_of(kernel))
    if len(terms) > 1 and any(term.active_dims is not None for term in terms):
        raise ValueError(f"give active_dims to the {wrapper}, not to the terms of the sum inside it")
    for term in terms:
        if not has_features(term):
            raise TypeError(
                f"{wrapper} wraps sums and scalings of O(n) kernels, not a {type(term).__name__}. "
                "Wrap each radial kernel in a ProfileInterpolationKernel first."
            )


def inner_maps(kernel: Kernel, wrapper: str, x1: Tensor, x2: Tensor) -> Maps:
    """The features of a wrapped sum or scaling, for these rows."""
    with settings.lazily_evaluate_kernels(False):
        operator = kernel.forward(x1, x2)
    if not isinstance(operator, FeatureOperator):
        raise ValueError(f"the kernels inside a {wrapper} must be O(n), and read the same columns at positive scales")
    return operator.maps


def beneath_derivatives(maps: Maps, wrap: Callable[[FeatureMap], FeatureMap]) -> list[FeatureMap]:
    """Each of the waves wrapped. Derivatives stay outermost, so that they are those of the wrapped wave."""

    def wrapped(one: FeatureMap) -> FeatureMap:
        if not isinstance(one.basis, DerivativeBasis):
            return wrap(one)
        inner = wrap(replace(one, basis=one.basis.inner))
        return replace(inner, basis=DerivativeBasis(inner.basis))

    return [wrapped(one) for one in maps]
