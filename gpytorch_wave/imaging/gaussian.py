"""An image under the volume kernel's Matérn prior. It is linear in the traces, and its bands are its posterior's."""

import math

import torch
from torch import Tensor

from .colour import Cosines, filtered
from .equations import dot
from .image import NOISE_FLOOR, Image
from .matern import Matern, Torus, Whittle
from .system import Physics, View
from .timing import Slope, Timing, field_slope

_MOST_STEPS = 200
# Conjugate gradients end once a step changes the image by less than this share.
_FINE = 3e-3
ROUGH = 1e-2
_DRAWN = 1e-2  # of the draws' size, which settles long before each of them does
_BLUR = 0.5  # samples
_MOSTLY = 0.75  # the share of a wavenumber's directions that the sensors see
_COLOURED = 3.0  # times the noise's median power, that some band must reach
_FIRM = 10.0  # the precision of a negative node's zero, over what the data give a node
_ACTIVE_SETS = 6
_ACTIVE_STEPS = 6
_BATCH = 16

Sizes = tuple[Matern, float, Tensor | None]
"""The prior, the noise and its colour."""


class GaussianImage(Image):
    """The posterior mean, for nodes x = R w with standard normal weights w.

    With B = A R over the noise, the weights' posterior precision is I + BᵀB. The sensors see a wave of the torus
    either not at all, or with a gain that depends mostly on its wavenumber. That gain is the preconditioner.

    Attributes:
        weights: w, (1, *torus.shape).
        colour: The noise's power in each band of `cosines`, over its mean. None if it is white.
        is_converged: Whether the last solve for them met its tolerance.
    """

    def __init__(self, view: View, physics: Physics, seed: int, sizes: Sizes | None = None) -> None:
        """By default the traces' spectrum gives the `sizes`."""
        super().__init__(view, physics)
        self.random = torch.Generator(self.targets.device).manual_seed(seed)
        self.torus = Torus(view.lattice)
        self.cosines = Cosines.of(self.rows)
        self.is_converged = True
        self.weights = self.targets.new_zeros(1, *self.torus.shape)
        self.amplitudes = torch.zeros_like(self.weights[0])
        if sizes is None:
            self._whittle = Whittle(self.system, self.random)
            prior, noise = self._whittle.sizes(None)
            sizes = prior, max(noise, NOISE_FLOOR), None
        self._take(*sizes)

    def _take(self, prior: Matern, noise: float, colour: Tensor | None) -> None:
        """Change to these sizes, and keep the image as far as they allow."""
        amplitudes = self.torus.amplitudes(prior)
        self.weights = self.weights * (self.amplitudes / amplitudes.clamp_min(1e-30)).clamp_max(2)
        self.amplitudes = amplitudes
        self.prior = prior
        self.noise = noise
        self.colour = colour
        self._whitening = None if colour is None else self.cosines.filter(colour.rsqrt())  # type: ignore[union-attr]
        self._weighting = None if self._whitening is None else self._whitening @ self._whitening
        self._gain, self._seen = self._measured_gains()

    def _measured_gains(self) -> tuple[Tensor, Tensor]:
        """For each wave, the mean eigenvalue of AᵀA, and the share of those that are not zero, from two moments."""
        probe = torch.empty_like(self.image).normal_(generator=self.random)
        field = filtered(self._weighting, self.system.forward(probe))
        before, after = map(self.torus.to_waves, (probe, self.system.adjoint(field)))
        size, first, second = (self.torus.by_shell(one) for one in (before.square(), before * after, after.square()))
        typical = (second / size).sqrt().clamp_min(1e-20)
        mean = (first / size).clamp(typical / 8, typical)
        return mean, (mean / typical).square()

    def solve(self, tolerance: float = _FINE, steps: int = _MOST_STEPS) -> None:
        targets = self._whitened(self.targets / self.per_row(self.gains))
        self.weights, self.is_converged = self._solved(targets, self.weights, 0, tolerance, steps)
        self.image = self.torus.to_image(self.amplitudes * self.weights)
        self.fitted = self.system.forward(self.image)

    def drop_negative_values(self) -> None:
        """First each negative node is observed to be zero, so that its neighbours make up for it."""
        firmness = _FIRM * (self._gain * self.factor.square().mean()).mean()
        targets = self._whitened(self.targets / self.per_row(self.gains))
        for _ in range(_ACTIVE_SETS):
            self.weights, _ = self._solved(
                targets, self.weights, 0, ROUGH / 10, _ACTIVE_STEPS, firmness * (self.image < 0)
            )
            self.image = self.torus.to_image(self.amplitudes * self.weights)
        super().drop_negative_values()

    def learn_noise(self) -> None:
        """Fitting lowers the misfit of its own sensors by the factor by which it raises that of held-out ones.

        So the noise in each band is the geometric mean of the two. Where it is not white, the prior is learned again.
        """
        groups = self.used, self.used if self.used.all() else ~self.used
        if self.cosines is None or self.used.all():
            self.noise = max(self.noise, (self.misfit(held_out=False) * self.misfit()) ** 0.25)
            return
        own, others = (self.cosines.power(self.residual, group) for group in groups)
        power = (own * others).sqrt().clamp_min(NOISE_FLOOR**2)
        each = self.cosines.between(power)
        if power.max() < _COLOURED * each.median():
            self._take(self.prior, math.sqrt(float(each.mean())), None)
        else:
            prior, _ = self._whittle.sizes(each)
            self._take(prior, math.sqrt(float(each.mean())), power / each.mean())

    def _whitened(self, values: Tensor) -> Tensor:
        """The field at the rows, (n, k), in units of the noise. It is its own transpose."""
        return self.factor * filtered(self._whitening, values)

    def slope(self, timing: Timing) -> Slope:
        slope = self._whitened(field_slope(self, timing))
        weights, _ = self._solved(slope, torch.zeros_like(self.weights), 0, ROUGH)
        follow = self.torus.to_image(self.amplitudes * weights)
        left = slope - self._whitened(self.system.forward(follow))
        information = float(left.square().sum() + weights.square().sum()) + timing.distance**-2
        return Slope(
            follow.new_zeros(*self.view.lattice.shape, len(self.view.lattice.shape)), follow, left, information
        )

    def retime(self, timing: Timing, steps: int) -> None:
        """Gauss–Newton steps in the speed or the delay, with the image eliminated (Golub and Pereyra 1973)."""
        self.solve()
        for _ in range(steps):
            information = self.slope(timing).information
            pull = float((self._whitened(field_slope(self, timing)) * self.white_residual).sum())
            width = self.system.width
            moved = timing.shifted(self.physics, min(max(pull / information, -2 * width), 2 * width), is_bound=True)
            step = timing.shift(self.physics, moved)
            self.change(speed=moved.speed, delay=moved.delay)
            self.solve()
            if abs(step) < max(0.3 * information**-0.5, 0.01 * width):
                break

    def deviations(self, count: int) -> Tensor:
        """Draws of the true image less the mean, (1, *shape, count), by Matheron's rule.

        Unless the response is known, they include what a recorder's anti-aliasing filter takes from such an image.
        """
        blur = _BLUR * self.physics.speed * self.rows.step / self.view.lattice.spacing * (self.physics.response is None)
        lost = -torch.expm1((self.torus.shell * (2 * math.pi * blur / max(self.torus.shape))).square() / -2).float()
        # Each starts near its end: as the prior's draw where the sensors miss much, and else at the posterior's size.
        finest = (self.torus.shell * (self._seen > _MOSTLY) * (self._stiffness > 1)).max()
        kept = (1 + self._stiffness / self._seen.square() * (self.torus.shell < finest)).rsqrt()
        parts = []
        for _ in range(count // _BATCH):
            noise = self.targets.new_empty(len(self.rows), _BATCH).normal_(generator=self.random)
            drawn = self.weights.new_empty(_BATCH, *self.torus.shape).normal_(generator=self.random)
            errors = self._solved(noise, kept * drawn, drawn, _DRAWN, by_size=True)[0]
            parts.append(self.torus.to_image(self.amplitudes * errors.lerp(drawn, lost)))
        return torch.cat(parts, dim=-1)

    def log_occam(self) -> float:
        """The log Occam factor and the noise's colour. The determinant is from the preconditioner's two moments."""
        spread = self._seen * (self._stiffness / self._seen).log1p() * (len(self.view.lattice) / self._seen.numel())
        colour = 0.0 if self.colour is None or self.cosines is None else self.cosines.between(self.colour).log().mean()
        return -float(self.weights.square().sum() + spread.sum() + len(self.rows) * colour) / 2

    @property
    def white_residual(self) -> Tensor:
        return filtered(self._whitening, self.residual) / self.noise

    @property
    def _stiffness(self) -> Tensor:
        return self.amplitudes.square() * self._gain * self.factor.square().mean()

    def _solved(
        self,
        targets: Tensor,
        start: Tensor,
        offsets: Tensor | float,
        tolerance: float,
        steps: int = _MOST_STEPS,
        zeros: Tensor | float = 0.0,
        by_size: bool = False,
    ) -> tuple[Tensor, bool]:
        """Minimise ‖t − Bw‖² + ‖w − o‖² for each column of `targets`, by CGLS (Björck 1996, section 7.4).

        `start` holds the first weights, (k, *torus.shape), and `zeros` the precision with which each node is zero.
        The `tolerance` is on a step's change of the images or, `by_size`, of their norm. Also returns if it was met.
        """
        each = (-1, *(1,) * len(self.torus.shape))
        easing = 1 / (1 + self._stiffness + self.amplitudes.square() * (zeros * torch.ones_like(self.image)).mean())
        weights = start.clone()
        image = self.torus.to_image(self.amplitudes * weights)
        precisions = self.factor.square()
        pull = self._whitened(targets)
        if weights.any():
            pull = pull - precisions * filtered(self._weighting, self.system.forward(image))
        direction = torch.zeros_like(weights)
        size = targets.new_ones(())
        calm = 0
        for _ in range(steps):
            gradient = self.torus.to_waves(self.system.adjoint(pull) - zeros * image).mul_(self.amplitudes)
            gradient.add_(offsets).sub_(weights)
            eased = easing * gradient
            size, last = _dots(gradient, eased).clamp_min(1e-30), size
            direction = eased.addcmul_(direction, (size / last).view(each))
            change = self.torus.to_image(self.amplitudes * direction)
            field = self.system.forward(change)
            weighted = precisions * filtered(self._weighting, field)
            step = size / (
                (field * weighted).sum(0) + dot(change, zeros * change) + _dots(direction, direction)
            ).clamp_min(1e-30)
            weights.addcmul_(direction, step.view(each))
            pull.addcmul_(weighted, step, value=-1)
            before = image.norm()
            image.addcmul_(change, step)
            moved = (image.norm() - before).abs() if by_size else (step * change).norm()
            calm = calm + 1 if moved <= tolerance * image.norm() else 0
            if calm == 2:
                return weights, True
        return weights, False


def _dots(left: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.vecdot(left.flatten(1), right.flatten(1))
