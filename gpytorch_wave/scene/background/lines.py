"""Offsets and hum: for each sensor, a constant and sinusoids with Gaussian coefficients."""

import math
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ...data.sensor_data import SensorData
from ...kernels import HumKernel
from ...kernels.base import WaveSum
from ...operators.bases.sensors import line_basis
from ..sources.component import scaled
from ..traces import BLOCK, Traces, smoothed

PER_TIME = "cycles for each unit of time"
"""How a note gives a frequency. A result puts the unit in its place, if the file had one."""


@dataclass(frozen=True)
class Lines:
    """For each sensor, an offset and sinusoids. The sensors share the frequencies.

    Attributes:
        frequencies: In cycles for each unit of time, (L,).
        coefficients: Of one, each cosine and each sine, (q, 1 + 2L).
        origin: The time from which phases count.
    """

    frequencies: Tensor
    coefficients: Tensor
    origin: float

    @classmethod
    def fit(cls, times: Tensor, values: Tensor, weights: Tensor, frequencies: Tensor) -> "Lines":
        """Weighted least squares on a table (q, N). `times` is (N,), or (q, N) too."""
        origin = float(times.min() + times.max()) / 2
        basis = line_basis(times - origin, frequencies)
        return cls(frequencies, regress(basis, values[..., None], weights)[..., 0], origin)

    @property
    def amplitudes(self) -> Tensor:
        """The complex amplitude of each line at each sensor, (q, L)."""
        cosines, sines = self.coefficients[:, 1:].tensor_split(2, dim=1)
        return torch.complex(cosines, -sines)

    @property
    def variances(self) -> Tensor:
        """The prior variance of each of a sensor's coefficients, (1 + 2L,): their mean square over the sensors.

        A `HumKernel` gives each of its lines an offset of the same size, so the offsets have at least their sum.
        """
        squares = self.coefficients.square().mean(0) + 1e-300
        hum = squares[1:].view(2, -1).mean(0)
        return torch.cat([squares[:1].maximum(hum.sum()), hum, hum])

    def kernel(self, positions: Tensor) -> Kernel:
        """The same prior from the public kernels, for sensors at `positions` (q, 3)."""
        offsets, hum, _ = self.variances.tensor_split([1, 1 + len(self.frequencies)])
        terms = []
        for frequency, variance in zip(self.frequencies, hum, strict=True):
            line = HumKernel(positions, frequency).double()
            line.frequencies = frequency  # again, since it was made in the default dtype
            terms.append(scaled(line, variance))
        if (rest := offsets[0] - hum.sum()) > 0:
            terms.append(scaled(HumKernel(positions).double(), rest))
        return WaveSum(*terms)

    def table(self, times: Tensor) -> Tensor:
        return (line_basis(times - self.origin, self.frequencies) @ self.coefficients[..., None])[..., 0]

    def at(self, times: Tensor, sensors: Tensor) -> Tensor:
        return (line_basis(times - self.origin, self.frequencies) * self.coefficients[sensors]).sum(-1)

    def at_rows(self, data: SensorData) -> Tensor:
        return self.at(data.inputs[:, 3], data.sensor_index)

    def to(self, device: torch.device) -> "Lines":
        return Lines(self.frequencies.to(device), self.coefficients.to(device), self.origin)

    def select(self, is_kept: Tensor) -> "Lines":
        columns = torch.cat([is_kept.new_ones(1), is_kept, is_kept])
        return Lines(self.frequencies[is_kept], self.coefficients[:, columns], self.origin)

    def log_occam(self, noise: Tensor, samples: int) -> float:
        """The log Occam factor of the coefficients, for traces of this many samples and this `noise` (q,).

        Over several periods the lines are orthogonal, and a sinusoid has half the energy of a constant.
        """
        energies = torch.full_like(self.variances, samples / 2)
        energies[0] = samples
        widths = (self.variances * energies / noise[:, None].square().clamp_min(1e-300)).log1p()
        return -float((self.coefficients.square() / self.variances + widths).sum()) / 2

    def describe(self) -> str:
        listed = ", ".join(f"{value:.4g}" for value in self.frequencies.sort().values.tolist())
        hum = f", and hum at {listed} {PER_TIME}" if listed else ""
        return f"The background holds an offset for each sensor{hum}."


def without_lines(traces: Traces, frequencies: Tensor, is_impulsive: bool = False) -> Tensor:
    """The values less offsets and these lines. Each block has its own, since the mains drift."""
    times = traces.times
    blocks = math.ceil(traces.values.shape[1] / BLOCK)
    result = torch.empty_like(traces.values, dtype=torch.float64 if blocks < 8 else torch.float32)
    for own, values, out in zip(*(one.tensor_split(blocks, -1) for one in (times, traces.values, result)), strict=True):
        values = values.double()
        present = torch.ones_like(values)
        left = values - Lines.fit(own, values, present, frequencies).table(own)
        for _ in range(2 * is_impulsive):
            left = values - Lines.fit(own, values, quiet_weights(left, present), frequencies).table(own)
        out.copy_(left)
    return result


def regress(basis: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    """Weighted least squares for each sensor: `basis` (..., N, m), `targets` (q, N, k), `weights` (q, N)."""
    weighted = (basis * weights[..., None]).mT
    normal = weighted @ basis
    ridge = 1e-9 * normal[:, :1, :1] + 1e-300
    return torch.linalg.solve(normal + ridge * torch.eye(len(normal[0]), device=normal.device), weighted @ targets)


def quiet_weights(residual: Tensor, present: Tensor) -> Tensor:
    """Each sample's precision: that of its trace's typical stretch, or less where it is louder."""
    width = max(residual.shape[1] / 60, 4.0)
    power = smoothed(residual.square() * present, width) / smoothed(present, width).clamp_min(1e-9)
    typical = power.masked_fill(present == 0, torch.nan).nanmedian(1, keepdim=True).values
    return present / power.maximum(typical).clamp_min(1e-12 * float(power.max()) + 1e-300)
