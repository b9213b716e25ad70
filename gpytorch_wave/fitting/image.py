"""An image in its own plane, with the background and the clocks of its sensors; and further images like it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._storable import storable
from ..data.sensor_data import SensorData
from ..imaging import Settings, fit_volume, refit_volume
from ..operators.bases.turned import TurnedBasis
from ..operators.features import FeatureMap, Maps
from ..results.findings import Findings
from ..results.result import FitResult
from ..scene.background.lines import Lines
from ..scene.media import Refracting
from ..scene.planes import plane_of_the_waves, turned_box
from ..scene.priors import ImagePrior
from ..scene.recording import Recording
from ..scene.request import Request
from ..scene.sources.volume import VolumeSource
from ..scene.traces import canonical_order
from .calibrated import calibrated, lines_beside_waves
from .prepare import prepare, with_clipping, with_medium
from .stationary import fit_gaussian_image

_SWAMPING = 0.25  # of the power: lines beyond this would spoil a first image too much to be found in its residual
_FEW_SENSORS = 16  # at which such lines are looked for first, since the search is slow
_KEPT = ("kinds", "gains", "noise", "nonnegative", "aperture", "absorption", "dimensions", "seed")
_OF_THE_SET_UP = ("loose_timing", "speed_on_bound", "estimated_response", "open_response", "coarse_lattice")

Solver = Callable[[Recording, Request], Findings]


@torch.no_grad()
def fit_image(recording: Recording, request: Request, bar: tqdm) -> Findings:
    is_mapped = isinstance(request.medium, Refracting)
    if request.dimensions == 2 and request.axes is None and not is_mapped:
        plane = plane_of_the_waves(recording.table.positions.cpu().numpy(), request.region)
        if plane is not None:
            request = replace(
                request, axes=plane, region=None if request.region is None else turned_box(request.region, plane)
            )
    solver = partial(fit_gaussian_image if is_mapped else fit_volume, bar=bar)
    findings = _calibrated(_turned(recording, request.axes), request, solver)
    (source,) = findings.sources
    assert isinstance(source, VolumeSource)
    options = {name: getattr(request, name) for name in _KEPT} | {"prior": source.prior, "spacing": source.spacing}
    axes = None if request.axes is None else source.region.new_tensor(request.axes)
    lacks_response = request.response is None  # then any response in the findings is the edges' own blur
    series = Series(options, source.region, axes, lacks_response, findings.learned)
    return replace(_turned_back(findings, recording, axes), learned=series)


@storable("image series")
@dataclass(frozen=True)
class Series:
    """What further images share with a first one.

    Attributes:
        options: Fields of the request.
        region: The one that was asked for, as a box along the `axes`.
        lacks_response: Whether the first was fitted without one.
        settings: None for an image through a map of speeds, whose scene holds all that it learned.
    """

    options: dict[str, Any]
    region: Tensor
    axes: Tensor | None
    lacks_response: bool
    settings: Settings | None

    @torch.inference_mode(False)
    @torch.no_grad()
    def refit(self, first: FitResult, data: SensorData) -> FitResult:
        if not isinstance(data, SensorData):
            raise TypeError(f"data must be a SensorData; got {type(data).__name__}")
        scene = first._scene
        posterior = first.posterior
        request = Request(
            **self.options,
            speeds=(first.speed, first.speed),
            medium=scene.medium,
            region=self.region.cpu().numpy(),
            delay=first.delay,
            response=None if self.lacks_response else first.response,
            device=posterior.mean.device,
            units=data.units,
        )
        assert first.sensors is not None
        _require_same_sensors(first.sensors.positions, data.positions)
        recording, places = prepare(data, request)
        request, doubts = with_clipping(with_medium(request, recording), recording)
        bar = tqdm(disable=True)
        solver: Solver = partial(fit_gaussian_image, bar=bar, known=scene)
        if self.settings is not None:
            errors = posterior.covariance_root
            heights = math.sqrt(errors.shape[1]) * posterior.maps[0].root * errors[: posterior.maps[0].rank]
            solver = partial(refit_volume, bar=bar, settings=self.settings, heights=heights)
        turned = _turned(recording, None if self.axes is None else self.axes.cpu().numpy())
        is_plain = (
            first._hum is None and first.sensor_delays is None and (self.settings is not None or not request.gains)
        )
        findings = solver(turned, request) if is_plain else _calibrated(turned, request, solver)
        doubts += [one for one in first.warnings if getattr(one, "code", None) in _OF_THE_SET_UP]  # type: ignore[misc]
        errors_of_timing = {"speed_stderr": first.speed_stderr, "delay_stderr": first.delay_stderr}
        findings = replace(findings, doubts=findings.doubts + doubts, learned=self, **errors_of_timing)  # type: ignore[arg-type]
        return _turned_back(findings, recording, self.axes).result(data, places, data.values.dtype)


def _require_same_sensors(first: Tensor, given: Tensor) -> None:
    if len(first) != len(given):
        raise ValueError(f"refit needs the same {len(first)} sensors; got {len(given)}. Call `fit` for other sensors")
    own, other = (points.double()[canonical_order(points.double())].cpu() for points in (first, given))
    if (gap := float((own - other).norm(dim=1).max())) > 1e-6 * float((own - own.mean(0)).norm(dim=1).max()):
        raise ValueError(f"refit needs the same sensors, but some have moved by {gap:.3g}. Call `fit` for those")


def _calibrated(recording: Recording, request: Request, solver: Solver) -> Findings:
    data = recording.table
    # The traces of a wide object can pass for lines, so at first only those are taken out that swamp them.
    stride = math.ceil(len(data.positions) / _FEW_SENSORS)
    lines = _swamping_lines(data.select(slice(None, None, stride))) if recording.has_traces else None
    if lines is not None and stride > 1:
        lines = _swamping_lines(data)
    gains = request.gains and isinstance(request.medium, Refracting)  # the other solver estimates its own
    return calibrated(recording, lambda rows: solver(rows, request), lines, gains, more_lines=True)


def _swamping_lines(data: SensorData) -> Lines | None:
    if (found := lines_beside_waves(data, data.values)) is None or not len(found.frequencies):
        return None
    hum = found.at_rows(data)
    return found if hum @ hum > _SWAMPING * (data.values @ data.values) else None


def _turned(recording: Recording, axes: np.ndarray | None) -> Recording:
    """With the sensors' coordinates along these axes, in the same order."""
    if axes is None:
        return recording
    data = recording.table
    positions = data.positions @ data.positions.new_tensor(axes).T
    if positions[:, 2].std() < 1e-6 * positions.std(0).max():  # what is left is rounding
        positions[:, 2] = positions[:, 2].mean()
    if data.grid is None:
        table = SensorData(torch.column_stack([positions[data.sensor_index], data.inputs[:, 3]]), data.values)
    else:
        table = SensorData.from_traces(positions, data.grid.times, data.grid.traces)
    table.names = data.names
    return replace(recording, data=table)


