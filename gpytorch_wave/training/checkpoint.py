"""The state of a training run, in a file that is replaced atomically."""

import os
import pickle
from collections.abc import Sequence
from pathlib import Path

import torch
import torch.distributed as dist
from torch.optim import Optimizer

from ..data.writers import atomic_path
from ..operators.hooks.module_state import setting_keys

_FORMAT, _VERSION = "gpytorch_wave.checkpoint", 1


class Checkpoint:
    """Saves and restores a module, its optimisers and the losses so far.

    Args:
        identity: Plain values that describe the run. A file from another run is refused.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        module: torch.nn.Module,
        optimizers: Sequence[Optimizer],
        identity: dict[str, object],
        distributed: bool,
    ) -> None:
        self.path, self.module, self.optimizers = Path(path), module, optimizers
        self.identity, self.distributed = identity, distributed
        self.is_writer = not distributed or dist.get_rank() == 0
        if self.is_writer and not self.path.parent.is_dir():
            raise ValueError(f"the checkpoint's folder {self.path.parent} does not exist")

    def save(self, losses: list[float]) -> None:
        if self.is_writer:
            state = {
                "format": _FORMAT,
                "version": _VERSION,
                "identity": self.identity,
                "module": self.module.state_dict(),
                "optimizers": [optimizer.state_dict() for optimizer in self.optimizers],
                "losses": losses,
            }
            with atomic_path(self.path) as temporary:
                torch.save(state, temporary)

    def restore(self) -> list[float]:
        """Load the file, if there is one, and return the losses up to it."""
        box = [self._read() if self.is_writer and self.path.exists() else None]
        if self.distributed:  # the ranks need not share a disk
            dist.broadcast_object_list(box, src=0)
        if (state := box[0]) is None:
            return []
        stored, present, settings = state["module"], self.module.state_dict(), setting_keys(self.module)
        shapes = [
            {name: value.shape for name, value in own.items() if name not in settings} for own in (stored, present)
        ]
        if shapes[0] != shapes[1]:
            raise ValueError(f"the checkpoint {self.path} belongs to another model; delete it or name another")
        if changed := [name for name in settings & set(stored) if float(stored[name]) != float(present[name])]:
            raise self._other_run(sorted({name.rpartition(".")[2] for name in changed}))
        self.module.load_state_dict(stored)
        for optimizer, own in zip(self.optimizers, state["optimizers"], strict=True):
            optimizer.load_state_dict(own)
        return state["losses"]

    def _read(self) -> dict:
        try:
            state = torch.load(self.path, map_location="cpu", weights_only=True)
        except (RuntimeError, EOFError, OSError, IndexError, pickle.UnpicklingError):
            state = None
        if not isinstance(state, dict) or state.get("format") != _FORMAT:
            raise ValueError(f"{self.path} is not a checkpoint, or is damaged; it was left as it is")
        if state["version"] > _VERSION:
            raise ValueError(f"{self.path} has format version {state['version']}: upgrade gpytorch_wave")
        if changed := [name for name, value in self.identity.items() if state["identity"].get(name) != value]:
            raise self._other_run(changed)
        return state

    def _other_run(self, changed: list[str]) -> ValueError:
        return ValueError(
            f"the checkpoint {self.path} belongs to a run with other {', '.join(changed)}; delete it or name another"
        )
