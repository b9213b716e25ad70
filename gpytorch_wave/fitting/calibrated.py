"""Hum, gains and clocks for the solvers of images and fields, which take their rows as they come.

Each is estimated from what a fit predicts of the traces, the traces are put right, and the fit is made again for as
long as that predicts them better.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..data.sensor_data import SensorData
from ..proposals.lines import lines_in_rows, may_be_waves
from ..results.findings import Findings
from ..scene.background.lines import Lines
from ..scene.recording import Recording
from ..scene.traces import TraceGrid, Traces, delayed

_ROUNDS = 3
_LEAST_FACTOR = 0.05  # values are divided by their gain
_WORTHWHILE = 0.1  # of the residual's power: less would not repay another fit


def calibrated(
    recording: Recording, solve: Callable[[Recording], Findings], lines: Lines | None, gains: bool, more_lines: bool
) -> Findings:
    """The fit of the traces once they are put right.

    Args:
        solve: Fits a recording, with a `predictor`.
        lines: The offsets and the hum that are known beforehand.
        gains: Whether to estimate the sensors' gains.
        more_lines: Whether to look for lines in the residual.
    """
    best = _Round(recording, solve, lines, None, None)
    for _ in range(_ROUNDS):
        if (proposal := best.proposal(gains, more_lines and best.fit.fits_every_row)) is None:
            break
        trial = _Round(recording, solve, *proposal)
        if trial.misfit >= best.misfit:
            break
        best = trial
    return best.findings()


def lines_beside_waves(data: SensorData, values: Tensor) -> Lines | None:
    """The offsets and the hum in these values at the rows. None if a line is so slow that it may be a wide wave."""
    grid = TraceGrid.of(data)
    found = lines_in_rows(grid, values)
    return None if may_be_waves(found, grid.step * grid.size) else found


class _Round:
    """One fit of the traces, less `lines`, over `gains` (q,), and earlier by `lags` (q,)."""

    def __init__(
        self,
        recording: Recording,
        solve: Callable[[Recording], Findings],
        lines: Lines | None,
        gains: Tensor | None,
        lags: Tensor | None,
    ) -> None:
        self.recording = recording
        self.lines = lines
        self.gains = gains
        self.lags = lags
        data = recording.table
        values = data.values if lines is None else data.values - lines.at_rows(data)
        self.row_gains = torch.ones_like(values) if gains is None else gains[data.sensor_index]
        if lags is not None:
            values = self._delayed(values, -lags)
        is_plain = lines is None and gains is None and lags is None
        self.corrected = recording if is_plain else recording.with_values(values / self.row_gains)
        self.fit = solve(self.corrected)
        self.predicted = self.fit.predicted(self.corrected)
        self.residual = self.corrected.table.values - self.predicted
        self.misfit = float((self.residual * self.row_gains).square().sum())

    def proposal(self, gains: bool, more_lines: bool) -> tuple[Lines | None, Tensor | None, Tensor | None] | None:
        """Better lines, gains and lags; None if they would explain too little of the residual."""
        data = self.recording.table
        lines = self.lines
        left = self.residual
        if more_lines:
            known = 0 if lines is None else lines.at_rows(data)
            found = lines_beside_waves(data, left * self.row_gains + known)
            hum = 0 if found is None else found.at_rows(data)
            # Hum is in the traces. Lines that only cancel an error of the fit would add to their power.
            if (data.values - hum).norm() < data.values.norm():
                left = left - (hum - known) / self.row_gains
                lines = found
        new_gains = self.gains
        new_lags = self.lags
        if gains:
            steps, left = self._regressed(left, self.predicted)
            factors = (1 + steps).abs().clamp_min(_LEAST_FACTOR).copysign(1 + steps)
            new_gains = factors if self.gains is None else self.gains * factors
            new_gains = new_gains / new_gains.abs().median()
        if (traces := Traces.of(self.corrected.table)) is not None:
            tiny = torch.full_like(self.recording.counts, 1e-3 * traces.step)
            steps, rest = self._regressed(left, (self._delayed(self.predicted, tiny) - self.predicted) / tiny[0])
            if rest @ rest < (1 - _WORTHWHILE) * (left @ left):
                # A lag that all sensors share is the wave's own.
                new_lags = (0 if self.lags is None else self.lags) + steps - steps.mean()
                left = rest
        is_first_gain = gains and self.gains is None
        is_worthwhile = left @ left < (1 - _WORTHWHILE) * (self.residual @ self.residual)
        return (lines, new_gains, new_lags) if is_worthwhile or is_first_gain else None

    def findings(self) -> Findings:
        """The fit, with the sensors and the background of the recording as it was given."""
        fit = self.fit
        scene = self.fit.scene
        report = self.fit.agreement.report
        assert report is not None
        notes = []
        log_likelihood = fit.log_likelihood
        if self.lines is not None:
            scene = scene.with_background(lines=self.lines)
            notes.append(self.lines.describe())
            log_likelihood += self.lines.log_occam(report.noise, math.ceil(self.recording.counts.mean()))
        if self.gains is not None:
            scene = scene.with_sensors(gains=self.gains)
            report = report._replace(gain=self.gains, noise=report.noise * self.gains.abs())
            log_likelihood -= float(self.gains.abs().log() @ self.recording.counts)
        if self.lags is not None:
            scene = scene.with_sensors(shifts=torch.nn.functional.pad(-self.lags[:, None], (3, 0)))
            notes.append(
                f"The sensors' clocks differ by about {float(self.lags.std()):.2g}, and were put right. The bands do "
                "not allow for what is left of that."
            )
        agreement = fit.agreement._replace(report=report)
        return replace(fit, scene=scene, agreement=agreement, log_likelihood=log_likelihood, notes=notes + fit.notes)

    def _regressed(self, left: Tensor, column: Tensor) -> tuple[Tensor, Tensor]:
        """Each sensor's multiple of `column` (n,) in `left`, shrunk by its uncertainty, and what that leaves."""
        overlap, power, misfit = self.recording.sensor_sums(torch.stack([left * column, column**2, left**2], dim=1)).T
        steps = overlap / power.clamp_min(1e-300)
        variances = misfit / self.recording.counts / power.clamp_min(1e-300)
        spread = (steps.square() - variances).median().clamp_min(0) + steps.square() / 4
        steps = steps * spread / (spread + variances).clamp_min(1e-300)
        return steps, left - steps[self.recording.table.sensor_index] * column

    def _delayed(self, values: Tensor, lags: Tensor) -> Tensor:
        """The rows' `values` with each trace later by its lag."""
        traces = Traces.of(self.recording.with_values(values).table)
        assert traces is not None
        return traces.rows(delayed(traces.values, lags / traces.step), self.recording.table)
