"""Gaussian blobs, each of which spreads as an exact solution of the wave equation."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._storable import storable
from ..bases.descent import along_z
from ..chunking import chunk_rows
from ..features import Basis, FeatureMap

WIDTH = 0.7
"""A blob's standard deviation over the lattice's spacing. Equal weights then ripple by 0.04%."""

REACH = 6.5
"""The number of widths beyond which a blob counts as zero, being below 1e-9 of its peak."""

_NODES_ALONG_Z = 32


def lattice_axes(region: Tensor, spacing: float) -> list[Tensor]:
    """The coordinates of the smallest lattice that is centred in `region` (2, 3) and spans it."""
    # The slack keeps rounding, and so the choice of units, from adding a layer.
    counts = [math.ceil(side / spacing - 1e-4) + 1 for side in (region[1] - region[0]).tolist()]
    return [
        middle + spacing * (torch.arange(count, dtype=region.dtype, device=region.device) - (count - 1) / 2)
        for middle, count in zip(region.mean(0), counts, strict=True)
    ]


def blob_wave(r: Tensor, travel: Tensor, order: int) -> Tensor:
    """The wave whose initial velocity is exp(-r²/2), at unit speed, or its first or second time derivative.

    The first derivative is the wave whose initial position is that blob.
    """
    tau = travel.abs()
    # (1 - exp(-2rτ)) / 2rτ carries the whole 0/0 at the centre, and cannot overflow far from it.
    z = 2 * r * tau
    is_small = z < 1e-4
    safe = torch.where(is_small, 1, z)
    ratio = torch.where(is_small, 1 - z / 2 * (1 - z / 3 * (1 - z / 4)), -torch.expm1(-safe) / safe)
    if order == 0:
        factor = travel * ratio
    elif order == 1:
        factor = 1 - tau * (r + tau) * ratio
    else:
        factor = travel * (((r + tau).square() - 1) * ratio - 2)
    return factor * torch.exp((r - tau).square() / -2)


def _smooth_blob_wave(squared: Tensor, travel: Tensor, order: int, slope: bool = False) -> Tensor:
    """`blob_wave` as a function of r² or, for an `order` below two, its `slope` in r divided by r.

    This form is slower, but it has derivatives of every order at the centre and at the start, where r and
    abs(travel) have none. With z = r · travel, it is made of cosh z, sinh z / z and their difference over z².
    """
    tau2 = travel.square()
    z2 = squared * tau2
    is_small = z2 < 1e-2
    near = z2.where(is_small, 0)
    decay = torch.exp((squared + tau2) / -2)
    r = squared.where(~is_small, 1).sqrt()
    tau = travel.where(~is_small, 1).abs()
    leaving = torch.exp((r - tau).square() / -2) / 2
    arriving = torch.exp((r + tau).square() / -2) / 2

    def series(coefficient: Callable[[int], float]) -> Tensor:
        total = torch.zeros_like(near)
        for k in reversed(range(6)):
            total = total * near + coefficient(k)
        return decay * total

    cosh = torch.where(is_small, series(lambda k: 1 / math.factorial(2 * k)), leaving + arriving)
    sinc = torch.where(is_small, series(lambda k: 1 / math.factorial(2 * k + 1)), (leaving - arriving) / (r * tau))
    if slope:
        rest = series(lambda k: (2 * k + 2) / math.factorial(2 * k + 3)).where(is_small, (cosh - sinc) / (r * tau) ** 2)
        return travel * (tau2 * rest - sinc) if order == 0 else tau2 * (2 * sinc - tau2 * rest) - cosh
    if order == 0:
        return travel * sinc
    return cosh - tau2 * sinc if order == 1 else travel * ((squared + tau2 - 1) * sinc - 2 * cosh)


def _in_plane(squared: Tensor, travel: Tensor, order: int, slope: bool = False) -> Tensor:
    """`_smooth_blob_wave` in two dimensions."""

    def wave(squared: Tensor) -> Tensor:
        if slope or squared.requires_grad:
            return _smooth_blob_wave(squared, travel, order, slope)
        return blob_wave(squared.sqrt(), travel, order)

    return along_z(wave, squared, travel, REACH, _NODES_ALONG_Z) / math.sqrt(2 * math.pi)


def blob_geometry(centers: Tensor, widths: Tensor, speed: Tensor) -> Tensor:
    """One row a blob, (..., m, 6): its centre, its width, the speed and a start time of zero."""
    columns = torch.broadcast_tensors(*centers.unbind(-1), widths, speed.unsqueeze(-1), speed.new_zeros(()))
    return torch.stack([column.double() for column in columns], dim=-1)


@storable("blobs")
@dataclass(frozen=True)
class BlobBasis(Basis):
    """Blobs, whose geometry is `blob_geometry`. The root is (m, m), or (m, 1) for independent heights.

    Attributes:
        kind: Whether a blob is an initial "position" or "velocity".
        causal: Whether the field is zero before the start, instead of the wave run backwards.
        dimensions: 3, or 2 for blobs that do not depend on z.
    """

    kind: str = "position"
    causal: bool = False
    dimensions: int = 3

    def rank(self, root: Tensor) -> int:
        return root.shape[-2]

    def feature_width(self, root: Tensor) -> int:
        return super().feature_width(root) * (_NODES_ALONG_Z if self.dimensions == 2 else 1)

    def combine_width(self, root: Tensor) -> int:
        return 8  # `combine` splits its rows further by itself

    def features(self, x: Tensor, geometry: Tensor, root: Tensor, rate: bool) -> Tensor:
        offsets, travel = self._relative(x, geometry)
        order = (self.kind == "position") + rate
        if self.dimensions == 2:
            wave = _in_plane(offsets.square().sum(-1), travel, order)
        elif x.requires_grad:
            wave = _smooth_blob_wave(offsets.square().sum(-1), travel, order)
        else:
            wave = blob_wave(torch.linalg.vector_norm(offsets, dim=-1), travel, order)
        return self._weighted(wave, travel, geometry, root, order)

    def slopes(self, x: Tensor, direction: Tensor, geometry: Tensor, root: Tensor) -> Tensor:
        offsets, travel = self._relative(x, geometry)
        order = int(self.kind == "position")
        along = (offsets * direction[..., None, : self.dimensions]).sum(-1) / geometry[..., None, :, 3]
        formula = _smooth_blob_wave if self.dimensions == 3 else _in_plane
        wave = along * formula(offsets.square().sum(-1), travel, order, slope=True)
        return self._weighted(wave, travel, geometry, root, order)

    def _relative(self, x: Tensor, geometry: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's offset from each blob, (..., n, m, 3), and how far the wave has come, both in widths."""
        width, speed, start = geometry[..., None, :, 3:].unbind(-1)
        offsets = x[..., None, : self.dimensions] - geometry[..., None, :, : self.dimensions]
        return offsets.div_(width.unsqueeze(-1)), (x[..., 3:] - start) * (speed / width)

    def _weighted(self, wave: Tensor, travel: Tensor, geometry: Tensor, root: Tensor, order: int) -> Tensor:
        wave = wave * (geometry[..., None, :, 4] / geometry[..., None, :, 3]) ** (order - 1)
        wave = wave * (travel >= 0) if self.causal else wave
        return wave * root.mT if root.shape[-1] == 1 else wave @ root

    def combine(self, x: Tensor, geometry: Tensor, root: Tensor, weights: Tensor, rate: bool) -> Tensor:
        if len(x) == 0 or any(tensor.dim() != 2 for tensor in (x, geometry, root, weights)):
            return super().combine(x, geometry, root, weights, rate)
        heights = root * weights if root.shape[-1] == 1 else root @ weights
        # Automatic derivatives in time need the general formula, even at the start.
        has_gradients = x.requires_grad or geometry.requires_grad
        start = geometry[0, 5]
        is_start = not has_gradients and bool((x[:, 3] == start).all() & (geometry[:, 5] == start).all())
        field = weights.new_zeros(len(x), weights.shape[-1])
        if is_start and rate == (self.kind == "position"):
            return field
        if self.dimensions == 2:
            in_plane = x.new_tensor([1, 1, 0, 1, 1, 1])
            x = x * in_plane[:4]
            geometry = geometry * in_plane
        # A blob's wave fills a thin shell, so a compact group of rows meets few blobs.
        pending = [(torch.arange(len(x), device=x.device), torch.arange(len(geometry), device=x.device))]
        most_pairs = chunk_rows(16 if is_start or self.dimensions == 3 else 256, x.device)
        to_length = torch.cat([x.new_ones(3), geometry[0, 4:5].detach()])
        while pending:
            rows, blobs = pending.pop()
            here = x[rows]
            low, high = here.detach().aminmax(dim=0)
            blobs = blobs[_can_reach(geometry[blobs].detach(), low, high, self.dimensions == 2)]
            if len(rows) > 1 and len(rows) * len(blobs) > most_pairs:
                halves = here[:, int(((high - low) * to_length).argmax())].argsort(stable=True).chunk(2)
                pending += [(rows[half], blobs) for half in halves]
            elif is_start:
                near = geometry[blobs]
                r = torch.cdist(here[:, :3] - low[:3], near[:, :3] - low[:3])
                field[rows] = r.square_().div_(-2 * near[:, 3].square()).exp_() @ heights[blobs]
            else:
                field[rows] = self.features(here, geometry[blobs], root.new_ones(1, 1), rate) @ heights[blobs]
        return field


def is_velocity(blobs: FeatureMap) -> bool:
    basis = blobs.basis.innermost
    return isinstance(basis, BlobBasis) and basis.kind == "velocity"


def _can_reach(geometry: Tensor, low: Tensor, high: Tensor, has_tail: bool) -> Tensor:
    """Which blobs' waves meet the box of x, y, z, t between two corners."""
    middle = (low + high) / 2
    half = (high - low) / 2
    offset = (geometry[:, :3] - middle[:3]).abs()
    width, speed, start = geometry[:, 3:].T
    nearest = (offset - half[:3]).clamp_min(0).norm(dim=1)
    farthest = (offset + half[:3]).norm(dim=1)
    age = (middle[3] - start).abs()
    has_arrived = nearest - REACH * width < speed * (age + half[3])
    return has_arrived if has_tail else has_arrived & (farthest + REACH * width > speed * (age - half[3]))
