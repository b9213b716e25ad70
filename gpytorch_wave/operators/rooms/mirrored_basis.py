"""Waves between flat walls: each feature plus its mirror images, so that the weights are those of the free wave."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..._storable import storable
from ..bases.planar import PlanarBasis
from ..bases.response import ResponseBasis
from ..bases.sensors import SensedBasis
from ..blobs.basis import REACH, BlobBasis
from ..chunking import slices
from ..features import Basis, FeatureMap
from ..splines.basis import SplineBasis
from .images import Images

_AT_ONCE = 2**21  # numbers
_FEW_PAIRS = 2**21  # of a row and an image
_WAKE_WIDTH = 64  # numbers for each pair of a row and an image in 2D, where a row reads the whole waveform


def mirrored(one: FeatureMap, walls: Tensor, order: int | None) -> FeatureMap:
    """The features between the walls (..., W, 5), with up to `order` reflections; None for all that are heard."""
    basis = one.basis
    geometry = one.geometry
    if order is None and not _is_compact(basis):
        raise ValueError("only a source that has a radius bounds its mirror images: give an order")
    batch = torch.broadcast_shapes(walls.shape[:-2], geometry.shape[:-2])
    rows = functional.pad(walls, (0, geometry.shape[-1] - walls.shape[-1]))
    joined = torch.cat([rows.expand(*batch, -1, -1), geometry.expand(*batch, -1, -1)], -2)
    return FeatureMap(MirroredBasis(basis, walls.shape[-2], order), joined, one.root)


def is_radial(basis: Basis) -> bool:
    """Whether its waves depend only on the time and on the range from a centre, and start within a radius of it."""
    if isinstance(basis, ResponseBasis):
        return is_radial(basis.inner)
    return isinstance(basis, PlanarBasis) or (isinstance(basis, SplineBasis) and basis.reach is None)


def _is_compact(basis: Basis) -> bool:
    """Whether its waves keep behind a front that the geometry describes."""
    if isinstance(basis, ResponseBasis | SensedBasis):
        return _is_compact(basis.inner)
    return is_radial(basis) or (isinstance(basis, BlobBasis) and basis.dimensions == 3)


def _source_rows(basis: Basis, geometry: Tensor) -> Tensor:
    """The geometry without any tables of sensors."""
    own = geometry[..., : basis.rows, :] if isinstance(basis, SensedBasis) else geometry
    return _source_rows(basis.inner, own) if hasattr(basis, "inner") else own


def _longest_lag(basis: Basis) -> float:
    own = max(map(abs, basis.lags)) if isinstance(basis, ResponseBasis) else 0.0
    return own + _longest_lag(basis.inner) if hasattr(basis, "inner") else own


class Echoes(NamedTuple):
    """Some images of a radial source, and the m pairs of a row and an image that the row hears.

    Attributes:
        factors: Each image's factor.
        row: Each pair's row, (m,).
        image: Its image, (m,).
        rays: The vector from the image to the row, (m, 3).
    """

    images: Images
    factors: Tensor
    row: Tensor
    image: Tensor
    rays: Tensor


def shell_pairs(ranges: Tensor, fronts: Tensor, radius: Tensor, has_wake: bool = False) -> tuple[Tensor, Tensor]:
    """The rows and images whose `ranges` (n, K) lie within `radius` of the rows' `fronts` (n,), or in their wake."""
    ahead = ranges - fronts.abs()[:, None]
    row, image = ((ahead if has_wake else ahead.abs_()) < radius).nonzero().unbind(1)
    return row, image


def radial_rows(ranges: Tensor, times: Tensor, geometry: Tensor) -> tuple[Tensor, Tensor]:
    """Rows at these distances along x from the origin, and a spline's geometry moved there."""
    rows = torch.stack([ranges, torch.zeros_like(ranges), torch.zeros_like(ranges), times], -1)
    return rows, torch.cat([torch.zeros_like(geometry[:, :3]), geometry[:, 3:]], 1)


