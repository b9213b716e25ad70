"""The map from the heights of many blobs to sensor traces, without its matrix.

A trace depends on a blob only through their distance. So a product sorts the blobs into distance bins for
each sensor, at O(sensors × blobs), and multiplies by one table of times × bins that all sensors share. The
sensors' impulse response and the number of dimensions change only that table.
"""

import math
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from ..chunking import chunk_rows, slices
from ..lazy.sparse import Gather
from .basis import REACH, blob_wave

BINS_PER_WIDTH = 8
BYTES_PER_PAIR = 32
MOST_PAIRS = 2**30 - 2**26  # of a sensor and a blob, for indices of 32 bits
_BLOCK_TIMES = 32
_MANY_COLUMNS = 16  # from which a product for each sensor is quicker than transposing them all
_SMEARS = 12  # over which the tail of an absorbed pulse is kept
_PULSE_STEPS = 128  # in a width, at which the pulse is tabulated

Table = list[tuple[slice, slice, Tensor]]
"""A banded matrix of times × bins, as dense blocks with their rows and columns."""


class Loss(Protocol):
    """An absorbing medium."""

    def smear(self, distance: float) -> float: ...

    def transfer(self, wavenumbers: Tensor, distances: Tensor) -> Tensor: ...


class BlobTraces:
    """Blobs of one width, seen by fixed sensors. Products are float32, and accurate to about 0.2%.

    Args:
        centers: The blobs' centres, (m, 3).
        width: Their standard deviation.
        sensors: The sensors' positions, (q, 3); or points on their faces, (q, p, 3).
        dimensions: 3, or 2 if all points lie in one plane, in which the waves spread.
        weights: Each of those points' share in its sensor's trace, (p,).
    """

    def __init__(
        self, centers: Tensor, width: float, sensors: Tensor, dimensions: int = 3, weights: Tensor | None = None
    ) -> None:
        self.width = width
        self.sensors = len(sensors)
        self.dimensions = dimensions
        middle = centers.mean(0)
        count = len(centers)
        weights = centers.new_ones(1) if weights is None else weights
        entries = 2 * len(weights)  # for each pair of a sensor and a blob
        sensors = sensors.reshape(-1, 3)
        centers, sensors = ((points - middle) * (BINS_PER_WIDTH / width) for points in (centers, sensors))
        low, high = centers.aminmax(dim=0)
        self.first = max(0, int((sensors - sensors.clamp(low, high)).norm(dim=1).min()) - 1)
        self.bins = int(torch.maximum(sensors - low, high - sensors).norm(dim=1).max()) + 3 - self.first

        # Both directions are stored as gathers, which need no atomic additions.
        cells = centers.new_empty(count, self.sensors, entries, dtype=torch.int32)
        shares = torch.empty_like(cells, dtype=torch.float32)
        blobs = cells.new_empty(self.sensors, entries * count)
        blob_shares = torch.empty_like(blobs, dtype=torch.float32)
        sizes = cells.new_zeros(self.sensors, self.bins)
        for group in slices(self.sensors, chunk_rows(entries * count, centers.device)):
            place = torch.cdist(sensors.view(self.sensors, -1, 3)[group].flatten(0, 1), centers) - self.first
            place = place.view(-1, len(weights), count).mT
            below = place.int()
            fraction = (place - below).float()
            bins = torch.cat([below, below + 1], -1)
            parts = torch.cat([1 - fraction, fraction], -1) * weights.float().repeat(2)
            numbers = torch.arange(group.start, group.stop, dtype=torch.int32, device=centers.device)[:, None, None]
            cells[:, group] = (bins + numbers * self.bins).transpose(0, 1)
            shares[:, group] = parts.transpose(0, 1)
            own = (bins + (numbers - group.start) * self.bins).reshape(-1)
            order = own.argsort(stable=True)  # flat integers get a radix sort
            blobs[group] = (order.int() % (entries * count) // entries).view(-1, entries * count)
            blob_shares[group] = parts.reshape(-1)[order].view(-1, entries * count)
            sizes[group] = own.bincount(minlength=len(numbers) * self.bins).view(-1, self.bins)
        self._binning = Gather.of_sizes(blobs, blob_shares, sizes.view(-1), count)
        self._reading = Gather.of_sizes(cells, shares, cells.new_full((count,), entries * self.sensors), sizes.numel())

    def table(
        self,
        travel: Tensor,
        kind: str = "position",
        response: tuple[Tensor, Tensor] | None = None,
        blur: float = 0.0,
        loss: Loss | None = None,
    ) -> Table:
        """One blob's wave, which is zero before the start.

        Args:
            travel: ct at each time, ascending.
            kind: "position", or "velocity", whose heights are then in units of the speed over the width.
            response: The sensors' lags, as distances travelled, and their taps.
            blur: The standard deviation of a Gaussian that also smooths the traces, as a distance.
            loss: What the medium does to a pulse on its way.
        """
        # Smoothing a wave in time is the same as smoothing its source in space.
        width = math.hypot(self.width, blur)
        lags, taps = response or (travel.new_zeros(1), travel.new_ones(1))
        scale = (self.width / width) ** (self.dimensions - (kind == "velocity"))
        pulse = _Pulse(kind, lags / width, taps * scale)
        step = self.width / width / BINS_PER_WIDTH
        # A wave in a plane is made of the spherical ones that have already passed.
        most = self.bins if self.dimensions == 3 else math.inf
        blocks = []
        for times in slices(len(travel), _BLOCK_TIMES):
            tau = travel[times, None] / width
            edges = float(tau[0]) + pulse.start, float(tau[-1]) + pulse.stop
            reach = 0 if loss is None else min(_SMEARS * loss.smear(float(tau[-1]) * width) / width, self.bins * step)
            edges = edges[0] - reach, edges[1] + reach / 4
            low, high = (int(min(max(round(edge / step) - self.first, 0), most)) for edge in edges)
            # The filter needs the whole pulse, even where no blob lies.
            spare = 0 if loss is None else math.ceil((reach + 2 * REACH) / step)
            bins = torch.arange(
                self.first + low - 2 - spare, self.first + high + 2 + spare, dtype=tau.dtype, device=tau.device
            )
            block = pulse(bins.abs() * step, tau)
            if loss is not None:
                block = _filtered(block, loss, width * step, width * tau.clamp_min(0))[:, spare:-spare]
            block = _sharpened(block)
            if self.dimensions == 3:
                block = block[:, 1:-1]
            else:  # interpolated twice
                block = _sharpened(block).float() @ self._line_integrals(high)[low:high, :high] * step
                low = 0
                high = min(high, self.bins)
            # Denormal numbers would slow every product.
            blocks.append((times, slice(low, high), torch.where(block.abs() > 1e-12, block, 0).float()))
        return blocks

    def forward(self, table: Table, heights: Tensor) -> Tensor:
        """The traces (times, q, k) of k sets of heights (m, k)."""
        by_bin = self._binning(heights).view(self.sensors, self.bins, -1)
        if heights.shape[1] >= _MANY_COLUMNS:
            return torch.cat([(block @ by_bin[:, bins]).transpose(0, 1) for _, bins, block in table])
        by_bin = by_bin.transpose(0, 1).flatten(1)
        return torch.cat([block @ by_bin[bins] for _, bins, block in table]).unflatten(1, (self.sensors, -1))

    def adjoint(self, table: Table, traces: Tensor) -> Tensor:
        """The transpose of `forward`."""
        if traces.shape[2] >= _MANY_COLUMNS:
            by_sensor = traces.new_zeros(self.sensors, self.bins, traces.shape[2])
            for times, bins, block in table:
                by_sensor[:, bins] += block.T @ traces[times].transpose(0, 1)
            return self._reading(by_sensor.flatten(0, 1))
        by_bin = traces.new_zeros(self.bins, traces[0].numel())
        for times, bins, block in table:
            by_bin[bins].addmm_(block.T, traces[times].flatten(1))
        return self._reading(by_bin.view(self.bins, self.sensors, -1).transpose(0, 1).flatten(0, 1))

    def _line_integrals(self, count: int) -> Tensor:
        """The weights, (`count` or more, bins), that integrate a radial function along z, over √2π.

        The function is linear between bins, and each weight is a second difference of ∬ ρ / √(ρ² - r²).
        """
        if len(self._integrals) < count:
            device = self._integrals.device
            start = self.first + len(self._integrals)
            r = torch.arange(self.first, self.first + self.bins, dtype=torch.float64, device=device).clamp_min(1e-9)
            rho = torch.arange(start - 1, self.first + count + 1, dtype=r.dtype, device=device)[:, None].maximum(r)
            z = ((rho - r) * (rho + r)).sqrt()
            twice = rho * z - r.square() * ((rho + z) / r).log()
            self._integrals = torch.cat([self._integrals, twice.diff(n=2, dim=0).float() / math.sqrt(2 * math.pi)])
        return self._integrals

    @cached_property
    def _integrals(self) -> Tensor:
        return self._reading.weights.new_zeros(0, self.bins)


def _filtered(pulses: Tensor, loss: Loss, step: float, distances: Tensor) -> Tensor:
    """Each row, a pulse against the distance, as it is after its way through the medium."""
    size = 2 * pulses.shape[1]
    wavenumbers = 2 * math.pi * torch.fft.rfftfreq(size, step, dtype=pulses.dtype, device=pulses.device)
    return torch.fft.irfft(torch.fft.rfft(pulses, size) * loss.transfer(wavenumbers, distances), size)[:, : size // 2]


def _sharpened(values: Tensor) -> Tensor:
    """Linear interpolation blurs by a known amount, which a second difference takes back."""
    return values[:, 1:-1] - values.diff(n=2) / 12


class _Pulse:
    """A unit blob's spherical wave as the sensors record it. Away from the blob, that is f(r - τ) / r."""

    def __init__(self, kind: str, lags: Tensor, taps: Tensor) -> None:
        self.order = int(kind == "position")
        self.lags = lags
        self.taps = taps
        self.start = -float(lags.max()) - REACH
        self.stop = REACH - float(lags.min())
        count = math.ceil((self.stop - self.start) * _PULSE_STEPS) + 1
        grid = self.start + torch.arange(count, dtype=lags.dtype, device=lags.device) / _PULSE_STEPS
        parts = []
        for rows in slices(count, chunk_rows(len(lags), lags.device)):
            s = grid[rows, None] + lags
            parts.append((s**self.order * torch.exp(s.square().clamp_max(200) / -2)) @ taps / 2)
        self.values = torch.cat(parts)

    def __call__(self, r: Tensor, tau: Tensor) -> Tensor:
        """(times, distances), for distances (b,) and travels (times, 1)."""
        place = ((r - tau - self.start) * _PULSE_STEPS).clamp(0, len(self.values) - 1.001)
        below = place.long()
        wave = torch.lerp(self.values[below], self.values[below + 1], place - below) / r.clamp_min(1)
        if len(near := (r < REACH).nonzero()[:, 0]):
            since = (tau - self.lags)[:, None]
            wave[:, near] = (blob_wave(r[near, None], since, self.order) * (since > -1e-6)) @ self.taps
        return wave
