"""Absorption that grows as a power of the frequency, with the dispersion that causality gives it (Szabo 1995)."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._checks import as_float_tensor

_NEAR_ONE = 1.25
_NEPERS = math.log(10) / 20  # in a decibel


@dataclass(frozen=True)
class Absorption:
    """A wave of wavenumber k falls by exp(−`rate` × k^`power`) over each unit of length.

    Attributes:
        reference: The wavenumber that travels at the stated speed.
    """

    rate: float
    power: float
    reference: float

    @classmethod
    def of(cls, absorption: tuple[float, float], speed: float, reference: float) -> "Absorption":
        """The stated speed is that at zero frequency, as in k-Wave. Near a power of one that limit runs away."""
        coefficient, power = absorption
        reference = reference if power < _NEAR_ONE else 1e-30 * reference
        return cls(_NEPERS * coefficient * (speed / (2 * math.pi)) ** power, power, reference)

    def smear(self, distance: float) -> float:
        """The length over which a pulse has spread after this distance."""
        return (self.rate * max(distance, 0)) ** (1 / self.power)

    def transfer(self, wavenumbers: Tensor, distances: Tensor) -> Tensor:
        """The factor on the part exp(ikr) of an outgoing pulse."""
        loss = self.rate * wavenumbers**self.power
        logs = (wavenumbers.clamp_min(1e-300) / self.reference).log()
        if self.power == 1:
            lag = -2 / math.pi * logs
        else:
            lag = math.tan(math.pi * self.power / 2) * -torch.expm1((1 - self.power) * logs).clamp_max(1e30)
        return torch.polar(torch.exp(-loss * distances), loss * lag * distances)


def as_absorption(absorption: Any) -> tuple[float, float] | None:
    """The argument of `fit`, checked."""
    if absorption is None:
        return None
    values = as_float_tensor(absorption, "absorption").reshape(-1).tolist()
    if len(values) != 2 or not 0 <= values[0] < math.inf or not 0.5 <= values[1] <= 2:
        raise ValueError(
            f"absorption must be (coefficient, power), with a coefficient from 0 on and a power from 0.5 to 2; "
            f"got {absorption!r}"
        )
    return (values[0], values[1]) if values[0] else None
