"""The radial kernels: a 1D Gaussian process read at ct + r and ct - r."""

import math
from functools import partial
from typing import Any, ClassVar

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._checks import ArrayLike
from ..operators.features import FeatureMap, dense_features, paired_products
from ..operators.hooks.compilation import uncompiled
from ..operators.splines.basis import SplineBasis
from .centered import CenteredKernel
from .profiles.base_values import evaluate_base, profile_covariance
from .profiles.resolution import choose_cells
from .profiles.waveforms import PARITY, taper, waveform_root
from .speed import WaveSpeed

# Nearer to the centre than this fraction of the profile's scale, r is held constant. The wave is even
# in r, so the error is about its square, as is the rounding error of the double difference.
_SMALLEST_RADIUS = 3e-4


class RadialKernel(CenteredKernel):
    """The covariance of w = [F(ct + r) - F(ct - r)] / 2r. Subclasses tie F to the base kernel."""

    kind: ClassVar[str]
    _settings = CenteredKernel._settings | {"coordinate": ("r2", "r"), "plateau": float}

    def __init__(
        self,
        base_kernel: Kernel,
        center: ArrayLike = (0.0, 0.0, 0.0),
        speed: ArrayLike | WaveSpeed = 1.0,
        radius: ArrayLike | None = None,
        *,
        coordinate: str = "r2",
        plateau: float = 0.8,
        **kwargs: Any,
    ) -> None:
        super().__init__(base_kernel=base_kernel, center=center, speed=speed, radius=radius, **kwargs)
        if coordinate not in ("r2", "r"):
            raise ValueError(f"coordinate must be 'r2' or 'r'; got {coordinate!r}")
        if not 0 <= plateau < 1:
            raise ValueError(f"plateau must lie in [0, 1); got {plateau}")
        self.coordinate = coordinate
        self.plateau = plateau

    def _readings(self, s: Tensor) -> list[tuple[Tensor, Tensor]]:
        """F(s) as a sum of weight × f(point), where f has the base kernel as its covariance."""
        raise NotImplementedError

    def _taper(self, s: Tensor) -> Tensor:
        return torch.ones_like(s) if self.radius is None else taper(s / self.radius.unsqueeze(-1), self.plateau)

    @property
    def _has_closed_form(self) -> bool:
        return self.dimensions == 3

    def _covariance(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        if not self._has_closed_form:
            maps = [self._spline_map((x1, x2), None, refinement=2)]
            return paired_products(maps, x1, x2) if diag else dense_features(maps, x1) @ dense_features(maps, x2).mT
        terms = []
        right = self._row_readings(x2)
        for point1, weight1 in self._row_readings(x1):
            row = sum(
                evaluate_base(self.base_kernel, point1, point2, diag) * (weight2 if diag else weight2[..., None, :])
                for point2, weight2 in right
            )
            terms.append(row * (weight1 if diag else weight1[..., None]))
        return sum(terms[1:], terms[0])

    def _row_readings(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        squared = (x[..., :3] - self.center.unsqueeze(-2)).square().sum(-1)
        front = x[..., 3] * self.speed.unsqueeze(-1)
        # Derivatives pass the floor, so that the wave keeps its curvature at the centre.
        floored = torch.maximum(squared.detach(), (_SMALLEST_RADIUS * self._profile_scale(front)).detach().square())
        r = (floored + (squared - squared.detach())).sqrt()
        share = self.in_support(x) / (2 * r)
        return [
            (point.unsqueeze(-1), sign * share * weight)
            for sign in (1, -1)
            for point, weight in self._readings(front + sign * r)
        ]

    @torch.no_grad()
    def _profile_scale(self, front: Tensor) -> Tensor:
        """The distance over which F varies near ct."""
        lengths = [k.lengthscale.min() for k in self.base_kernel.modules() if getattr(k, "has_lengthscale", False)]
        scale = torch.stack(lengths).min().double() if lengths else front.new_ones(())
        if self.coordinate == "r2":
            scale = scale / (scale.sqrt() + 2 * front.abs())
        return scale if self.radius is None else torch.minimum(scale, self.radius.unsqueeze(-1))

    @uncompiled
    def _spline_map(self, inputs: tuple[Tensor, ...], cells: int | None, refinement: int = 1) -> FeatureMap:
        """This prior in a spline basis that is valid at `inputs`."""
        speed = self.speed.double()
        reach = None
        plateau = None
        if self.radius is None:
            reach = self._reach(inputs)
            extent = speed.new_full((), reach)
        else:
            extent = self.radius.double()
            plateau = self.plateau
        covariance = partial(profile_covariance, self.base_kernel)
        if cells is None:
            at_least = 0 if plateau is None else math.ceil(12 / (1 - plateau))
            cells = refinement * choose_cells(covariance, extent, self.coordinate == "r2", at_least)
        root = waveform_root(self.kind, self.coordinate, covariance, extent, speed, cells, plateau)
        basis = SplineBasis(cells, reach, self.causal, parity=PARITY[self.kind])
        return self._in_medium(FeatureMap(basis, self._geometry(extent), root))

    @torch.no_grad()
    def _reach(self, inputs: tuple[Tensor, ...]) -> float:
        """A bound on r + c abs(t), rounded up so that it seldom changes."""
        distances = (self._distances(x) for x in inputs if x.shape[-2])
        farthest = max((float((r + front.abs()).max()) for r, front in distances), default=0.0)
        farthest = max(farthest, float(self._profile_scale(self.speed.new_zeros(()))))
        return 2 ** (math.ceil(4 * math.log2(1.01 * farthest)) / 4)


class RadialPositionKernel(RadialKernel):
    r"""The wave from a radial initial position u0 (Henderson et al. 2023, Propositions 3.3 and 3.4).

    .. math::

        k(z, z') = \frac{1}{4rr'} \sum_{\varepsilon, \varepsilon' = \pm 1} s s' \,
        \varphi(|s|/R) \varphi(|s'|/R) \, k_0(s^2, s'^2), \qquad s = r + \varepsilon c t

    Args:
        base_kernel: k0, any 1D kernel.
        center: x0, with r the distance from it. Shape (..., 3).
        speed: c, a number or a shared `WaveSpeed`.
        radius: R. The wave is exactly zero where abs(r - c abs(t)) ≥ R. None for no truncation.
        coordinate: "r2" evaluates k0 on r², as above. "r" evaluates it on r, mirrored at the centre.
        plateau: The C² taper φ is one up to this fraction of R.
        **kwargs: `center_prior`, `center_constraint`, the same for `radius` and `speed`, `batch_shape`
            and `active_dims`; and `dimensions=2` for the wave equation in x and y, with the same prior on u0.
            That needs a radius, and is taken on a fine spline. With `causal=True` the wave is zero before t = 0,
            where by default it runs backwards.
    """

    kind = "position"

    def _readings(self, s: Tensor) -> list[tuple[Tensor, Tensor]]:
        weight = s * self._taper(s)
        if self.coordinate == "r2":
            return [(s * s, weight)]
        return [(s, weight / math.sqrt(2)), (-s, weight / math.sqrt(2))]


class RadialVelocityKernel(RadialKernel):
    r"""The wave from a radial initial velocity v0 (Henderson et al. 2023, Propositions 3.3 and 3.4).

    .. math::

        k(z, z') = \frac{1}{16 c^2 r r'} \sum_{\varepsilon, \varepsilon' = \pm 1} \varepsilon \varepsilon' \,
        K_v(\min(s^2, R^2), \min(s'^2, R^2)), \qquad s = r + \varepsilon c t

    With `coordinate="r2"` the base kernel is this K_v, the covariance of the antiderivative of v0 with
    respect to r². With `coordinate="r"` it is the covariance of v0 itself in r, mirrored at the centre and
    tapered; that integral has no closed form and is taken on a fine spline. The arguments are those of
    `RadialPositionKernel`.
    """

    kind = "velocity"

    def _readings(self, s: Tensor) -> list[tuple[Tensor, Tensor]]:
        squared = s * s if self.radius is None else torch.minimum(s * s, self.radius.double()[..., None] ** 2)
        return [(squared, 0.5 / self.speed.double().unsqueeze(-1))]

    @property
    def _has_closed_form(self) -> bool:
        return self.dimensions == 3 and self.coordinate == "r2"


class RadialPulseKernel(RadialKernel):
    r"""Any waveform that leaves one centre: a position and a velocity source at once.

    .. math::

        w = \frac{F(ct + r) - F(ct - r)}{2r}, \qquad F(s) = \varphi(|s|/R) f(s)

    The base kernel is the covariance of f over signed distances s. The other arguments are those of
    `RadialPositionKernel`, without `coordinate`.
    """

    kind = "pulse"

    def __init__(
        self,
        base_kernel: Kernel,
        center: ArrayLike = (0.0, 0.0, 0.0),
        speed: ArrayLike | WaveSpeed = 1.0,
        radius: ArrayLike | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(base_kernel, center, speed, radius, coordinate="r", **kwargs)

    def _readings(self, s: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [(s, self._taper(s))]
