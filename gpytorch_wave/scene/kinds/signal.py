"""A point source that sounds throughout: noise, a voice, a chirp or a tone."""

from typing import TYPE_CHECKING

from .base import Kind

if TYPE_CHECKING:
    from ..request import Request


class Signal(Kind):
    kind, solver, fields, is_located = "signal", "signals", (), True

    @classmethod
    def check(cls, request: "Request") -> None:
        if request.is_variational or not request.is_at_hand:
            raise ValueError("a signal is fitted a frequency at a time, to whole traces in the memory of one process")
        if set(request.kinds) != {cls.kind}:
            raise ValueError(
                f"'signal' does not mix with other kinds of source; got {list(request.kinds)}. A signal may be an "
                "impulse too, so list it once for each source"
            )
