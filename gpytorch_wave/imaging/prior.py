"""The prior of an image: a Gaussian whose local variances are learned from the image itself.

Its precision Q is the sum of three terms, with g the differences between neighbouring nodes:

    xᵀQx = Σ a x² / (⟨x²⟩ + δ²)  +  Σ b |g|² / (|g|² + ε²)  +  Σ b gᵀ[(S + ε²)⁻¹ − (tr S + ε²)⁻¹]g,   S = ⟨ggᵀ⟩

The brackets are local means. The first term is an envelope, which quiets empty places. The second lets the image
jump at an edge, at a price that hardly depends on the jump. The third smooths along an edge, and not across it.
Setting the denominators from the present image and solving again descends on a Student-t penalty.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from .lattice import Lattice

# The widths of the local means, in spacings.
_ENVELOPE_POOL = 0.8
_EDGE_POOL = 1.5


@dataclass(frozen=True)
class Prior:
    """The few numbers that held-out sensors choose. Sizes are in units of the noise of one node.

    Attributes:
        envelope: a.
        edges: b.
        quiet: δ, the size of what the envelope takes for empty.
        floor: ε, the size of the differences where there is no edge.
        softness: The width, in spacings, over which |g|² is averaged in the second term. Zero favours steps.
        convexity: Zero for the Student-t penalty. One for total variation, under which faint texture survives.
    """

    envelope: float
    edges: float
    quiet: float
    floor: float
    softness: float
    convexity: float = 0.0

    def rescaled(self, ratio: float, dimensions: int, unit: float) -> "Prior":
        """The same prior of a function on a lattice with `ratio` times the spacing, with sizes times `unit`."""
        return replace(
            self,
            envelope=self.envelope * ratio**dimensions,
            edges=self.edges * ratio ** (dimensions - 1),
            quiet=self.quiet * unit,
            floor=self.floor * unit * math.sqrt(ratio),
        )


class Precision:
    """Q for one image. Beyond the lattice the image counts as zero.

    Args:
        convexity: The least that it should have. Total variation has no local minima, so a search starts from it.
        bend: The difference at which the two penalties have the same slope.

    Attributes:
        nodes: The weights of x².
        links: For each axis, the weights of the squared differences along it.
        cells: The matrix of the third term in each cell between nodes, (axes, axes, ...).
    """

    def __init__(self, lattice: Lattice, prior: Prior, image: Tensor, convexity: float = 0, bend: float = 1) -> None:
        self.axes = range(1, image.dim() - 1)
        convexity = max(convexity, prior.convexity)
        power = lattice.pooled(image.square(), _ENVELOPE_POOL) + prior.quiet**2
        self.nodes = prior.envelope / power * (power / bend**2) ** (convexity / 2)
        differences = self._differences(image)
        floor = prior.floor**2
        slopes = torch.stack([self._across(one, axis) for axis, one in zip(self.axes, differences, strict=True)])
        squares = [self._across(one.square(), axis) for axis, one in zip(self.axes, differences, strict=True)]
        steepness = (slopes.square().sum(0) * 4 + sum(squares)) / 5
        steepness = (lattice.pooled(steepness, prior.softness) if prior.softness else steepness) + floor
        weights = prior.edges / steepness * (steepness / bend**2) ** (convexity / 2)
        # A cell's slope is blind to a chessboard, so a fifth of the second term is put on the links.
        self.links = [self._back(weights / 5, axis) for axis in self.axes]

        products = slopes[:, None] * slopes
        structure = lattice.pooled(products.flatten(0, 2), _EDGE_POOL).view_as(products)
        diagonal = structure.diagonal().movedim(-1, 0)
        total = diagonal.sum(0) + floor
        diagonal += floor + 1e-4 * total  # float32 cannot invert more
        self.cells = _inverse(structure)
        self.cells.diagonal().movedim(-1, 0).sub_(1 / (1.0002 * total))
        self.cells *= prior.edges * (total / bend**2) ** (convexity / 2)
        self.cells.diagonal().movedim(-1, 0).add_(weights, alpha=4 / 5)

    def __call__(self, images: Tensor) -> Tensor:
        differences = self._differences(images)
        slopes = [self._across(one, axis) for axis, one in zip(self.axes, differences, strict=True)]
        flows = [one.mul_(weights) for one, weights in zip(differences, self.links, strict=True)]
        return self._gathered(flows, _times(self.cells, slopes)).addcmul_(self.nodes, images)

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """Normal vectors whose covariance is Q."""

        def normal(like: Tensor) -> Tensor:
            return like.new_empty(*like.shape[:-1], count).normal_(generator=generator)

        flows = [normal(weights) * weights.sqrt() for weights in self.links]
        cells = _times(_root(self.cells), [normal(self.cells[0, 0]) for _ in self.axes])
        return self._gathered(flows, cells).addcmul_(self.nodes.sqrt(), normal(self.nodes))

    def stiffness(self) -> tuple[Tensor, Tensor]:
        """At each node, the weight of slopes summed over the axes: in the cells, and on the links."""
        cells = self._across(self.cells.diagonal().sum(-1), None)
        links = [self._inner(_neighbours(one, axis), axis) for axis, one in zip(self.axes, self.links, strict=True)]
        return cells, sum(links[1:], links[0]) / 2

    def _differences(self, images: Tensor) -> list[Tensor]:
        padded = pad(images, (0, 0) + (1, 1) * len(self.axes))
        return [padded.diff(dim=axis) for axis in self.axes]

    def _gathered(self, links: list[Tensor], cells: list[Tensor]) -> Tensor:
        """The transposes of the differences and of the cells' slopes."""
        parts = [
            self._inner(link, axis).add_(self._across(cell, axis)).diff(dim=axis)
            for axis, link, cell in zip(self.axes, links, cells, strict=True)
        ]
        return sum(parts[1:], parts[0]).neg_()

    def _across(self, values: Tensor, axis: int | None) -> Tensor:
        """The mean of neighbours along every other axis."""
        others = [other for other in self.axes if other != axis]
        for other in others:
            values = _neighbours(values, other)
        return values * 0.5 ** len(others)

    def _back(self, values: Tensor, axis: int) -> Tensor:
        """The transpose of `_across`."""
        sides = [side for other in reversed(self.axes) for side in (int(other != axis),) * 2]
        return self._across(pad(values, (0, 0, *sides)), axis)

    def _inner(self, values: Tensor, axis: int) -> Tensor:
        """Without the links that lie wholly outside the lattice."""
        return values[(slice(None), *(slice(None) if other == axis else slice(1, -1) for other in self.axes))]


