"""Fitting among waves that the model does not explain. All of this needs traces in canonical order."""

from dataclasses import replace

import torch
from torch import Tensor

from ..scene.hypothesis import Hypothesis
from ..scene.recording import Recording
from ..scene.residuals import redundancy
from ..scene.traces import TraceGrid, smoothed

_HARMLESS = 0.08  # the share of the data's power that unexplained waves may have
# The log of the arithmetic over the geometric mean of the local power. Noise of the same bandwidth gives 0.1.
_BURSTY = 0.2


def echo_width(recording: Recording, hypothesis: Hypothesis) -> float | None:
    """If the residual holds strong waves that come and go, the number of samples to measure their power over."""
    if not recording.has_traces or redundancy(recording, hypothesis) == 1:
        return None
    data, residual = recording.table, recording.residual(hypothesis)
    # White noise, however loud, adds nothing to the product of neighbours.
    if residual[1:] @ residual[:-1] < _HARMLESS * data.values.square().sum():
        return None
    grid = TraceGrid.of(data)
    width = max(3.0, grid.shortest_period(data.values, share=0.6) / 2)
    power = _local_power(grid, residual.square(), width).clamp_min(1e-300)
    counts, total, logs = recording.sensor_sums(torch.stack([torch.ones_like(power), power, power.log()], dim=1)).T
    return width if ((total / counts).log() - logs / counts).median() > _BURSTY else None


def with_local_noise(recording: Recording, hypothesis: Hypothesis, width: float) -> Hypothesis:
    """Weigh each row by the residual's power around it, so that echoes count for little beside a clean arrival."""
    squares = recording.residual(hypothesis).square()
    variance = _local_power(TraceGrid.of(recording.table), squares, width)
    # The floor keeps a stretch that happens to be quiet from outweighing the rest.
    variance += variance.kthvalue(1 + len(variance) // 10).values + 1e-3 * squares.mean()
    variance *= (squares / variance).mean()
    typical = variance.median()
    calibration = replace(hypothesis.calibration, levels=None, weights=typical / variance)
    return replace(hypothesis, calibration=calibration, noise=float(typical.sqrt()))


def first_arrivals(recording: Recording, hypothesis: Hypothesis) -> list[Hypothesis]:
    """A lone pulse cut down to its leading edge, since what follows may be echoes that travel almost with it."""
    (part,), (wave,) = hypothesis.components, hypothesis.maps(recording.device)
    size = (wave.root @ recording.statistics(hypothesis, [wave]).mean)[1:-1, 0].abs()
    onset = (int((size >= 0.3 * size.max()).nonzero()[0]) / (len(size) // 2) - 1) * part.radius / hypothesis.speed
    grid, trials = TraceGrid.of(recording.table), []
    period = grid.step * grid.shortest_period(recording.table.values, share=0.5)
    for half in (0.7 * period, 1.5 * period):
        radius = half * hypothesis.speed
        if radius < 0.7 * part.radius:
            trial = hypothesis.with_component(0, radius=radius, length=min(part.length, radius), longest=1.2 * half)
            trials.append(replace(trial, delay=hypothesis.delay + onset + half / 3))
    return trials


def fits_its_arrival_better(recording: Recording, short: Hypothesis, long: Hypothesis) -> bool:
    """A long pulse explains more, echoes included. If that spoils the direct arrival, it is in the wrong place."""
    where = recording.field(short).square()
    misfits = [float(where @ recording.residual(one).square()) for one in (short, long)]
    return short.score > long.score or misfits[0] < 0.8 * misfits[1]


def _local_power(grid: TraceGrid, squares: Tensor, width: float) -> Tensor:
    """For each row, the mean of `squares` around it in its trace."""
    power, density = (smoothed(grid.table(values), width) for values in (squares, torch.ones_like(squares)))
    places = grid.trace, grid.places.round().long()
    return (power[places] / density[places]).clamp_min(0)
