"""Central differences of the second derivative, and what goes with each order of accuracy."""

from typing import NamedTuple


class Stencil(NamedTuple):
    """The scheme of one order.

    Attributes:
        weights: Those of the neighbours one, two, ... nodes away, on each side (Fornberg 1988).
        step_share: The time step, as a share of order 2's. Leapfrog is of second order in time at every order in
            space, so a longer step would undo the gain.
        cells: The default along the longest side. It gives the paper's cases the accuracy of the paper's own grid.
        nodes_per_wavelength: Below this, dispersion puts errors of several percent in the traces.
        support: Nodes along each axis that interpolate to a sensor.
    """

    weights: tuple[float, ...]
    step_share: float
    cells: int
    nodes_per_wavelength: int
    support: int

    @property
    def reach(self) -> int:
        return len(self.weights)

    @property
    def stability(self) -> float:
        """The largest stable Courant number in one dimension."""
        return sum(self.weights[::2]) ** -0.5


STENCILS = {
    2: Stencil((1.0,), 1.0, 230, 12, 4),
    4: Stencil((4 / 3, -1 / 12), 0.45, 104, 7, 6),
    8: Stencil((8 / 5, -1 / 5, 8 / 315, -1 / 560), 0.35, 86, 5, 8),
}


def stencil_of(order: int) -> Stencil:
    if order not in STENCILS:
        raise ValueError(f"order must be 2, 4 or 8; got {order!r}")
    return STENCILS[order]
