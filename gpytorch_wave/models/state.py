"""What makes a model whole in `state_dict`, under `to`, and across the ranks of a process group."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any

import torch
from gpytorch import Module
from torch import Tensor

from .._storable import Encoder, decode
from ..operators.distributed import gather_from_ranks
from ..operators.features import Basis, bases_of, flatten, unflatten
from ..operators.hooks.module_state import State, StoredSettings, destination_of, moved
from ..operators.hooks.random_module import SharesParts
from .posterior import WavePosterior

POSTERIOR = "posterior."
"""How the keys of a stored posterior start."""


class WholeModel(StoredSettings, SharesParts):
    """A model that stores its settings, and drops its caches when it changes device or dtype."""

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        for part in self.modules():
            if isinstance(part, Module):
                part._clear_cache()
        return super()._apply(fn, *args, **kwargs)


def posterior_state(posterior: WavePosterior, prefix: str) -> State:
    """The posterior at its own hyperparameters, as tensors alone."""
    if type(posterior) is not WavePosterior or not all(map(_is_plain, bases_of(posterior.maps))):
        encode = Encoder()
        text = json.dumps(encode(posterior)).encode()
        tensors = {"fitted": posterior.mean.new_tensor(list(text), dtype=torch.uint8), **encode.arrays}
        return {prefix + POSTERIOR + name: tensor.detach() for name, tensor in tensors.items()}
    header = json.dumps({"bases": _describe(bases_of(posterior.maps)), "delay": float(posterior.delay)})
    tensors = {
        "header": posterior.mean.new_tensor(list(header.encode()), dtype=torch.uint8),
        "mean": posterior.mean,
        "covariance_root": posterior.covariance_root,
        **{f"maps.{k}": tensor for k, tensor in enumerate(flatten(posterior.maps))},
    }
    return {prefix + POSTERIOR + name: tensor.detach() for name, tensor in tensors.items()}


def take_posterior(state: State, prefix: str, device: torch.device) -> WavePosterior | None:
    """Remove from `state` what `posterior_state` put there, and return a copy of it on `device`."""
    if not any(key.startswith(prefix + POSTERIOR) for key in state):
        return None

    def take(name: str, dtype: torch.dtype | None = torch.float64) -> Tensor:
        if prefix + POSTERIOR + name not in state:
            raise RuntimeError(f"the state holds only a part of a posterior: {prefix + POSTERIOR + name} is missing")
        return state.pop(prefix + POSTERIOR + name).detach().to(device, dtype, copy=True)

    if prefix + POSTERIOR + "fitted" in state:  # that of a fit's signals or field, as a saved fit holds it
        return decode(bytes(take("fitted").long().tolist()), lambda name: take(name, None))
    header = json.loads(bytes(take("header").long().tolist()))
    bases = _rebuild(header["bases"])
    maps = unflatten(bases, [take(f"maps.{k}") for k in range(2 * len(bases))])
    return WavePosterior(maps, take("mean"), take("covariance_root"), header["delay"])


def converted_posterior(posterior: WavePosterior, convert: Callable[[Tensor], Tensor]) -> WavePosterior:
    """The posterior after `Module.to`. It stays in float64, and answers in the dtype of the points."""
    return moved(posterior, destination_of(convert, posterior.mean))


def _is_plain(value: Any) -> bool:
    """Whether a basis holds nothing but numbers, words and other such bases."""
    if isinstance(value, Basis):
        return all(_is_plain(getattr(value, field.name)) for field in fields(value))  # type: ignore[arg-type]
    return not is_dataclass(value)


def _describe(value: Any) -> Any:
    if isinstance(value, Basis):
        options = {field.name: _describe(getattr(value, field.name)) for field in fields(value)}  # type: ignore[arg-type]
        return {"basis": type(value).__name__, "options": options}
    return [_describe(part) for part in value] if isinstance(value, tuple) else value


def _rebuild(value: Any) -> Any:
    if not isinstance(value, dict):
        return tuple(map(_rebuild, value)) if isinstance(value, list) else value
    kinds: list[Any] = [Basis]
    for kind in kinds:
        if kind.__name__ == value["basis"]:
            return kind(**{name: _rebuild(option) for name, option in value["options"].items()})
        kinds += kind.__subclasses__()
    raise RuntimeError(f"the state holds a posterior of an unknown {value['basis']}: upgrade gpytorch_wave")


def follow_rank_zero(module: torch.nn.Module) -> None:
    """Give every rank the state of rank 0, if their parameters, buffers or settings differ."""
    state = {name: moved(value, torch.device("cpu")) for name, value in module.state_dict().items()}
    prior = {name: one for name, one in state.items() if torch.is_tensor(one) and f".{POSTERIOR}" not in f".{name}"}
    digest = hashlib.sha256(b"".join(tensor.double().numpy().tobytes() for tensor in prior.values())).digest()
    kinds = [type(part).__name__ for part in module.modules()]
    layout = kinds, list(prior), [parameter.requires_grad for parameter in module.parameters()]
    layouts, digests = zip(*gather_from_ranks((layout, digest)), strict=True)
    if any(other != layout for other in layouts):
        raise ValueError("the ranks hold different kinds of model: each needs the same modules and learned parameters")
    if len(set(digests)) > 1:
        box = [state]
        torch.distributed.broadcast_object_list(box, src=0)
        module.load_state_dict(box[0])
