"""An image under the prior with edges, whose local variances are learned with it."""

import copy
import math
from dataclasses import replace
from typing import Any

from .equations import Equations, dot
from .image import NOISE_FLOOR, Image
from .prior import Precision, Prior
from .system import Physics, View, sensitivity

_STEPS = 5  # of conjugate gradients, between updates of the prior's variances
_BEND = 0.5  # the difference, over a node's noise, at which total variation has the prior's slope


class Learner(Image):
    """The posterior mode under the prior with edges.

    Attributes:
        negativity_penalty: The precision of a negative value, over what the data give a node. Zero allows any sign.
        lacks_edges: Whether held-out sensors have ruled out a prior for sharp edges, and not only tied with it.
        sensitivity: The root mean square over the rows for one node of the finest lattice.
    """

    def __init__(self, view: View, physics: Physics, prior: Prior) -> None:
        super().__init__(view, physics)
        self.prior = prior
        self.negativity_penalty = 0.0
        self.lacks_edges = False
        self._passed = 1.0
        self._optimism = 1.0
        self.sensitivity = sensitivity(view, physics)

    def trial(self, **changes: Any) -> "Learner":
        """A copy, with these fields of the prior or the physics changed."""
        other = copy.copy(self)
        other.prior = replace(self.prior, **{key: changes.pop(key) for key in vars(self.prior) if key in changes})
        if changes:
            other.change(**changes)
        return other

    def change(self, view: View | None = None, **physics: Any) -> None:
        super().change(view, **physics)
        if "response" in physics:
            self.sensitivity = sensitivity(self.view, self.physics)

    def match_bandwidth(self, is_wanted: bool = True) -> None:
        """Smooth the rows as much as the lattice's blobs are too wide, so that a step remains a step."""
        excess = math.sqrt(self.system.width**2 - self.physics.width**2) / self.physics.speed
        self.targets, self._passed = self.rows.smoothed(excess * is_wanted)

    @property
    def unit(self) -> float:
        """The noise of one node of the finest lattice, were it the only unknown."""
        return self.noise / (self.sensitivity * math.sqrt(len(self.rows)))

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
                self.image = self.image + step * direction
                self.fitted = self.fitted + step * field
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
        self.noise = max(math.sqrt(own * self._optimism / self._passed), NOISE_FLOOR)
