"""The file format of a saved fit: an .npz archive of plain arrays with a JSON header. See docs/results.md."""

import json
import math
import os
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import torch

from .._checks import as_device
from .._storable import STORABLE, Encoder, decode
from ..data.file_units import Unit, Units
from ..data.parsing.npz import Member
from ..data.writers import atomic_path
from ..models.posterior import WavePosterior, WaveSamples
from ..models.signal import SignalPosterior
from ..operators.features import FeatureMap
from ..operators.splines.basis import SplineBasis
from ..scene.background import Background
from ..scene.media import Uniform, Walls
from ..scene.scene import Scene
from ..scene.sensors import Sensors
from ..scene.sources import KINDS, Component, Source
from .doubts import Doubt, codes
from .sensor_report import SensorReport

_FORMAT = "gpytorch_wave.fit"
_VERSION = 3
PLAIN_FIELDS = ("speed", "speed_stderr", "delay", "delay_stderr", "noise", "log_likelihood", "explained_variance")
_OPTIONAL_FIELDS = ("notes", "rivals", "walls", "response", "focus", "sensor_delays", "_hum", "_units", "_learned")
_LARGEST = 8 * 2**30
STORABLE.update(unit=Unit, units=Units)


def write(path: str | os.PathLike[str], result: Any) -> None:
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        write_to(file, result)


def write_to(file: BinaryIO, result: Any) -> None:
    scene = result._scene
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        **{name: getattr(result, name) for name in (*PLAIN_FIELDS, *_OPTIONAL_FIELDS, "warnings", "posterior")},
        "warning_codes": codes(result.warnings),
        "sources": [vars(source) for source in result.sources],
        "sensors": None if result.sensors is None else result.sensors._asdict(),
        "medium": scene.medium,
        "physics": {"response": scene.sensors.response, "causal": scene.causal},
        "stationary_prior": scene.prior,
        "priors": [source.stored() for source in scene.sources],
    }
    encode = Encoder()
    text = json.dumps(encode(header))
    arrays: dict[str, Any] = {name: tensor.detach().cpu().numpy() for name, tensor in encode.arrays.items()}
    np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def read(path: str | os.PathLike[str], device: str | None) -> dict[str, Any]:
    """The fields of a `FitResult`, but for its model."""
    target = as_device(device, torch.device("cpu"))
    with open(path, "rb") as file:
        return read_from(file, path, target)


def read_from(file: BinaryIO, path: str | os.PathLike[str], device: torch.device) -> dict[str, Any]:
    """`read` for an open file, which errors call `path`."""
    try:
        with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            assert archive.zip is not None
            if sum(member.file_size for member in archive.zip.infolist()) > _LARGEST:
                raise ValueError("it unpacks to more than 8 GiB")
            for info in archive.zip.infolist():
                Member(archive.zip, info)  # refuses a shape that the bytes do not fill, before memory is taken
            text = archive["header"].tobytes()
            header = json.loads(text)
            if header["format"] != _FORMAT:
                raise ValueError(f"its format is {header['format']!r}")
            if header["version"] <= _VERSION:
                header = decode(text, lambda name: torch.from_numpy(archive[name]).to(device), _consistent)
                header = _from_version_1(header) if header["version"] == 1 else header
                return _fields(_from_version_2(header) if header["version"] <= 2 else header)
    except (MemoryError, torch.OutOfMemoryError):
        raise
    except Exception as error:  # Damage can upset zipfile, NumPy or a stored class in any way.
        cause = " ".join(str(error).split())
        raise ValueError(f"{path} is not a saved fit, or is damaged: {cause}") from None
    raise ValueError(f"{path} has format version {header['version']}, newer than {_VERSION}: upgrade gpytorch_wave")


