"""Whether the traces reverberate, and the noise that this gives each row. All of it needs canonical order."""

import torch

from ..scene.background.reverberation import decaying_variance
from ..scene.recording import Recording
from ..scene.residuals import redundancy, wave_energy
from ..scene.scene import Scene
from ..scene.traces import TraceGrid, smoothed

_HARMLESS = 0.08  # the share of the data's power that unexplained waves may have
# The log of the arithmetic over the geometric mean of the local power. Noise of the same bandwidth gives 0.1.
_BURSTY = 0.2


def pulse_width(recording: Recording, scene: Scene) -> float | None:
    """If the residual holds strong waves that come and go, the number of samples to measure their power over."""
    if not recording.has_traces or redundancy(recording, scene) == 1:
        return None
    values = recording.corrected(scene)[1]
    residual = recording.residual(scene)
    if wave_energy(residual) < _HARMLESS * values.square().sum():
        return None
    grid = TraceGrid.of(recording.table)
    width = max(3.0, grid.shortest_period(values, share=0.6) / 2)
    power, density = (smoothed(grid.table(one), width) for one in (residual.square(), torch.ones_like(residual)))
    power = grid.rows(power / density).clamp_min(1e-300)
    counts, total, logs = recording.sensor_sums(torch.stack([torch.ones_like(power), power, power.log()], dim=1)).T
    return width if ((total / counts).log() - logs / counts).median() > _BURSTY else None


def with_reverberation(recording: Recording, scene: Scene, width: float) -> Scene:
    squares = recording.residual(scene).square()
    grid = TraceGrid.of(recording.table)
    variance = grid.rows(decaying_variance(grid.table(squares), grid.table(torch.ones_like(squares)), width))
    variance *= (squares / variance).mean()
    typical = variance.median()
    return scene.with_background(noise=float(typical.sqrt()), levels=None, weights=typical / variance)
