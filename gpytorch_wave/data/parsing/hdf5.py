"""The datasets and attributes of an HDF5 file, with MATLAB's cells and struct arrays resolved."""

import math
from typing import Any

import numpy as np

from .. import request as limits
from .damage import COMPLEX, Unread, matlab_object

_MOST_CELLS = 100_000
_MOST_LISTED = 1024
_ELSEWHERE = "is stored in another file, which is never opened"
_INTERNAL = ("MATLAB_", "DIMENSION_LIST", "REFERENCE_LIST", "H5PATH", "CLASS")


def import_h5py() -> Any:
    """The optional module, or an error that says how to get it."""
    try:
        import h5py
    except ImportError:
        raise ValueError("HDF5 files, which include MATLAB v7.3 and SOFA, need h5py: run `pip install h5py`") from None
    return h5py


def as_text(value: Any) -> str | None:
    """A number or string as text; likewise a short list of them, with commas between unless all are equal."""
    array = np.asarray(value)
    if not 0 < array.size <= _MOST_LISTED:
        return None
    texts = []
    for item in array.ravel():
        if isinstance(item, bytes | str):
            texts.append((item.decode(errors="replace") if isinstance(item, bytes) else str(item)).strip())
        elif array.dtype.kind in "fiu":
            texts.append(repr(item.item()))
        else:
            return None
    return texts[0] if len(set(texts)) == 1 else ", ".join(texts)


def check_chunks(dataset: Any) -> None:
    """Refuse a dataset of which no part can be had without unpacking more than the limit."""
    chunks = getattr(dataset, "chunks", None)
    if not chunks or not (dataset.id.get_create_plist().get_nfilters() and dataset.id.get_storage_size()):
        return
    if math.prod(chunks) > limits.MAX_SAMPLES or math.prod(chunks) * dataset.dtype.itemsize > limits.MAX_BYTES:
        raise ValueError(
            f"'{dataset.name}' is packed in chunks of shape {chunks}, each of which exceeds the size limit of "
            f"{limits.MAX_SAMPLES:,} samples; save it with smaller chunks, as h5repack does"
        )


def entries(file: Any) -> dict[str, Any]:
    """By dotted name: numeric datasets, short texts, and `Unread` for the rest. Nothing leads outside the file."""
    h5py = import_h5py()
    found: dict[str, Any] = {}
    seen: set[Any] = set()

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Datatype) or item.id in seen or len(seen) > _MOST_CELLS:
            return
        seen.add(item.id)
        prefix = f"{name}." if name else ""
        for key in item.attrs:
            if not key.startswith(_INTERNAL) and (text := _attribute(item, key)) is not None:
                found.setdefault(prefix + key.replace(".", "_"), text)
        if "MATLAB_sparse" in item.attrs or "MATLAB_object_decode" in item.attrs:
            found[name] = matlab_object(as_text(item.attrs.get("MATLAB_class", "")) or "")
        elif isinstance(item, h5py.Group):
            for key in (key for key in item if not key.startswith("#")):
                link = item.get(key, getlink=True)
                if isinstance(link, h5py.HardLink):
                    visit(prefix + key, item[key])
                elif isinstance(link, h5py.ExternalLink):
                    found[prefix + key] = Unread(_ELSEWHERE, math.inf)
        elif item.size and (item.external or item.is_virtual):
            found[name] = Unread(_ELSEWHERE, item.size)
        elif item.size and "MATLAB_empty" not in item.attrs:
            dataset(name, item)

    def dataset(name: str, item: Any) -> None:
        kind = as_text(item.attrs.get("MATLAB_class", ""))
        if h5py.check_ref_dtype(item.dtype) is h5py.Reference:
            owner, _, field = name.rpartition(".")
            if item.size > _MOST_CELLS:
                found[name] = Unread(f"has more than {_MOST_CELLS:,} cells", item.size)
            references = whole(item).ravel() if item.size <= _MOST_CELLS and item.ndim else []
            for number, reference in enumerate(references, start=1):
                # A field of a struct array is a cell without a class.
                own = f"{name}.{number}" if kind == "cell" or not owner else f"{owner}.{number}.{field}"
                if reference:
                    visit(own if len(references) > 1 else name, file[reference])
        elif kind == "char":
            if item.size < 200:
                found[name] = "".join(map(chr, whole(item).ravel())).strip()
        elif item.dtype.kind in "fiubc":
            found[name] = item
            labels = item.attrs.get("DIMENSION_LABELS")
            if labels is not None:
                found[f"{name}.axes"] = ",".join(as_text(label) or "" for label in labels)
        elif h5py.check_string_dtype(item.dtype):
            if item.size <= _MOST_LISTED and item.nbytes < 2**20:
                found[name] = as_text(whole(item)) or ""
        elif item.dtype.names == ("real", "imag"):
            found[name] = Unread(COMPLEX, item.size)
        else:
            found[name] = Unread("holds records or rows of unequal length, and no plain array", item.size)

    def whole(item: Any) -> Any:
        check_chunks(item)
        return item[()]

    visit("", file)
    return found


def _attribute(item: Any, key: str) -> str | None:
    try:
        return as_text(item.attrs[key])
    except (OSError, TypeError):  # of a type that h5py cannot convert
        return None
