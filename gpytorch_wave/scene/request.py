"""What the user asked of a fit, checked and parsed once."""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import torch

from .._checks import as_device, as_dimensions, as_float_tensor
from ..data.file_units import NO_UNITS, Units
from ..data.sensor_data import SensorData
from ..data.stream import SensorStream
from ..operators.distributed import require_process_group
from ..simulation.speed_map import SpeedMap
from .media import Medium, Refracting, Uniform
from .media.absorption import as_absorption
from .media.wind import as_wind, require_subsonic
from .planes import as_region
from .sensors.aperture import as_aperture
from .sensors.band import as_band
from .sources import KINDS
from .sources.pulse import Pulse

MOST_SOURCES = 5
_CHOICES = {
    "method": ("auto", "exact", "svgp"),
    "noise": ("auto", "shared", "per_sensor"),
    "likelihood": ("gaussian", "student_t"),
    "prior": ("auto", "gaussian", "edges"),
}


@dataclass(frozen=True)
class Request:
    """The arguments of `fit`. The defaults are its own.

    Attributes:
        kinds: The kinds of source; none for "auto".
        most_sources: How many the search of whole traces may find where no kind is named.
        speeds: Bounds on the speed; equal ones for a known speed.
        speed_error: The relative standard error of a known speed that other sources gave.
        medium: Its own speed counts for nothing. It gets the `walls`, or its sensors, once the sensors are known.
        axes: Those along which the `region` is a box, if it was given as a rectangle.
        is_robust: Whether the likelihood is Student's t.
        is_clipped: Whether some traces saturate. It is set once the rows have been looked at.
        is_at_hand: Whether all rows are in the memory of this process.
        dtype: The data's.
    """

    kinds: tuple[str, ...] = ()
    most_sources: int = MOST_SOURCES
    speeds: tuple[float, float] | None = None
    speed_error: float = 0.0
    medium: Medium = Uniform(1.0)
    region: np.ndarray | None = None
    axes: np.ndarray | None = None
    delay: float | None = 0.0
    gains: bool = False
    noise: str = "auto"
    spacing: float | None = None
    nonnegative: bool = False
    prior: str = "auto"
    aperture: tuple[float, ...] | None = None
    absorption: tuple[float, float] | None = None
    walls: Any = None
    response: Any = None
    dimensions: int = 3
    band: tuple[float, float] | None = None
    wind: tuple[float, ...] | str | None = None
    is_variational: bool = False
    is_robust: bool = False
    is_clipped: bool = False
    is_at_hand: bool = True
    device: torch.device = torch.device("cpu")
    dtype: torch.dtype = torch.float64
    units: Units = NO_UNITS
    seed: int = 0
    distributed: bool = False
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | None = None

    @classmethod
    def parse(cls, data: Any, sources: Any, speed: Any, region: Any, delay: Any, **rest: Any) -> "Request":
        if not isinstance(data, SensorData | SensorStream):
            raise TypeError(f"data must be a SensorData or a SensorStream; got {type(data).__name__}")
        for name, choices in _CHOICES.items():
            if rest[name] not in choices:
                raise ValueError(f"{name} must be one of {', '.join(choices)}; got {rest[name]!r}")
        method = rest.pop("method")
        is_robust = rest.pop("likelihood") == "student_t"
        if method == "exact" and is_robust:
            raise ValueError("exact inference needs the Gaussian likelihood; use method='svgp'")
        like = data[:1][1] if isinstance(data, SensorStream) else data.values
        speed = getattr(data, "speed", None) if speed is None else speed
        if isinstance(speed, SpeedMap):
            speed = Refracting.of(speed, as_dimensions(rest["dimensions"]))
        medium = speed if isinstance(speed, Medium) else Uniform(1.0, as_dimensions(rest["dimensions"]))
        kinds = _kinds(sources)
        is_image = any(KINDS[kind].solver == "image" for kind in kinds)
        box, axes = as_region(getattr(data, "region", None) if region is None and is_image else region)
        if axes is not None and not is_image:
            raise ValueError("only an image takes a rectangle as its region; give (low corner, high corner)")
        request = cls(
            kinds=kinds,
            speeds=_speeds(medium.speed if medium is speed else speed),
            medium=medium,
            region=box,
            axes=axes,
            aperture=as_aperture(rest.pop("aperture")),
            absorption=as_absorption(rest.pop("absorption")),
            delay=_delay(delay),
            is_variational=method == "svgp" or is_robust,
            is_robust=is_robust,
            is_at_hand=isinstance(data, SensorData) and not rest["distributed"],
            device=as_device(rest.pop("device"), like.device),
            dtype=like.dtype,
            units=getattr(data, "units", NO_UNITS),
            band=as_band(rest.pop("band")),
            wind=as_wind(rest.pop("wind")),
            **rest,
        )
        request._check()
        return replace(request, seed=int(request.seed))  # torch refuses NumPy's integers

    def kinds_for(self, *solvers: str) -> tuple[str, ...]:
        """Those of the kinds that these solvers fit."""
        return tuple(kind for kind in self.kinds if KINDS[kind].solver in solvers)

    @property
    def has_amplitudes(self) -> bool:
        """Whether the sizes of the arrivals tell how far their source is."""
        return not (self.gains or self.is_clipped)

    @property
    def needs_traces(self) -> bool:
        """Whether each sensor has something of its own to estimate."""
        return self.gains or self.noise == "per_sensor"

    def _check(self) -> None:
        if not isinstance(self.seed, Integral) or self.seed < 0:
            raise ValueError(f"seed must be a whole number, at least 0; got {self.seed}")
        if self.distributed:
            require_process_group()
        for kind in self.kinds:
            KINDS[kind].check(self)
        if self.walls is not None and not self.medium.is_uniform:
            raise ValueError("walls give mirror images only in a uniform medium")
        if self.wind is not None:
            self._check_wind()
        names = ("spacing", "walls", "response", "band", "wind", "aperture", "absorption")
        given = {name: getattr(self, name) is not None for name in names}
        given |= {"nonnegative": self.nonnegative, "prior": self.prior != "auto", "dimensions": self.dimensions != 3}
        for option in (name for name, is_given in given.items() if is_given):
            takers = [name for name, kind in KINDS.items() if option in kind.options]
            if not (set(self.kinds) <= set(takers) and (self.kinds or option in Pulse.options)):
                raise ValueError(f"{option} applies only to sources of these kinds: {', '.join(takers)}")

    def _check_wind(self) -> None:
        if self.walls is not None or not self.medium.is_uniform:
            raise ValueError("a wind blows through open space with one speed: it takes no walls and no SpeedMap")
        if not isinstance(self.wind, str):
            require_subsonic(self.wind, self.speeds[1] if self.speeds else math.inf)
        elif self.dimensions != 3 or not self.is_at_hand or not all(KINDS[kind].is_heard for kind in self.kinds):
            raise ValueError(
                "wind='auto' is estimated from the arrival times of pulses and signals, in three dimensions and on "
                "traces in memory; otherwise give the wind"
            )


def _kinds(sources: Any) -> tuple[str, ...]:
    kinds = tuple(sources) if isinstance(sources, Iterable) and not isinstance(sources, str) else (sources,)
    if kinds == ("auto",):
        return ()
    if not kinds or not all(isinstance(kind, str) and kind in KINDS for kind in kinds):
        raise ValueError(f"sources must be 'auto' or a list from {', '.join(KINDS)}; got {sources!r}")
    return kinds


def _speeds(speed: Any) -> tuple[float, float] | None:
    if speed is None:
        return None
    values = as_float_tensor(speed, "speed").reshape(-1).tolist()
    if len(values) not in (1, 2) or not all(0 < value < math.inf for value in values):
        raise ValueError(f"speed must be None, a positive number or positive bounds (low, high); got {speed}")
    if values[0] > values[-1]:
        raise ValueError(f"the speed's lower bound {values[0]:g} is above its upper bound {values[-1]:g}")
    return values[0], values[-1]


def _delay(delay: Any) -> float | None:
    if delay is None:
        return None
    values = as_float_tensor(delay, "delay").reshape(-1).tolist()
    if len(values) != 1 or not math.isfinite(values[0]):
        raise ValueError(f"delay must be None or one finite number; got {delay}")
    return values[0]
