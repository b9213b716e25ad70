"""Learning the prior, the noise and the medium on one lattice.

Each round solves for the real data and for a few recordings simulated from the present model. At the marginal
likelihood's maximum both give solutions of the same power, so their ratio says how to change each variance.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..scene.hypothesis import Hypothesis
from ..scene.sensors import Calibration
from .prior import Prior
from .rows import Rows
from .system import System

_PROBES = 7
_ROUNDS = 12
_STEPS = 10  # of conjugate gradients in a round; each round goes on from the last one's solutions
_THRIFT = 0.8  # variance that the data do not ask for fades by this factor a round
_IDLE = 0.02  # the share of the degrees of freedom that a pruning may drop
_NOISE_FLOOR = 3e-3  # of the values' root mean square: the accuracy of the products


@dataclass(frozen=True)
class Freedom:
    """What is to be estimated besides the image."""

    speeds: tuple[float, float]
    delay: bool
    gains: bool
    noise: str

    @property
    def timing(self) -> bool:
        """Whether the speed or the delay is free. Never are both."""
        return self.delay or self.speeds[0] < self.speeds[1]


class Learner:
    """A prior and a hypothesis of the medium and the sensors that improve round by round.

    Attributes:
        solutions: The weights' posterior means: first for the data, then for each simulated recording.
        timing_error: The standard error of the free one of speed and delay, in the units of `System.slope`.
        timing_response: How the weights' mean falls as that grows.
        is_timed: Whether its last step was negligible.
    """

    def __init__(self, rows: Rows, prior: Prior, hypothesis: Hypothesis, freedom: Freedom, seed: int) -> None:
        self.rows, self.prior, self.hypothesis, self.freedom = rows, prior, hypothesis, freedom
        self.generator = torch.Generator(rows.values.device).manual_seed(seed)
        self.errors = self.normal(len(rows), _PROBES)  # drawn first, and so the same on every lattice
        self.draws = self.normal(sum(prior.sizes), _PROBES)
        self.solutions = self.draws.new_zeros(len(self.draws), 1 + _PROBES)
        self.timing_response = self.draws.new_zeros(len(self.draws), 1)
        self.timing_error = 0.0
        self.is_timed = True

    def normal(self, *shape: int) -> Tensor:
        return self.rows.values.new_empty(shape).normal_(generator=self.generator)

    @property
    def degrees_of_freedom(self) -> float:
        """How many of the weights the data determine."""
        return float(self.solutions[:, 1:].square().sum(0).mean())

    def system(self) -> System:
        return System(self.rows, self.prior, self.hypothesis)

    def learn(self) -> float:
        """Run rounds until the speed and the delay have settled too, and return the log marginal likelihood."""
        for number in range(3 * _ROUNDS):
            if number >= _ROUNDS and self.is_timed:
                break
            self._improve()
        return self.log_likelihood()

    def _improve(self) -> None:
        system = self.system()
        values = torch.cat([system.targets, system.forward(self.draws) + self.errors], dim=1)
        self.solutions = system.solve(values, _STEPS, self.solutions)
        residuals = values - system.forward(self.solutions)
        if self.freedom.timing:
            self._retime(system, residuals[:, :1])
        self._calibrate(system, residuals)
        del system  # it holds the operator, which a pruning replaces
        self._reshape_prior()

    def log_likelihood(self, steps: int = 50) -> float:
        """Finish the solve for the data, and estimate the log marginal likelihood of the scaled values."""
        system = self.system()
        self.solutions[:, :1] = system.solve(system.targets, steps, self.solutions[:, :1])
        return system.log_likelihood(self.solutions[:, :1], system.log_determinant(self.errors.sign(), steps))

    def _retime(self, system: System, residual: Tensor) -> None:
        """Take a Gauss–Newton step in the speed or the delay, letting the image follow."""
        mean, now, width = self.solutions[:, :1], self.hypothesis, self.prior.width
        slope = system.slope(mean, self.freedom.delay)
        response = self.timing_response = system.solve(slope, _STEPS, self.timing_response)
        # In this form, the errors of unfinished solves enter only at second order.
        left = torch.cat([slope - system.forward(response), response]).double()
        information = float(left.square().sum()) + 1
        step = float((left * torch.cat([residual, mean])).sum()) / information
        # The waves are linear in their arrival times for only about a blob's width.
        distance = float((self.rows.sensors - self.prior.region.mean(0)).norm(dim=1).mean())
        limit = 1.0 if self.freedom.delay else width / max(distance, 10 * width)
        step = min(max(step, -limit), limit)
        if self.freedom.delay:
            self.hypothesis = replace(now, delay=now.delay + step * width / now.speed)
        else:
            low, high = self.freedom.speeds
            self.hypothesis = replace(now, speed=min(max(now.speed * math.exp(step), low), high))
            step = math.log(self.hypothesis.speed / now.speed)
        self.timing_error = information**-0.5
        self.is_timed = abs(step) < max(self.timing_error, 0.005 * limit)
        mean -= response * step

    def _calibrate(self, system: System, residuals: Tensor) -> None:
        rows, now = self.rows, self.hypothesis
        # A sensor's degrees of freedom are the posterior variance of its fitted trace.
        used = rows.totals((residuals[:, 1:] - self.errors).square().mean(1))
        used *= min(1.0, self.degrees_of_freedom / max(float(used.sum()), 1e-30))
        spare = (rows.counts - used).clamp_min(0.2 * rows.counts)
        misfit = rows.totals(residuals[:, 0].square()) * system.noise.square()
        shared = (misfit.sum() / spare.sum()).clamp_min(_NOISE_FLOOR**2)
        own = (misfit / spare).clamp_min(0.04 * (misfit / spare).median()).clamp_min(_NOISE_FLOOR**2)
        is_worth_it = spare @ (shared / own).log() > spare.clamp_min(math.e).log().sum()
        is_own = self.freedom.noise == "per_sensor" or (self.freedom.noise == "auto" and bool(is_worth_it))
        gains = now.calibration.gains
        if self.freedom.gains:
            fitted = system.targets[:, 0] - residuals[:, 0]
            # The hundred keeps the gain of a sensor that hears next to nothing from wandering.
            gradient = rows.totals(fitted * residuals[:, 0]) - used
            gains = now.sensor_gains(rows.sensors) * (
                1 + (2 * gradient / (rows.totals(fitted.square()) + used + 100)).clamp(-1.5, 1)
            )
            gains = gains / (gains.abs().median() * gains.median().sign())
        typical = own.median() if is_own else shared
        calibration = Calibration(gains, (own / typical).sqrt() if is_own else None)
        self.hypothesis = replace(now, noise=float(typical.sqrt()) * rows.scale, calibration=calibration)

    def _reshape_prior(self) -> None:
        prior = self.prior
        field = prior.field(self.solutions)
        real, simulated = field[:, 0].square(), field[:, 1:].square().mean(1)
        weighted, real, expected = prior.pooled(torch.stack([real * prior.variance, real, simulated], 1)).T
        expected = expected.clamp_min(1e-30)
        variance = _THRIFT * weighted / expected * (real / expected).clamp(0.2, 2).sqrt()  # the root hastens it
        variance = variance.clamp(0.1 * prior.variance, 10 * prior.variance.max()).clamp_min(1e-12)

        parts = [part.square().sum(0) for part in self.solutions.split(prior.sizes)]
        ratios = [float((part[0] + 3) / (part[1:].mean() + 3)) for part in parts]
        shares = [max(share * min(max(ratio, 0.5), 2), 1e-3) for share, ratio in zip(prior.shares, ratios, strict=True)]
        prior.shares = [share / sum(shares) for share in shares]

        # Each blob's part in the degrees of freedom.
        usage = prior.pooled((field * self.solutions[: len(prior)])[:, 1:].mean(1, keepdim=True))[:, 0].clamp_min(0)
        usage, order = (usage * variance / prior.variance).sort()
        prior.variance = variance
        idle = order[usage.cumsum(0) < _IDLE * usage.sum()]
        if len(idle) > 0.2 * len(prior):
            kept = torch.ones_like(self.draws[:, 0], dtype=torch.bool).index_fill_(0, idle, False)
            prior.keep(kept[: len(prior)])
            self.draws, self.solutions = self.draws[kept], self.solutions[kept]
            self.timing_response = self.timing_response[kept]
