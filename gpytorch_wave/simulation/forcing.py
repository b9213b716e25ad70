"""Point sources, as terms that each step adds at the nodes around them."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import as_float_tensor
from .grid import Grid
from .sources import PointSource


def as_point_sources(value: PointSource | Sequence[PointSource]) -> list[PointSource]:
    sources: list[Any] = list(value) if isinstance(value, list | tuple) else [value]
    for source in sources:
        if not isinstance(source, PointSource):
            raise ValueError(
                f"sources takes PointSource objects; got {type(source).__name__}. "
                "An initial condition goes to position or velocity"
            )
    return sources


def centers_of(sources: Sequence[PointSource]) -> Tensor:
    """Shape (p, 3), in float64 on the CPU."""
    centers = [as_float_tensor(source.center, "center").cpu().double() for source in sources]
    return torch.stack(centers) if centers else torch.zeros(0, 3, dtype=torch.float64, device="cpu")


def nodal_forcing(
    sources: Sequence[PointSource], grid: Grid, walls: str, times: Tensor, travels: Tensor
) -> tuple[Tensor, Tensor]:
    """Return flat indices (p,) and what the leap from each time adds there (len(times), p), on the CPU.

    Args:
        sources: Within the grid's box.
        grid: Where the wave lives.
        walls: Between rigid walls a node on a face stands for half a cell.
        times: Those of the levels, on the device that the signals expect.
        travels: The distance that the wave covers in a step, at each source.
    """
    dimensions = len(grid.cells)
    nodes, weights = grid.interpolation(centers_of(sources)[:, :dimensions], halve_faces=walls == "rigid")
    if not sources:
        return nodes.flatten(), weights.new_zeros(len(times), 0)
    signals = torch.stack([source.at_times(times).cpu().double() for source in sources], dim=1)
    _warn_if_too_fine(signals.detach(), travels.detach() / max(grid.spacings), grid.stencil.nodes_per_wavelength)
    # Δ(1/r) = −4πδ in space, and Δ log(1/r) = −2πδ in a plane.
    strengths = 2 * (dimensions - 1) * math.pi * travels.square() / math.prod(grid.spacings)
    return nodes.flatten(), ((signals * strengths)[:, :, None] * weights).flatten(1)


def _warn_if_too_fine(signals: Tensor, courants: Tensor, fewest: int) -> None:
    for index, (signal, courant) in enumerate(zip(signals.T, courants.tolist(), strict=True)):
        bending = float(torch.diff(signal, n=2, prepend=signal.new_zeros(2)).norm())
        if bending == 0:
            warnings.warn(f"point source {index} is silent at every time step", stacklevel=4)
            continue
        # The second differences of a tone of θ radians a step are 4·sin²(θ/2) times its size.
        nodes = courant * math.pi / math.asin(min(1.0, math.sqrt(bending / float(signal.norm())) / 2))
        if nodes < fewest:
            warnings.warn(
                f"the signal of point source {index} is too fine for the grid, or starts too abruptly: it has about "
                f"{nodes:.1f} nodes per wavelength and needs {fewest}, so the traces will be distorted",
                stacklevel=4,
            )
