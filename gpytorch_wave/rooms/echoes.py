"""Sources between walls, by Gauss–Newton steps with their waveforms integrated out.

The parameters are the log of the speed, the delay, each centre, each wall's offset, and each wall's factor.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..operators.features import FeatureMap
from ..operators.rooms.images import Images
from ..operators.rooms.mirrored_basis import mirrored, radial_rows, shell_pairs, summed_splines
from ..operators.splines.basis import SplineBasis
from ..operators.statistics import Statistics
from ..scene.domain import NOISE_FLOOR
from ..scene.hypothesis import Hypothesis
from .diffuse import distances

CENTERS = 2  # where they start among the parameters


@dataclass(frozen=True)
class Room:
    """Sources and medium, and the walls as in `wall_table`."""

    hypothesis: Hypothesis
    walls: Tensor

    @property
    def centers(self) -> slice:
        """Where the centres are among the parameters. Likewise the walls' `offsets` and `factors`."""
        return slice(CENTERS, -2 * len(self.walls))

    @property
    def offsets(self) -> slice:
        return slice(-2 * len(self.walls), -len(self.walls))

    @property
    def factors(self) -> slice:
        return slice(-len(self.walls), None)

    def vector(self) -> Tensor:
        own = self.hypothesis.vector()[self.hypothesis.geometric()]
        return torch.cat([self.walls.new_tensor(own), self.walls[:, 3], self.walls[:, 4]])

    def with_vector(self, vector: Tensor) -> "Room":
        whole, places = self.hypothesis.vector(), self.hypothesis.geometric()
        whole[places] = vector[: len(places)].cpu().numpy()
        walls = torch.cat([self.walls[:, :3], vector[len(places) :].view(2, -1).T], 1)
        return Room(self.hypothesis.with_vector(whole), walls)

    def with_part(self, index: int, **changes: object) -> "Room":
        return replace(self, hypothesis=self.hypothesis.with_component(index, None, **changes))

    def maps(self, order: int | None) -> list[FeatureMap]:
        return [mirrored(one, self.walls, order) for one in self.hypothesis.maps(self.walls.device)]


@dataclass(frozen=True)
class Beliefs:
    """The parameters' Gaussian prior and their bounds. Those whose bounds agree are fixed."""

    mean: Tensor
    deviation: Tensor
    low: Tensor
    high: Tensor

    @property
    def free(self) -> Tensor:
        return self.low < self.high

    def log_density(self, vector: Tensor) -> float:
        return -float(((vector - self.mean) / self.deviation)[self.free].square().sum()) / 2


@dataclass(frozen=True)
class Rows:
    """The sensors (q, 3) with their gains, and for each row its sensor, time, value and relative precision."""

    positions: Tensor
    gains: Tensor
    sensor: Tensor
    times: Tensor
    values: Tensor
    weights: Tensor

    def __getitem__(self, kept: Tensor) -> "Rows":
        columns = (one[kept] for one in (self.sensor, self.times, self.values, self.weights))
        return Rows(self.positions, self.gains, *columns)

    def totals(self, values: Tensor) -> Tensor:
        """Sums over each sensor's rows."""
        return values.new_zeros(len(self.positions), *values.shape[1:]).index_add_(0, self.sensor, values)


