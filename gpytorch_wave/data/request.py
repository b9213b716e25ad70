"""What the caller said about a file, what the file states, the limits on its size, and the account of reading it."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from .file_units import Unit

MAX_BYTES = 2**30
MAX_SAMPLES = 50_000_000


class NeedsIndex(ValueError):
    """The file holds several recordings, along further axes of these `lengths`."""

    def __init__(self, message: str, lengths: tuple[int, ...] = ()) -> None:
        super().__init__(message)
        self.lengths = lengths


def check_bytes(count: int, advice: str = "save only the part to fit") -> None:
    """Refuse a file that is, or unpacks to, more than the limit."""
    if count > MAX_BYTES:
        raise ValueError(f"the contents exceed the size limit of {MAX_BYTES / 2**30:g} GiB; {advice}")


def check_samples(count: int, bytes_each: int = 0) -> None:
    """Refuse more samples than the limit, before memory is set aside for them."""
    advice = "read a shorter span with `window`"
    if count > MAX_SAMPLES:
        raise ValueError(f"{count:,} samples exceed the size limit of {MAX_SAMPLES:,}; {advice}")
    check_bytes(count * bytes_each, advice)


@dataclass
class Stated:
    """What a file says beside its numbers, in SI.

    Attributes:
        rates: Each sample rate, under the name that the file gives it; likewise `starts`.
        region: The corners of the device's field of view.
        units: The unit of "length" and of "time".
        value_units: One unit for all values, or one a channel.
        bare_steps: Steps as written, where their unit is only a guess.
        missing: The numbers that stand for a missing sample.
        counts: The number of "segments" of the recording, and of "steps" of a simulation.
    """

    rates: dict[str, float] = field(default_factory=dict)
    starts: dict[str, float] = field(default_factory=dict)
    speed: float | None = None
    region: list[list[float]] | None = None
    units: dict[str, str] = field(default_factory=dict)
    value_units: list[str] = field(default_factory=list)
    bare_steps: list[float] = field(default_factory=list)
    missing: list[float] = field(default_factory=list)
    counts: dict[str, float] = field(default_factory=dict)


class Passage(NamedTuple):
    """A text that a reader did not use, and where it stands."""

    where: str
    text: str


@dataclass
class Account:
    """What was passed over in one file, and what it is judged against. See the module `account`.

    Attributes:
        passed: The texts that may state something, by their words.
        losses: Sentences on the first few things that look like data, of which there are `lost`.
        taken: The numbers, as written, of the statements that were used or warned of.
        clock: The rates, steps and starts of the times that were read.
        has_labels: Whether those times are the file's own labels, and `has_offset` whether they start off zero.
    """

    passed: dict[str, Passage] = field(default_factory=dict)
    losses: list[str] = field(default_factory=list)
    lost: int = 0
    taken: set[float] = field(default_factory=set)
    clock: set[float] = field(default_factory=set)
    has_labels: bool = False
    has_offset: bool = False


@dataclass
class Request:
    """The arguments of `read`. Messages name them in backticks, which the command turns into its flags.

    Attributes:
        warnings: What was dropped, guessed or left unused so far.
        notes: How the file was read.
        units: The unit from which each of "length", "time" and "value" was converted, if it is known.
        is_legacy: Whether the text fell back to Windows-1252.
        has_hash_names: Whether the recording names a sensor with a leading #, as its positions then may.
    """

    positions: Any = None
    coordinates: str = "cartesian"
    times: Any = None
    sample_rate: float | str | None = None
    start_time: float | None = None
    window: tuple[float, float] | None = None
    variable: str | None = None
    axes: str | None = None
    index: tuple[int, ...] | None = None
    columns: list[str] | None = None
    length_unit: str | None = None
    time_unit: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    stated: Stated = field(default_factory=Stated)
    account: Account = field(default_factory=Account)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    units: dict[str, Unit] = field(default_factory=dict)
    is_legacy: bool = False
    has_hash_names: bool = False

    @property
    def has_rate(self) -> bool:
        """Whether the caller or the file gave a sample rate."""
        return self.sample_rate is not None or bool(self.stated.rates)

    def refuse(self, reason: str, *names: str) -> None:
        """Raise if one of these arguments was given: ignoring it would hide a misunderstanding."""
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(f"`{name}` does not apply: {reason}")

    def scratch(self) -> "Request":
        """A copy for a trial, whose account is thrown away."""
        return replace(self, account=Account(), warnings=[], notes=[], units={})
