"""What every kind of source gives, and what a user sees of a source."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from gpytorch.kernels import Kernel
from torch import Tensor

from ...operators.features import Maps

if TYPE_CHECKING:
    from ..hypothesis import Hypothesis
    from ..request import Request

KINDS: dict[str, type["Kind"]] = {}


@dataclass(frozen=True)
class Source:
    """One estimated source.

    Attributes:
        kind: The name of its kind, as `fit` takes it.
        center: Its centre, (3,).
        radius: The radius beyond which it is zero. This bounds the source, and often exceeds its size.
        center_stderr: The centre's standard errors, (3,).
    """

    kind: str
    center: Tensor
    radius: float
    center_stderr: Tensor


class Kind:
    """A kind of source.

    Attributes:
        kind: Its name.
        solver: The module of `fitting` that finds it. That has `solve(recording, request, bar)`, which returns
            `Findings`, and `MOST_SORTED`, the most rows that are worth a sorted copy.
        options: The arguments of `fit` that it takes, of those that not every kind does.
        fields: The initial conditions that it has, of "position" and "velocity".
        source_type: Its entry in `FitResult.sources`, whose fields a saved fit holds.
    """

    kind: ClassVar[str]
    solver: ClassVar[str]
    options: ClassVar[tuple[str, ...]] = ()
    fields: ClassVar[tuple[str, ...]] = ("position", "velocity")
    source_type: ClassVar[type[Source]] = Source

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            KINDS[cls.kind] = cls

    @classmethod
    def check(cls, request: "Request") -> None:
        """Raise if this kind cannot be fitted as asked."""

    @classmethod
    def prior(cls, hypothesis: "Hypothesis", sources: Sequence[Source], maps: Maps) -> Kernel:
        """The prior of a fit from the public kernels, in float64, for times counted from the delay."""
        return hypothesis.kernel(maps[0].root.device)
