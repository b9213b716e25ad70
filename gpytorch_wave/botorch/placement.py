"""Choosing the next sensors inside an allowed region."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .._checks import ArrayLike, as_box, as_float_tensor, as_points
from ..fitting import FitResult
from .acquisition import qTraceVarianceReduction
from .linearization import directions

_DRAWS = 8192
_CANDIDATES = 256
_ZOOMS = 4
_LEADERS = 4
_NEIGHBOURS = 16
_SPACING = 0.1  # of the smallest source's radius


@dataclass(frozen=True)
class _Room:
    """A box without some balls."""

    box: Tensor
    centers: Tensor
    radii: Tensor

    def without(self, centers: Tensor, radius: float) -> "_Room":
        radii = self.radii.new_full((len(centers),), radius)
        return _Room(self.box, torch.cat([self.centers, centers]), torch.cat([self.radii, radii]))

    def admit(self, points: Tensor, dtype: torch.dtype) -> Tensor:
        """The allowed ones of `points`, once those outside are moved to the boundary, where the best places are."""
        margin = 4 * torch.finfo(dtype).eps * self.box.abs().max()
        for center, radius in zip(self.centers, self.radii + margin, strict=True):
            offsets = points.clamp(*self.box) - center
            is_inside = offsets.norm(dim=1, keepdim=True) < radius
            points = center + torch.where(is_inside, self._onto(offsets, center, radius), offsets)
        points = points.clamp(*self.box).to(dtype).double()
        return points[((points[:, None] - self.centers).norm(dim=-1) >= self.radii).all(1)]

    def _onto(self, offsets: Tensor, center: Tensor, radius: Tensor) -> Tensor:
        """Push out to a sphere, within the box's plane or line if it is flat."""
        free = self.box[1] > self.box[0]
        fixed = (self.box[0] - center) * ~free
        reach = (radius.square() - fixed.square().sum()).clamp_min(0).sqrt()
        return fixed + reach * normalize(offsets * free, dim=1, eps=1e-150)


@torch.no_grad()
def place_sensors(
    result: FitResult,
    count: int,
    *,
    times: ArrayLike,
    region: ArrayLike,
    standoff: ArrayLike | None = None,
    spacing: float | None = None,
    occupied: ArrayLike | None = None,
    noise: float | None = None,
    weights: Mapping[str, float] | None = None,
    seed: int = 0,
) -> Tensor:
    """Choose where the next sensors go, one after another, by maximising `qTraceVarianceReduction`.

    Args:
        result: A fit with radial sources, fresh or loaded.
        count: The number of new sensors.
        times: The times at which each will record, (N,).
        region: (low corner, high corner) of the box in which sensors may go. It may be flat.
        standoff: The least distance from each estimated centre: one number, or one for each source.
            The default is the source's radius.
        spacing: The least distance between sensors. The default is a tenth of the smallest radius.
        occupied: The positions of sensors already in place, (m, 3), to keep `spacing` from.
        noise: The standard deviation of the new sensors' noise. The default is the fit's.
        weights: What matters how much, as for `qTraceVarianceReduction`.
        seed: Makes the choice repeatable.

    Returns:
        Positions of shape (count, 3), in the order chosen, so any leading rows are a good layout too.

    Raises:
        ValueError: If the region has no room for them, the wave reaches none of it, or the fit is of another kind.
    """
    if not isinstance(count, Integral) or count < 1:
        raise ValueError(f"count must be a whole number of sensors, at least 1; got {count!r}")
    acquisition = qTraceVarianceReduction(result, times, noise=noise, weights=weights)
    like = acquisition.times
    dtype = result.sources[0].center.dtype
    centers = torch.stack([source.center for source in result.sources]).to(like)
    radii = like.new_tensor([source.radius for source in result.sources])
    spacing = _SPACING * float(radii.min()) if spacing is None else spacing
    if not spacing >= 0:
        raise ValueError(f"spacing must be a distance, at least 0; got {spacing}")
    distances = radii if standoff is None else as_float_tensor(standoff, "standoff").to(like)
    if distances.shape not in ((), radii.shape) or not ((distances >= 0) & distances.isfinite()).all():
        raise ValueError(f"standoff must be one distance, or one for each of {len(radii)} source(s); got {standoff}")
    distances = distances.expand_as(radii)
    room = _Room(as_box(region, "region", allow_flat=True).to(like), centers, distances)
    if occupied is not None:
        room = room.without(as_points(occupied, "occupied").to(like), spacing)

    chosen = like.new_empty(0, 3)
    for index in range(count):
        candidates = room.admit(_scattered(room.box, centers, distances, seed + index), dtype)
        if not len(candidates):
            raise ValueError(f"the region has no room for sensor {index + 1} at this standoff and spacing")
        best, value = _climb(acquisition, room, candidates[:_CANDIDATES], dtype, seed + index)
        if index == 0 and value < 1e-12:
            raise ValueError("the wave reaches no allowed place at the given times; check times and region")
        chosen = torch.cat([chosen, best])
        room = room.without(best, spacing)
        acquisition.set_X_pending(chosen)
    return chosen.to(dtype)


def _scattered(box: Tensor, centers: Tensor, distances: Tensor, seed: int) -> Tensor:
    """Points all over the box, alternating with points at the standoff, which a large box would miss."""
    shares = torch.quasirandom.SobolEngine(3, scramble=True, seed=seed).draw(_DRAWS, dtype=box.dtype).to(box)
    # A run of Sobol points covers the sphere, whereas every second point would cover half of it.
    owner = torch.arange(_DRAWS, device=box.device) // 16 % len(centers)
    near = centers[owner] + distances[owner, None] * directions(_DRAWS, seed).to(box)
    return torch.stack([box[0] + shares * (box[1] - box[0]), near], dim=1).flatten(0, 1)


def _climb(
    acquisition: qTraceVarianceReduction, room: _Room, points: Tensor, dtype: torch.dtype, seed: int
) -> tuple[Tensor, float]:
    """Search ever closer around the best few points. A gradient would stall on the balls' boundaries."""
    values = acquisition(points[:, None])
    reach = (points[values.argmax()] - room.centers).norm(dim=1).min().clamp_min(room.radii.max()) / 3
    for zoom in range(_ZOOMS):
        values, order = values.topk(min(_LEADERS, len(values)))
        points = points[order]
        steps = directions(len(points) * _NEIGHBOURS, seed + zoom).to(points) * reach / 2**zoom
        moved = room.admit(points.repeat_interleave(_NEIGHBOURS, dim=0) + steps, dtype)
        if len(moved):
            points = torch.cat([points, moved])
            values = torch.cat([values, acquisition(moved[:, None])])
    return points[values.argmax()][None], float(values.max())
