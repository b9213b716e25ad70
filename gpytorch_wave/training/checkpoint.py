"""The state of a training run, in a file that is replaced atomically."""

import os
import pickle
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch.optim import Optimizer

from ..data.writers import atomic_path
from ..operators.hooks.module_state import setting_keys

_FORMAT = "gpytorch_wave.checkpoint"
_VERSION = 1


class StateFile:
    """A dictionary of tensors and plain values. The first rank writes and reads it, so ranks need not share a disk.

    Args:
        identity: Plain values that describe the run. A file from another run is refused.
    """

    def __init__(self, path: Path, name: str, version: int, identity: dict[str, object], distributed: bool) -> None:
        self.path = path
        self.distributed = distributed
        self.header: dict[str, Any] = {"format": name, "version": version, "identity": identity}
        self.is_writer = not distributed or dist.get_rank() == 0

    def write(self, state: dict[str, Any]) -> None:
        if self.is_writer:
            with atomic_path(self.path) as temporary:
                torch.save(self.header | state, temporary)

    def read(self) -> dict[str, Any] | None:
        """None if there is no file yet. A refusal is raised on every rank, so that none waits for the first."""
        try:
            box: list[Any] = [self._checked() if self.is_writer else None]
        except ValueError as refusal:
            box = [refusal]
        if self.distributed:
            dist.broadcast_object_list(box, src=0)
        if isinstance(box[0], ValueError):
            raise box[0]
        return box[0]

    def other_run(self, changed: list[str]) -> ValueError:
        return ValueError(
            f"the checkpoint {self.path} belongs to a run with other {', '.join(changed)}; delete it or name another"
        )

    def _checked(self) -> dict[str, Any] | None:
        header = self.header
        if not self.path.parent.is_dir():
            raise ValueError(f"the checkpoint's folder {self.path.parent} does not exist")
        if not self.path.exists():
            return None
        try:
            state = torch.load(self.path, map_location="cpu", weights_only=True)
        except (RuntimeError, EOFError, OSError, IndexError, pickle.UnpicklingError):
            state = None
        if not isinstance(state, dict) or not str(state.get("format")).startswith("gpytorch_wave."):
            raise ValueError(f"{self.path} is not a checkpoint, or is damaged; it was left as it is")
        if state["format"] != header["format"]:
            raise self.other_run(["method"])
        if state["version"] > header["version"]:
            raise ValueError(f"{self.path} has format version {state['version']}: upgrade gpytorch_wave")
        if changed := [name for name, value in header["identity"].items() if state["identity"].get(name) != value]:
            raise self.other_run(changed)
        return state


class Checkpoint:
    """Saves and restores a module, its optimisers and the losses so far. `identity` is as for a `StateFile`."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        module: torch.nn.Module,
        optimizers: Sequence[Optimizer],
        identity: dict[str, object],
        distributed: bool,
    ) -> None:
        self.path = Path(path)
        self.module = module
        self.optimizers = optimizers
        self.file = StateFile(self.path, _FORMAT, _VERSION, identity, distributed)

    def save(self, losses: list[float]) -> None:
        optimizers = [optimizer.state_dict() for optimizer in self.optimizers]
        self.file.write({"module": self.module.state_dict(), "optimizers": optimizers, "losses": losses})

    def restore(self) -> list[float]:
        """Load the file, if there is one, and return the losses up to it."""
        if (state := self.file.read()) is None:
            return []
        stored = state["module"]
        present = self.module.state_dict()
        settings = setting_keys(self.module)

        def shapes(own: dict[str, Any]) -> dict[str, torch.Size]:
            return {name: value.shape for name, value in own.items() if name not in settings}

        if shapes(stored) != shapes(present):
            raise ValueError(f"the checkpoint {self.path} belongs to another model; delete it or name another")
        if changed := [name for name in settings & set(stored) if stored[name].tolist() != present[name].tolist()]:
            raise self.file.other_run(sorted({name.rpartition(".")[2] for name in changed}))
        self.module.load_state_dict(stored)
        for optimizer, own in zip(self.optimizers, state["optimizers"], strict=True):
            optimizer.load_state_dict(own)
        return state["losses"]
