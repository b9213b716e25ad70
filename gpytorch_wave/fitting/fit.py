"""The whole job: from sensor data to speed, sources and initial conditions."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import torch
from tqdm.auto import tqdm

from .._checks import ArrayLike
from ..data.stream import Samples
from ..kernels.rooms.walls import Wall
from ..results.result import FitResult
from ..scene.background.lines import PER_TIME
from ..scene.media import Refracting
from ..scene.request import Request
from ..simulation.speed_map import SpeedMap
from .checkpoint import Checkpoint
from .prepare import prepare, with_clipping, with_medium, within_band, without_repeated_traces
from .solve import solve


@torch.inference_mode(False)
def fit(
    data: Samples,
    sources: str | Sequence[str] = "auto",
    *,
    speed: ArrayLike | SpeedMap | None = None,
    region: ArrayLike | None = None,
    delay: float | None = 0.0,
    gains: bool = False,
    noise: str = "auto",
    spacing: float | None = None,
    nonnegative: bool = False,
    prior: str = "auto",
    aperture: float | tuple[float, float] | None = None,
    absorption: tuple[float, float] | None = None,
    walls: Wall | Sequence[Wall] | None = None,
    response: tuple[ArrayLike, ArrayLike] | Literal["auto"] | None = None,
    dimensions: int = 3,
    band: tuple[float, float] | None = None,
    wind: ArrayLike | Literal["auto"] | None = None,
    method: str = "auto",
    likelihood: str = "gaussian",
    device: str | torch.device | None = None,
    seed: int = 0,
    distributed: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Find the wave speed and the sources, and reconstruct the initial conditions. No guess is needed.

    Args:
        data: A `SensorData`, or a `SensorStream` for rows on disk. Any consistent units serve.
        sources: A list of "position", "velocity", "pulse", "point" and "signal", which goes on for a while; or
            ["volume"] for an image. "auto" chooses among positions, velocities, pulses and signals, and how many
            there are, none included. "field", alone or beside the first five, adds waves from everywhere for
            `predict`; it has no entry in the result's sources.
        speed: None to estimate it, unless the file states it; (low, high) to estimate it within bounds; or the
            known number or `SpeedMap`.
        region: (low corner, high corner) of the box that holds the centres. It may be flat. For a field on scattered
            rows, the box in which it can be predicted. For an image it may also be a rectangle of any orientation, as a
            corner and its two neighbours, and the default is the file's field of view.
        delay: The time label at which the wave starts. None to estimate it. With "auto", 0 is checked and not
            assumed.
        gains: Whether to estimate a gain for each sensor.
        noise: "shared" for one noise level, "per_sensor", or "auto" to let the data choose. "auto" also
            allows for reverberation.
        spacing: For a "volume", the distance between the nodes of its lattice. By default the data choose.
        nonnegative: Whether an image is known to be nowhere negative.
        prior: For an image, "gaussian", "edges", or "auto" for whichever predicts held-out sensors better.
        aperture: For an image, the width of each element along the array, or its (width, height).
        absorption: For an image, (coefficient, power): a wave of frequency f loses coefficient × f^power decibels
            over each unit of length, in the data's own units.
        walls: A list of `Wall` objects that reflect the waves.
        response: The sensors' impulse response as (lags, taps), so that a trace is the sum over k of
            taps[k] × field(t − lags[k]); or "auto" to estimate it.
        dimensions: 3, or 2 for the wave equation in x and y. Rows keep their four columns.
        band: (low, high), the only frequencies to listen to, in cycles for each unit of time. For pulses and signals.
        wind: The velocity (vx, vy, vz) of a uniform wind, or "auto" to estimate it.
        method: "exact", "svgp" for minibatch variational inference, or "auto": exact where that is possible.
        likelihood: "gaussian", or "student_t" for data with spikes, which needs SVGP.
        device: Where to compute. The default is the data's device.
        seed: Makes the search repeatable.
        distributed: Whether each rank of the default process group passes its own shard as `data`.
        checkpoint: A file in which the fit saves its state, and from which the same call resumes.
        progress: Whether to show progress on standard error. The default is to, on a terminal.

    Returns:
        A `FitResult` in the data's units. Read its `warnings` before you rely on a number.

    Raises:
        ValueError: If an argument is out of range, does not go with the kinds of source, or does not suit the data. The
            message names it.
        TypeError: If `data` is neither a `SensorData` nor a `SensorStream`.
    """
    request = Request.parse(**locals())
    data = without_repeated_traces(data)
    recording, places = prepare(data, request)
    request, doubts = with_clipping(request, recording)
    recording = within_band(recording, request)
    request = with_medium(request, recording)
    # A variational fit leaves its checkpoint to the training loop.
    kept = None if checkpoint is None or request.is_variational else Checkpoint(checkpoint, recording, request)
    if kept is not None and (result := kept.finished()) is not None:
        return result
    hidden = None if progress is None else not progress
    with tqdm(desc="preparing", bar_format="{desc} [{elapsed}]", disable=hidden) as bar:
        findings = solve(recording, request, bar, kept)
        bar.set_description_str("done")
    if speed is None and request.speeds is not None:
        note = f"The speed is the {request.speeds[0]:g} that the file states. Give bounds to have it estimated."
        findings = replace(findings, notes=[note, *findings.notes])
    if region is None and request.region is not None and request.kinds_for("image"):
        findings = replace(findings, notes=["The region is the file's field of view.", *findings.notes])
    if isinstance(request.medium, Refracting) and not request.kinds_for("image"):
        findings = replace(findings, notes=[request.medium.describe(), *findings.notes])
    if request.band is not None:
        note = f"Only {request.band[0]:g} to {request.band[1]:g} {PER_TIME} were fitted, and the field holds no more."
        findings = replace(findings, notes=[note, *findings.notes])
    result = replace(findings, doubts=findings.doubts + doubts).result(data, places, request.dtype)
    if kept is not None:
        kept.finish(result)
    return result
