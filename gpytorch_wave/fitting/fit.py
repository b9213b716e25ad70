"""The whole job: from sensor data to speed, sources and initial conditions."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from tqdm.auto import tqdm

from .._checks import as_box, as_device
from ..data.sensor_data import SensorData
from ..data.stream import Samples, SensorStream
from ..operators.distributed import require_process_group
from .calibration import with_causality
from .domain import Domain, parse_delay, parse_sources, parse_speed
from .hypothesis import Calibration, Hypothesis
from .recording import SHORTEST_TRACE, Recording
from .refine import converge
from .result import FitResult
from .sensor_report import SensorReport
from .spikes import find_spikes
from .start import Start, find_start
from .summary import Fitted, exact_model, summarize
from .thinning import canonical_order, search_sample
from .variational import fit_variational
from .volume import fit_volume

_SORTED_ROWS = 1_000_000  # more rows than this are not copied, so only a sample's residuals are studied
_FEWEST_ROWS = 12
_CHOICES = {
    "method": ("auto", "exact", "svgp"),
    "noise": ("auto", "shared", "per_sensor"),
    "likelihood": ("gaussian", "student_t"),
}


@torch.inference_mode(False)
def fit(
    data: Samples,
    sources: str | Sequence[str] = "auto",
    *,
    speed: Any = None,
    region: Any = None,
    delay: float | None = 0.0,
    gains: bool = False,
    noise: str = "auto",
    spacing: float | None = None,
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
        sources: A list of "position", "velocity", "pulse" and "point", or ["volume"] for an image. "auto"
            chooses how many of the first three there are, none included.
        speed: None to estimate it, (low, high) to estimate it within bounds, or the known number.
        region: (low corner, high corner) of the box that holds the centres. It may be flat.
        delay: The time label at which the wave starts. None to estimate it.
        gains: Whether to estimate a gain for each sensor.
        noise: "shared" for one noise level, "per_sensor", or "auto" to let the data choose. "auto" also
            weighs down the stretches of the traces that hold echoes.
        spacing: For a "volume", the distance between the nodes of its lattice. By default the data choose.
        method: "exact", "svgp" for minibatch variational inference, or "auto": exact where that is possible.
        likelihood: "gaussian", or "student_t" for data with spikes, which needs SVGP.
        device: Where to compute. The default is the data's device.
        seed: Makes the search repeatable.
        distributed: Whether each rank of the default process group passes its own shard as `data`.
        checkpoint: A file in which SVGP training saves its state, and from which it resumes.
        progress: Whether to show progress on standard error. The default is to, on a terminal.
    """
    if not isinstance(data, SensorData | SensorStream):
        raise TypeError(f"data must be a SensorData or a SensorStream; got {type(data).__name__}")
    kinds, delay = parse_sources(sources), parse_delay(delay)
    parse_speed(speed)
    if not isinstance(seed, Integral) or seed < 0:
        raise ValueError(f"seed must be a whole number, at least 0; got {seed}")
    is_variational = _check_choices(method, noise, likelihood, checkpoint)
    if is_variational and (gains or noise == "per_sensor"):
        raise ValueError("gains and noise levels per sensor need exact inference, with the Gaussian likelihood")
    if distributed:
        require_process_group()
    like = data[:1][1] if isinstance(data, SensorStream) else data.values
    dtype, target = like.dtype, as_device(device, like.device)
    if kinds is not None and "volume" in kinds:
        if is_variational or distributed or isinstance(data, SensorStream):
            raise ValueError("a volume is fitted exactly, with Gaussian noise, to rows in the memory of one process")
        return fit_volume(
            data,
            kinds,
            speed=parse_speed(speed),
            region=None if region is None else as_box(region, "region", allow_flat=True),
            delay=delay,
            gains=gains,
            noise=noise,
            spacing=spacing,
            device=target,
            seed=seed,
            progress=progress,
        )
    if spacing is not None:
        raise ValueError("spacing sets the lattice of a 'volume' source, and there is none")
    recording, original = _prepare(data, target, distributed)
    if likelihood == "gaussian":
        recording = _without_spikes(recording)
    if recording.count < _FEWEST_ROWS:
        raise ValueError(f"a fit needs at least {_FEWEST_ROWS} rows; got {recording.count}")
    if (gains or noise == "per_sensor") and not recording.has_traces:
        raise ValueError(
            f"gains and noise levels per sensor need whole traces of {SHORTEST_TRACE} samples or more, "
            "in memory and in one process"
        )

    rng = np.random.default_rng(seed)
    bar_format = "{desc} [{elapsed}]"
    with tqdm(desc="sampling", bar_format=bar_format, disable=None if progress is None else not progress) as bar:
        sample = Recording(search_sample(recording, rng, despike=likelihood == "student_t"), target, is_ordered=True)
        domain = Domain.of(sample.table, speed, region, delay, bool(gains))
        found = _on_first_rank(distributed, partial(find_start, sample, domain, kinds, noise == "auto", rng, bar))
        start, domain = found.hypothesis, found.domain
        bar.set_description_str(f"fitting all {recording.count} rows")
        hypothesis, model = _carried_over(start, sample, recording), None
        if not (is_variational and hypothesis.components):
            hypothesis = converge(recording, hypothesis, domain, noise)
        else:
            hypothesis, model = fit_variational(recording, hypothesis, domain, likelihood, seed, checkpoint, progress)
        bar.set_description_str("estimating errors")
        whole = Fitted(recording, hypothesis)
        ordered = whole if recording.is_ordered else Fitted(sample, _carried_back(hypothesis, start))
        result = summarize(whole, ordered, found)
        bar.set_description_str("done")

    if model is None:
        result = replace(result, model=exact_model(whole, result.posterior, dtype))
    else:
        posterior = replace(model.wave_posterior(), maps=result.posterior.maps)
        shift = posterior.mean - result.posterior.mean
        alternatives = [replace(one, weights=one.weights + shift) for one in result.posterior.alternatives]
        result = replace(result, posterior=replace(posterior, alternatives=alternatives), model=model)
    result = replace(result, warnings=getattr(recording.data, "warnings", []) + result.warnings)
    return _as_given(result, data, original, dtype)


