"""What a solver hands back, and the one place where that becomes a result."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from gpytorch.models import GP
from torch import Tensor

from ..data.file_units import NO_UNITS
from ..data.sensor_data import SensorData
from ..data.stream import Samples
from ..models.exact import ExactWaveGP
from ..models.posterior import WaveSamples
from ..scene.background.lines import PER_TIME
from ..scene.recording import Recording
from ..scene.scene import Scene
from ..scene.sources import Source
from .ambiguity import Rival
from .doubts import Doubt
from .model import model_with_posterior
from .result import FitResult
from .sensor_report import Agreement, SensorReport
from .storage import with_span


@dataclass(frozen=True)
class Findings:
    """As in `FitResult`, but in float64 and the recording's order.

    Attributes:
        scene: With the sensors and the background of the whole recording.
        log_occam: The part of `log_likelihood` that is the Occam factor of the waves' weights (MacKay 1992). The rest
            is the density of what their posterior mean leaves.
        price: What the judge charges for the parameters that were optimised.
        model: One that holds rows or was trained, if there is one.
        predictor: The solver's own way to `predicted`, if it has one.
        learned: What an image keeps for `FitResult.refit`.
        fits_every_row: Whether no span of time was left out.
        response: The one to report. An image's is not among the scene's sensors, whose `update` would use it.
    """

    scene: Scene
    sources: list[Source]
    speed_stderr: float
    delay_stderr: float
    log_likelihood: float
    posterior: Any
    agreement: Agreement
    doubts: list[Doubt]
    log_occam: float = 0.0
    price: float = 0.0
    model: GP | None = None
    notes: list[str] = field(default_factory=list)
    rivals: list[Rival] = field(default_factory=list)
    walls: list[Any] = field(default_factory=list)
    response: tuple[Tensor, Tensor] | None = None
    focus: tuple[Tensor, Tensor] | None = None
    predictor: Callable[[SensorData], Tensor] | None = None
    learned: Any = None
    fits_every_row: bool = True

    def predicted(self, recording: Recording) -> Tensor:
        """What the sensors record of the waves, at each of the rows in memory that were fitted."""
        if self.predictor is not None:
            return self.predictor(recording.table)
        posterior = self.posterior._through(self.scene.sensors.response)
        gains = self.scene.sensors.gains
        waves = WaveSamples(posterior.maps, posterior.mean, posterior.delay)(recording.corrected(self.scene)[0])[0]
        return waves if gains is None else waves * gains[recording.table.sensor_index]

    def residual(self, recording: Recording) -> Tensor:
        """What the waves and the lines leave of those rows."""
        return recording.corrected(self.scene)[1] - self.predicted(recording)

    def result(self, data: Samples, places: Tensor | None, dtype: torch.dtype) -> FitResult:
        """The result for `data` as it was given. `places` says where each of its sensors is in the recording."""
        scene = self.scene
        sensors = self.agreement.report
        order = slice(None) if places is None else places

        def finished(sources: list[Source]) -> list[Source]:
            if self.agreement.report is not None or isinstance(data, SensorData):
                middle = (self.agreement.report or data).positions.double().mean(0)  # type: ignore[union-attr]
                sources = [one._seen_from(middle) if one.direction is None else one for one in sources]
            return [with_span(one, scene)._to(dtype) for one in sources]

        if sensors is not None:
            names = sensors.names if places is None else [sensors.names[place] for place in places.tolist()]
            sensors = SensorReport(names, *(column[order].to(dtype) for column in sensors[1:]))
        lines = scene.background.lines
        shifts = scene.sensors.shifts
        is_timed = shifts is not None and bool(shifts[:, 3].any())
        # A model that holds rows would hold a whole stream.
        model = None if isinstance(self.model, ExactWaveGP) and not isinstance(data, SensorData) else self.model
        units = getattr(data, "units", NO_UNITS)
        hertz = "Hz" if units.time.si else PER_TIME
        return FitResult(
            speed=scene.speed,
            speed_stderr=self.speed_stderr,
            delay=scene.delay,
            delay_stderr=self.delay_stderr,
            noise=scene.noise,
            sources=finished(self.sources),
            warnings=[*map(_as_doubt, getattr(data, "warnings", [])), *self.doubts],
            log_likelihood=self.log_likelihood,
            explained_variance=self.agreement.explained_variance,
            sensors=sensors,
            posterior=self.posterior,
            model=model or model_with_posterior(scene, self.posterior, self.sources),
            _scene=scene.uncalibrated(),
            notes=[*getattr(data, "notes", []), *(note.replace(PER_TIME, hertz) for note in self.notes)],
            rivals=[replace(rival, sources=finished(rival.sources)) for rival in self.rivals],
            walls=self.walls,
            response=self.response,
            focus=self.focus,
            sensor_delays=-shifts[order, 3].to(dtype) if shifts is not None and is_timed else None,
            _hum=None if lines is None else lines.frequencies,
            _units=units,
            _learned=self.learned,
        )


def _as_doubt(warning: str) -> Doubt:
    return warning if isinstance(warning, Doubt) else Doubt("reading", warning)