def _turned_back(findings: Findings, recording: Recording, axes: Tensor | None) -> Findings:
    """In the coordinates of the `recording`."""
    if axes is None:
        return findings
    rows = tuple(map(tuple, axes.tolist()))

    def turned(maps: Maps) -> list[FeatureMap]:
        return [replace(one, basis=TurnedBasis(one.basis, rows)) for one in maps]

    posterior = findings.posterior
    alternatives = [replace(one, maps=turned(one.maps)) for one in posterior.alternatives]
    (source,) = findings.sources
    assert isinstance(source, VolumeSource)
    errors = (source.center_stderr[:, None] * axes).nan_to_num(0, math.inf).norm(dim=0)
    is_oblique = bool(((axes != 0) & (axes != 1)).any())
    place: dict[str, Any] = {"axes": axes} if is_oblique else {"region": source.region @ axes}
    scene = findings.scene
    report = findings.agreement.report
    assert report is not None
    return replace(
        findings,
        scene=replace(scene, prior=replace(scene.prior, axes=rows)) if isinstance(scene.prior, ImagePrior) else scene,
        sources=[replace(source, center=source.center @ axes, center_stderr=errors, **place)],
        posterior=replace(posterior, maps=turned(posterior.maps), alternatives=alternatives),
        agreement=findings.agreement._replace(report=report._replace(positions=recording.table.positions)),
    )
