"""The prior of an image: blob heights are a stationary field times an envelope that the data shape."""

import copy
import math

import torch
from torch import Tensor

from ..operators.blob_basis import WIDTH, lattice_axes
from ..operators.blob_traces import BlobTraces

LENGTHS = (1.5, 4.0)
"""The lengthscales of the field's two RBF parts, in spacings. A third part is white."""

_POOL = 0.8  # the width, in spacings, over which neighbours share their evidence on the envelope


class Prior:
    """A lattice of blobs with heights √variance·(Cβ), for standard normal β. C has Kronecker blocks.

    Attributes:
        axes: The lattice's coordinates.
        kinds: "position", and perhaps "velocity": each has its own copy of the lattice.
        sites: The flat indices of the blobs in use, ascending. Those that the data have no use for are dropped.
        variance: The prior variance of their heights.
        shares: How that divides among the white part and the RBF parts.
    """

    def __init__(self, region: Tensor, spacing: float, sensors: Tensor) -> None:
        self.region, self.spacing, self.sensors = region, spacing, sensors
        self.width, self.axes = WIDTH * spacing, lattice_axes(region, spacing)
        self.shape = tuple(len(axis) for axis in self.axes)
        self.sites = torch.arange(math.prod(self.shape), device=region.device)
        self.variance = torch.ones_like(self.sites, dtype=torch.float32)
        self.shares = [0.4, 0.3, 0.3]
        self._roots = [[_rbf_root(count, length, region) for count in self.shape] for length in LENGTHS]
        self.kinds: tuple[str, ...] = ("position",)
        self._traces: list[tuple[BlobTraces, slice]] | None = None

    def __len__(self) -> int:
        return len(self.sites)

    @property
    def sizes(self) -> list[int]:
        """The number of weights in each part."""
        return [len(self), *(len(self.kinds) * math.prod(root.shape[1] for root in roots) for roots in self._roots)]

    @property
    def centers(self) -> Tensor:
        places = torch.unravel_index(self.sites % math.prod(self.shape), self.shape)
        return torch.stack([axis[place] for axis, place in zip(self.axes, places, strict=True)], dim=1)

    @property
    def groups(self) -> dict[str, slice]:
        """Where the blobs of each kind are among `sites`."""
        cut = int((self.sites < math.prod(self.shape)).sum())
        groups = {"position": slice(0, cut), "velocity": slice(cut, len(self))}
        return {kind: group for kind, group in groups.items() if group.stop > group.start}

    @property
    def traces(self) -> list[tuple[BlobTraces, slice]]:
        if self._traces is None:
            self._traces = [
                (BlobTraces(self.centers[group], self.width, self.sensors, kind), group)
                for kind, group in self.groups.items()
            ]
        return self._traces

    def with_velocity(self) -> "Prior":
        """This prior of an initial position, shared with an initial velocity in the same places."""
        self.release()
        both = copy.copy(self)
        both.kinds, both.sites = ("position", "velocity"), torch.cat([self.sites, self.sites + math.prod(self.shape)])
        both.variance = torch.cat([self.variance / 2, self.variance / 8])
        return both

    def release(self) -> None:
        """Free the operator's memory."""
        self._traces = None

    def keep(self, chosen: Tensor) -> None:
        self.sites, self.variance = self.sites[chosen], self.variance[chosen]
        self.release()

    def field(self, weights: Tensor) -> Tensor:
        """Cβ at the blobs, (m, k). Its prior variance is one."""
        white, *parts = weights.split(self.sizes)
        field = white * self.shares[0] ** 0.5
        for roots, part, share in zip(self._roots, parts, self.shares[1:], strict=True):
            field.add_(_kronecker(roots, part).index_select(0, self.sites), alpha=share**0.5)
        return field

    def field_adjoint(self, values: Tensor) -> Tensor:
        grid = self._on_lattice(values)
        parts = [values, *(_kronecker([root.T for root in roots], grid) for roots in self._roots)]
        return torch.cat([part * share**0.5 for part, share in zip(parts, self.shares, strict=True)])

    def pooled(self, values: Tensor, onto: "Prior | None" = None) -> Tensor:
        """Local means of `values` (m, k), at the blobs of this prior or of another. Dropped blobs count as zero."""
        onto, windows = self if onto is None else onto, []
        for own, other in zip(self.axes, onto.axes, strict=True):
            window = torch.softmax(((other[:, None] - own) / (_POOL * self.spacing)).square() / -2, dim=1)
            windows.append(torch.where(window > 1e-5, window, 0).float())
        return _kronecker(windows, self._on_lattice(values))[onto.sites]

    def _on_lattice(self, values: Tensor) -> Tensor:
        return values.new_zeros(len(self.kinds) * math.prod(self.shape), values.shape[1]).index_copy_(
            0, self.sites, values
        )


def _rbf_root(count: int, length: float, like: Tensor) -> Tensor:
    """A thin square root of the RBF correlation of `count` points in a row."""
    places = torch.arange(count, dtype=like.dtype, device=like.device) / length
    values, vectors = torch.linalg.eigh(torch.exp((places[:, None] - places).square() / -2))
    used = values > 3e-3 * values[-1]
    return (vectors[:, used] * values[used].sqrt()).float()


def _kronecker(factors: list[Tensor], columns: Tensor) -> Tensor:
    """A Kronecker product of matrices times `columns`, which may hold several lattices one after another."""
    done, count = len(columns) // math.prod(factor.shape[1] for factor in factors), columns.shape[1]
    for factor in factors:
        columns = factor @ columns.reshape(done, factor.shape[1], -1)
        done *= len(factor)
    return columns.reshape(done, count)
