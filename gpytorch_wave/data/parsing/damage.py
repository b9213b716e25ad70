"""What cannot be read: a damaged file, as one kind of error, and a variable that is no array of real numbers."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

COMPLEX = "is complex, whereas a fit needs real numbers in time"


class Unread(NamedTuple):
    """A variable that cannot be represented: why, as in `is complex`, and about how many entries it has."""

    reason: str
    size: float


def matlab_object(kind: str) -> Unread:
    """A sparse matrix or an object of this class, whose size is unknown unless the class holds no samples."""
    size = 1 if kind in ("string", "datetime", "function_handle") else math.inf
    return Unread("is a sparse matrix or an object, such as a table, and no plain array", size)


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