@storable("mirrored")
@dataclass(frozen=True)
class MirroredBasis(Basis):
    """The waves of `inner` with their images. The first `walls` rows of the geometry are the walls; see `mirrored`."""

    inner: Basis
    walls: int
    order: int | None = None

    def inside_mirrors(self, change: Callable[[Basis], Basis]) -> Basis:
        return replace(self, inner=self.inner.inside_mirrors(change))

    def rank(self, root: Tensor) -> int:
        return self.inner.rank(root)

    def combine_width(self, root: Tensor) -> int:
        return self.inner.combine_width(root)

    def features(self, x: Tensor, geometry: Tensor, root: Tensor, rate: bool) -> Tensor:
        if is_radial(self.inner) and x.dim() == geometry.dim() == root.dim() == 2 and not x.requires_grad:
            return self._radial_features(x, geometry, root, rate)
        own = geometry[..., self.walls :, :]
        return self._summed(x, geometry, root.shape[-2], lambda rows, _: self.inner.features(rows, own, root, rate))

    def combine(self, x: Tensor, geometry: Tensor, root: Tensor, weights: Tensor, rate: bool) -> Tensor:
        if isinstance(self.inner, SplineBasis) or is_radial(self.inner):
            return self.features(x, geometry, root @ weights, rate)
        own = geometry[..., self.walls :, :]
        width = self.inner.combine_width(root)
        return self._summed(x, geometry, width, lambda rows, _: self.inner.combine(rows, own, root, weights, rate))

    def slopes(self, x: Tensor, direction: Tensor, geometry: Tensor, root: Tensor) -> Tensor:
        def slopes(rows: Tensor, images: Images) -> Tensor:
            turned = (direction[..., None, :, :] @ images.turns).flatten(-3, -2)
            return self.inner.slopes(rows, turned, geometry[..., self.walls :, :], root)

        return self._summed(x, geometry, root.shape[-2], slopes)

    def emitted(self, times: Tensor, geometry: Tensor, root: Tensor, weights: Tensor) -> Tensor:
        return self.inner.emitted(times, geometry[self.walls :], root, weights)

    def echoes(self, x: Tensor, geometry: Tensor) -> Iterator[Echoes]:
        """What the rows `x` (n, 4) hear of a radial source, a few images at a time."""
        own = geometry[self.walls]
        speed, radius, delay = own[3:].detach()
        reach = radius + speed * _longest_lag(self.inner)
        is_planar = isinstance(self.innermost, PlanarBasis)
        axes = x.new_tensor([1, 1, not is_planar])
        groups = list(self._heard(x, geometry, _WAKE_WIDTH if is_planar else 1))
        # Pairs that are not heard add zero. While they are few, an accelerator takes all, and need not wait.
        takes_all = not x.is_cpu and len(groups) == 1 and len(x) * len(groups[0][0]) <= _FEW_PAIRS
        for images, factors, offsets in groups:
            places = images.places(own[:3], offsets) * axes
            sensors = x[:, :3] * axes
            if takes_all:
                pairs = torch.arange(len(x) * len(images), device=x.device)
                row, image = pairs // len(images), pairs % len(images)
            else:
                ranges = torch.cdist(sensors, places.detach(), compute_mode="donot_use_mm_for_euclid_dist")
                row, image = shell_pairs(ranges, speed * (x[:, 3] - delay), reach, has_wake=is_planar)
            yield Echoes(images, factors, row, image, sensors[row] - places[image])

    def _heard(self, x: Tensor, geometry: Tensor, width: int) -> Iterator[tuple[Images, Tensor, Tensor]]:
        """The images that can reach the rows, a few at a time, with their factors and the walls' offsets."""
        walls = geometry[..., : self.walls, :]
        own = _source_rows(self.inner, geometry[..., self.walls :, :]).detach().flatten(0, -2)
        shape = walls.reshape(-1, *walls.shape[-2:])[0]
        rows = x.detach().flatten(0, -2)
        if not _is_compact(self.inner):
            images = Images.of(shape, self.order)
        elif len(rows):
            is_blob = isinstance(self.innermost, BlobBasis)
            center = own[:, :3].mean(0)
            speed, radius = (own[:, 4], REACH * own[:, 3]) if is_blob else (own[:, 3], own[:, 4])
            duration = (torch.stack(rows[:, 3].aminmax())[:, None] - own[:, -1]).abs().amax(0)
            duration = duration + _longest_lag(self.inner)
            reach = (speed * duration + radius + (own[:, :3] - center).norm(dim=1)).max()
            box = torch.stack(rows[:, :3].aminmax(dim=0))
            if isinstance(self.innermost, PlanarBasis):
                box[:, 2] = center[2]
            images = Images.of(shape, self.order, center, box, reach)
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

    @property
    def has_functions(self) -> bool:
        return is_radial(self.inner) and self.inner.has_functions

    def functions(self, x: Tensor, geometry: Tensor) -> Tensor:
        total = x.new_zeros(())
        for _, factors, row, image, rays in self.echoes(x, geometry):
            rows, centred = radial_rows(rays.norm(dim=1), x[row, 3], geometry[self.walls :])
            total = total + self.inner.summed_functions(rows, centred, factors[image], row, len(x))
        return total

    def _radial_features(self, x: Tensor, geometry: Tensor, root: Tensor, rate: bool) -> Tensor:
        """Only the pairs of a row and an image that it hears are evaluated."""
        if self.has_functions and not rate and root.shape[1] > 4:
            return self.functions(x, geometry) @ root
        total = x.new_zeros(len(x), root.shape[1])
        for _, factors, row, image, rays in self.echoes(x, geometry):
            rows, centred = radial_rows(rays.norm(dim=1), x[row, 3], geometry[self.walls :])
            total = total.index_add(0, row, self.inner.features(rows, centred, root, rate) * factors[image, None])
        return total
