"""Waves between flat walls: each feature plus its mirror images, so that the weights are those of the free wave."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from ..._storable import storable
from ..blobs.basis import REACH, BlobBasis
from ..chunking import slices
from ..features import Basis, FeatureMap
from ..splines.basis import SplineBasis, cubics
from .images import Images

_AT_ONCE = 2**21  # numbers


def mirrored(one: FeatureMap, walls: Tensor, order: int | None) -> FeatureMap:
    """The features between the walls (..., W, 5), with up to `order` reflections; None for all that are heard."""
    basis, geometry = one.basis, one.geometry
    if order is None and not _is_compact(basis):
        raise ValueError("only a source in three dimensions that has a radius bounds its mirror images: give an order")
    batch = torch.broadcast_shapes(walls.shape[:-2], geometry.shape[:-2])
    rows = functional.pad(walls, (0, geometry.shape[-1] - walls.shape[-1]))
    joined = torch.cat([rows.expand(*batch, -1, -1), geometry.expand(*batch, -1, -1)], -2)
    return FeatureMap(MirroredBasis(basis, walls.shape[-2], order), joined, one.root)


def _is_compact(basis: Basis) -> bool:
    """Whether its waves keep to a Huygens shell that the geometry describes."""
    is_bounded = getattr(basis, "reach", None) is None and getattr(basis, "dimensions", 3) == 3
    return is_bounded and isinstance(basis, BlobBasis | SplineBasis)


def shell_pairs(ranges: Tensor, fronts: Tensor, radius: float) -> tuple[Tensor, Tensor]:
    """The rows and images whose `ranges` (n, K) lie within `radius` of the rows' `fronts` (n,)."""
    return ((ranges - fronts.abs()[:, None]).abs_() < radius).nonzero().unbind(1)  # type: ignore[return-value]


def radial_rows(ranges: Tensor, times: Tensor, geometry: Tensor) -> tuple[Tensor, Tensor]:
    """Rows at these distances along x from the origin, and a spline's geometry moved there."""
    rows = torch.stack([ranges, torch.zeros_like(ranges), torch.zeros_like(ranges), times], -1)
    return rows, torch.cat([torch.zeros_like(geometry[:, :3]), geometry[:, 3:]], 1)


def summed_splines(
    basis: SplineBasis, rows: Tensor, geometry: Tensor, factors: Tensor, row: Tensor, count: int
) -> Tensor:
    """The B-splines at `rows`, times their `factors`, each added to its `row` of a (count, splines) matrix."""
    cell, u, weight = basis._read(rows, geometry)
    side, pair = weight.nonzero().unbind(1)
    u, width = u[side, pair], 2 * basis.cells + 3
    powers = torch.stack([torch.ones_like(u), u, u * u, u * u * u], -1) * (weight[side, pair] * factors[pair])[:, None]
    index = (row[pair] * width + cell[side, pair])[:, None] + torch.arange(4, device=u.device)
    values = powers @ cubics(u.device).T
    return values.new_zeros(count * width).index_add(0, index.flatten(), values.flatten()).view(count, width)


