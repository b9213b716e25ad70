"""The file format of a saved fit: an .npz archive of plain arrays with a JSON header. See docs/results.md."""

import json
import os
from dataclasses import fields
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import as_device
from .._storable import STORABLE
from ..data.file_units import Unit, Units
from ..data.parsing.npz import Member
from ..data.writers import atomic_path
from ..models import signal  # noqa: F401  (it registers its posterior)
from ..models.posterior import WavePosterior, WaveSamples
from ..operators.blobs.basis import BlobBasis
from ..operators.features import FeatureMap
from ..operators.splines.basis import SplineBasis
from ..scene.hypothesis import Hypothesis
from ..scene.kinds import KINDS, Component
from .doubts import Doubt, codes
from .sensor_report import SensorReport

_FORMAT, _VERSION = "gpytorch_wave.fit", 2
PLAIN_FIELDS = ("speed", "speed_stderr", "delay", "delay_stderr", "noise", "log_likelihood", "explained_variance")
_OPTIONAL_FIELDS = ("notes", "rivals", "walls", "response", "focus", "sensor_delays", "_hum", "_units")
_LARGEST = 8 * 2**30
STORABLE.update(spline=SplineBasis, blobs=BlobBasis, map=FeatureMap, wave=WaveSamples, posterior=WavePosterior)
STORABLE.update(unit=Unit, units=Units)


def write(path: str | os.PathLike[str], result: Any) -> None:
    arrays: dict[str, Any] = {}
    names: dict[int, str] = {}
    types = {cls: name for name, cls in STORABLE.items()}

    def encode(value: Any) -> Any:
        if isinstance(value, Tensor):
            name = names.setdefault(id(value), f"array{len(names)}")
            arrays[name] = value.detach().cpu().numpy()
            return {"$array": name, "shape": list(value.shape)}
        if type(value) in types:
            own = {field.name: getattr(value, field.name) for field in fields(value) if field.init}
            return {"$type": types[type(value)], **encode(own)}
        if isinstance(value, dict):
            return {key: encode(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            items = [encode(item) for item in value]
            return items if isinstance(value, list) else {"$tuple": items}
        return value

    header = {
        "format": _FORMAT,
        "version": _VERSION,
        **{name: getattr(result, name) for name in (*PLAIN_FIELDS, *_OPTIONAL_FIELDS, "warnings", "posterior")},
        "warning_codes": codes(result.warnings),
        "sources": [vars(source) for source in result.sources],
        "sensors": None if result.sensors is None else result.sensors._asdict(),
        "physics": {"dimensions": result._hypothesis.dimensions, "response": result._hypothesis.response},
        "priors": [part.stored() for part in result._hypothesis.components],
    }
    text = json.dumps(encode(header))
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def read(path: str | os.PathLike[str], device: str | None) -> dict[str, Any]:
    """The fields of a `FitResult`, but for its model."""
    target = as_device(device, torch.device("cpu"))
    with open(path, "rb") as file:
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

                member = cache(lambda name: torch.from_numpy(archive[name]).to(target))  # waves share their weights

                def decode(item: dict[str, Any]) -> Any:
                    if "$array" in item:
                        array = member(item["$array"])
                        if list(array.shape) != item.get("shape", list(array.shape)):
                            raise ValueError(f"{item['$array']} has shape {list(array.shape)}, not {item['shape']}")
                        return array
                    if "$type" in item:
                        return _consistent(STORABLE[item.pop("$type")](**item))
                    return tuple(item["$tuple"]) if "$tuple" in item else item

                if header["version"] <= _VERSION:
                    header = json.loads(text, object_hook=decode)
                    return _fields(_from_version_1(header) if header["version"] == 1 else header)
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


def _fields(header: dict[str, Any]) -> dict[str, Any]:
    parts = tuple(Component.from_stored(stored) for stored in header["priors"])
    sources = [KINDS[source["kind"]].source_type(**source) for source in header["sources"]]
    if header["sensors"] is not None:  # version 1 has no directions
        middle = header["sensors"]["positions"].mean(0)
        sources = [one._seen_from(middle) if one.direction is None else one for one in sources]
    return {
        **{name: header[name] for name in (*PLAIN_FIELDS, "posterior")},
        **{name: header[name] for name in _OPTIONAL_FIELDS if name in header},
        "warnings": list(map(Doubt, header["warning_codes"], header["warnings"])),
        "sources": sources,
        "sensors": None if header["sensors"] is None else SensorReport(**header["sensors"]),
        "_hypothesis": Hypothesis(
            parts, header["speed"], header["delay"], header["noise"], **header.get("physics", {})
        ),
    }
