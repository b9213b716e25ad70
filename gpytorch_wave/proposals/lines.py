"""Offsets and hum that stand out in the traces' spectra."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from ..scene.background.lines import Lines, line_basis, quiet_weights, regress
from ..scene.recording import Recording
from ..scene.scene import Scene
from ..scene.traces import BLOCK, TraceGrid, Traces

_MOST_LINES = 8
_AROUND = 48  # quarter bins on each side of a line
_PROMINENCE = 12.0  # how far a line's power must exceed that of the frequencies around it
_PARTS = 8
_SHORTEST_PART = 512  # samples
_FEW_CYCLES = 4  # two for each of two pulses


def find_lines(times: Tensor, values: Tensor, present: Tensor | None = None) -> Lines | None:
    """The offsets and lines that stand out in a table (q, N) of nearly even samples; None if none do.

    Each sample counts by the quiet around it, so a pulse does not pass for a background.
    """
    present = torch.ones_like(values) if present is None else present
    price = len(values) * math.log(present.sum())  # twice the BIC of a parameter for each sensor
    lines = Lines.fit(times, values, present, values.new_zeros(0))
    for _ in range(2):
        weights = quiet_weights(values - lines.table(times), present)
        lines = Lines.fit(times, values, weights, lines.frequencies)
    while len(lines.frequencies) < _MOST_LINES and values.shape[1] >= 32 * (1 + len(lines.frequencies)):
        if (more := _with_another_line(times, values, present, lines, price)) is None:
            break
        lines = more
    weights = quiet_weights(values - lines.table(times), present)
    gain = weights.sum(1) @ lines.coefficients[:, 0].square()
    return lines if len(lines.frequencies) or gain > 2 * price + 10 else None


def _with_another_line(times: Tensor, values: Tensor, present: Tensor, lines: Lines, price: float) -> Lines | None:
    """None unless one of the residual's peaks gains twice the `price`, and stands out from those around it."""
    step = float(times.diff(dim=-1).abs().median())
    residual = values - lines.table(times)
    first_weights = quiet_weights(residual, present)
    power = _periodogram(residual, first_weights)
    for peak in _peaks(power, 2 * price):
        cycles_a_sample = peak / (2 * (len(power) - 1))
        if not _persists(residual * present, cycles_a_sample):
            continue
        added = torch.cat([lines.frequencies, values.new_tensor([cycles_a_sample / step])])
        trial = _tuned(times, values, first_weights, added)
        weights = quiet_weights(values - trial.table(times), present)
        trial = _tuned(times, values, weights, trial.frequencies)
        left = values - trial.table(times)
        # Coloured noise has peaks too, but among others of their kind.
        around = _periodogram(left, weights)[max(peak - _AROUND, 0) : peak + _AROUND].quantile(0.7)
        gain = (weights * (residual.square() - left.square())).sum()
        cycles = trial.frequencies * (step * values.shape[1])
        is_apart = cycles.min() > 0.4 and torch.pdist(cycles[:, None]).gt(0.5).all()
        if gain > _PROMINENCE * around and gain > 2 * price and is_apart:
            return trial
    return None


def _persists(residual: Tensor, frequency: float) -> bool:
    """Whether a line is there throughout, unlike a harmonic of a voice. In a short table every line is."""
    length = residual.shape[1] // _PARTS
    if length < _SHORTEST_PART:
        return True
    phases = 2 * math.pi * frequency * torch.arange(length).to(residual)
    parts = residual[:, : _PARTS * length].view(len(residual), _PARTS, length) @ torch.stack(
        [phases.cos(), phases.sin()], 1
    )
    power = parts.square().sum((0, 2))
    return bool(power.min() > 0.3 * power.median() and power.kthvalue(_PARTS - 1).values < 3 * power.median())


def _peaks(power: Tensor, least: float) -> list[int]:
    """The highest peak of a periodogram and the most prominent, since a loud source may sound in another band."""
    power = functional.pad(power[2:-2], (2, 2))
    highest = int(power.argmax())
    if power[highest] < least:
        return []
    windows = functional.pad(power[None], (_AROUND, _AROUND), mode="replicate")[0].unfold(0, 2 * _AROUND, _AROUND // 4)
    around = windows.quantile(0.7, dim=1).repeat_interleave(_AROUND // 4)[: len(power)]
    prominence = (power / around.clamp_min(1e-300)).where(power > least, 0)
    peak = int(prominence.argmax())
    return [highest, peak] if prominence[peak] > _PROMINENCE and abs(peak - highest) > _AROUND else [highest]


def lines_in_rows(grid: TraceGrid, values: Tensor, most: int = BLOCK) -> Lines | None:
    """`find_lines` for rows on any time grids, averaged down to `most` samples a trace."""
    width = math.ceil(grid.size / most)
    sums, counts = (functional.avg_pool1d(grid.table(one)[None], width)[0] for one in (values, torch.ones_like(values)))
    steps = torch.arange(sums.shape[1], dtype=sums.dtype, device=sums.device) * width + (width - 1) / 2
    if sums.shape[1] < 16:
        return None
    return find_lines(grid.start + grid.step * steps, sums / counts.clamp_min(1e-9), (counts > 0.3).to(sums))


def lines_of_the_residual(recording: Recording, scene: Scene) -> Lines | None:
    """The lines in what the scene's sources leave of canonically ordered rows."""
    if not recording.has_traces:
        return None
    data = recording.table
    residual = recording.residual(scene)
    if (known := scene.background.lines) is not None:
        residual = residual + known.at_rows(data)
    return lines_in_rows(TraceGrid.of(data), residual)


def may_be_waves(lines: Lines | None, duration: float) -> bool:
    """Whether a few pulses could draw one of these lines. Wrong sources then leave white noise beside it too."""
    return lines is not None and bool((lines.frequencies * duration < _FEW_CYCLES).any())


def first_lines(traces: Traces) -> Lines:
    """The lines at the start of the traces. If none stand out, the offsets are zero too."""
    head = traces.head()
    return find_lines(head.times, head.values) or Lines(head.values.new_zeros(0), 0 * head.values[:, :1], 0.0)


def _tuned(times: Tensor, values: Tensor, weights: Tensor, frequencies: Tensor) -> Lines:
    """Gauss–Newton steps in the frequencies, with the coefficients following."""
    bin_width = 1 / float(times.max() - times.min())
    for _ in range(4):
        lines = Lines.fit(times, values, weights, frequencies)
        since = (times - lines.origin)[..., None]
        basis = line_basis(since[..., 0], frequencies)
        phases = 2 * math.pi * since * frequencies
        cosines, sines = lines.coefficients[:, None, 1:].tensor_split(2, dim=-1)
        slopes = 2 * math.pi * bin_width * since * (sines * phases.cos() - cosines * phases.sin())
        slopes = (slopes - basis @ regress(basis, slopes, weights)).flatten(0, 1)
        residual = (values - lines.table(times)).view(1, -1, 1)
        step = regress(slopes[None], residual, weights.reshape(1, -1))[0, :, 0].clamp(-0.3, 0.3)
        frequencies = (frequencies + bin_width * step).abs()
        if step.abs().max() < 1e-4:
            break
    return Lines.fit(times, values, weights, frequencies)


def _periodogram(residual: Tensor, weights: Tensor) -> Tensor:
    """The fall in the weighted sum of squares that a line would bring, on a grid of quarter bins."""
    spectra = torch.fft.rfft(residual * weights, 4 * residual.shape[1])
    return (2 * spectra.abs().square() / weights.sum(1, keepdim=True).clamp_min(1e-300)).sum(0)
