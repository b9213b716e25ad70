"""The speed or the delay, whichever is free: a scan for the best focus, then Gauss–Newton steps with the image.

Both are handled as one number, the shift: how much farther the wave has come, in units of length, when it
reaches a typical sensor.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..scene.traces import smoothed, strongest_peaks
from .equations import Equations, dot
from .image import Image
from .lattice import Lattice, longest_side, spacing_within, wide_axes
from .learning import Learner
from .rows import Rows
from .spectrum import Spectrum
from .system import NARROWEST, Physics, System, View

_MOST_TRIALS = 240
_MOST_PAIRS = 2**19  # of a sensor and a node, in the scan
_FOLDS = 4


@dataclass(frozen=True)
class Timing:
    """What is free.

    Attributes:
        speeds: The bounds on the speed, or None if it is the delay that is free.
        distance: That from a typical sensor to the region.
    """

    speeds: tuple[float, float] | None
    distance: float

    def shifted(self, physics: Physics, shift: float, is_bound: bool = False) -> Physics:
        if self.speeds is None:
            return replace(physics, delay=physics.delay - shift / physics.speed)
        speed = physics.speed * math.exp(shift / self.distance)
        return replace(physics, speed=min(max(speed, self.speeds[0]), self.speeds[1]) if is_bound else speed)

    def shift(self, start: Physics, end: Physics) -> float:
        return (start.delay - end.delay) * start.speed + self.distance * math.log(end.speed / start.speed)


@dataclass(frozen=True)
class Focus:
    """The best physics of a scan, and the share of held-out traces that each trial explains."""

    best: Physics
    speeds: Tensor
    scores: Tensor
    rival: float
    """The shift to another peak that is nearly as high, or zero."""


def scan(
    rows: Rows,
    region: Tensor,
    dimensions: int,
    physics: Physics,
    timing: Timing,
    spectrum: Spectrum,
    tell: Callable[[str], None],
) -> Focus:
    """Try all that is allowed on a coarse lattice, then the best one's surroundings on finer ones."""

    def view_at(spacing: float) -> View:
        return View(rows, Lattice(region, spacing), dimensions, spacing)

    size = longest_side(region)
    most = _MOST_PAIRS / len(rows.sensors)
    typical, shortest = (physics.speed / max(spectrum.below(share), 1e-300) for share in (0.5, 0.9))  # for a radian
    fewest_cells = 32 if len(wide_axes(region)) < 3 else 16
    spacing = spacing_within(region, min(typical / NARROWEST, size / fewest_cells), most)
    low, high = _plausible_shifts(rows, region, physics, timing)
    count = min(max(math.ceil((high - low) / (NARROWEST * spacing)), 8), _MOST_TRIALS)
    step = (high - low) / count
    trials = [timing.shifted(physics, low + step * k, is_bound=True) for k in range(count + 1)]
    view = view_at(spacing)
    scores = region.new_zeros(len(trials))
    for number, trial in enumerate(trials):
        tell(f"scanning for the best focus, {number + 1} of {len(trials)}")
        scores[number] = cross_predicted(System(view, trial))
    # A coarse lattice can rank the peaks wrongly, so the highest few meet again on a finer one.
    heights, places = strongest_peaks(scores, 3)
    tops = [int(place) for place in places[heights >= 0.5 * heights[0]]] or [0]
    peaks = [trials[place] for place in tops]
    finest = spacing_within(region, min(shortest, size / 24), 2 * most)
    finer = min(max(spacing / 2, finest), spacing)
    view = view_at(finer)
    (score, best), *others = sorted((_climb(view, one, timing, step / 3) for one in peaks), key=lambda pair: -pair[0])
    gaps = [abs(timing.shift(best, one)) for other, one in others if other > 0.9 * score]
    if finest < 0.8 * finer:
        best = _climb(view_at(finest), best, timing, step / 6)[1]
    # Ripples on one broad peak, as a linear array gives, are no rivals.
    has_valley = bool(scores[min(tops) : max(tops) + 1].min() < 0.9 * scores[tops].min())
    rival = max(gaps, default=0.0) * has_valley
    return Focus(best, region.new_tensor([one.speed for one in trials]), scores, rival * (rival > 2 * step))


def _climb(view: View, start: Physics, timing: Timing, step: float) -> tuple[float, Physics]:
    trials = [timing.shifted(start, step * k, is_bound=True) for k in range(-2, 3)]
    return max(((cross_predicted(System(view, one)), one) for one in trials), key=lambda pair: pair[0])


def arrival_windows(rows: Rows, region: Tensor, physics: Physics) -> Tensor:
    """The first and the last time at which a front from the region can pass each sensor, (2, q)."""
    near = rows.sensors - rows.sensors.clamp(region[0], region[1])
    far = (rows.sensors - region[:, None]).abs().amax(0)
    return torch.stack([near, far]).norm(dim=-1) / physics.speed + physics.delay


def _plausible_shifts(rows: Rows, region: Tensor, physics: Physics, timing: Timing) -> tuple[float, float]:
    """The range, with a margin, in which waves from the region arrive while much of the signal does."""
    if timing.speeds is None:
        reach = physics.speed * float(rows.times[-1] - rows.times[0]) / 2 + longest_side(region)
        low = -reach
        high = reach
    else:
        low, high = (timing.shift(physics, replace(physics, speed=speed)) for speed in timing.speeds)
    shifts = torch.linspace(low, high, 400, device=region.device).tolist()
    power = smoothed(rows.filled(rows.values).square(), 2)
    energy = (power - 2 * power.quantile(0.3, dim=1, keepdim=True)).clamp_min(0).cumsum(1)
    heard = []
    for shift in shifts:
        places = (arrival_windows(rows, region, timing.shifted(physics, shift)).T - rows.grid.start) / rows.grid.step
        heard.append(energy.gather(1, places.clamp(0, rows.grid.size - 1).long()).diff().sum())
    good = (torch.stack(heard) >= 0.7 * torch.stack(heard).max()).nonzero()[:, 0].tolist()
    return shifts[max(good[0] - 1, 0)], shifts[min(good[-1] + 1, len(shifts) - 1)]


