"""Errors of a reconstruction, on regular grids."""

import math

import torch
from torch import Tensor

from ._checks import ArrayLike, as_float_tensor, require_finite

__all__ = ["relative_error", "wave_error_bound"]


def relative_error(estimate: ArrayLike, truth: ArrayLike, p: float = 2) -> float:
    """‖estimate - truth‖ₚ / ‖truth‖ₚ for values on the same regular grid. `p` may be `math.inf`.

    Raises:
        ValueError: If the shapes differ, a value is not finite, or the truth is zero everywhere.
    """
    estimate = _values(estimate, "estimate")
    truth = _values(truth, "truth")
    if estimate.shape != truth.shape:
        raise ValueError(f"estimate and truth differ in shape: {tuple(estimate.shape)} and {tuple(truth.shape)}")
    if not truth.any():
        raise ValueError("the truth is zero everywhere, so an error relative to it has no meaning")
    return float(_norm(estimate - truth, p, 1.0) / _norm(truth, p, 1.0))


def wave_error_bound(
    position_error: ArrayLike,
    velocity_error: ArrayLike,
    *,
    spacing: float,
    speed: float,
    times: ArrayLike,
    p: float = 2,
) -> Tensor:
    r"""A bound on the field's error at each time, from the errors of its initial conditions.

    .. math::

        \|w - \tilde w\|_p(t) \le \|e_u\|_p + c |t| \, \|\nabla e_u\|_p + |t| \, \|e_v\|_p

    This is Proposition 3.8 of Henderson et al. (2023), for a known speed. With the Euclidean norm of the
    gradient, its constant is one for every p.

    Args:
        position_error: e_u, the error of u0 on a cubic grid (nx, ny, nz) that holds all of its support.
        velocity_error: e_v, the error of v0 on the same grid.
        spacing: The distance between the grid's nodes.
        speed: c.
        times: t, of any shape. The result has that shape.
        p: The norm, from 1 to `math.inf`.

    Returns:
        The bound at each time.

    Raises:
        ValueError: If the errors are not on one 3D grid, or the spacing or the speed is not positive.
    """
    position = _values(position_error, "position_error")
    velocity = _values(velocity_error, "velocity_error")
    if position.dim() != 3 or min(position.shape) < 2 or velocity.shape != position.shape:
        shapes = f"{tuple(position.shape)} and {tuple(velocity.shape)}"
        raise ValueError(f"both errors must be on one 3D grid of at least 2×2×2 nodes; got {shapes}")
    if not (spacing > 0 and speed > 0):
        raise ValueError(f"spacing and speed must be positive; got {spacing} and {speed}")
    slope = torch.stack(torch.gradient(position, spacing=spacing)).norm(dim=0)
    offset, bend, push = (_norm(values, p, spacing**3) for values in (position, slope, velocity))
    times = as_float_tensor(times, "times")
    return (offset + times.to(offset).abs() * (speed * bend + push)).to(times)


def _values(values: ArrayLike, name: str) -> Tensor:
    tensor = as_float_tensor(values, name).detach().double()
    require_finite(tensor, name)
    return tensor


def _norm(values: Tensor, p: float, volume: float) -> Tensor:
    if not p >= 1:
        raise ValueError(f"p must be at least 1; got {p}")
    return torch.linalg.vector_norm(values, p) * (1 if math.isinf(p) else volume ** (1 / p))
