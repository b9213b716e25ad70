"""Rows laid out as a sensors × times table, for the parts of the search that work on whole traces."""

import math
from dataclasses import dataclass

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn import functional

from ..data.sensor_data import Grid, SensorData
from ..operators.chunking import slices

SHORTEST_TRACE = 8
"""With fewer samples a position, on average, rows count as scattered points and not as traces."""
_LONGEST = 2**16
_GROUPS = 64
_FADE = 32  # samples
_FINER = 8  # times, so that linear interpolation errs by 2% at most
DYNAMIC_RANGE = 1e-6
"""Of the loudest band's power. What lies below that may be leakage, or the stop band of a filter."""
BLOCK = 2**15
"""The number of samples over which a background counts as steady."""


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
        start = float(times.min())
        span = float(times.max() - times.min())
        if len(data) >= SHORTEST_TRACE * len(data.positions):
            positions = data.positions
            trace = data.sensor_index
            share = torch.ones_like(times)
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
        fraction = self.places - cell
        index = cell.long() + self.size * self.trace
        table = values.new_zeros(len(self.positions) * self.size)
        table.index_add_(0, index, values * self.share * (1 - fraction))
        return table.index_add_(0, index + 1, values * self.share * fraction).view(-1, self.size)

    def rows(self, table: Tensor) -> Tensor:
        """The entry of a table (q, size) that is nearest to each row."""
        return table[self.trace, self.places.round().long()]

    def shortest_period(self, values: Tensor, share: float = 0.99) -> float:
        """The period, in steps, above which `share` of the power that stands out from the noise lies."""
        return shortest_periods(self.table(values), share)[0]


@dataclass(frozen=True)
class Traces:
    """Rows that share one even time grid, as a table (q, N).

    Attributes:
        gaps: How many samples were missing. They hold the mean of the nearest ones on both sides.
    """

    positions: Tensor
    values: Tensor
    start: float
    step: float
    gaps: int = 0

    @classmethod
    def of(cls, data: SensorData) -> "Traces | None":
        """None if the rows are not like that. Rows that are a table already are not copied."""
        if data.grid is not None and (whole := cls._of_grid(data.grid)) is not None:
            return whole
        count = len(data.positions)
        times = data.inputs[:, 3]
        start, end = (float(one) for one in times.aminmax())
        own = times[:_LONGEST][data.sensor_index[:_LONGEST] == 0].double().sort().values.diff()
        if not (own > 0).any():
            return None
        typical = own[own > 0].median()
        length = 1 + round((end - start) / float(own[(own - typical).abs() < typical / 2].mean()))
        step = (end - start) / (length - 1)
        if not 0.9 * count * length <= len(data) <= count * length:
            return None
        slack = _slack(times, start, end) / step + 0.02

        def cells(rows: slice) -> Tensor | None:
            places = (times[rows].double() - start) / step
            is_on_grid = (places - places.round()).abs().max() < slack
            return places.round().long() + length * data.sensor_index[rows] if is_on_grid else None

        is_table = len(data) == count * length
        for rows in slices(len(data), 2**20):
            if (found := cells(rows)) is None:
                return None
            is_table = is_table and int(found[0]) == rows.start and bool((found.diff() == 1).all())
        if is_table:
            return cls(data.positions.double(), data.values.reshape(count, length), start, step)
        index = torch.cat([cells(rows) for rows in slices(len(data), 2**20)])  # type: ignore[misc]
        present = torch.zeros(count * length, dtype=torch.bool, device=index.device).index_fill_(0, index, True)
        if present.sum() < len(data):  # some samples are there twice
            return None
        values = data.values.new_zeros(count * length).index_copy_(0, index, data.values).view(count, length)
        present = present.view_as(values)
        filled = (_held(values, present) + _held(values.flip(1), present.flip(1)).flip(1)) / 2
        return cls(data.positions.double(), filled, start, step, count * length - len(data))

    @classmethod
    def _of_grid(cls, grid: Grid) -> "Traces | None":
        start = float(grid.times[0])
        end = float(grid.times[-1])
        if end <= start:
            return None
        whole = cls(grid.positions.double(), grid.traces, start, (end - start) / (len(grid.times) - 1))
        is_even = (grid.times - whole.times).abs().max() < _slack(grid.times, start, end) + 0.02 * whole.step
        return whole if is_even else None

    @property
    def times(self) -> Tensor:
        steps = torch.arange(self.values.shape[1], dtype=torch.float64, device=self.values.device)
        return self.start + self.step * steps

    @property
    def corners(self) -> tuple[Tensor, Tensor]:
        """The least and the most of x, y, z and t."""
        low, high = self.positions.aminmax(dim=0)
        end = self.start + self.step * (self.values.shape[1] - 1)
        return functional.pad(low, (0, 1), value=self.start), functional.pad(high, (0, 1), value=end)

    def span(self, first: int, count: int) -> "Traces":
        return Traces(
            self.positions, self.values[:, first : first + count].double(), self.start + first * self.step, self.step
        )

    def head(self) -> "Traces":
        return self.span(0, BLOCK)

    def averaged(self, width: int) -> "Traces":
        if width < 2:
            return self
        values = functional.avg_pool1d(self.values[None], width)[0]
        return Traces(self.positions, values, self.start + self.step * (width - 1) / 2, self.step * width)

    def rows(self, table: Tensor, data: SensorData) -> Tensor:
        """The entry of a table (q, N) at each of the rows that these traces came from."""
        return table[data.sensor_index, ((data.inputs[:, 3].double() - self.start) / self.step).round().long()].double()

    def notes(self) -> list[str]:
        return [f"{self.gaps} missing sample(s) were filled in from their neighbours."] if self.gaps else []


