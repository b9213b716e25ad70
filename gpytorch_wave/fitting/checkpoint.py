"""The state of an exact fit, in a file from which the same call resumes."""

import io
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..proposals.sample import search_sample
from ..proposals.start import Start
from ..results import storage
from ..results.result import FitResult, from_fields
from ..scene.background import Background
from ..scene.background.lines import Lines
from ..scene.domain import Domain
from ..scene.media import Refracting
from ..scene.recording import Recording
from ..scene.request import Request
from ..scene.scene import Scene
from ..scene.sensors import Sensors
from ..scene.sources import Component
from ..training.checkpoint import StateFile

_FORMAT = "gpytorch_wave.fit_checkpoint"
_VERSION = 1
_ASKED = ("kinds", "speeds", "region", "delay", "gains", "noise", "seed", "response", "dimensions")
_ASKED_IF_GIVEN = ("walls", "spacing", "nonnegative", "band", "wind", "aperture", "absorption")
_LEARNED = ("delay", "gains", "pulse_width")  # what a search may change of its domain


class Checkpoint:
    """A fit by sums keeps its search's outcome and its best scene so far. Any other fit keeps its finished result.

    A file from other rows or other arguments is refused. The rows are recognised by the search's sample of them.
    """

    def __init__(self, path: str | os.PathLike[str], recording: Recording, request: Request) -> None:
        sample = search_sample(recording, np.random.default_rng(request.seed), despike=False)
        norms = torch.column_stack([sample.inputs, sample.values]).norm(dim=0)
        names = _ASKED + tuple(name for name in _ASKED_IF_GIVEN if getattr(request, name))
        identity: dict[str, object] = {name: repr(_listed(getattr(request, name))) for name in names}
        if request.prior != "auto" or request.axes is not None:
            identity["image"] = repr((request.prior, _listed(request.axes)))
        if isinstance(request.medium, Refracting):
            identity["map"] = request.medium.rays.digest
        identity["rows"] = [recording.count, *(f"{value:.9g}" for value in norms.tolist())]
        self.file = StateFile(Path(path), _FORMAT, _VERSION, identity, request.distributed)
        self.device = request.device
        self.state = self.file.read() or {}

    def save(self, start: Start, scene: Scene | None) -> None:
        self.state = {
            "hypotheses": [None if one is None else _stored(one) for one in (scene, start.scene, *start.rivals)],
            "domain": {name: getattr(start.domain, name) for name in _LEARNED},
            "variants": [(index, source.stored()) for index, source in start.variants],
        }
        self.file.write(_plain(self.state))

    def restore(self, domain: Domain) -> tuple[Start, Scene | None] | None:
        """The search's outcome and the best scene on all rows, if the file has them."""
        if "hypotheses" not in self.state:
            return None
        scene, best, *rivals = (one and _loaded(one, domain).to(self.device) for one in self.state["hypotheses"])
        domain = replace(domain, **{name: self.state["domain"][name] for name in _LEARNED})
        variants = [(index, Component.from_stored(source)) for index, source in self.state["variants"]]
        return Start(best, rivals, domain, variants), scene

    def finish(self, result: FitResult) -> None:
        """Keep the result, unless the file already holds a state from which it follows quickly."""
        if not self.state:
            archive = io.BytesIO()
            storage.write_to(archive, result)
            self.file.write({"result": torch.frombuffer(archive.getbuffer(), dtype=torch.uint8).clone()})

    def finished(self) -> FitResult | None:
        if "result" not in self.state:
            return None
        archive = io.BytesIO(self.state["result"].numpy().tobytes())
        return from_fields(storage.read_from(archive, self.file.path, self.device))


def _stored(scene: Scene) -> dict[str, Any]:
    """Without what belongs to single rows, which is quick to find again and differs from rank to rank."""
    sensors = scene.sensors
    background = scene.background
    calibration = {
        "gains": sensors.gains,
        "shifts": sensors.shifts,
        "levels": background.levels,
        "background": background.lines and vars(background.lines),
    }
    return {
        "components": [source.stored() for source in scene.sources],
        "speed": scene.speed,
        "unknowns": scene.medium.unknowns().values.tolist(),
        "delay": scene.delay,
        "noise": scene.noise,
        "causal": scene.causal,
        "score": scene.score,
        "calibration": calibration,
    }


def _loaded(stored: dict[str, Any], domain: Domain) -> Scene:
    calibration = stored["calibration"]
    lines = calibration["background"] and Lines(**calibration["background"])
    return Scene(
        tuple(map(Component.from_stored, stored["components"])),
        replace(domain.medium.with_unknowns(np.array(stored.get("unknowns", []))), speed=stored["speed"]),
        Sensors(calibration["gains"], calibration["shifts"], domain.response),
        Background(stored["noise"], levels=calibration["levels"], lines=lines),
        stored["delay"],
        stored["causal"],
        stored["score"],
    )


def _listed(value: Any) -> Any:
    """With lists for arrays, whose own `repr` rounds and abridges."""
    if isinstance(value, list | tuple):
        return [_listed(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _plain(value: Any) -> Any:
    """With Python's numbers for NumPy's, which a file of weights may not hold."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value
