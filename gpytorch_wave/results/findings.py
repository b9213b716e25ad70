"""What a solver hands back, and the one place where that becomes a result."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from gpytorch.models import GP
from torch import Tensor

from ..data.sensor_data import SensorData
from ..data.stream import Samples
from ..models.posterior import WavePosterior
from ..scene.hypothesis import Hypothesis
from ..scene.kinds import Source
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
    rivals: list[Any] = field(default_factory=list)
    walls: list[Any] = field(default_factory=list)
    response: tuple[Tensor, Tensor] | None = None
    focus: tuple[Tensor, Tensor] | None = None

    def result(self, data: Samples, places: Tensor | None, dtype: torch.dtype) -> FitResult:
        """The result for `data` as it was given. `places` says where each of its sensors is in the recording."""
        hypothesis, sensors = self.hypothesis, self.agreement.report
        if sensors is not None and isinstance(data, SensorData):
            columns = (column[slice(None) if places is None else places].to(dtype) for column in sensors[1:])
            sensors = SensorReport(data.names, *columns)
        return FitResult(
            speed=hypothesis.speed,
            speed_stderr=self.speed_stderr,
            delay=hypothesis.delay,
            delay_stderr=self.delay_stderr,
            noise=hypothesis.noise,
            sources=[
                replace(one, center=one.center.to(dtype), center_stderr=one.center_stderr.to(dtype))
                for one in self.sources
            ],
            warnings=[*(Doubt("reading", warning) for warning in getattr(data, "warnings", [])), *self.doubts],
            log_likelihood=self.log_likelihood,
            explained_variance=self.agreement.explained_variance,
            sensors=sensors,
            posterior=self.posterior,
            model=self.model or model_without_data(hypothesis, self.posterior, self.sources),
            _hypothesis=hypothesis.uncalibrated(),
            notes=self.notes,
            rivals=self.rivals,
            walls=self.walls,
            response=self.response,
            focus=self.focus,
        )
