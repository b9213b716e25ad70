"""Initial conditions sampled on the grid, with warnings where the grid cannot carry them."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from .._checks import ArrayLike, as_float_tensor, require_finite
from .grid import Grid
from .sources import RadialSource

InitialCondition = Callable[[Tensor], ArrayLike] | Sequence[Callable[[Tensor], ArrayLike]] | ArrayLike | None

_CHUNK_NODES = 1 << 17
_LARGEST_SHARE_ON_WALLS = 0.01


def sample(condition: InitialCondition, kind: str, grid: Grid, axes: Sequence[Tensor], like: Tensor) -> Tensor | None:
    """Return u0 or v0 on the nodes, with the dtype and device of `like`, or None if there is none.

    There are three `axes`. For a grid in two dimensions, the last holds the z of its plane.
    """
    if condition is None:
        return None
    parts = [condition] if callable(condition) else condition
    if isinstance(parts, list | tuple) and all(callable(part) for part in parts):
        if not parts:
            return None
        for part in parts:
            if isinstance(part, RadialSource):
                _check_radial_source(part, kind, grid)
        parts = parts if len(grid.shape) == 3 else [_in_plane(part, axes[2]) for part in parts]
        slabs = axes[0].split(max(1, _CHUNK_NODES // (len(axes[1]) * len(axes[2]))))
        values = torch.cat([_evaluate(parts, kind, (slab, *axes[1:])).to(like) for slab in slabs]).view(grid.shape)
    else:
        values = as_float_tensor(cast(ArrayLike, condition), kind).to(like)
        if values.shape != grid.shape:
            raise ValueError(
                f"{kind} must be a function of points, or values on the grid's {grid.shape} nodes; "
                f"got shape {tuple(values.shape)}"
            )
    require_finite(values, f"{kind} on the grid")
    return values


def warn_if_unfit(fields: dict[str, Tensor], grid: Grid, walls: str) -> None:
    """Warn of initial conditions that are missed by the nodes, too fine for them, or cut by open walls."""
    spacing = max(grid.spacings)
    peaks = {kind: max(map(abs, map(float, values.detach().aminmax()))) for kind, values in fields.items()}
    # Zero is a usual start for an optimiser.
    if fields and not any(peaks.values()) and not any(values.requires_grad for values in fields.values()):
        _warn(f"the initial conditions are zero at every node: outside the box, or finer than {spacing:.3g}?")
    for kind, peak in peaks.items():
        if peak == 0:
            continue
        values = fields[kind].detach()
        nodes = _nodes_per_wavelength(values, peak)
        if nodes < grid.stencil.nodes_per_wavelength:
            _warn(
                f"the initial {kind} is too fine for the grid: it has about {nodes:.1f} nodes per wavelength "
                f"at spacing {spacing:.3g} and needs {grid.stencil.nodes_per_wavelength}, "
                "so the traces will be distorted"
            )
        on_walls = max(float(values.select(axis, end).abs().max()) for axis in range(values.dim()) for end in (0, -1))
        if walls != "rigid" and on_walls > _LARGEST_SHARE_ON_WALLS * peak:
            _warn(
                f"the initial {kind} reaches {on_walls / peak:.0%} of its peak on the walls, "
                "where it is cut off; enlarge the box"
            )


def _in_plane(part: Callable, z: Tensor) -> Callable:
    """A radial source's own z means nothing in two dimensions."""
    if not isinstance(part, RadialSource):
        return part
    return replace(part, center=torch.cat([as_float_tensor(part.center, "center").to(z)[:2], z]))


def _evaluate(parts: Sequence[Callable], kind: str, axes: Sequence[Tensor]) -> Tensor:
    points = torch.stack(torch.meshgrid(*axes, indexing="ij"), dim=-1)
    terms = [as_float_tensor(part(points.view(-1, 3)), f"the result of {kind}") for part in parts]
    count = points.numel() // 3
    for term in terms:
        if term.shape != (count,):
            raise ValueError(
                f"{kind} must return one value for each point: given shape ({count}, 3), "
                f"it returned shape {tuple(term.shape)}"
            )
    return sum(terms[1:], terms[0]).reshape(points.shape[:-1])


def _check_radial_source(source: RadialSource, kind: str, grid: Grid) -> None:
    if source.kind != kind:
        raise ValueError(f"a {source.kind} source was passed as the initial {kind}")
    # Such a source can miss every node, and then leaves nothing for the other checks to see.
    if source.radius < max(grid.spacings):
        _warn(f"a source of radius {source.radius:g} is too fine for the spacing, {max(grid.spacings):.3g}")
    center = as_float_tensor(source.center, "center").detach().to(grid.box)[: len(grid.shape)]
    if (center - center.clamp(*grid.box)).norm() >= source.radius:
        _warn(f"the source at {center.tolist()} lies outside the box and has no effect")


def _nodes_per_wavelength(values: Tensor, peak: float) -> float:
    """Estimate 2π/kh from the size of the second differences, which is 4·sin²(kh/2) for a plane wave."""
    size = bending = 0.0
    planes = max(1, 4 * _CHUNK_NODES // values[0].numel())
    for start in range(0, len(values) - 2, planes):
        slab = values[start : start + planes + 2] / peak
        inner = (slice(1, -1),) * slab.dim()
        middle = slab[inner]
        total = middle * (-2 * slab.dim())
        for axis in range(slab.dim()):
            for side in (slice(2, None), slice(-2)):
                total.add_(slab[(*inner[:axis], side, *inner[axis + 1 :])])
        size += float(middle.square().sum())
        bending += float(total.square_().sum())
    if bending == 0:
        return math.inf
    return math.pi / math.asin(min(1.0, (bending / size) ** 0.25 / 2)) if size else 2.0


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)
