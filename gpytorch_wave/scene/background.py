"""What sensors record without a source: offsets, hum, and noise with a colour."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from .traces import BLOCK, TraceGrid, Traces, smoothed

_MOST_LINES = 8
_MOST_LAGS = 12
_PROMINENCE = 12.0  # how far a line's power must exceed that of the frequencies around it
_MAINS = (50.0, 60.0)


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
        return cls(frequencies, _regress(basis, values[..., None], weights)[..., 0], origin)

    @property
    def amplitudes(self) -> Tensor:
        """The complex amplitude of each line at each sensor, (q, L)."""
        cosines, sines = self.coefficients[:, 1:].tensor_split(2, dim=1)
        return torch.complex(cosines, -sines)

    def table(self, times: Tensor) -> Tensor:
        return (line_basis(times - self.origin, self.frequencies) @ self.coefficients[..., None])[..., 0]

    def at(self, times: Tensor, sensors: Tensor) -> Tensor:
        return (line_basis(times - self.origin, self.frequencies) * self.coefficients[sensors]).sum(-1)

    def to(self, device: torch.device) -> "Lines":
        return Lines(self.frequencies.to(device), self.coefficients.to(device), self.origin)

    def select(self, is_kept: Tensor) -> "Lines":
        columns = torch.cat([is_kept.new_ones(1), is_kept, is_kept])
        return Lines(self.frequencies[is_kept], self.coefficients[:, columns], self.origin)

    def is_mains(self) -> Tensor:
        """Which lines are harmonics of 50 or 60 Hz, in a family that starts at one of the first three."""
        found = torch.zeros_like(self.frequencies, dtype=torch.bool)
        for mains in _MAINS:
            orders = self.frequencies / mains
            fits = ((orders - orders.round()).abs() < 0.015 * orders.sqrt()) & (orders > 0.5)
            found |= fits & (fits & (orders < 3.5)).any()
        return found

    def describe(self) -> str:
        listed = ", ".join(f"{value:.4g}" for value in self.frequencies.sort().values.tolist())
        hum = f", and hum at {listed} cycles for each unit of time" if listed else ""
        return f"The background holds an offset for each sensor{hum}."


def find_lines(times: Tensor, values: Tensor, present: Tensor | None = None) -> Lines | None:
    """The offsets and lines that stand out in a table (q, N) of nearly even samples; None if none do.

    Each sample counts by the quiet around it, so a pulse does not pass for a background.
    """
    present = torch.ones_like(values) if present is None else present
    step, count = float(times.diff(dim=-1).abs().median()), float(present.sum())
    price = len(values) * math.log(count)  # twice the BIC of a parameter for each sensor
    lines = Lines.fit(times, values, present, values.new_zeros(0))
    for _ in range(2):
        weights = _quiet(values - lines.table(times), present)
        lines = Lines.fit(times, values, weights, lines.frequencies)
    while len(lines.frequencies) < _MOST_LINES and values.shape[1] >= 32 * (1 + len(lines.frequencies)):
        residual = values - lines.table(times)
        weights = _quiet(residual, present)
        power = _periodogram(residual, weights)
        peak = 2 + int(power[2:-2].argmax())
        if power[peak] < 2 * price:
            break
        added = torch.cat([lines.frequencies, values.new_tensor([peak / (2 * (len(power) - 1) * step)])])
        trial = _tuned(times, values, weights, added)
        weights = _quiet(values - trial.table(times), present)
        trial = _tuned(times, values, weights, trial.frequencies)
        # Coloured noise has peaks too, but among others of their kind.
        around = _periodogram(values - trial.table(times), weights)[max(peak - 48, 0) : peak + 48].quantile(0.7)
        gain = (weights * (residual.square() - (values - trial.table(times)).square())).sum()
        cycles = trial.frequencies * (step * values.shape[1])
        is_apart = cycles.min() > 0.4 and torch.pdist(cycles[:, None]).gt(0.5).all()
        if not (gain > _PROMINENCE * around and gain > 2 * price and is_apart):
            break
        lines = trial
    weights = _quiet(values - lines.table(times), present)
    gain = weights.sum(1) @ lines.coefficients[:, 0].square()
    return lines if len(lines.frequencies) or gain > 2 * price + 10 else None


def lines_in_rows(grid: TraceGrid, values: Tensor, most: int = BLOCK) -> Lines | None:
    """`find_lines` for rows on any time grids, averaged down to `most` samples a trace."""
    width = math.ceil(grid.size / most)
    sums, counts = (functional.avg_pool1d(grid.table(one)[None], width)[0] for one in (values, torch.ones_like(values)))
    steps = torch.arange(sums.shape[1], dtype=sums.dtype, device=sums.device) * width + (width - 1) / 2
    if sums.shape[1] < 16:
        return None
    return find_lines(grid.start + grid.step * steps, sums / counts.clamp_min(1e-9), (counts > 0.3).to(sums))


def first_lines(traces: Traces) -> Lines:
    """The lines at the start of the traces. If none stand out, the offsets are zero too."""
    head = traces.head()
    return find_lines(head.times, head.values) or Lines(head.values.new_zeros(0), 0 * head.values[:, :1], 0.0)


def without_lines(traces: Traces, frequencies: Tensor, is_impulsive: bool = False) -> Tensor:
    """The values less offsets and these lines. Each block has its own, since the mains drift."""
    times, blocks = traces.times, math.ceil(traces.values.shape[1] / BLOCK)
    result = torch.empty_like(traces.values, dtype=torch.float64 if blocks < 8 else torch.float32)
    for own, values, out in zip(*(one.tensor_split(blocks, -1) for one in (times, traces.values, result)), strict=True):
        values = values.double()
        present = torch.ones_like(values)
        left = values - Lines.fit(own, values, present, frequencies).table(own)
        for _ in range(2 * is_impulsive):
            left = values - Lines.fit(own, values, _quiet(left, present), frequencies).table(own)
        out.copy_(left)
    return result


def whitening_filter(values: Tensor, weights: Tensor) -> Tensor | None:
    """Taps a, with a₀ = 1, that whiten the rows of a table (q, N); None if the BIC finds them white.

    The noise is autoregressive, with one colour for all sensors. `weights` are the samples' precisions.
    """
    lags = min(_MOST_LAGS, values.shape[1] // 8)
    used = weights.unfold(1, lags + 1, 1).amin(-1)
    stride = 1 + used.numel() // 2**17
    pasts = values.unfold(1, lags + 1, 1)[:, ::stride].flatten(0, 1).flip(1)
    used = used[:, ::stride].flatten()
    count, moments = float((used > 0).sum()), pasts.T @ (pasts * used[:, None])
    if not (lags and count > 8 * lags and moments[0, 0] > 0):
        return None
    # A floor of white noise keeps the filter from lifting a band that holds nothing at all.
    moments = moments + 1e-4 * torch.diag(moments.diagonal())
    best, score = None, count * math.log(moments[0, 0]) - 6
    for order in range(1, lags + 1):
        taps = torch.linalg.solve(moments[1 : order + 1, 1 : order + 1], moments[1 : order + 1, 0])
        own = count * math.log(moments[0, 0] - taps @ moments[1 : order + 1, 0]) + order * math.log(count)
        if own < score:
            best, score = torch.cat([taps.new_ones(1), -taps]), own
    return best


def filtered(values: Tensor, taps: Tensor) -> Tensor:
    """The causal convolution along the last dimension. What precedes the first sample counts as zero."""
    total = values * taps[0]
    for lag in range(1, len(taps)):
        total[..., lag:] += taps[lag] * values[..., :-lag]
    return total


def line_basis(times: Tensor, frequencies: Tensor) -> Tensor:
    phases = 2 * math.pi * times[..., None] * frequencies
    return torch.cat([torch.ones_like(times[..., None]), phases.cos(), phases.sin()], dim=-1)


def _regress(basis: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    weighted = (basis * weights[..., None]).mT
    return solve_normal(weighted @ basis, weighted @ targets)


def solve_normal(normal: Tensor, right: Tensor) -> Tensor:
    ridge = 1e-9 * normal[:, :1, :1] + 1e-300
    return torch.linalg.solve(normal + ridge * torch.eye(len(normal[0]), device=normal.device), right)


def _tuned(times: Tensor, values: Tensor, weights: Tensor, frequencies: Tensor) -> Lines:
    """Gauss–Newton steps in the frequencies, with the coefficients following."""
    bin_width = 1 / float(times.max() - times.min())
    for _ in range(4):
        lines = Lines.fit(times, values, weights, frequencies)
        since = (times - lines.origin)[..., None]
        basis, phases = line_basis(since[..., 0], frequencies), 2 * math.pi * since * frequencies
        cosines, sines = lines.coefficients[:, None, 1:].tensor_split(2, dim=-1)
        slopes = 2 * math.pi * bin_width * since * (sines * phases.cos() - cosines * phases.sin())
        slopes = (slopes - basis @ _regress(basis, slopes, weights)).flatten(0, 1)
        residual = (values - lines.table(times)).view(1, -1, 1)
        step = _regress(slopes[None], residual, weights.reshape(1, -1))[0, :, 0].clamp(-0.3, 0.3)
        frequencies = (frequencies + bin_width * step).abs()
        if step.abs().max() < 1e-4:
            break
    return Lines.fit(times, values, weights, frequencies)


def _quiet(residual: Tensor, present: Tensor) -> Tensor:
    """Each sample's precision: that of its trace's typical stretch, or less where it is louder."""
    width = max(residual.shape[1] / 60, 4.0)
    power = smoothed(residual.square() * present, width) / smoothed(present, width).clamp_min(1e-9)
    typical = power.masked_fill(present == 0, torch.nan).nanmedian(1, keepdim=True).values
    return present / power.maximum(typical).clamp_min(1e-12 * float(power.max()) + 1e-300)


def _periodogram(residual: Tensor, weights: Tensor) -> Tensor:
    """The fall in the weighted sum of squares that a line would bring, on a grid of quarter bins."""
    spectra = torch.fft.rfft(residual * weights, 4 * residual.shape[1])
    return (2 * spectra.abs().square() / weights.sum(1, keepdim=True).clamp_min(1e-300)).sum(0)