def _consistent(stored: Any) -> Any:
    """A stored object whose arrays fit each other. The releases' files record no shapes to compare with."""
    if isinstance(stored, FeatureMap):
        if stored.geometry.dim() < 2 or stored.root.dim() < 2:
            raise ValueError("a source's geometry or root is no matrix")
        shapes = stored.root.shape[-2], stored.geometry.shape[-2:]
        if type(stored.basis) is SplineBasis and shapes != (2 * stored.basis.cells + 3, (1, 6)):
            raise ValueError("a source's arrays do not fit its spline")
    elif isinstance(stored, WaveSamples | WavePosterior) and stored.maps:
        rank = sum(one.rank for one in stored.maps)
        matrices = [stored.weights] if isinstance(stored, WaveSamples) else [stored.mean, stored.covariance_root]
        if any(matrix.dim() != 2 or len(matrix) != rank for matrix in matrices):
            raise ValueError(f"the weights do not fit the {rank} features")
    return stored


def _from_version_1(header: dict[str, Any]) -> dict[str, Any]:
    def wave(stored: dict[str, Any]) -> WaveSamples:
        bases = [STORABLE[one["basis"]](**one["options"]) for one in stored["maps"]]
        maps = [
            _consistent(FeatureMap(basis, one["geometry"], one["root"]))
            for basis, one in zip(bases, stored["maps"], strict=True)
        ]
        return _consistent(WaveSamples(maps, stored["weights"], stored["delay"]))

    mean, alternatives = wave(header["mean"]), [wave(stored) for stored in header["alternatives"]]
    posterior = WavePosterior(mean.maps, mean.weights, header["covariance_root"], mean.delay, alternatives)
    return header | {"posterior": _consistent(posterior), "warning_codes": codes(header["warnings"])}


def _from_version_2(header: dict[str, Any]) -> dict[str, Any]:
    """It holds no medium, and only its features know whether the waves are causal."""
    physics = header.get("physics", {})
    basis = header["posterior"].maps[0].basis
    medium = Uniform(header["speed"], physics.get("dimensions", 3))
    if header.get("walls"):
        medium = replace(Walls.of(medium, header["walls"], header["sensors"]["positions"]), order=basis.order)
    causal = getattr(basis.innermost, "causal", False)
    return header | {"medium": medium, "physics": {"response": physics.get("response"), "causal": causal}}


def with_span(source: Source, scene: Scene) -> Source:
    """If it has none, with that of an initial condition: its wave leaves over the time that it takes to cross it."""
    half = source.radius / scene.speed
    return source if source.span else replace(source, span=(scene.delay - half, scene.delay + half))


def _with_angle_errors(source: Source) -> Source:
    turn = source.direction_stderr
    return replace(source, azimuth_stderr=turn / max(math.cos(source.elevation), 1e-9), elevation_stderr=turn)


def _fields(header: dict[str, Any]) -> dict[str, Any]:
    parts = tuple(Component.from_stored(stored) for stored in header["priors"])
    sources = [KINDS[source["kind"]].source_type(**source) for source in header["sources"]]
    if header["sensors"] is not None:  # version 1 has no directions
        middle = header["sensors"]["positions"].mean(0)
        sources = [one._seen_from(middle) if one.direction is None else one for one in sources]
        if header["version"] < 3:  # they have no errors of the two angles, which that of the direction bounds
            sources = [_with_angle_errors(one) for one in sources]
    sensors = Sensors(response=header["physics"]["response"])
    background = Background(header["noise"])
    scene = Scene(parts, header["medium"], sensors, background, header["delay"], header["physics"]["causal"])
    sources = [with_span(one, scene) for one in sources]
    if isinstance(posterior := header["posterior"], SignalPosterior) and header["version"] < 3:
        sources = [replace(one, span=posterior.span(index) or one.span) for index, one in enumerate(sources)]
    return {
        **{name: header[name] for name in (*PLAIN_FIELDS, "posterior")},
        **{name: header[name] for name in _OPTIONAL_FIELDS if name in header},
        "warnings": list(map(Doubt, header["warning_codes"], header["warnings"])),
        "sources": sources,
        "sensors": None if header["sensors"] is None else SensorReport(**header["sensors"]),
        "_scene": replace(scene, prior=header.get("stationary_prior")),
    }