class Echoes:
    """One source's images, and the pairs of a row and an image that are in its Huygens shell."""

    def __init__(self, one: FeatureMap, walls: Tensor, rows: Rows, order: int | None) -> None:
        assert isinstance(one.basis, SplineBasis)
        center, (speed, radius, delay) = one.geometry[0, :3], one.geometry[0, 3:].tolist()
        box, reach = torch.stack(rows.positions.aminmax(dim=0)), speed * (float(rows.times.max()) - delay) + radius
        self.basis, self.root, self.rows, self.walls = one.basis, one.root, rows, walls
        self.images = Images.of(walls, order, center, box, reach)
        self.places = self.images.places(center, walls[:, 3])
        self.ranges = distances(rows.positions, self.places).clamp_min(1e-9 * radius)
        self.row, self.image = shell_pairs(self.ranges[rows.sensor], speed * (rows.times - delay), radius)
        self.sensor, self.factors = rows.sensor[self.row], self.images.factors(walls[:, 4])
        self.x, self.geometry = radial_rows(self.ranges[self.sensor, self.image], rows.times[self.row], one.geometry)

    def splines(self) -> Tensor:
        factors = self.factors[self.image] * self.rows.gains[self.sensor]
        return summed_splines(self.basis, self.x, self.geometry, factors, self.row, len(self.rows.times))

    def slopes(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The wave's derivatives at the rows: in the speed and the delay, in the centre, and in the walls."""
        coefficients, images, gains = self.root @ weights, self.images, self.rows.gains[self.sensor, None]
        value, rate = (self.basis.features(self.x, self.geometry, coefficients, one) * gains for one in (False, True))
        outward = self.basis.slopes(self.x, self.x.new_tensor([1.0, 0, 0]), self.geometry, coefficients) * gains
        units = (self.places - self.rows.positions[:, None]) / self.ranges[..., None]
        lengthening = torch.einsum("qki,kij->qkj", units, torch.cat([images.turns, images.shifts], 2))
        one_less = (images.counts[:, None] - torch.eye(len(self.walls)).to(units)).clamp_min(0)
        growth = images.counts * (self.walls[:, 4] ** one_less).prod(-1)
        factors = self.factors[self.image, None]
        columns = [
            -factors * (self.x[:, :1] * outward + value),
            -factors * rate,
            factors * outward * lengthening[self.sensor, self.image],
            value * growth[self.image],
        ]
        pairs = torch.cat(columns, 1)
        sums = pairs.new_zeros(len(self.rows.times), pairs.shape[1]).index_add_(0, self.row, pairs)
        return sums[:, :CENTERS], sums[:, CENTERS : CENTERS + 3], sums[:, CENTERS + 3 :]


class Trial:
    """A room set against the rows, with the noise and the sources' amplitudes that suit it.

    `score` is the log of the marginal likelihood times the prior.
    """

    def __init__(self, room: Room, rows: Rows, beliefs: Beliefs, order: int | None) -> None:
        self.rows, self.beliefs, self.order, hypothesis = rows, beliefs, order, room.hypothesis
        self.echoes = [Echoes(one, room.walls, rows, order) for one in hypothesis.maps(rows.values.device)]
        self._splines = torch.cat([one.splines() for one in self.echoes], 1)
        weighted, root = self._splines * rows.weights[:, None], torch.block_diag(*(one.root for one in self.echoes))
        gram, projection = root.T @ (weighted.T @ self._splines) @ root, root.T @ (weighted.T @ rows.values[:, None])
        energy, count = rows.weights @ rows.values.square(), len(rows.values)
        self._ranks = [one.root.shape[1] for one in self.echoes]
        sizes, variance = [1.0] * len(self._ranks), hypothesis.noise**2
        for turn in range(3):  # MacKay's update
            scale = torch.cat([gram.new_full((rank, 1), size) for rank, size in zip(self._ranks, sizes, strict=True)])
            sums = Statistics(scale * gram * scale.T, scale * projection, energy[None], rows.weights.log().sum(), count)
            self.sums = sums.with_noise(energy.new_tensor(variance))
            self._root = root * scale.T
            self.residual = rows.values - (self._splines @ (self._root @ self.sums.mean))[:, 0]
            if turn == 2:
                break
            freedom = [float(one.sum()) for one in (1 - self.sums.covariance_root.square().sum(1)).split(self._ranks)]
            squares = (float(one.square().sum()) for one in self.sums.mean.split(self._ranks))
            ratios = (square / max(own, 1e-9) for square, own in zip(squares, freedom, strict=True))
            changes = (min(max(ratio, 1e-2), 1e4) for ratio in ratios)
            sizes = [size * math.sqrt(change) for size, change in zip(sizes, changes, strict=True)]
            left = float(rows.weights @ self.residual.square()) / max(count - sum(freedom), 1)
            variance = max(left, NOISE_FLOOR**2 * float(energy) / count)
        for index, (part, size) in enumerate(zip(hypothesis.components, sizes, strict=True)):
            hypothesis = hypothesis.with_component(index, amplitude=part.amplitude * size)
            self.echoes[index].root = self.echoes[index].root * size
        self.room = replace(room, hypothesis=replace(hypothesis, noise=math.sqrt(variance)))
        self.score = float(self.sums.log_likelihood()) + beliefs.log_density(room.vector())

    def at(self, room: Room, rows: Rows | None = None) -> "Trial":
        return Trial(room, rows or self.rows, self.beliefs, self.order)

    @property
    def precisions(self) -> Tensor:
        return self.rows.weights / self.room.hypothesis.noise**2

    @property
    def lateness(self) -> Tensor:
        """How long after the first direct wave at its sensor each row is."""
        hypothesis, ranges = self.room.hypothesis, torch.stack([one.ranges[:, 0] for one in self.echoes]).amin(0)
        return self.rows.times - hypothesis.delay - ranges[self.rows.sensor] / hypothesis.speed

    def unexplained(self, chosen: Tensor) -> float:
        """The share of the `chosen` rows' power, above the noise, that is left."""
        noise = float(chosen.sum()) * (1.48 * float(self.residual.diff().abs().median())) ** 2 / 2
        left, power = (float(one[chosen].square().sum()) - noise for one in (self.residual, self.rows.values))
        return left / power if power > 0 else 1.0

    @cached_property
    def linearized(self) -> tuple[Tensor, Tensor, Tensor]:
        """How the fitted values and the weights follow the parameters, and the curvature of the log likelihood."""
        parts = [one.slopes(own) for one, own in zip(self.echoes, self.sums.mean.split(self._ranks), strict=True)]
        medium, centers, walls = zip(*parts, strict=True)
        slopes = torch.cat([sum(medium[1:], medium[0]), *centers, sum(walls[1:], walls[0])], 1)
        overlap = self._root.T @ (self._splines.T @ (slopes * self.precisions[:, None]))
        response = -torch.cholesky_solve(overlap, self.sums.factor)
        slopes = slopes + self._splines @ (self._root @ response)
        return slopes, response, slopes.T @ (slopes * self.precisions[:, None]) + response.T @ response

    def timing_curvature(self) -> Tensor:
        """That of the direct arrival times alone, if each sensor's is as wrong as their scatter suggests."""
        rows, hypothesis, count = self.rows, self.room.hypothesis, len(self.rows.positions)
        parts = zip(self.echoes, self.sums.mean.split(self._ranks), strict=True)
        rate = torch.stack([one.slopes(own)[0][:, 1] for one, own in parts]).sum(0)
        late = rows.totals(self.precisions * rate * self.residual) / (rows.totals(self.precisions * rate**2) + 1e-300)
        blocks = []
        for index, one in enumerate(self.echoes):
            block, ranges = late.new_zeros(count, len(self.beliefs.mean)), one.ranges[:, :1]
            block[:, :1] = -ranges
            block[:, CENTERS + 3 * index : CENTERS + 3 * index + 3] = (one.places[0] - rows.positions) / ranges
            blocks.append((block - block.mean(0)) / hypothesis.speed)
        slopes = torch.cat(blocks)
        return slopes.T @ slopes * (max(count - 4, 0) / ((late - late.mean()).square().sum() + 1e-300))

    def solve(self, curvature: Tensor, right: Tensor, free: Tensor, damping: float = 0.0) -> Tensor:
        """(curvature + the prior's)⁻¹ right, among the `free` parameters."""
        scale = self.beliefs.deviation * free
        matrix = scale[:, None] * curvature * scale
        matrix = matrix + torch.diag_embed(1 + (damping + 1e-12) * matrix.diagonal(dim1=-2, dim2=-1))
        return scale[:, None] * torch.linalg.solve(matrix, scale[:, None] * right)

    def refined(self, steps: int, free: Tensor | None = None, tolerance: float = 0.05) -> "Trial":
        """After Levenberg–Marquardt steps, until one gains less than `tolerance`."""
        best, beliefs, damping = self, self.beliefs, 1e-4
        free = beliefs.free if free is None else free & beliefs.free
        for _ in range(steps):
            (slopes, response, curvature), vector = best.linearized, best.room.vector()
            slope = slopes.T @ (best.residual * best.precisions) - (response.T @ best.sums.mean)[:, 0]
            slope = slope - (vector - beliefs.mean) / beliefs.deviation.square()
            moving = free & ~((vector <= beliefs.low) & (slope < 0)) & ~((vector >= beliefs.high) & (slope > 0))
            step = best.solve(curvature, slope[:, None], moving, damping)[:, 0]
            if float(step @ slope) < 2 * tolerance:
                break
            # Steps of more than a prior's width, or of a fifth of the speed, are beyond the linearisation.
            step = step / max(1, float((step / beliefs.deviation).abs().max()), 5 * abs(float(step[0])))
            moved = (vector + step).clamp(beliefs.low, beliefs.high).where(moving, vector)
            trial = best.at(best.room.with_vector(moved))
            best, damping = (trial, damping / 10) if trial.score > best.score else (best, max(30 * damping, 0.1))
        return best

    def with_walls_scanned(self, spacing: float) -> "Trial":
        """With each wall where its first echo matches the data best, of offsets `spacing` apart, and that factor.

        The room should hold only the direct waves' fit, or one whose echoes are already about right.
        """
        rows, room, beliefs, walls = self.rows, self.room, self.beliefs, self.room.walls.clone()
        deviations, is_free = beliefs.deviation[room.offsets], beliefs.free[room.factors].tolist()
        left, given = self.residual, beliefs.low[room.factors]
        for index, wall in enumerate(walls):
            reach = math.ceil(2.5 * float(deviations[index]) / spacing)
            shifts = torch.linspace(-2.5, 2.5, 2 * min(reach, 30) + 1).to(walls) * deviations[index]
            waves = self._first_echoes(wall, shifts)
            overlap, power = (left * self.precisions) @ waves, self.precisions @ waves.square()
            factors = (overlap / (power + 4)).clamp(-1, 1) if is_free[index] else given[index].expand_as(power)
            best = (factors * (2 * overlap - factors * power) - (shifts / deviations[index]).square()).argmax()
            wall[3], wall[4] = wall[3] + shifts[best], factors[best]
            left = left - factors[best] * waves[:, best]
        return Trial(replace(room, walls=walls), rows, beliefs, None)

    def _first_echoes(self, wall: Tensor, shifts: Tensor) -> Tensor:
        """The direct waves as a rigid wall at each of these shifts would return them, (rows, shifts)."""
        rows, total = self.rows, shifts.new_zeros(len(self.rows.values), len(shifts))
        for one, weights in zip(self.echoes, self.sums.mean.split(self._ranks), strict=True):
            center, (speed, radius, delay) = one.places[0], one.geometry[0, 3:].tolist()
            images = center - 2 * (center @ wall[:3] - wall[3] - shifts[:, None]) * wall[:3]
            ranges = distances(rows.positions, images)[rows.sensor]
            row, shift = shell_pairs(ranges, speed * (rows.times - delay), radius)
            x, _ = radial_rows(ranges[row, shift], rows.times[row], one.geometry)
            total[row, shift] += one.basis.combine(x, one.geometry, one.root, weights, False)[:, 0]
        return total * rows.gains[rows.sensor, None]
