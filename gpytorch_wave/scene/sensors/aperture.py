"""Elements of finite size. Each records the mean of the field over its face."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..._checks import as_float_tensor

_NEIGHBOURS = 7  # that show the surface on which an element lies, itself included
_WAVENUMBER = 2.0  # over a blob's width: the highest that the quadrature must serve


def as_aperture(aperture: Any) -> tuple[float, ...] | None:
    """The argument of `fit`, checked."""
    if aperture is None:
        return None
    sizes = as_float_tensor(aperture, "aperture").reshape(-1).tolist()
    if len(sizes) not in (1, 2) or not all(0 <= size < math.inf for size in sizes):
        raise ValueError(f"aperture must be an element's width, or its (width, height), from 0 on; got {aperture!r}")
    return tuple(sizes) if any(sizes) else None


def element_edges(sensors: Tensor, aperture: tuple[float, ...], target: Tensor) -> Tensor:
    """The sides of each element's face as vectors, (q, 2, 3).

    Its width lies along the array. Its height lies in the array's surface or, if the array is a curve in one plane
    with the `target` (3,), across that plane.
    """
    if len(sensors) < 2:
        raise ValueError("an aperture lies along the array, so it needs two sensors or more")
    extent = float((sensors - target).norm(dim=1).max())
    if max(aperture) > extent:
        raise ValueError(
            f"an aperture of {max(aperture):g} is larger than the whole set-up, of {extent:g}: check its unit"
        )
    nearest = (
        torch.cdist(sensors - target, sensors - target).topk(min(_NEIGHBOURS, len(sensors)), largest=False).indices
    )
    _, spreads, axes = torch.linalg.svd(torch.cat([sensors - target, sensors.new_zeros(1, 3)]), full_matrices=False)
    if spreads[2] < 0.01 * spreads[0]:
        along = _principal_axes(sensors[nearest[:, :3]])[:, 0]
        across = axes[2].expand_as(along)
    else:
        normals = _principal_axes(sensors[nearest])[:, -1]
        across = normalize(torch.linalg.cross(normals, sensors[nearest[:, 1]] - sensors), dim=1)
        along = torch.linalg.cross(across, normals)
    width, height = (*aperture, 0.0)[:2]
    return torch.stack([width * along, height * across], dim=1)


def face_points(sensors: Tensor, edges: Tensor, region: Tensor, blob_width: float) -> tuple[Tensor, Tensor]:
    """A Gauss rule over each face, for waves from blobs in the `region`: its points (q, k, 3) and its weights (k,)."""
    sights = normalize(torch.cartesian_prod(*region.T) - sensors[:, None], dim=-1)
    points = sensors[:, None]
    weights = sensors.new_ones(1)
    for edge in edges.unbind(1):
        path = float((sights @ edge[..., None]).abs().max())
        curvature = (
            float((edge.square().sum(1) / (region.mean(0) - sensors).norm(dim=1).clamp_min(blob_width)).max()) / 4
        )
        phase = _WAVENUMBER * (path + curvature) / blob_width
        places, shares = map(sensors.new_tensor, np.polynomial.legendre.leggauss(math.ceil(phase / 4 + 0.8)))
        points = (points[:, :, None] + places[:, None] / 2 * edge[:, None, None]).flatten(1, 2)
        weights = (weights[:, None] * shares / 2).flatten()
    return points, weights


def _principal_axes(groups: Tensor) -> Tensor:
    """Those of each group of points (q, k, 3), as rows, the longest first."""
    return torch.linalg.svd(groups - groups.mean(1, keepdim=True)).Vh
