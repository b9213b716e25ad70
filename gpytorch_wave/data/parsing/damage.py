"""Turning what libraries raise for a damaged file into one kind of error."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def damage(kind: str) -> Iterator[None]:
    """Report any failure in the block as damage to a file of this kind. Lack of memory is no damage."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        if "size limit" in str(error):
            raise
        if "object" in str(error).lower() and kind == "NumPy":
            raise ValueError("it holds pickled Python objects, which are never loaded") from None
        raise ValueError(f"the {kind} file is truncated or damaged: {error}") from None
