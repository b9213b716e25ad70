"""What the caller said about a file, the limits on its size, and the notes made while reading it."""

from dataclasses import dataclass, field
from typing import Any

MAX_BYTES = 2**30
MAX_SAMPLES = 50_000_000


def check_bytes(count: int) -> None:
    """Refuse a file that is, or unpacks to, more than the limit."""
    if count > MAX_BYTES:
        raise ValueError(f"the contents exceed the size limit of {MAX_BYTES / 2**30:g} GiB; save only the part to fit")


def check_samples(count: int) -> None:
    """Refuse more samples than the limit, before memory is set aside for them."""
    if count > MAX_SAMPLES:
        raise ValueError(f"{count:,} samples exceed the size limit of {MAX_SAMPLES:,}; save only the part to fit")


@dataclass
class Request:
    """The arguments of `read`. Messages name them in backticks, which the command turns into its flags.

    Attributes:
        notes: The warnings so far.
        length_scale: The factor applied to lengths, or None while no unit is known; likewise `time_scale`.
    """

    positions: Any = None
    coordinates: str = "cartesian"
    times: Any = None
    sample_rate: float | str | None = None
    start_time: float | None = None
    variable: str | None = None
    axes: str | None = None
    index: tuple[int, ...] | None = None
    columns: list[str] | None = None
    length_unit: str | None = None
    time_unit: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    notes: list[str] = field(default_factory=list)
    length_scale: float | None = None
    time_scale: float | None = None

    def refuse(self, reason: str, *names: str) -> None:
        """Raise if one of these arguments was given: ignoring it would hide a misunderstanding."""
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(f"`{name}` does not apply: {reason}")
