"""Trial sources for the scan, and the arrival times that they imply."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from ..scene.domain import Domain
from ..scene.traces import TraceGrid, smoothed, strongest_peaks

# A trial is a row of six numbers. Lengths are in array sizes from the array's middle, times in steps.
SLOWNESS, START, WIDTH = range(3, 6)  # after the centre: log(steps per size), start time, log(half-duration)
_PEAKS = 4
_SUBSET = 6


@dataclass(frozen=True)
class Moveout:
    """The sensors, and the bounds on trials, in the scan's own units."""

    sensors: Tensor
    low: Tensor
    high: Tensor
    steps: int
    region_given: bool

    @classmethod
    def of(cls, grid: TraceGrid, domain: Domain, speeds: tuple[float, float], delay: float | None) -> "Moveout":
        like = grid.positions
        corners = (domain.region - domain.middle) / domain.size
        slowest, fastest = (math.log(domain.size / (speed * grid.step)) for speed in speeds)
        starts = (-math.inf, grid.size) if delay is None else ((delay - grid.start) / grid.step,) * 2
        low = like.new_tensor([*corners[0], fastest, starts[0], math.log(1.5)])
        high = like.new_tensor([*corners[1], slowest, starts[1], math.log(max(grid.size / 1.5, 2))])
        sensors = (like - like.new_tensor(domain.middle)) / domain.size
        return cls(sensors, low, high, grid.size, domain.region_given)

    @property
    def free(self) -> Tensor:
        """Which of centre, slowness and start may vary."""
        return (self.low < self.high)[:WIDTH]

    def clamp(self, trials: Tensor) -> Tensor:
        return trials.clamp(self.low, self.high)

    def arrivals(self, trials: Tensor) -> Tensor:
        """When the middle of each trial's pulse reaches each sensor, (trials, q)."""
        travel = torch.cdist(trials[:, :3], self.sensors) * trials[:, SLOWNESS, None].exp()
        return travel + trials[:, START, None]

    def linearized(self, trials: Tensor, sensors: Tensor) -> tuple[Tensor, Tensor]:
        """The arrivals at `sensors`, and their derivatives in centre, slowness and start."""
        offsets = trials[:, None, :3] - sensors
        distance = offsets.norm(dim=-1, keepdim=True) + 1e-9
        slowness = trials[:, SLOWNESS, None, None].exp()
        travel = distance * slowness
        jacobian = torch.cat([offsets * (slowness / distance), travel, torch.ones_like(travel)], dim=-1)
        return travel[..., 0] + trials[:, START, None], jacobian

    def large_steps(self, trials: Tensor) -> Tensor:
        """For each trial, how far its centre, slowness and start can move before linearising fails."""
        distance = 0.3 + 0.3 * trials[:, :3].norm(dim=1)
        slowness = trials[:, SLOWNESS].exp()
        return torch.stack([distance, distance, distance, torch.full_like(distance, 0.3), distance * slowness], 1)

    def random_trials(self, count: int, rng: np.random.Generator) -> Tensor:
        """Sobol trials: half around the array, half at any distance outside it."""
        with torch.device("cpu"):
            u = SobolEngine(8, scramble=True, seed=int(rng.integers(2**31))).draw(count, dtype=torch.float64)
        u = u.to(self.sensors)
        centers = 1.1 * (u[:, :3] - 0.5)
        far = centers / centers.norm(dim=1, keepdim=True) * (0.4 * 50 ** u[:, 6:7].square())
        centers = torch.where(u[:, 7:] < 0.6, centers, far)
        if self.region_given:
            centers = torch.lerp(self.low[:3], self.high[:3], u[:, :3])
        slowness = torch.lerp(self.low[SLOWNESS], self.high[SLOWNESS], u[:, SLOWNESS])
        # Most recordings last a few crossings of the array, so half of the trials assume that.
        usual = math.log(self.steps) + 3 * u[:, SLOWNESS] - 2.3
        is_usual = (u[:, 7] < 0.5) & (usual > self.low[SLOWNESS]) & (usual < self.high[SLOWNESS])
        slowness = torch.where(is_usual, usual, slowness)
        start = u[:, START] * self.steps - centers.norm(dim=1).clamp_min(0.3) * slowness.exp()
        width = torch.lerp(self.high[WIDTH], self.low[WIDTH], u[:, WIDTH] ** 1.5)
        return self.clamp(torch.cat([centers, torch.stack([slowness, start, width], dim=1)], dim=1))

    def picked_trials(self, table: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        """Trials that pass through peaks of the traces' envelopes: multilateration from random picks.

        Random trials cannot hit a pulse that is hundreds of times narrower than the array. These can.
        """
        like = self.sensors
        sensor_count = len(self.sensors)
        widths = [2 ** (level / 2) for level in range(0, max(1, int(2 * math.log2(self.steps / 5))))]
        peaks = [strongest_peaks(smoothed(table.square(), width), _PEAKS) for width in widths]
        heights, places = (torch.stack(parts) for parts in zip(*peaks, strict=True))
        level = torch.as_tensor(rng.integers(len(widths), size=count), device=like.device)
        heights = heights[level]
        places = places[level]
        width = like.new_tensor(widths)[level]
        heights = heights / heights[..., :1].clamp_min(1e-300)

        subset = like.new_tensor(rng.random((count, sensor_count))).argsort(dim=1)[:, :_SUBSET]
        greed = like.new_tensor(rng.choice([1.0, 2.0, 8.0], size=(count, 1, 1)))
        choice = (heights**greed / like.new_tensor(rng.exponential(size=heights.shape))).argmax(-1, keepdim=True)
        picks = places.gather(-1, choice)[..., 0].gather(1, subset)

        # A peak may be a sharp edge and not the pulse's middle, so some trials fit an offset in any case.
        free = self.free.repeat(count, 1)
        free[::3, START] = True
        trials = self.random_trials(count, rng)
        lag = (picks - self.linearized(trials, self.sensors[subset])[0]).mean(1)
        trials[:, START] += lag * free[:, START]
        for _ in range(12):
            arrivals, jacobian = self.linearized(trials, self.sensors[subset])
            trials = self._newton_step(trials, jacobian, picks - arrivals, torch.ones_like(picks), free)
        for _ in range(4):  # now all sensors take part, each through its nearest peak
            arrivals, jacobian = self.linearized(trials, self.sensors)
            errors = places - arrivals[..., None]
            weights, nearest = (heights / (1 + (errors / width[:, None, None]).square())).max(-1, keepdim=True)
            trials = self._newton_step(trials, jacobian, errors.gather(-1, nearest)[..., 0], weights[..., 0], free)
        offset = (trials[:, START] - self.clamp(trials)[:, START]).abs()
        trials[:, WIDTH] = (offset + width * like.new_tensor(rng.uniform(1.5, 5, count))).log()
        return self.clamp(trials)

    def _newton_step(self, trials: Tensor, jacobian: Tensor, errors: Tensor, weights: Tensor, free: Tensor) -> Tensor:
        scales = self.large_steps(trials) * free
        jacobian = jacobian * scales[:, None]
        weighted = (jacobian * weights[..., None]).mT
        # Damping by the misfit keeps steps within the linear range, and vanishes near a solution.
        damping = 0.25 * (weights * errors.square()).sum(1) + 1e-3
        normal = weighted @ jacobian + torch.diag_embed(damping[:, None].expand(-1, WIDTH))
        step = torch.linalg.solve_ex(normal, weighted @ errors[..., None])[0][..., 0].nan_to_num() * scales
        moved = trials + torch.nn.functional.pad(step, (0, 1))
        bounded = self.clamp(moved)
        bounded[:, START] = moved[:, START]
        return bounded

    def mutations(self, trials: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        """`count` neighbours of each trial, (trials, count, 6), each shifting arrivals by part of a pulse."""
        scales = self.large_steps(trials) * self.free
        jacobian = self.linearized(trials, self.sensors)[1] * (scales / trials[:, WIDTH:].exp())[:, None]
        identity = torch.eye(WIDTH, dtype=trials.dtype, device=trials.device)
        factor = torch.linalg.cholesky_ex(jacobian.mT @ jacobian / len(self.sensors) + 0.2 * identity)[0]
        shape = (len(trials), count)
        noise = trials.new_tensor(rng.standard_normal((*shape, 6)) * 0.25 * 20 ** -rng.random((*shape, 1)))
        steps = torch.linalg.solve_triangular(factor, noise[..., :WIDTH], upper=False, left=False).nan_to_num()
        return self.clamp(trials[:, None] + torch.cat([steps * scales[:, None], 1.5 * noise[..., WIDTH:]], dim=-1))
