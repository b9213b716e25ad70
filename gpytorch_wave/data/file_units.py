"""The units that a file was written in. Its numbers are held in SI, and shown to its owner in these."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Unit:
    """A unit's `symbol`, and its `size` in the SI unit `si`. Numbers without a unit have no symbol."""

    symbol: str = ""
    size: float = 1.0
    si: str = ""

    def label(self, quantity: str) -> str:
        """Such as `x (mm)`."""
        return f"{quantity} ({self.symbol})" if self.symbol else quantity

    def after(self, number: str) -> str:
        """Such as `12.5 mm`."""
        return f"{number} {self.symbol}".rstrip()

    def in_si(self, number: str) -> str:
        """Such as `0.0125 m`, for a number of a fit."""
        return f"{number} {self.si}".rstrip()

    def per(self, other: "Unit") -> "Unit":
        """The quotient, which has a symbol only if both do."""
        if not (self.symbol and other.symbol):
            return Unit()
        return Unit(f"{self.symbol}/{other.symbol}", self.size / other.size, f"{self.si}/{other.si}")


@dataclass(frozen=True)
class Units:
    """The units of a recording's positions, times and values."""

    length: Unit = Unit()
    time: Unit = Unit()
    value: Unit = Unit()


NO_UNITS = Units()
SECOND = Unit("s", 1.0, "s")
