"""The state of a long exact fit, in a file from which the same call resumes."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..scene.background import Lines
from ..scene.domain import Domain
from ..scene.hypothesis import Hypothesis
from ..scene.kinds import Component
from ..scene.recording import Recording
from ..scene.request import Request
from ..scene.sensors import Calibration
from ..search.start import Start
from ..training.checkpoint import StateFile

_FORMAT, _VERSION = "gpytorch_wave.fit_checkpoint", 1
_ASKED = ("kinds", "speeds", "region", "delay", "gains", "noise", "seed", "response", "dimensions")


class Progress:
    """Holds the search's outcome, and the best hypothesis on all rows so far.

    A file from other rows or other arguments is refused. The rows are recognised by the search's sample of them.
    """

    def __init__(self, path: str | os.PathLike[str], recording: Recording, sample: Recording, request: Request) -> None:
        table = torch.column_stack([sample.table.inputs, sample.table.values])
        identity: dict[str, object] = {name: repr(_listed(getattr(request, name))) for name in _ASKED}
        identity["rows"] = [recording.count, *(f"{value:.9g}" for value in table.norm(dim=0).tolist())]
        self.file, self.device = StateFile(Path(path), _FORMAT, _VERSION, identity, request.distributed), request.device

    def save(self, start: Start, hypothesis: Hypothesis | None) -> None:
        domain = {
            name: torch.from_numpy(one) if isinstance(one, np.ndarray) else one
            for name, one in vars(start.domain).items()
        }
        state = {
            "hypotheses": [
                None if one is None else _stored(one) for one in (hypothesis, start.hypothesis, *start.rivals)
            ],
            "domain": domain,
            "variants": [(index, part.stored()) for index, part in start.variants],
        }
        self.file.write(_plain(state))

    def restore(self) -> tuple[Start, Hypothesis | None] | None:
        if (state := self.file.read()) is None:
            return None
        hypothesis, best, *rivals = (one and self._loaded(one) for one in state["hypotheses"])
        bounds: Any = {name: one.numpy() if torch.is_tensor(one) else one for name, one in state["domain"].items()}
        variants = [(index, Component.from_stored(part)) for index, part in state["variants"]]
        return Start(best, rivals, Domain(**bounds), variants), hypothesis

    def _loaded(self, stored: dict[str, Any]) -> Hypothesis:
        own = stored["calibration"]
        lines = own["background"] and Lines(**own["background"])
        calibration = Calibration(**own | {"background": lines}).to(self.device)
        parts = tuple(map(Component.from_stored, stored["components"]))
        return Hypothesis(**stored | {"components": parts, "calibration": calibration})


def _stored(hypothesis: Hypothesis) -> dict[str, Any]:
    """Without what belongs to single rows, which is quick to find again and differs from rank to rank."""
    calibration = vars(replace(hypothesis.calibration, weights=None, spikes=None))
    calibration = calibration | {"background": calibration["background"] and vars(calibration["background"])}
    return vars(hypothesis) | {
        "components": [part.stored() for part in hypothesis.components],
        "calibration": calibration,
    }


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
