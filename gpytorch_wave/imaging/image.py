"""An image in the making, with all that is estimated beside it, under any prior."""

import copy
import math
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from .rows import Rows
from .system import Physics, System, View

NOISE_FLOOR = 3e-3
"""Of the values' root mean square: the accuracy of the products."""

_TIE = 0.005  # nats for each held-out row


class Image:
    """Its tensors are replaced and never changed, so a shallow copy is a trial.

    Attributes:
        image: The nodes' values, (kinds, *shape, 1).
        fitted: The field that they give at every row, before gains.
        targets: The rows' values, smoothed if the lattice is too coarse for them.
        used: Which sensors the image is fitted to. The others judge it.
        noise: The noise of a typical sensor, in the units of `Rows.values`.
        gains: Each sensor's gain, or None.
        levels: Each sensor's noise over the typical one, or None.
    """

    def __init__(self, view: View, physics: Physics) -> None:
        self.system = System(view, physics)
        self.used = (view.rows.folds(5) != 1) | (len(view.rows.sensors) < 5)
        self.targets = view.rows.values[:, None]
        self.image = self.targets.new_zeros(len(physics.kinds), *view.lattice.shape, 1)
        self.fitted = torch.zeros_like(self.targets)
        self.noise = 0.3
        self.gains: Tensor | None = None
        self.levels: Tensor | None = None

    @property
    def view(self) -> View:
        return self.system.view

    @property
    def rows(self) -> Rows:
        return self.view.rows

    @property
    def physics(self) -> Physics:
        return self.system.physics

    def silent(self) -> Self:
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
        if len(self.image) < len(self.physics.kinds):
            self.image = torch.cat([self.image, torch.zeros_like(self.image)])
        self.fitted = self.system.forward(self.image)

    def per_row(self, values: Tensor | None) -> Tensor:
        return self.targets.new_ones(1, 1) if values is None else values.float()[self.rows.sensor, None]

    @property
    def residual(self) -> Tensor:
        """What the image leaves of the rows, in units of each sensor's level of noise."""
        gains = self.per_row(self.gains)
        levels = self.per_row(self.levels)
        return (self.targets - gains * self.fitted) / levels

    @property
    def white_residual(self) -> Tensor:
        """The same in units of the noise."""
        return self.residual / self.noise

    @property
    def factor(self) -> Tensor:
        """What takes the field at each row to units of its noise; zero for held-out sensors."""
        gains = self.per_row(self.gains)
        levels = self.per_row(self.levels)
        return self.per_row(self.used) * gains / (levels * self.noise)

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
            factors = factors / typical
            self.image = self.image * typical
            self.fitted = self.fitted * typical
        own = self.squared_errors(factors) / rows.counts
        for group in (self.used, ~self.used):  # held-out sensors fit worse through no fault of theirs
            usual = own[group].median() if group.sum() > 2 else own
            own = own.where(~group, own / usual.clamp_min(1e-30))
        own = own.clamp_min(0.25)
        is_uneven = bool(own.max() > 3 + 30 / rows.counts.min())
        is_own = noise == "per_sensor" or (noise == "auto" and is_uneven)
        self.gains = factors
        self.levels = own.sqrt() if is_own else None

    def drop_negative_values(self) -> None:
        """Those of the initial position."""
        self.image = torch.cat([self.image[:1].clamp_min(0), self.image[1:]])
        self.fitted = self.system.forward(self.image)


def gain(better: Image, worse: Image) -> float:
    """The difference in the log likelihood of the held-out rows."""
    return float(_gains_by_sensor(better, worse).sum())


def is_clearly_better(better: Image, worse: Image) -> bool:
    """Whether it predicts the held-out sensors better, by two standard errors and by 1% of the misfit."""
    gains = _gains_by_sensor(better, worse)
    scatter = float(gains.std()) * math.sqrt(len(gains)) if len(gains) > 1 else 0.0
    return bool(gains.sum() > max(2 * scatter, _TIE * better.held_out_rows))


def _gains_by_sensor(better: Image, worse: Image) -> Tensor:
    """Each sensor has its own variance, so that one which sees what no other does cannot decide alone."""
    judges = better.used if better.used.all() else ~better.used
    own, other = (one.squared_errors(one.gains).clamp_min(1e-30) for one in (better, worse))
    return (better.rows.counts * (other / own).log())[judges] / 2