def _neighbours(values: Tensor, axis: int) -> Tensor:
    count = values.shape[axis] - 1
    return values.narrow(axis, 0, count) + values.narrow(axis, 1, count)


# LAPACK takes a hundred times longer than these over many matrices of three rows.
def _times(matrices: Tensor, vectors: list[Tensor]) -> list[Tensor]:
    products = [row[0] * vectors[0] for row in matrices]
    for product, row in zip(products, matrices, strict=True):
        for entry, vector in zip(row[1:], vectors[1:], strict=True):
            product.addcmul_(entry, vector)
    return products


def _inverse(matrices: Tensor) -> Tensor:
    """Gauss–Jordan elimination of positive definite matrices (d, d, ...)."""
    for k in range(len(matrices)):
        pivot = 1 / matrices[k, k]
        row = matrices[k] * pivot
        column = matrices[:, k]
        matrices = torch.addcmul(matrices, column[:, None], row, value=-1)
        matrices[k] = row
        matrices[:, k] = -column * pivot
        matrices[k, k] = pivot
    return matrices


def _root(matrices: Tensor) -> Tensor:
    """The Cholesky factors of the same."""
    columns = []
    smallest = 1e-6 * matrices.diagonal().sum(-1)
    for k in range(len(matrices)):
        columns.append(matrices[:, k] / matrices[k, k].maximum(smallest).sqrt())
        matrices = matrices - columns[-1][:, None] * columns[-1]
    return torch.stack(columns, dim=1)