@storable("mirrored")
@dataclass(frozen=True)
class MirroredBasis(Basis):
    """The waves of `inner` with their images. The first `walls` rows of the geometry are the walls; see `mirrored`."""

    inner: Basis
    walls: int
    order: int | None = None

    @property
    def reach(self) -> float | None:
        """As for `SplineBasis`, for wrappers that look one level down."""
        return getattr(self.inner, "reach", None)

    def rank(self, root: Tensor) -> int:
        return self.inner.rank(root)

    def features(self, x: Tensor, geometry: Tensor, root: Tensor, rate: bool) -> Tensor:
        if self._is_sparse(x, geometry, root, rate):
            return self._splines(x, geometry) @ root
        own = geometry[..., self.walls :, :]
        return self._summed(x, geometry, root.shape[-2], lambda rows, _: self.inner.features(rows, own, root, rate))

    def combine(self, x: Tensor, geometry: Tensor, root: Tensor, weights: Tensor, rate: bool) -> Tensor:
        if isinstance(self.inner, SplineBasis):
            return self.features(x, geometry, root @ weights, rate)
        return super().combine(x, geometry, root, weights, rate)

    def slopes(self, x: Tensor, direction: Tensor, geometry: Tensor, root: Tensor) -> Tensor:
        def slopes(rows: Tensor, images: Images) -> Tensor:
            turned = (direction[..., None, :, :] @ images.turns).flatten(-3, -2)
            return self.inner.slopes(rows, turned, geometry[..., self.walls :, :], root)

        return self._summed(x, geometry, root.shape[-2], slopes)

    def emitted(self, times: Tensor, geometry: Tensor, root: Tensor, weights: Tensor) -> Tensor:
        return self.inner.emitted(times, geometry[self.walls :], root, weights)

    def _is_sparse(self, x: Tensor, geometry: Tensor, root: Tensor, rate: bool) -> bool:
        is_plain = x.dim() == geometry.dim() == root.dim() == 2 and not (rate or x.requires_grad)
        return is_plain and type(self.inner) is SplineBasis and _is_compact(self.inner)

    def _heard(self, x: Tensor, geometry: Tensor, width: int) -> Iterator[tuple[Images, Tensor, Tensor]]:
        """The images that can reach the rows, a few at a time, with their factors and the walls' offsets."""
        walls, own = geometry[..., : self.walls, :], geometry[..., self.walls :, :].detach().flatten(0, -2)
        shape, rows = walls.reshape(-1, *walls.shape[-2:])[0], x.detach().flatten(0, -2)
        if not _is_compact(self.inner):
            images = Images.of(shape, self.order)
        elif len(rows):
            is_blob, center = isinstance(self.inner, BlobBasis), own[:, :3].mean(0)
            speed, radius = (own[:, 4], REACH * own[:, 3]) if is_blob else (own[:, 3], own[:, 4])
            duration = (torch.stack(rows[:, 3].aminmax())[:, None] - own[:, -1]).abs().amax(0)
            reach = float((speed * duration + radius + (own[:, :3] - center).norm(dim=1)).max())
            images = Images.of(shape, self.order, center, torch.stack(rows[:, :3].aminmax(dim=0)), reach)
        else:
            images = Images.of(shape, 0)
        for part in slices(len(images), 1 + _AT_ONCE // (1 + len(rows) * width)):
            yield images[part], images[part].factors(walls[..., 4]), shape[:, 3]

    def _summed(self, x: Tensor, geometry: Tensor, width: int, evaluate: Callable[[Tensor, Images], Tensor]) -> Tensor:
        total = x.new_zeros(())
        for images, factors, offsets in self._heard(x, geometry, width):
            each = evaluate(images.unfolded(x, offsets).flatten(-3, -2), images)
            total = total + (each.unflatten(-2, (len(images), x.shape[-2])) * factors[..., None, None]).sum(-3)
        return total

    def _splines(self, x: Tensor, geometry: Tensor) -> Tensor:
        """Only the pairs of a row and an image inside its Huygens shell are evaluated."""
        assert isinstance(self.inner, SplineBasis)
        own, total = geometry[self.walls :], x.new_zeros(())
        speed, radius, delay = own[0, 3:].detach()
        for images, factors, offsets in self._heard(x, geometry, 1):
            places = images.places(own[0, :3], offsets)
            ranges = torch.cdist(x[:, :3], places.detach(), compute_mode="donot_use_mm_for_euclid_dist")
            row, image = shell_pairs(ranges, speed * (x[:, 3] - delay), float(radius))
            rows, centred = radial_rows((x[row, :3] - places[image]).norm(dim=1), x[row, 3], own)
            total = total + summed_splines(self.inner, rows, centred, factors[image], row, len(x))
        return total
