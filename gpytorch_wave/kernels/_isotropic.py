"""RBF and Matérn correlations k, with every derivative and two antiderivatives of g(s) = s·k(|s|)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, MaternKernel, RBFKernel, ScaleKernel
from numpy.polynomial import Polynomial
from torch import Tensor

# k(s) is this polynomial times exp(-s), or for ν = ∞ times exp(-s²/2).
_FACTORS: dict[float, list[float]] = {0.5: [1], 1.5: [1, 1], 2.5: [1, 1, 1 / 3], math.inf: [1]}


@dataclass(frozen=True)
class IsotropicTerm:
    """variance · k(distance / length), with ν = ∞ for RBF. The tensors have the batch shape."""

    nu: float
    length: Tensor
    variance: Tensor


def isotropic_terms(kernel: Kernel) -> list[IsotropicTerm]:
    """The terms that add up to `kernel`, in float64. Raises if it has no closed form."""
    advice = "QuadraturePositionKernel and QuadratureVelocityKernel take any base kernel."
    if kernel.active_dims is not None and sorted(kernel.active_dims.tolist()) != [0, 1, 2]:
        raise ValueError(f"the base kernel must be isotropic in x, y, z, but it has active_dims. {advice}")
    # Exact types: a subclass may compute something else.
    if type(kernel) is AdditiveKernel:
        return [term for part in kernel.kernels for term in isotropic_terms(part)]
    if type(kernel) is ScaleKernel:
        terms = isotropic_terms(kernel.base_kernel)
        return [IsotropicTerm(term.nu, term.length, term.variance * kernel.outputscale.double()) for term in terms]
    if type(kernel) not in (RBFKernel, MaternKernel):
        raise ValueError(
            f"{type(kernel).__name__} is unsupported as a base kernel: there are closed forms for RBFKernel "
            f"and MaternKernel, scaled or added. {advice}"
        )
    if kernel.lengthscale.shape[-1] != 1:
        raise ValueError(f"the base kernel must be isotropic, but it has one lengthscale an axis (ARD). {advice}")
    nu = getattr(kernel, "nu", math.inf)
    length = kernel.lengthscale[..., 0, 0].double()
    return [IsotropicTerm(nu, length if nu == math.inf else length / math.sqrt(2 * nu), torch.ones_like(length))]


def require_differentiable(kernel: Kernel) -> None:
    """Raise if `kernel` is known to be too rough for an initial position."""
    if any(isinstance(part, MaternKernel) and part.nu < 1 for part in kernel.modules()):
        raise ValueError(
            "a Matérn kernel with nu=0.5 is too rough for an initial position, which must be differentiable. "
            "Use nu=1.5, nu=2.5 or RBFKernel."
        )


def patched(values: Tensor, where: Tensor, formula: Callable[..., Tensor], *operands: Tensor) -> Tensor:
    """`values`, with `formula(*operands)` in their place `where` that is set. All have one shape."""
    if not values.is_cpu:  # finding the entries would make the host wait
        return formula(*(one.where(where, 1) for one in operands)).where(where, values)
    index = where.nonzero(as_tuple=True)
    return values.index_put(index, formula(*(one[index] for one in operands)))


def moment(s: Tensor, nu: float, order: int) -> Tensor:
    """The derivative of g of this order; -1 and -2 are the antiderivatives that vanish at zero."""
    return _Moment.apply(s, nu, order)


class _Moment(torch.autograd.Function):
    """Autograd through |s| would lose the derivatives at zero, and keep a tensor for each term of a series."""

    @staticmethod
    def forward(ctx: Any, s: Tensor, nu: float, order: int) -> Tensor:
        ctx.save_for_backward(s)
        ctx.nu = nu
        ctx.order = order
        size = s.abs()
        value = _closed_form(size, nu, order)
        if order < 0:  # the closed forms cancel near zero
            value = patched(value, size < 1, partial(_horner, _series(nu, order)), size)
        return value if order % 2 else value.mul_(s.sign())

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return upstream * moment(ctx.saved_tensors[0], ctx.nu, ctx.order + 1), None, None


def _closed_form(s: Tensor, nu: float, order: int) -> Tensor:
    if nu == math.inf and order == -2:
        return s - math.sqrt(math.pi / 2) * torch.erf(s / math.sqrt(2))
    exponent = s.square().mul_(-0.5) if nu == math.inf else -s
    # Beyond the clamp exp gives subnormal numbers, on which a CPU is very slow.
    value = _horner(_factor(nu, order), s).mul_(exponent.clamp_min_(-200).exp_())
    if order == -2:
        value.sub_(s, alpha=_factor(nu, -1)[0])
    return value.sub_(_factor(nu, order)[0]) if order < 0 else value


def _horner(coefficients: tuple[float, ...], s: Tensor) -> Tensor:
    value = torch.full_like(s, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value.mul_(s).add_(coefficient)
    return value


@cache
def _factor(nu: float, order: int) -> tuple[float, ...]:
    """The polynomial in front of the exponential, for s ≥ 0."""
    if order == 0:
        return (0.0, *_FACTORS[nu])
    if order > 0:
        previous = Polynomial(_factor(nu, order - 1))
        return tuple((previous.deriv() - previous * Polynomial([0, 1] if nu == math.inf else [1])).coef.tolist())
    if nu == math.inf:
        return (-1.0,)
    integrand = Polynomial(_factor(nu, order + 1))
    return tuple((-sum((integrand.deriv(k) for k in range(1, len(integrand))), integrand)).coef.tolist())


@cache
def _series(nu: float, order: int) -> tuple[float, ...]:
    """The Taylor coefficients of an antiderivative, exact to rounding on [0, 1]."""
    exponent, terms = (Polynomial([0, 0, -0.5]), 14) if nu == math.inf else (Polynomial([0, -1]), 18)
    exponential = sum(exponent**k / float(math.factorial(k)) for k in range(terms))
    return tuple((Polynomial(_factor(nu, 0)) * exponential).integ(-order).coef.tolist())