def cross_predicted(system: System) -> float:
    return quick_image(system)[0]


def quick_image(system: System) -> tuple[float, Tensor]:
    """The share of each fold's traces that a quick image from the other folds explains, and those images' mean.

    Each round of least squares is weighted by the last one's envelope. Without that, a few sensors around a volume
    predict one another so poorly that chance can beat the true speed.
    """
    rows = system.view.rows
    lattice = system.view.lattice
    values = rows.smoothed(system.width / system.physics.speed / 2)[0]
    is_used = rows.folds(_FOLDS)[rows.sensor, None] != torch.arange(_FOLDS, device=values.device)
    envelope = values.new_ones(())
    for steps in (2, 3, 4):
        fitted = torch.zeros_like(is_used, dtype=values.dtype)
        last = values.new_ones(())
        image = direction = values.new_zeros(())
        for _ in range(steps):
            gradient = system.adjoint((values - fitted) * is_used)
            size = dot(gradient, envelope * gradient).clamp_min(1e-30)
            direction = envelope * gradient + size / last * direction
            last = size
            field = system.forward(direction)
            step = size / dot(field * is_used, field).clamp_min(1e-30)
            image = image + step * direction
            fitted = fitted + step * field
        envelope = lattice.pooled(image.square(), 0.8)
        envelope = (envelope / envelope.max().clamp_min(1e-30) + 1e-3) ** 0.75
    predicted = (fitted * ~is_used).sum(1)
    return float(torch.cosine_similarity(predicted, values[:, 0], dim=0, eps=1e-20).clamp_min(0) ** 2), image.mean(
        -1, keepdim=True
    )


@dataclass(frozen=True)
class Slope:
    """The derivative of the fit in the shift, with the image following.

    Attributes:
        motion: How the image moves as a whole as the shift grows. Seen from one side, a faster wave mostly puts
            it farther away. That costs nothing, but the prior of a sharp image would pin its edges.
        follow: How it falls besides.
        left: What that leaves of the derivative of the rows, in units of their noise.
        information: The curvature of the negative log posterior.
    """

    motion: Tensor
    follow: Tensor
    left: Tensor
    information: float

    @classmethod
    def of(cls, learner: Learner, timing: Timing, equations: Equations, steps: int) -> "Slope":
        factor = learner.factor
        slope = factor * field_slope(learner, timing)
        lattice = learner.view.lattice
        image = learner.image
        motions = learner.view.lattice.motions()
        changes = torch.cat([lattice.moved(image, one / 2) - lattice.moved(image, -one / 2) for one in motions], dim=-1)
        design = (factor * learner.system.forward(changes)).double()
        gram = design.T @ design
        gram.diagonal().add_(1e-5 * gram.trace() + 1e-20)
        amounts = -torch.linalg.solve(gram, design.T @ slope.double())
        slope = slope + (design @ amounts).float()
        motion = motions.movedim(0, -1) @ amounts[:, 0].float()
        follow = equations.solve(learner.system.adjoint(factor * slope), steps)
        left = slope - factor * learner.system.forward(follow)
        # In this form, the error of an unfinished solve enters only at second order.
        information = float(dot(left, left) + dot(follow, equations.precision(follow)))
        return cls(motion, follow, left, information + timing.distance**-2)

    def image(self, learner: Image, shift: float) -> Tensor:
        """The image that goes with this shift."""
        return learner.view.lattice.moved(learner.image - shift * self.follow, shift * self.motion)


def field_slope(image: Image, timing: Timing) -> Tensor:
    """The derivative of the field at the rows in the shift, (n, 1)."""
    small = 0.1 * image.system.width
    ahead, behind = (System(image.view, timing.shifted(image.physics, one)) for one in (small, -small))
    return (ahead.forward(image.image) - behind.forward(image.image)) / (2 * small)


def retime(learner: Learner, timing: Timing, steps: int) -> None:
    """Move the speed or the delay, and the image with it, until a step is negligible."""
    last = 0.0
    boost = 1.0
    for _ in range(steps):
        equations = learner.equations()
        width = learner.system.width
        slope = Slope.of(learner, timing, equations, 10)
        pull = dot(slope.left, learner.residual) / learner.noise + dot(slope.follow, equations.precision(learner.image))
        step = float(pull) / slope.information
        # The prior holds the edges where they are, so steps fall short. The waves are linear for about a width.
        boost = 2 * boost if step * last > 0 else max(boost / 4, 1)
        step = min(max(step * boost, -2 * width), 2 * width)
        moved = timing.shifted(learner.physics, step, is_bound=True)
        last = timing.shift(learner.physics, moved)
        learner.image = slope.image(learner, last)
        learner.change(speed=moved.speed, delay=moved.delay)
        learner.descend(2)
        if abs(last) < max(0.3 * slope.information**-0.5, 0.01 * width):
            break


def standard_error(learner: Image, slope: Slope) -> float:
    """That of the shift: the larger of what the noise gives, and of what the sensors' disagreement does."""
    timing_scores = learner.rows.totals((slope.left * learner.white_residual)[:, 0])
    scatter = float((timing_scores - timing_scores.mean()).norm()) / max(
        float(slope.left.square().sum()), slope.information / 4
    )
    return max(slope.information**-0.5, scatter)