def _slack(times: Tensor, start: float, end: float) -> float:
    """How far rounding can move a time label."""
    return 2 * torch.finfo(times.dtype).eps * max(abs(start), abs(end))


def _held(values: Tensor, present: Tensor) -> Tensor:
    """With each gap filled by the value before it; at the start, by the first one."""
    places = torch.arange(values.shape[1], device=values.device).where(present, present.int().argmax(1, keepdim=True))
    return values.gather(1, places.cummax(1).values)


def shortest_periods(table: Tensor, *shares: float) -> list[float]:
    """The periods, in steps, above which these shares of the power that stands out from the noise lie."""
    parts = table.split(max(1, 2**21 // table.shape[1]))
    power = sum(torch.fft.rfft(unit_rows(part.double())).abs().square().sum(0) for part in parts)[1:]
    floor = power[len(power) // 2 :].median()
    excess = ((power - floor) * (power > floor * (1 + 5 / math.sqrt(len(table))))).cumsum(0)
    return [table.shape[1] / (1 + int((excess < share * excess[-1]).sum())) if excess[-1] else 2.0 for share in shares]


def sensor_peaks(data: SensorData, values: Tensor) -> Tensor:
    """The largest size of `values` (n,) among each sensor's rows."""
    return values.new_zeros(len(data.positions)).scatter_reduce(0, data.sensor_index, values.abs(), "amax")


def powers(traces: Tensor) -> Tensor:
    """Each trace's mean square. A trace at a time, so that a long recording is not copied."""
    return torch.stack([trace.double().square().mean() for trace in traces])


def unit_rows(table: Tensor) -> Tensor:
    return table / table.norm(dim=1, keepdim=True).clamp_min(1e-300)


def smoothed(table: Tensor, width: float) -> Tensor:
    """Each row under a Gaussian window whose standard deviation is `width` steps."""
    size = next_fast_len(table.shape[-1] + math.ceil(4 * width), real=True)
    frequency = torch.fft.rfftfreq(size, dtype=table.dtype, device=table.device)
    response = torch.exp(-2 * (math.pi * width * frequency).square())
    return torch.fft.irfft(torch.fft.rfft(table, size) * response, size)[..., : table.shape[-1]]


def delayed(table: Tensor, lags: Tensor) -> Tensor:
    """Each row of a table (q, N) later by its lag, in samples. It is continued past its ends without a step."""
    size = next_fast_len(2 * table.shape[1], real=True)
    mirrored = torch.cat([table, table.flip(1), table[:, :1].expand(-1, size - 2 * table.shape[1])], dim=1)
    phases = -2 * math.pi * lags[:, None] * torch.fft.rfftfreq(size, dtype=table.dtype, device=table.device)
    turned = torch.fft.rfft(mirrored) * torch.complex(phases.cos(), phases.sin())
    return torch.fft.irfft(turned, size)[:, : table.shape[1]]


def faded(table: Tensor) -> Tensor:
    """Each row of (q, N) faded in and out. A cut through a loud sound would be a click at all sensors at once."""
    steps = torch.arange(table.shape[1], device=table.device)
    return table * torch.sin((steps.minimum(steps.flip(0)) / _FADE).clamp_max(1) * (math.pi / 2)).square().to(table)


def oversampled(table: Tensor) -> Tensor:
    """The rows of (q, N) with samples in between, for `interpolated`."""
    size = next_fast_len(table.shape[1] + _FADE, real=True)
    return _FINER * torch.fft.irfft(torch.fft.rfft(table, size), _FINER * size)[:, : _FINER * table.shape[1]]


def interpolated(fine: Tensor, places: Tensor) -> Tensor:
    """The `oversampled` rows at places (q, p), in the original samples. Beyond their ends they are zero."""
    padded = functional.pad(fine, (1, 2))
    places = (_FINER * places + 1).clamp(0, fine.shape[1] + 1)
    cells = places.long()
    return torch.lerp(padded.gather(1, cells), padded.gather(1, cells + 1), (places - cells).to(fine))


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
