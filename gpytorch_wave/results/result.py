"""What a fit returns."""

import os
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

from gpytorch.models import GP
from torch import Tensor

from .._checks import ArrayLike, as_float_tensor, require_finite
from ..data.file_units import NO_UNITS, Units
from ..data.sensor_data import SensorData
from ..data.stream import Samples
from ..kernels.rooms.walls import Wall
from ..models.posterior import Estimate, WavePosterior, WaveSamples
from ..scene.media import Refracting, Wind
from ..scene.scene import Scene
from ..scene.sources import Source
from ..simulation.speed_map import SpeedMap
from . import storage
from .ambiguity import Rival
from .model import model_with_posterior
from .sensor_report import SensorReport


@dataclass(frozen=True, kw_only=True)
class FitResult:
    """Estimates in the data's own units, and the posterior of the wave.

    Attributes:
        speed: The wave speed. For a `speed_map`, its harmonic mean over the sensors' box.
        speed_stderr: Its standard error; zero if it was given, infinite if nothing fixes it.
        delay: The time label at which the wave starts.
        delay_stderr: Its standard error.
        noise: The standard deviation of the noise, for a typical sensor.
        sources: The sources, in the order asked for. Events are in order of time.
        warnings: Reasons to doubt a number. Each string also has a stable `code`.
        notes: What is merely good to know.
        rivals: The other answers that the data allow.
        walls: The walls, as refined, with their reflection factors.
        response: The sensors' impulse response, given or estimated, as (lags, taps).
        focus: For an image with a free speed, the speeds that were tried and how well each focuses.
        log_likelihood: The log density of all the values as they were recorded, with the waveforms, the offsets and
            the hum integrated out, at the estimates of everything else.
        explained_variance: One minus the residual's power over the data's.
        sensors: The same for each sensor, with gains and noise levels. Those of streams and shards are in
            order of first appearance, rank by rank. None for scattered rows.
        sensor_delays: How much later than its position implies each sensor hears the sources. None if the data
            show no such errors.
        posterior: The posterior that the methods below evaluate.
        model: The GPyTorch model, at the estimated hyperparameters. None if there is neither a source nor a field.
    """

    speed: float
    speed_stderr: float
    delay: float
    delay_stderr: float
    noise: float
    sources: list[Source]
    warnings: list[str]
    log_likelihood: float
    explained_variance: float
    sensors: SensorReport | None = field(repr=False)
    posterior: WavePosterior = field(repr=False)
    model: GP | None = field(repr=False)
    _scene: Scene = field(repr=False)
    notes: list[str] = field(default_factory=list)
    rivals: list[Rival] = field(default_factory=list)
    walls: list[Wall] = field(default_factory=list, repr=False)
    response: tuple[Tensor, Tensor] | None = field(default=None, repr=False)
    focus: tuple[Tensor, Tensor] | None = field(default=None, repr=False)
    sensor_delays: Tensor | None = field(default=None, repr=False)
    _hum: Tensor | None = field(default=None, repr=False)
    _units: Units = field(default=NO_UNITS, repr=False)
    _learned: Any = field(default=None, repr=False)

    @property
    def wind(self) -> tuple[float, ...] | None:
        """The wind's velocity, as it was given or estimated, if the fit has one."""
        medium = self._scene.medium
        return medium.velocity if isinstance(medium, Wind) else None

    @property
    def speed_map(self) -> SpeedMap | None:
        """The map that the fit was given, if any."""
        medium = self._scene.medium
        return medium.speed_map() if isinstance(medium, Refracting) else None

    def initial_position(self, points: ArrayLike) -> Estimate:
        """The mean and standard deviation of u0 at rows of x, y, z.

        Returns:
            An `Estimate`: the mean and the standard deviation, each (p,), in the dtype and on the device of the points.

        Raises:
            ValueError: If the points are not finite, or have another shape.
        """
        return self.posterior.initial_position(points)

    def initial_velocity(self, points: ArrayLike) -> Estimate:
        """The mean and standard deviation of v0 at rows of x, y, z.

        Returns:
            An `Estimate`: the mean and the standard deviation, each (p,), in the dtype and on the device of the points.

        Raises:
            ValueError: If the points are not finite, or have another shape.
        """
        return self.posterior.initial_velocity(points)

    def predict(self, inputs: ArrayLike) -> Estimate:
        """The mean and standard deviation of the noise-free field, before gains, at rows of x, y, z, t.

        Returns:
            An `Estimate`: the mean and the standard deviation, each (p,), in the dtype and on the device of the points.

        Raises:
            ValueError: If the rows are not finite, have another shape, or lie where the fit has no field, as beyond its
                walls.
        """
        return self.posterior.predict(inputs)

    def source_signal(self, index: int, times: ArrayLike) -> Estimate:
        """The mean and standard deviation of what source `index` emitted, at `times` (p,) on the recording's clock.

        That is s in the outgoing wave s(t − r/c) / r. The band includes the uncertainty of the time of flight.

        Returns:
            An `Estimate` of shape (p,).

        Raises:
            ValueError: If there is no such source, or the fit's sources do not each emit one signal.
        """
        index, instants = self._source_at(index, times)
        if not hasattr(self.posterior, "_emitted"):
            raise ValueError("the sources of this fit do not each send one signal out from a centre")
        return self.posterior._emitted(index, instants)

    def source_path(self, index: int, times: ArrayLike) -> Estimate:
        """The mean and standard deviation, each (p, 3), of where source `index` was at `times` (p,).

        A source that stands still is at its centre throughout. A moving one is followed over its `span`, and beyond
        that the band widens with the distance that it could have gone.

        Returns:
            An `Estimate` of shape (p, 3).

        Raises:
            ValueError: If there is no such source, or the times are not finite.
        """
        index, instants = self._source_at(index, times)
        source = self.sources[index]
        if source.path is not None:
            return Estimate(*source.path.at(instants))
        return Estimate(*(one.to(instants).repeat(len(instants), 1) for one in (source.center, source.center_stderr)))

    def _source_at(self, index: int, times: ArrayLike) -> tuple[int, Tensor]:
        count = len(self.sources)
        if not isinstance(index, Integral) or not -count <= index < count:
            raise ValueError(f"index must be the number of one of the {count} source(s); got {index!r}")
        instants = as_float_tensor(times, "times")
        require_finite(instants, "times")
        if instants.dim() > 1:
            raise ValueError(f"times must have shape (p,); got {tuple(instants.shape)}")
        return index % count, instants.reshape(-1)

    def sample(self, count: int, seed: int = 0) -> WaveSamples:
        """Draw whole functions from the posterior. Each solves the wave equation.

        Returns:
            `WaveSamples`, which evaluate all `count` draws at any points.
        """
        return self.posterior.sample(count, seed)

    def update(self, data: Samples, noise: float | None = None) -> "FitResult":
        """A new result whose posterior has also seen `data`, at unit gain and by default at `self.noise`.

        The earlier rows are not needed. The speed, the sources and the diagnostics stay as they are.

        Returns:
            The new result. This one is left as it is.

        Raises:
            ValueError: For an image at one speed, or if a field on traces gets rows off its time grid.
        """
        noise = self.noise if noise is None else noise
        recorded = self.posterior._through(self._scene.sensors.response)  # the same sensors recorded them
        posterior = recorded.update(data, noise)._through(None)
        return replace(self, posterior=posterior, model=model_with_posterior(self._scene, posterior, self.sources))

    def refit(self, data: SensorData) -> "FitResult":
        """The image of other traces from the same sensors, such as a further frame or wavelength, on the same scale.

        The region, the lattice, the speed, the delay and the response stay. So do a Gaussian prior, the noise and the
        bands, which makes the image linear in the traces. A prior with edges is learned from each image.

        Returns:
            The new image. This one is left as it is.

        Raises:
            ValueError: If this fit is no image, or the sensors differ.
        """
        if self._learned is None:
            raise ValueError("only an image of this release can be refitted; call `fit` on the new traces")
        return self._learned.refit(self, data)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the estimates and the posterior to one file, atomically. `load` reads it.

        Raises:
            OSError: If the file cannot be written. An earlier file is then left whole.
        """
        storage.write(path, self)


def load(path: str | os.PathLike[str], device: str | None = None) -> FitResult:
    """Read a result that `FitResult.save` wrote. Its predictions are identical to the original's.

    Returns:
        The result, on `device` or else on the CPU.

    Raises:
        ValueError: If the file is no saved fit, is damaged, or comes from a later release.
        OSError: If it cannot be opened.
    """
    return from_fields(storage.read(path, device))


def from_fields(fields: dict[str, Any]) -> FitResult:
    """The result whose stored fields these are."""
    return FitResult(**fields, model=model_with_posterior(fields["_scene"], fields["posterior"], fields["sources"]))
