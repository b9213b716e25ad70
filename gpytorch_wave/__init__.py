"""Gaussian process priors that solve the wave equation exactly."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import data, kernels, metrics, models, simulation
    from .data import SensorData, SensorStream, read
    from .fitting import FitResult, Wall, fit, load, train_adam, train_lbfgs
    from .operators import SeparateSpeedsWarning, SlowPathWarning
    from .simulation import SpeedMap, simulate

__all__ = [
    "FitResult",
    "SensorData",
    "SensorStream",
    "SeparateSpeedsWarning",
    "SlowPathWarning",
    "SpeedMap",
    "Wall",
    "data",
    "fit",
    "kernels",
    "load",
    "metrics",
    "models",
    "read",
    "simulate",
    "simulation",
    "train_adam",
    "train_lbfgs",
]
# Names are imported on first use, so that the command can answer --help without torch.
_HOMES = {
    "data": ("SensorData", "SensorStream", "read"),
    "fitting": ("FitResult", "Wall", "fit", "load", "train_adam", "train_lbfgs"),
    "operators": ("SeparateSpeedsWarning", "SlowPathWarning"),
    "simulation": ("SpeedMap", "simulate"),
}


def __getattr__(name: str) -> Any:
    # Tools that probe every attribute must not import BoTorch, which changes GPyTorch's settings.
    if name.isidentifier() and name != "botorch" and find_spec(f"{__name__}.{name}"):
        return import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(import_module(f".{home}", __name__), name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
