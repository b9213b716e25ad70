"""A table of a file, as columns of numbers and of names."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..account import pass_over
from ..request import Request, check_samples
from .framing import Frame
from .labview import Segment
from .units import Heading, Headings, is_unit

SAMPLE_ROWS = 4096
_MOST_SORTED = 2**17


def factorize(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each number's index among the distinct ones, and those in order of first appearance. NaN counts as one."""
    if len(numbers) > _MOST_SORTED:  # Hashing is then worth the time that importing pandas takes.
        import pandas

        return pandas.factorize(numbers, use_na_sentinel=False)
    distinct, first, codes = np.unique(numbers, return_index=True, return_inverse=True)
    order = first.argsort()
    return order.argsort()[codes], distinct[order]


class Labels(NamedTuple):
    """A column of text: row k holds `names[codes[k]]`. Names are in order of first appearance."""

    codes: np.ndarray
    names: list[str]

    def tolist(self) -> list[str]:
        return [self.names[code] for code in self.codes]


@dataclass
class Table:
    """The data rows of a file.

    Attributes:
        cells: Shape (columns, rows), with NaN for what is missing or is text.
        places: Each row's number from 0, where rows of empty cells count too.
        sample: The first of `cells`, whatever the window. What a column means is judged on them.
        labels: The columns of text.
        complaints: For each column that holds text, where it first does.
        breaks: What interrupts the rows, which matters only if they have no time labels.
        is_cut: Whether rows outside the window were left out.
        segments: Those of a LabVIEW file.
        used: For each column, whether it was read or a message already speaks of it.
    """

    frame: Frame
    cells: np.ndarray
    places: np.ndarray
    sample: np.ndarray
    decimal: str = "."
    labels: dict[int, Labels] = field(default_factory=dict)
    complaints: dict[int, str] = field(default_factory=dict)
    breaks: list[str] = field(default_factory=list)
    is_cut: bool = False
    segments: list[Segment] = field(default_factory=list)
    used: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))

    def __post_init__(self) -> None:
        if len(self.used) != len(self.cells):  # A copy shares the original's.
            self.used = np.zeros(len(self.cells), bool)

    @classmethod
    def of(cls, cells: np.ndarray, headings: Headings) -> "Table":
        """A table of an array's columns."""
        return cls(
            Frame(None, 0, len(cells), set(), headings), cells, np.arange(cells.shape[1]), cells[:, :SAMPLE_ROWS]
        )

    @property
    def headings(self) -> Headings:
        """One a column; none without a header."""
        return self.frame.headings or Headings([])

    def find(self, role: str) -> int | None:
        """The column with this role, if there is one."""
        found = {index: self.headings[index].text for index in self.headings.roles.get(role, [])}
        if len(found) > 1:
            raise ValueError(
                f"the columns {list(found.values())} could each be '{role}'; name all columns with `columns`"
            )
        return next(iter(found), None)

    def is_empty(self, column: int) -> bool:
        """Whether a column holds no number."""
        return bool(np.isnan(self.sample[column]).all() and np.isnan(self.cells[column]).all())

    def is_text(self, column: int) -> bool:
        """Whether a column holds text and no number."""
        return column in self.complaints and self.is_empty(column)

    @cached_property
    def filled(self) -> list[int]:
        """The columns that have a heading or any content."""
        has_numbers = ~np.isnan(self.sample).all(axis=1)
        for at in np.flatnonzero(~has_numbers).tolist():
            is_named = at < len(self.headings) and bool(self.headings.texts[at])
            has_numbers[at] = is_named or at in self.complaints or not self.is_empty(at)
        return np.flatnonzero(has_numbers).tolist()

    def numbers(self, columns: list[int]) -> np.ndarray:
        """These columns, shape (columns, rows), as a view where they are adjacent. Text in them is refused."""
        if faulty := self.complaints and self.complaints.keys() & columns:
            raise ValueError(self.complaints[min(faulty)])
        is_run = bool(columns) and columns == list(range(columns[0], columns[-1] + 1))
        key = slice(columns[0], columns[-1] + 1) if is_run else columns
        self.used[key] = True
        return self.cells[key]

    def names(self, column: int) -> Labels:
        """A column as names, be they text or numbers."""
        self.used[column] = True
        if column in self.labels:
            return self.labels[column]
        codes, numbers = factorize(self.numbers([column])[0])
        return Labels(codes, ["" if np.isnan(number) else f"{number:.15g}" for number in numbers])

    def pass_over_unused(self, request: Request) -> None:
        """Hand each column that was not used to the account. What `columns` does not ask for is left out on purpose."""
        for column in np.flatnonzero(~self.used).tolist() if request.columns is None else ():
            heading = self.headings[column] if self.headings else Heading("", None, None)
            where = f"the column '{heading.text}'" if heading.text else f"column {column + 1}"
            numbers = self.sample[column][np.isfinite(self.sample[column])]
            is_count = (numbers % 1 == 0).all() and (not heading.text or (np.diff(numbers) == 1).all())
            if heading.text == "-" or heading.role in ("sensor", "counter") or (len(numbers) and is_count):
                continue
            if len(numbers):
                pass_over(request, where, is_data=True)
            words = self.labels[column].names[:20] if column in self.labels else []
            quantities = [re.fullmatch(r"[-+]?[\d.,]+(?:[eE][-+]?\d+)? ?([^\W\d]+)", word) for word in words]
            if any(match and is_unit(match[1]) for match in quantities):
                pass_over(request, where, f"its cells hold units, as {words[0]!r}", is_data=True)
                continue
            for word in words:
                pass_over(request, f"in {where}, the cell", f"({word})" if is_unit(word) else word)

    def unbroken(self, request: Request) -> "Table":
        """The table with its empty rows put back, for when only a row's place tells its time."""
        request.warnings += [f"{what}; the rows after it were taken to follow without a gap" for what in self.breaks]
        first = int(self.places[0]) if self.is_cut else 0
        count = int(self.places[-1]) + 1 - first
        if count == len(self.places):
            return self
        check_samples(count * len(self.cells))
        cells = np.full((len(self.cells), count), np.nan)
        cells[:, self.places - first] = self.cells
        return replace(self, cells=cells, places=first + np.arange(count), labels={})
