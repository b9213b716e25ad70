"""Rows laid out as a sensors × times table, for the parts of the search that work on whole traces."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from ..data.sensor_data import SensorData
from .recording import SHORTEST_TRACE

_LONGEST = 2**16
_GROUPS = 64


@dataclass(frozen=True)
class TraceGrid:
    """A common time grid for canonically ordered rows.

    Attributes:
        positions: Where each trace is, (q, 3).
        trace: Each row's trace.
        places: Each row's time, in steps from `start`.
        share: Each row's weight in its trace.
    """

    positions: Tensor
    trace: Tensor
    places: Tensor
    share: Tensor
    start: float
    step: float
    size: int

    @classmethod
    def of(cls, data: SensorData) -> "TraceGrid":
        times = data.inputs[:, 3]
        start, span = float(times.min()), float(times.max() - times.min())
        if len(data) >= SHORTEST_TRACE * len(data.positions):
            positions, trace, share = data.positions, data.sensor_index, torch.ones_like(times)
            gaps = times.diff()[trace.diff() == 0]
            steps = round(span / float(gaps[gaps > 0].median())) if (gaps > 0).any() else 1
        else:  # scattered rows: those near one another stand in for a sensor
            positions = data.positions[:: max(1, len(data.positions) // min(_GROUPS, 1 + len(data) // 40))]
            distance, trace = torch.cdist(data.inputs[:, :3], positions).min(dim=1)
            share = torch.exp(-(distance / distance.median().clamp_min(1e-300)).square() / 2)
            steps = min(len(data) // len(positions), 128)
        steps = min(max(steps, 1), _LONGEST)
        return cls(positions, trace, (times - start) * (steps / span), share, start, span / steps, steps + 1)

    def table(self, values: Tensor) -> Tensor:
        """The values spread onto the grid, (q, size), and zero in gaps."""
        cell = self.places.floor().clamp(0, self.size - 2)
        fraction, index = self.places - cell, cell.long() + self.size * self.trace
        table = values.new_zeros(len(self.positions) * self.size)
        table.index_add_(0, index, values * self.share * (1 - fraction))
        return table.index_add_(0, index + 1, values * self.share * fraction).view(-1, self.size)

    def shortest_period(self, values: Tensor, share: float = 0.99) -> float:
        """The period, in steps, above which `share` of the power that stands out from the noise lies."""
        power = torch.fft.rfft(unit_rows(self.table(values))).abs().square().mean(0)[1:]
        floor = power[len(power) // 2 :].median()
        excess = (power - floor) * (power > floor * (1 + 5 / math.sqrt(len(self.positions))))
        if not excess.any():
            return 2.0
        return self.size / (1 + int((excess.cumsum(0) < share * excess.sum()).sum()))


def unit_rows(table: Tensor) -> Tensor:
    return table / table.norm(dim=1, keepdim=True).clamp_min(1e-300)


def smoothed(table: Tensor, width: float) -> Tensor:
    """Each row under a Gaussian window whose standard deviation is `width` steps."""
    size = table.shape[-1] + math.ceil(4 * width)
    frequency = torch.fft.rfftfreq(size, dtype=table.dtype, device=table.device)
    response = torch.exp(-2 * (math.pi * width * frequency).square())
    return torch.fft.irfft(torch.fft.rfft(table, size) * response, size)[..., : table.shape[-1]]


def strongest_peaks(table: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The heights and places of each row's `count` highest local maxima. Missing ones have height zero."""
    padded = functional.pad(table, (1, 1))
    is_peak = (table >= padded[..., :-2]) & (table > padded[..., 2:])
    heights, places = (table.clamp_min(0) * is_peak).topk(min(count, table.shape[-1]))
    return heights, places.to(table.dtype)


def canonical_order(inputs: Tensor) -> Tensor:
    """The order that sorts rows by x, y, z and then t, so that a fit cannot depend on the order given."""
    order = torch.arange(len(inputs), device=inputs.device)
    for column in reversed(range(inputs.shape[1])):
        order = order[inputs[order, column].argsort(stable=True)]
    return order


def spread_out(positions: Tensor, count: int) -> Tensor:
    """The indices of `count` positions, each as far as can be from those before it."""
    # The slope breaks the ties of a regular array in the same way whatever the units and rounding.
    slope = 1 + 1e-4 * torch.linspace(0, 1, len(positions), dtype=positions.dtype, device=positions.device)
    distance = (positions - positions.mean(0)).norm(dim=1)
    chosen = []
    for step in range(min(count, len(positions))):
        chosen.append((distance * slope).argmax())
        new = (positions - positions[chosen[-1]]).norm(dim=1)
        distance = torch.minimum(distance, new) if step else new
    return torch.stack(chosen)
