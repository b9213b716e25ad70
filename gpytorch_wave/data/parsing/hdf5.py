"""The datasets and attributes of an HDF5 file, with MATLAB's cells and struct arrays resolved."""

from typing import Any

import numpy as np

_MOST_CELLS = 100_000
_INTERNAL = ("MATLAB_", "DIMENSION_LIST", "REFERENCE_LIST", "H5PATH", "CLASS")


def import_h5py() -> Any:
    """The optional module, or an error that says how to get it."""
    try:
        import h5py
    except ImportError:
        raise ValueError("HDF5 files, which include MATLAB v7.3 and SOFA, need h5py: run `pip install h5py`") from None
    return h5py


def as_text(value: Any) -> str | None:
    """A single number or string as text."""
    array = np.asarray(value)
    if array.size != 1:
        return None
    item = array.ravel()[0]
    if isinstance(item, bytes):
        item = item.decode(errors="replace")
    return str(item).strip() if isinstance(item, str) else repr(item.item()) if array.dtype.kind in "fiu" else None


def entries(file: Any) -> dict[str, Any]:
    """Numeric datasets, unread, and short texts, by dotted name. Nothing leads outside the file."""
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
        if isinstance(item, h5py.Group):
            for key in item:
                if not key.startswith("#") and isinstance(item.get(key, getlink=True), h5py.HardLink):
                    visit(prefix + key, item[key])
        elif item.size and not (item.external or item.is_virtual or "MATLAB_empty" in item.attrs):
            dataset(name, item)

    def dataset(name: str, item: Any) -> None:
        kind = as_text(item.attrs.get("MATLAB_class", ""))
        if h5py.check_ref_dtype(item.dtype) is h5py.Reference:
            owner, _, field = name.rpartition(".")
            references = item[()].ravel() if item.size <= _MOST_CELLS and item.ndim else []
            for number, reference in enumerate(references, start=1):
                # A field of a struct array is a cell without a class.
                own = f"{name}.{number}" if kind == "cell" or not owner else f"{owner}.{number}.{field}"
                if reference:
                    visit(own if len(references) > 1 else name, file[reference])
        elif kind == "char":
            if item.size < 200:
                found[name] = "".join(map(chr, item[()].ravel())).strip()
        elif item.dtype.kind in "fiubc":
            found[name] = item
            labels = item.attrs.get("DIMENSION_LABELS")
            if labels is not None:
                found[f"{name}.axes"] = ",".join(as_text(label) or "" for label in labels)
        elif item.size == 1 and h5py.check_string_dtype(item.dtype):
            found[name] = as_text(item[()]) or ""

    visit("", file)
    return found


def _attribute(item: Any, key: str) -> str | None:
    try:
        return as_text(item.attrs[key])
    except (OSError, TypeError):  # of a type that h5py cannot convert
        return None
