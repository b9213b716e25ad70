"""The file format of a saved fit: an .npz archive of plain arrays with a JSON header. See docs/results.md."""

import json
import os
import zipfile
import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import as_device
from ..data.writers import atomic_path
from ..models.posterior import WavePosterior, WaveSamples
from ..operators.blob_basis import BlobBasis
from ..operators.features import Basis, FeatureMap
from ..operators.spline_basis import SplineBasis
from ..scene.hypothesis import Hypothesis
from ..scene.kinds import KINDS, Component
from .doubts import Doubt, codes
from .sensor_report import SensorReport

_FORMAT, _VERSION = "gpytorch_wave.fit", 1
_BASES: dict[str, type[Basis]] = {"spline": SplineBasis, "blobs": BlobBasis}
PLAIN_FIELDS = (
    "speed",
    "speed_stderr",
    "delay",
    "delay_stderr",
    "noise",
    "warnings",
    "log_likelihood",
    "explained_variance",
)
_LARGEST = 8 * 2**30


def write(path: str | os.PathLike[str], result: Any) -> None:
    arrays: dict[str, Any] = {}
    names: dict[int, str] = {}

    def store(tensor: Tensor) -> dict[str, str]:
        name = names.setdefault(id(tensor), f"array{len(names)}")
        arrays[name] = tensor.detach().cpu().numpy()
        return {"$array": name}

    posterior, hypothesis = result.posterior, result._hypothesis
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        **{name: getattr(result, name) for name in PLAIN_FIELDS},
        "warning_codes": codes(result.warnings),
        "sources": [vars(source) for source in result.sources],
        "sensors": None if result.sensors is None else result.sensors._asdict(),
        "priors": [part.stored() for part in hypothesis.components],
        "mean": _describe(WaveSamples(posterior.maps, posterior.mean, posterior.delay)),
        "covariance_root": posterior.covariance_root,
        "alternatives": [_describe(wave) for wave in posterior.alternatives],
    }
    text = json.dumps(header, default=store)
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
                text = archive["header"].tobytes()
                header = json.loads(text)
                if header["format"] != _FORMAT:
                    raise ValueError(f"its format is {header['format']!r}")
                if header["version"] <= _VERSION:

                    def fetch(item: dict[str, Any]) -> Any:
                        return torch.from_numpy(archive[item["$array"]]).to(target) if "$array" in item else item

                    return _fields(json.loads(text, object_hook=fetch))
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{path} is not a saved fit, or is damaged: {error}") from None
    raise ValueError(f"{path} has format version {header['version']}, newer than {_VERSION}: upgrade gpytorch_wave")


def _describe(wave: WaveSamples) -> dict[str, Any]:
    names = {basis: name for name, basis in _BASES.items()}
    maps = [
        {"basis": names[type(one.basis)], "options": vars(one.basis), "geometry": one.geometry, "root": one.root}
        for one in wave.maps
    ]
    return {"maps": maps, "weights": wave.weights, "delay": wave.delay}


def _wave(stored: dict[str, Any]) -> WaveSamples:
    maps = [
        FeatureMap(_BASES[one["basis"]](**_with_tuples(one["options"])), one["geometry"], one["root"])
        for one in stored["maps"]
    ]
    return WaveSamples(maps, stored["weights"], stored["delay"])


def _with_tuples(options: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in options.items()}


def _fields(header: dict[str, Any]) -> dict[str, Any]:
    mean, alternatives = _wave(header["mean"]), [_wave(stored) for stored in header["alternatives"]]
    parts = tuple(Component.from_stored(stored) for stored in header["priors"])
    return {
        **{name: header[name] for name in PLAIN_FIELDS},
        "warnings": list(map(Doubt, header.get("warning_codes") or codes(header["warnings"]), header["warnings"])),
        "sources": [KINDS[source["kind"]].source_type(**source) for source in header["sources"]],
        "sensors": None if header["sensors"] is None else SensorReport(**header["sensors"]),
        "posterior": WavePosterior(mean.maps, mean.weights, header["covariance_root"], mean.delay, alternatives),
        "_hypothesis": Hypothesis(parts, header["speed"], header["delay"], header["noise"]),
    }
