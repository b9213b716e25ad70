"""The linear Gaussian model of an image, through products alone."""

import math
import warnings
from typing import Any

import torch
from linear_operator.utils import linear_cg
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ..scene.hypothesis import Hypothesis
from .prior import Prior
from .rows import Rows


class System:
    """y = Mβ + ε, in units where the weights β and the noise ε are both standard normal."""

    def __init__(self, rows: Rows, prior: Prior, hypothesis: Hypothesis) -> None:
        self.rows, self.prior, self.hypothesis = rows, prior, hypothesis
        gains, self.noise = hypothesis.sensor_gains(rows.sensors), hypothesis.sensor_noise(rows.sensors) / rows.scale
        self.travel = hypothesis.speed * (rows.times - hypothesis.delay)
        self.parts = [(operator, operator.table(self.travel), group) for operator, group in prior.traces]
        self.deviation = prior.variance.sqrt()[:, None]
        self.targets = (rows.values / self.noise[rows.sensor]).float()[:, None]
        self.factor = (gains / self.noise).float()[:, None]

    def forward(self, weights: Tensor, slope: bool = False) -> Tensor:
        """Mβ, or its derivative in the distance travelled, counted in blob widths."""
        heights = self.prior.field(weights) * self.deviation
        traces = [
            operator.forward(operator.table(self.travel, slope) if slope else table, heights[group])
            for operator, table, group in self.parts
        ]
        return self.rows.read(sum(traces[1:], traces[0]) * self.factor)

    def adjoint(self, values: Tensor) -> Tensor:
        traces = self.rows.spread(values) * self.factor
        heights = torch.cat([operator.adjoint(table, traces) for operator, table, _ in self.parts])
        return self.prior.field_adjoint(heights * self.deviation)

    def slope(self, mean: Tensor, in_delay: bool) -> Tensor:
        """The derivative of Mβ in the log of the speed, or in the delay counted in blob widths."""
        slope = self.forward(mean, slope=True)
        travel = (self.rows.time - self.hypothesis.delay) * (self.hypothesis.speed / self.prior.width)
        return -slope if in_delay else slope * travel.float()[:, None]

    def solve(self, values: Tensor, steps: int, guess: Tensor | None = None, tolerance: float = 1e-5) -> Tensor:
        """The weights' posterior mean for each column of `values`."""
        return self._cg(self.adjoint(values), steps, tolerance=tolerance, initial_guess=guess, max_tridiag_iter=0)

    def log_determinant(self, probes: Tensor, steps: int) -> float:
        """log det(I + MMᵀ), by Lanczos quadrature.

        The probes are in the space of the data, so that two models' estimates can share most of their error.
        """
        start = self.adjoint(probes)
        _, matrices = self._cg(start, steps, tolerance=0, n_tridiag=start.shape[1], max_tridiag_iter=steps)
        nodes, vectors = torch.linalg.eigh(matrices.double())
        excess = (nodes - 1).clamp_min(1e-9)
        quadrature = (vectors[:, 0].square() * excess.log1p() / excess).sum(-1)
        return float((quadrature * start.double().square().sum(0)).mean())

    def log_likelihood(self, mean: Tensor, log_determinant: float) -> float:
        """The log marginal likelihood of the scaled values."""
        misfit = float((self.targets - self.forward(mean)).double().square().sum() + mean.double().square().sum())
        constant = float(self.rows.counts.double() @ (2 * math.pi * self.noise.square()).log())
        return -(misfit + log_determinant + constant) / 2

    def _cg(self, right: Tensor, steps: int, **options: Any) -> Any:
        with warnings.catch_warnings():
            # Most solves stop early on purpose, and are continued after the next change of the prior.
            warnings.simplefilter("ignore", NumericalWarning)
            return linear_cg(
                lambda v: v + self.adjoint(self.forward(v)),
                right,
                max_iter=steps,
                eps=1e-20,
                stop_updating_after=1e-7,
                **options,
            )
