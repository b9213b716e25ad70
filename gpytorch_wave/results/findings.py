"""What a solver hands back, and the one place where that becomes a result."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from gpytorch.models import GP
from torch import Tensor

from ..data.file_units import NO_UNITS
from ..data.sensor_data import SensorData
from ..data.stream import Samples
from ..models.exact import ExactWaveGP
from ..models.posterior import WavePosterior
from ..scene.background import Lines
from ..scene.hypothesis import Hypothesis
from ..scene.kinds import Source
from .ambiguity import Rival
from .doubts import Doubt
from .result import FitResult, model_without_data
from .sensor_report import Agreement, SensorReport


@dataclass(frozen=True)
class Findings:
    """As in `FitResult`, but in float64 and the recording's order. `model` is one that holds rows or was trained."""

    hypothesis: Hypothesis
    sources: list[Source]
    speed_stderr: float
    delay_stderr: float
    log_likelihood: float
    posterior: WavePosterior
    agreement: Agreement
    doubts: list[Doubt]
    model: GP | None = None
    notes: list[str] = field(default_factory=list)
    rivals: list[Rival] = field(default_factory=list)
    walls: list[Any] = field(default_factory=list)
    response: tuple[Tensor, Tensor] | None = None
    focus: tuple[Tensor, Tensor] | None = None
    sensor_delays: Tensor | None = None
    background: Lines | None = None

    def result(self, data: Samples, places: Tensor | None, dtype: torch.dtype) -> FitResult:
        """The result for `data` as it was given. `places` says where each of its sensors is in the recording."""
        hypothesis, sensors, order = self.hypothesis, self.agreement.report, slice(None) if places is None else places

        def finished(sources: list[Source]) -> list[Source]:
            if self.agreement.report is not None or isinstance(data, SensorData):
                middle = (self.agreement.report or data).positions.double().mean(0)  # type: ignore[union-attr]
                sources = [one._seen_from(middle) if one.direction is None else one for one in sources]
            return [one._to(dtype) for one in sources]

        if sensors is not None:
            names = sensors.names if places is None else [sensors.names[place] for place in places.tolist()]
            sensors = SensorReport(names, *(column[order].to(dtype) for column in sensors[1:]))
        lines = self.background or hypothesis.calibration.background
        # A model that holds rows would hold a whole stream.
        model = None if isinstance(self.model, ExactWaveGP) and not isinstance(data, SensorData) else self.model
        return FitResult(
            speed=hypothesis.speed,
            speed_stderr=self.speed_stderr,
            delay=hypothesis.delay,
            delay_stderr=self.delay_stderr,
            noise=hypothesis.noise,
            sources=finished(self.sources),
            warnings=[*(Doubt("reading", warning) for warning in getattr(data, "warnings", [])), *self.doubts],
            log_likelihood=self.log_likelihood,
            explained_variance=self.agreement.explained_variance,
            sensors=sensors,
            posterior=self.posterior,
            model=model or model_without_data(hypothesis, self.posterior, self.sources),
            _hypothesis=hypothesis.uncalibrated(),
            notes=[*getattr(data, "notes", []), *self.notes],
            rivals=[replace(rival, sources=finished(rival.sources)) for rival in self.rivals],
            walls=self.walls,
            response=self.response,
            focus=self.focus,
            sensor_delays=None if self.sensor_delays is None else self.sensor_delays[order].to(dtype),
            _hum=None if lines is None else lines.frequencies,
            _units=getattr(data, "units", NO_UNITS),
        )