def _check_choices(method: str, noise: str, likelihood: str, checkpoint: object) -> bool:
    """Validate, and tell whether inference is variational."""
    for name, value in (("method", method), ("noise", noise), ("likelihood", likelihood)):
        if value not in _CHOICES[name]:
            raise ValueError(f"{name} must be one of {', '.join(_CHOICES[name])}; got {value!r}")
    if method == "exact" and likelihood != "gaussian":
        raise ValueError("exact inference needs the Gaussian likelihood; use method='svgp'")
    is_variational = method == "svgp" or likelihood != "gaussian"
    if checkpoint is not None and not is_variational:
        raise ValueError("checkpoint saves the training of method='svgp'; an exact fit takes only a few passes")
    return is_variational


def _prepare(data: Samples, device: torch.device, distributed: bool) -> tuple[Recording, torch.Tensor | None]:
    """The recording and, if its rows were sorted, where each of the given sensors went."""
    if isinstance(data, SensorStream):
        return Recording(data, device, distributed), None
    inputs, values = data.inputs.detach().to(device), data.values.detach().to(device)
    if distributed or len(data) > _SORTED_ROWS:
        moved = SensorData(inputs, values)
        moved._names = data._names
        return Recording(moved, device, distributed), None
    order = canonical_order(inputs)
    table = SensorData(inputs[order].double(), values[order].double())
    places = table.sensor_index.new_empty(len(table.positions))
    places[data.sensor_index.to(device)[order]] = table.sensor_index
    names = data.names
    table.names = [names[index] for index in places.argsort().tolist()]
    return Recording(table, device, is_ordered=True), places


def _without_spikes(recording: Recording) -> Recording:
    if not (recording.is_ordered and recording.has_traces):
        return recording
    is_spike, _ = find_spikes(recording.table, eager=False)
    if not is_spike.any():
        return recording
    kept = recording.table._derive((~is_spike).nonzero()[:, 0], recording.table.values)
    kept.warnings = [
        f"{int(is_spike.sum())} lone spike(s) were left out. If there are more, or they come in runs, use "
        "likelihood='student_t'."
    ]
    return replace(recording, data=kept)


def _on_first_rank(distributed: bool, find: Callable[[], Start]) -> Start:
    """Search once and share, so that the ranks cannot drift apart by rounding."""
    if not distributed:
        return find()
    box: list[Any] = [None]
    if dist.get_rank() == 0:  # tensors stay behind, as they belong to this rank's device
        found = find()
        box[0] = replace(found, hypothesis=replace(found.hypothesis, calibration=Calibration()))
        if (rival := found.rival) is not None and rival.twin is not None:
            box[0] = replace(box[0], rival=replace(rival, twin=replace(rival.twin, calibration=Calibration())))
    dist.broadcast_object_list(box, src=0)
    return box[0]


def _carried_over(start: Hypothesis, sample: Recording, recording: Recording) -> Hypothesis:
    """The search's hypothesis for all the rows, whose noise is larger if the sample was averaged."""
    hypothesis = replace(start, calibration=Calibration())
    with torch.no_grad():
        sums = recording.statistics(hypothesis, hypothesis.maps(recording.device))
    hypothesis = replace(hypothesis, noise=hypothesis.noise * float(sums.inv_quad() / sums.count) ** 0.5)
    is_at_hand = isinstance(recording.data, SensorData) and not recording.distributed
    return with_causality(recording, hypothesis) if is_at_hand else hypothesis


def _carried_back(hypothesis: Hypothesis, start: Hypothesis) -> Hypothesis:
    return replace(hypothesis, noise=start.noise, calibration=start.calibration)


def _as_given(result: FitResult, data: Samples, places: torch.Tensor | None, dtype: torch.dtype) -> FitResult:
    """The result in the data's dtype and order of sensors, with the reader's warnings in front."""
    sensors = result.sensors
    if sensors is not None and isinstance(data, SensorData):
        columns = (column[slice(None) if places is None else places].to(dtype) for column in sensors[1:])
        sensors = SensorReport(data.names, *columns)
    sources = [replace(s, center=s.center.to(dtype), center_stderr=s.center_stderr.to(dtype)) for s in result.sources]
    return replace(result, sources=sources, sensors=sensors, warnings=getattr(data, "warnings", []) + result.warnings)
