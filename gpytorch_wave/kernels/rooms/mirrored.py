"""Any wave kernel, between flat walls."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from linear_operator.operators import LinearOperator
from torch import Tensor

from ...operators.features import FeatureMap
from ...operators.rooms.images import Images
from ...operators.rooms.mirrored_basis import mirrored
from .._parameters import Constrained, register
from ..base import FeatureKernel, WaveKernel, check_inputs, derived_rows
from ..centered import CenteredKernel
from ..sensors.errors import SensorErrorKernel
from ..wrapping import Wrapper, beneath_derivatives, inner_maps
from .walls import STORED_WALLS, Wall, as_walls, facing, heights, wall_table

_FIRST_GUESS = 0.7  # of a factor that is learned


class MirroredKernel(Wrapper, FeatureKernel):
    r"""The waves of `wave_kernel` with their echoes from flat walls.

    .. math::

        w(x, t) = \sum_g \rho_g \, w_0(g x, t)

    The sum is over the mirror images g, and ρ_g is the product of the factors of the walls that g has met. With a
    factor of 1 the normal derivative vanishes on that wall, and with -1 the wave does. All images share the weights
    of w₀, so an O(n) kernel stays O(n). Any other gives a dense matrix, at the cost of one for each pair of images.

    Args:
        wave_kernel: The covariance of w₀: any wave kernel, or a sum or scaling of them, with its sources in the room.
        walls: Walls that face each other or meet at 90°, 60°, 45° and so on. Factors that are None are learned.
        order: The most reflections. By default every image that reaches the rows counts, which between opposite
            walls needs sources that have a radius.
        **kwargs: `active_dims`; the default is that of `wave_kernel`.
    """

    _settings = {"walls": STORED_WALLS, "order": int}
    learned = Constrained("The factors that are learned, or None.")

    def __init__(self, wave_kernel: Kernel, walls: Sequence[Wall], order: int | None = None, **kwargs: Any) -> None:
        if not isinstance(wave_kernel, Kernel) or not any(isinstance(k, WaveKernel) for k in wave_kernel.modules()):
            raise TypeError(f"MirroredKernel wraps wave kernels, not a {type(wave_kernel).__name__}")
        if order is not None and (not isinstance(order, int) or order < 0):
            raise ValueError(f"order must be None or a whole number, at least 0; got {order!r}")
        if any(isinstance(part, SensorErrorKernel) for part in wave_kernel.modules()):
            warnings.warn(
                "Inside a MirroredKernel, a SensorErrorKernel changes only the direct wave. "
                "Put it outside, for sensors that record the echoes in the same way.",
                stacklevel=2,
            )
        super().__init__(**{"active_dims": wave_kernel.active_dims, **kwargs})
        self.wave_kernel = wave_kernel
        centers = self._centers(wave_kernel)
        self.walls = facing(as_walls(walls), centers)
        like = next(wave_kernel.parameters())
        table = wall_table(self.walls, like)
        # A source on a wall, as a fit places it, may be a little behind it.
        if centers is not None and (inside := heights(table, centers)).min() < -0.05 * inside.max():
            raise ValueError(f"a source's centre lies outside the walls: {centers.tolist()}")
        # Without opposite walls there are few images: 120 at most, but for a narrow wedge.
        longest = int(Images.of(table, 24).counts.sum(1).max()) if order is None else 24
        self.order = longest if longest < 24 else order
        if count := sum(wall.reflection is None for wall in self.walls):
            register(self, "learned", _FIRST_GUESS, (*self.batch_shape, count), like, Interval(-1.0, 1.0), None)

    @property
    def reflection(self) -> Tensor:
        """Each wall's factor, given or learned: (..., W)."""
        given = wall_table(self.walls, next(self.parameters()))[:, 4]
        if self.learned is None:
            return given
        index = torch.tensor([k for k, wall in enumerate(self.walls) if wall.reflection is None], device=given.device)
        return given.expand(*self.learned.shape[:-1], -1).index_copy(-1, index, self.learned.double())

    def feature_maps(self, *inputs: Tensor) -> list[FeatureMap]:
        places = [x[..., :4].flatten(0, -2) for x in inputs] or [next(self.parameters()).new_zeros(1, 4)]
        table = wall_table(self.walls, places[0])
        reflection = self.reflection
        if self.order is not None and any(getattr(k, "radius", 0) is None for k in self.wave_kernel.modules()):
            # Such a kernel's features cover the rows that it is shown.
            places = [Images.of(table, self.order).unfolded(x.double(), table[:, 3]).flatten(0, 1) for x in places]
        maps = inner_maps(self.wave_kernel, "MirroredKernel", places[0], places[-1])
        walls = torch.cat([table[:, :4].expand(*reflection.shape, 4), reflection.unsqueeze(-1)], -1)
        return beneath_derivatives(maps, lambda one: mirrored(one, walls, self.order))

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        if self._has_features:
            return super().forward(x1, x2, diag, last_dim_is_batch)
        check_inputs(x1, x2, last_dim_is_batch)
        rows1, factors1 = self._unfolded(x1)
        rows2, factors2 = self._unfolded(x2)
        total = x1.new_zeros((), dtype=torch.float64)
        for left, factor1 in zip(rows1.unbind(-3), factors1.unbind(-1), strict=True):
            for right, factor2 in zip(rows2.unbind(-3), factors2.unbind(-1), strict=True):
                factor = (factor1 * factor2)[..., None]
                with derived_rows():
                    block = to_dense(self.wave_kernel.forward(left, right, diag=diag))
                total = total + block * (factor if diag else factor[..., None])
        return self._as_dense(total.to(x1.dtype), diag)

    def _unfolded(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The rows as each image hears them, and the images' factors."""
        table = wall_table(self.walls, x)
        rows = x.detach().double().flatten(0, -2)
        parts = [k for k in self.wave_kernel.modules() if isinstance(k, WaveKernel)]
        centers = self._centers(self.wave_kernel)
        if centers is not None and len(rows) and all(getattr(k, "radius", None) is not None for k in parts):
            fronts = (k.speed.detach() * rows[:, 3].abs().max() + k.radius.detach() for k in parts)
            reach = max(float(front.max()) for front in fronts) + float((centers - centers[0]).norm(dim=1).max())
            images = Images.of(table, self.order, centers[0], torch.stack(rows[:, :3].aminmax(dim=0)), reach)
        elif self.order is None and len(rows):
            raise ValueError("a source without a radius is heard through every mirror image: give an order")
        else:
            images = Images.of(table, self.order or 0)
        return images.unfolded(x.double(), table[:, 3]), images.factors(self.reflection)

    @staticmethod
    def _centers(kernel: Kernel) -> Tensor | None:
        found = [k.center.detach().double().view(-1, 3) for k in kernel.modules() if isinstance(k, CenteredKernel)]
        return torch.cat(found) if found else None
