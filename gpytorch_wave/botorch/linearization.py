"""A fit's whole uncertainty, of profiles, speed, delay and centres, as a linear function of standard normals."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ..fitting import FitResult
from ..operators.features import Maps, combine, dense_features
from ..scene.sources import KINDS, Component

_SPEED, _RADIUS, _DELAY = range(3, 6)  # places in a spline's geometry, after the centre
_STEP = 1e-4  # of the radius, for a central difference that can itself be differentiated
_POINTS = 2048


class Linearization:
    """The wave's error as `response(x) @ z`, for standard normal z.

    The entries of z are the weights' own errors, then one for each of the posterior's alternatives.

    Attributes:
        profiles: For each source, a map whose root says how z moves its spline's coefficients.
        moves: How z moves each source's geometry, (sources, 6, k); speed and radius as logarithms.
    """

    def __init__(self, result: FitResult) -> None:
        _require_radial_sources(result)
        posterior = result.posterior
        self.maps = posterior.maps
        self.mean = posterior.mean
        self.delay = posterior.delay
        self.fields = {field for source in result.sources for field in source._fields}
        geometry = torch.cat([one.geometry for one in self.maps])
        self.centers = geometry[:, :3]
        self.radii = geometry[:, _RADIUS]

        means = _coefficients(self.maps, self.mean)
        columns = [[block] for block in _coefficients(self.maps, posterior.covariance_root)]
        moves = [geometry.new_zeros(*geometry.shape, posterior.covariance_root.shape[1])]
        for wave in posterior.alternatives:
            moved = torch.cat([one.geometry for one in wave.maps])
            move = moved - geometry
            move[:, _SPEED:_DELAY] = (moved / geometry)[:, _SPEED:_DELAY].log()
            # The others are refits under another prior, not errors that new rows would reveal.
            if move[:, [0, 1, 2, _SPEED, _DELAY]].any():
                moves.append(move.unsqueeze(-1) / math.sqrt(2))
                for own, new, old in zip(columns, _coefficients(wave.maps, wave.weights), means, strict=True):
                    own.append((new - old) / math.sqrt(2))
        self.moves = torch.cat(moves, dim=-1)
        self.profiles = [replace(one, root=torch.cat(own, 1)) for one, own in zip(self.maps, columns, strict=True)]

    def response(self, x: Tensor) -> Tensor:
        """The field's error at rows of x, y, z, t: (n, 4) to (n, k), differentiable in `x`."""
        total = x.new_zeros(())
        age = x[:, 3:] - self.delay
        for index, move in enumerate(self.moves):
            clock = age * (move[_SPEED] - move[_RADIUS]) - move[_DELAY]
            total = total + self._at_fixed_clock(index, x, rate=False) + self._mean_wave(index, x, rate=True) * clock
        return total

    def error_forms(self) -> dict[str, Tensor]:
        """For each uncertain quantity, the matrix Q for which zᵀQz is its squared error.

        The errors of u0 ("position") and v0 ("velocity") are L2 norms over space.
        """
        points, volumes = self._quadrature()
        x = pad(points, (0, 1), value=self.delay)
        roots = {}
        if "position" in self.fields:
            roots["position"] = volumes.sqrt() * sum(self._at_fixed_clock(k, x, False) for k in range(len(self.maps)))
        if "velocity" in self.fields:
            roots["velocity"] = volumes.sqrt() * sum(
                self._at_fixed_clock(k, x, True) + self._mean_wave(k, x, True) * (move[_SPEED] - move[_RADIUS])
                for k, move in enumerate(self.moves)
            )
        roots["centers"] = (self.moves[:, :3] / self.radii[:, None, None]).flatten(0, 1)
        if self.moves[0, _SPEED].norm() > 1e-14:  # a known speed may move by rounding
            roots["speed"] = self.moves[:1, _SPEED]
        return {name: root.T @ root for name, root in roots.items() if root.any()}

    def _mean_wave(self, index: int, x: Tensor, rate: bool) -> Tensor:
        return combine([self.maps[index]], x, self.mean.split([one.rank for one in self.maps])[index], rate)

    def _at_fixed_clock(self, index: int, x: Tensor, rate: bool) -> Tensor:
        """One source's error in the field or its rate, but for what acts through the time ct/R."""
        offsets = x[:, :3] - self.centers[index]
        move = self.moves[index]
        step = _STEP * self.radii[index]
        outward = normalize(offsets, dim=-1, eps=1e-150)
        ahead, behind = (self._mean_wave(index, x + pad(outward, (0, 1)) * h, rate) for h in (step, -step))
        slope = (ahead - behind) / (2 * step)
        value = (ahead + behind) / 2
        # Stretching the waveform by λ turns w(r, t) into w(r/λ, t/λ)/λ.
        stretch = value + slope * offsets.norm(dim=-1, keepdim=True)
        shifts = torch.cat([slope * outward, stretch], dim=1) @ move[[0, 1, 2, _RADIUS]]
        return dense_features([self.profiles[index]], x, rate) - shifts

    def _quadrature(self) -> tuple[Tensor, Tensor]:
        """Points in the sources' balls, evenly spread in radius, and the volume that each stands for."""
        shares = (torch.arange(_POINTS, dtype=torch.float64, device=self.mean.device)[:, None] + 0.5) / _POINTS
        ball = shares * directions(_POINTS, seed=0).to(shares)
        points = (self.centers[:, None] + self.radii[:, None, None] * ball).flatten(0, 1)
        r = (points[:, None] - self.centers).norm(dim=-1)
        density = _POINTS * (r <= self.radii) / (4 * math.pi * r.square() * self.radii)
        return points, 1 / density.sum(1, keepdim=True)


def directions(count: int, seed: int) -> Tensor:
    """Unit vectors that cover the sphere evenly, on the CPU."""
    u, v = torch.quasirandom.SobolEngine(2, scramble=True, seed=seed).draw(count, dtype=torch.float64).T
    height = 2 * u - 1
    angle = 2 * math.pi * v
    across = (1 - height.square()).sqrt()
    return torch.stack([across * angle.cos(), across * angle.sin(), height], dim=1)


def _coefficients(maps: Maps, weights: Tensor) -> list[Tensor]:
    return [one.root @ block for one, block in zip(maps, weights.split([one.rank for one in maps]), strict=True)]


def _require_radial_sources(result: FitResult) -> None:
    if not isinstance(result, FitResult):
        raise TypeError(f"result must be a FitResult; got {type(result).__name__}")
    kinds = [source.kind for source in result.sources]
    radial = [name for name, kind in KINDS.items() if issubclass(kind, Component)]
    if not set(kinds) <= set(radial):
        raise ValueError(f"sensor placement needs radial sources ({', '.join(radial)}); got {', '.join(kinds)}")
    if result.walls or result._scene.medium.dimensions == 2 or result._scene.sensors.response is not None:
        raise ValueError("sensor placement needs a fit in three dimensions without walls, and no sensor response")
    if not any(source.center_stderr.isfinite().all() for source in result.sources):
        raise ValueError("the fit found no source that stands out from the noise; add space-filling sensors first")
