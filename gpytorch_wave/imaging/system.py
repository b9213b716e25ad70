"""The linear map from an image to the rows."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..operators.blobs.traces import BlobTraces
from ..scene.media.absorption import Absorption
from ..scene.sensors.aperture import face_points
from ..scene.sensors.response import Response
from .lattice import Lattice, along_axes
from .rows import Rows

NARROWEST = 0.6
"""The least width of a blob, in spacings. Equal heights then ripple by 0.16%."""


@dataclass(frozen=True)
class Physics:
    """What the traces depend on, besides the image.

    Attributes:
        width: The standard deviation of the Gaussian that each node stands for.
        kinds: "position", and perhaps "velocity": each has its own image.
        size: That of a given response. The images are held times this, so that float32 suits any unit of the taps.
    """

    speed: float
    delay: float
    width: float
    response: Response | None = None
    kinds: tuple[str, ...] = ("position",)
    size: float = 1.0
    absorption: Absorption | None = None


class View:
    """A lattice as the sensors see it. Nearly all the memory of a fit is here.

    Attributes:
        length: The unit of length. A node's value is its blob's integral over the volume of its cell, whose
            flat sides have this length. So values mean the same on every lattice and at every width.
    """

    def __init__(
        self, rows: Rows, lattice: Lattice, dimensions: int, length: float, traces: BlobTraces | None = None
    ) -> None:
        """`traces` are those of another view of this lattice from the same sensors, if there is one."""
        self.rows = rows
        self.lattice = lattice
        self.dimensions = dimensions
        self.length = length
        self.traces = traces or _traces(lattice.centers, NARROWEST * lattice.spacing, rows, lattice.region, dimensions)

    def height(self, width: float) -> float:
        """The height of a blob of this width whose node has the value one."""
        cell = (self.lattice.spacing / self.length) ** len(self.lattice.shape)
        return cell * (self.length / width) ** self.dimensions

    def unit(self, physics: Physics) -> float:
        """The same for the blobs of these physics, in the data's units."""
        return self.height(physics.width) * self.rows.scale / physics.size


class System:
    """A, which takes images (kinds, *shape, k) to the field at the rows (n, k), through the sensors' response."""

    def __init__(self, view: View, physics: Physics) -> None:
        self.view = view
        self.physics = physics
        own = view.traces.width
        self.width = max(physics.width, own)
        travel = physics.speed * (view.rows.times - physics.delay)
        lags, taps = _in_distance(physics, travel)
        # A velocity's values are in units of the speed over the length.
        scales = {"position": view.height(own), "velocity": view.height(own) * own / view.length}
        blur = (self.width**2 - own**2) ** 0.5
        self.tables = [
            view.traces.table(travel, kind, (lags, scales[kind] * taps), blur, physics.absorption)
            for kind in physics.kinds
        ]

    def forward(self, images: Tensor) -> Tensor:
        view = self.view
        parts = [view.traces.forward(table, one.flatten(0, -2)) for table, one in zip(self.tables, images, strict=True)]
        return view.rows.read(sum(parts[1:], parts[0]))

    def adjoint(self, values: Tensor) -> Tensor:
        traces = self.view.rows.spread(values)
        parts = [self.view.traces.adjoint(table, traces) for table in self.tables]
        return torch.stack(parts).unflatten(1, self.view.lattice.shape)

    @cached_property
    def energies(self) -> Tensor:
        """For each kind, the mean square over the rows for one node, and for one of each coarser lattice."""
        lattice = self.view.lattice
        like = self.view.rows.values
        own = [torch.eye(count, dtype=like.dtype, device=like.device) for count in lattice.shape]
        images = []
        for matrices in (own, *(matrices for _, matrices in lattice.coarser)):
            # Three nodes along the diagonal, in case that the window of time misses one.
            columns = [matrix[:, [matrix.shape[1] * k // 4 for k in (1, 2, 3)]] for matrix in matrices]
            chosen = like.new_zeros(1, *(3,) * len(columns), 1)
            for k in range(3):
                chosen[(0, *(k,) * len(columns))] = (-1) ** k
            images.append(along_axes(columns, chosen)[0].flatten(0, -2))
        traces = [self.view.traces.forward(table, torch.cat(images, dim=1)) for table in self.tables]
        return torch.stack([self.view.rows.read(one).square().mean(0) / 3 for one in traces]).clamp_min(1e-20)


def sensitivity(view: View, physics: Physics) -> float:
    """The root mean square over the rows for one blob whose width and spacing are both `view.length`."""
    region = view.lattice.region
    length = view.length
    rows = view.rows
    places = torch.stack([region[0].lerp(region[1], share) for share in (0.3, 0.5, 0.7)])
    traces = _traces(places, length, rows, region, view.dimensions)
    table = traces.table(
        physics.speed * (rows.times - physics.delay), response=_in_distance(physics, places), loss=physics.absorption
    )
    each = rows.read(traces.forward(table, torch.eye(3, dtype=rows.values.dtype, device=places.device)))
    return max(float(each.square().mean().sqrt()), 1e-12)


def _traces(centers: Tensor, width: float, rows: Rows, region: Tensor, dimensions: int) -> BlobTraces:
    if rows.edges is None:
        return BlobTraces(centers, width, rows.sensors, dimensions)
    points, weights = face_points(rows.sensors, rows.edges, region, width)
    return BlobTraces(centers, width, points, dimensions, weights)


def _in_distance(physics: Physics, like: Tensor) -> Response:
    """The response, with lags as distances travelled and taps of order one."""
    lags, taps = physics.response or (like.new_zeros(1), like.new_ones(1))
    return physics.speed * lags, taps / physics.size
