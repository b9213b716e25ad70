"""An image in the making, with all that is estimated beside it."""

import copy
import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .equations import Equations, dot
from .prior import Precision, Prior
from .rows import Rows
from .system import Physics, System, View, sensitivity

_STEPS = 5  # of conjugate gradients, between updates of the prior's variances
_NOISE_FLOOR = 3e-3  # of the values' root mean square: the accuracy of the products
_BEND = 0.5  # the difference, over a node's noise, at which total variation has the prior's slope


class Learner:
    """The posterior mode of an image. Its tensors are replaced and never changed, so a shallow copy is a trial.

    Attributes:
        image: The nodes' values, (kinds, *shape, 1).
        fitted: The field that they give at every row, before gains.
        targets: The rows' values, smoothed if the lattice is too coarse for them.
        used: Which sensors the image is fitted to. The others judge it.
        negativity_penalty: The precision of a negative value, over what the data give a node. Zero allows any sign.
        noise: The noise of a typical sensor, in the units of `Rows.values`.
        gains: Each sensor's gain, or None.
        levels: Each sensor's noise over the typical one, or None.
        sensitivity: The root mean square over the rows for one node of the finest lattice.
    """

    def __init__(self, view: View, physics: Physics, prior: Prior) -> None:
        self.system = System(view, physics)
        self.prior = prior
        self.negativity_penalty = 0.0
        self.used = (view.rows.folds(5) != 1) | (len(view.rows.sensors) < 5)
        self.targets = view.rows.values[:, None]
        self.image = self.targets.new_zeros(len(physics.kinds), *view.lattice.shape, 1)
        self.fitted = torch.zeros_like(self.targets)
        self.noise = 0.3
        self._passed = 1.0
        self._optimism = 1.0
        self.gains: Tensor | None = None
        self.levels: Tensor | None = None
        self.sensitivity = sensitivity(view, physics)

    @property
    def view(self) -> View:
        return self.system.view

    @property
    def rows(self) -> Rows:
        return self.view.rows

    @property
    def physics(self) -> Physics:
        return self.system.physics

    def trial(self, **changes: Any) -> "Learner":
        """A copy, with these fields of the prior or the physics changed."""
        other = copy.copy(self)
        other.prior = replace(self.prior, **{key: changes.pop(key) for key in vars(self.prior) if key in changes})
        if changes:
            other.change(**changes)
        return other

    def silent(self) -> "Learner":
        """A copy whose image is zero."""
        other = copy.copy(self)
        other.image = torch.zeros_like(self.image)
        other.fitted = torch.zeros_like(self.fitted)
        return other

    def change(self, view: View | None = None, **physics: Any) -> None:
        """Move to another lattice, or other physics."""
        if view is not None:
            self.image = view.lattice.resampled(self.image, self.view.lattice)
        self.system = System(view or self.view, replace(self.physics, **physics))
        if "response" in physics:
            self.sensitivity = sensitivity(self.view, self.physics)
        if len(self.image) < len(self.physics.kinds):
            self.image = torch.cat([self.image, torch.zeros_like(self.image)])
        self.fitted = self.system.forward(self.image)

    def match_bandwidth(self, is_wanted: bool = True) -> None:
        """Smooth the rows as much as the lattice's blobs are too wide, so that a step remains a step."""
        excess = math.sqrt(self.system.width**2 - self.physics.width**2) / self.physics.speed
        self.targets, self._passed = self.rows.smoothed(excess * is_wanted)

    def per_row(self, values: Tensor | None) -> Tensor:
        return self.targets.new_ones(1, 1) if values is None else values.float()[self.rows.sensor, None]

    @property
    def residual(self) -> Tensor:
        """What the image leaves of the rows, in units of each sensor's level of noise."""
        gains = self.per_row(self.gains)
        levels = self.per_row(self.levels)
        return (self.targets - gains * self.fitted) / levels

    @property
    def factor(self) -> Tensor:
        """What takes the field at each row to units of its noise; zero for held-out sensors."""
        gains = self.per_row(self.gains)
        levels = self.per_row(self.levels)
        return self.per_row(self.used) * gains / (levels * self.noise)

    @property
    def unit(self) -> float:
        """The noise of one node of the finest lattice, were it the only unknown."""
        return self.noise / (self.sensitivity * math.sqrt(len(self.rows)))

    @property
    def held_out_rows(self) -> int:
        return int(self.rows.counts[~self.used].sum())

    def misfit(self, held_out: bool = True) -> float:
        """The mean squared residual of the sensors that are held out, or of the others."""
        chosen = ~self.used if held_out and not self.used.all() else self.used
        return float(self.rows.totals(self.residual[:, 0].square())[chosen].sum() / self.rows.counts[chosen].sum())

    def squared_errors(self, gains: Tensor | None) -> Tensor:
        """Their sum for each sensor, at these gains."""
        return self.rows.totals((self.targets - self.per_row(gains) * self.fitted)[:, 0].square())

    def equations(self, prior: Prior | None = None, convexity: float = 0) -> Equations:
        """The linear problem at the present image. Another `prior` comes without the penalty on negative values."""
        lattice = self.view.lattice
        weights = self.factor.square()
        scaled = (prior or self.prior).rescaled(lattice.spacing / self.view.length, len(lattice.shape), self.unit)
        precision = Precision(lattice, scaled, self.image, convexity, _BEND * self.unit)
        if self.negativity_penalty and prior is None:
            penalty = self.negativity_penalty * self.system.energies[0, 0] * weights.sum()
            precision.nodes[0] += penalty * (self.image[0] < 0)
        return Equations(self.system, weights, precision)

    def descend(self, rounds: int, convexity: tuple[float, float] = (0, 0), tolerance: float = 0) -> None:
        """Nonlinear conjugate gradients, until a round changes the image by less than `tolerance`."""
        factor = self.factor
        last = None
        for number in range(rounds):
            equations = self.equations(None, convexity[0] + (convexity[1] - convexity[0]) * (number + 1) / rounds)
            before = self.image
            pull = equations.precision(self.image)
            residual = self.residual / self.noise
            for _ in range(_STEPS):
                gradient = self.system.adjoint(factor * residual).sub_(pull)
                direction = equations.precondition(gradient)
                size = dot(gradient, direction).clamp_min(1e-30)
                if last is not None:  # Polak and Ribière's rule survives the changes of the prior
                    direction.addcmul_(last[0], ((size - dot(last[1], direction)) / last[2]).clamp_min(0))
                last = direction, gradient, size
                field = self.system.forward(direction)
                bent = equations.precision(direction)
                seen = factor * field
                step = dot(gradient, direction) / (dot(seen, seen) + dot(direction, bent)).clamp_min(1e-30)
                self.image, self.fitted = self.image + step * direction, self.fitted + step * field
                pull = pull.addcmul_(bent, step)
                residual = residual - step * seen
            if (self.image - before).norm() < tolerance * before.norm():
                break

    def begin(self) -> None:
        """A first image, under a prior that is the same everywhere: an image of zero would stay zero."""
        equations = self.equations(Prior(envelope=0.3, edges=1.0, quiet=1.0, floor=1.0, softness=0.0))
        self.image = equations.solve(self.system.adjoint(self.factor * self.residual / self.noise), 2 * _STEPS)
        self.fitted = self.system.forward(self.image)
        self.estimate_noise()

    def estimate_noise(self) -> None:
        """Fitting lowers the misfit of its own sensors by the factor by which it raises that of the others."""
        own = max(self.misfit(held_out=False), 1e-30)
        if not self.used.all():
            self._optimism = math.sqrt(min(max(self.misfit() / own, 1), 2))
        self.noise = max(math.sqrt(own * self._optimism / self._passed), _NOISE_FLOOR)

    def calibrate(self, gains: bool, noise: str) -> None:
        """Estimate each sensor's gain and level of noise, as far as `fit` was asked to."""
        rows = self.rows
        fitted = self.fitted[:, 0]
        factors = self.gains
        if gains:
            # The first term keeps the gain of a sensor that hears next to nothing from wandering.
            firm = 10 * (self.noise * (1 if self.levels is None else self.levels)) ** 2
            factors = (firm + rows.totals(fitted * self.targets[:, 0])) / (firm + rows.totals(fitted.square()))
            typical = float(factors.abs().median() * factors.median().sign()) or 1.0
            factors, self.image, self.fitted = factors / typical, self.image * typical, self.fitted * typical
        own = self.squared_errors(factors) / rows.counts
        for group in (self.used, ~self.used):  # held-out sensors fit worse through no fault of theirs
            usual = own[group].median() if group.sum() > 2 else own
            own = own.where(~group, own / usual.clamp_min(1e-30))
        own = own.clamp_min(0.25)
        is_uneven = bool(own.max() > 3 + 30 / rows.counts.min())
        is_own = noise == "per_sensor" or (noise == "auto" and is_uneven)
        self.gains = factors
        self.levels = own.sqrt() if is_own else None
