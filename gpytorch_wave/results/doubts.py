"""Reasons to doubt a number."""

from collections.abc import Iterable
from typing import Self

_LOOSE_SPEED = 0.02  # a relative error beyond which arrivals across a room miss by more than a period


class Doubt(str):
    """A sentence that also has a `code`. The wording may change between releases; the code does not."""

    code: str

    def __new__(cls, code: str, sentence: str) -> Self:
        doubt = super().__new__(cls, sentence)
        doubt.code = code
        return doubt

    def reworded(self, sentence: str) -> Self:
        return type(self)(self.code, sentence)

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)


NO_SOURCE = Doubt("no_source", "No source stands out from the noise, so nothing is determined: the fields are zero.")
SUSPECTS = "Check the kinds of source, the delay, the region and the gains."
CORRELATED = Doubt(
    "correlated_residuals",
    "The residuals are correlated in time, and stronger once the waves arrive: the data hold waves that the model does "
    f"not explain. The standard errors are widened, but errors and bands hold only if the model suits. {SUSPECTS}",
)


def misfit(reason: str) -> Doubt:
    return Doubt("misfit", f"{reason}: the model does not fit, so the estimates have no standard errors. {SUSPECTS}")


def loose_speed(error: float) -> list[Doubt]:
    """For a field, whose speed has this relative error."""
    sentence = f"The speed is poorly determined, to {error:.0%}. Give it if you can."
    return [Doubt("loose_speed", sentence)] if error > _LOOSE_SPEED else []


def speed_on_bound(speed: float, bounds: tuple[float, float]) -> list[Doubt]:
    low, high = bounds
    sentence = f"The speed is on a bound of its range, {low:.4g} to {high:.4g}; the best fit lies beyond."
    return (
        [Doubt("speed_on_bound", sentence)] if low < high and min(abs(speed / end - 1) for end in bounds) < 1e-4 else []
    )


def codes(doubts: Iterable[str]) -> list[str]:
    """The code of each. A plain string, as fits that were saved without codes hold, has "unknown"."""
    return [getattr(doubt, "code", "unknown") for doubt in doubts]
