"""Which solver suits the features and the number of rows."""

from gpytorch import settings

from ..features import Maps

MOST_EXACT = 4096
"""The side of the largest matrix that is factorised, unless `max_cholesky_size` is larger."""

_ALWAYS_EXACT = 2048  # weights
_MOST_WORK = 2**41  # rows × weights², about a minute of sums
MOST_FEATURES = 2**26  # entries of one float64 matrix


def most_exact() -> int:
    return max(MOST_EXACT, settings.max_cholesky_size.value())


def has_many_weights(maps: Maps, rows: int = 0) -> bool:
    """Whether products should take the place of the sums over rows."""
    if not any(one.basis.innermost.has_fast_products for one in maps):
        return False
    size = sum(one.basis.size(one.root) for one in maps)
    if size <= max(_ALWAYS_EXACT, settings.max_cholesky_size.value()):
        return False
    return size > MOST_EXACT or rows * size**2 > _MOST_WORK


def has_few_rows(maps: Maps, rows: int) -> bool:
    """Whether the rows' own covariance is the smaller matrix, and small enough to factorise."""
    if not any(one.basis.innermost.has_fast_products for one in maps):
        return False
    size = sum(one.basis.size(one.root) for one in maps)
    return rows < size and rows <= most_exact() and rows * size <= MOST_FEATURES


def require_no_batches(maps: Maps, *shapes: tuple[int, ...]) -> None:
    if any(one.batch_shape for one in maps) or any(len(shape) > 2 for shape in shapes):
        raise ValueError(
            f"{sum(one.rank for one in maps):,} weights on so many rows are solved for by products, which take no "
            "batch dimensions: use one model for each member of the batch, or a coarser prior"
        )
