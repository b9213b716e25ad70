"""A point source that sounds throughout: noise, a voice, a chirp or a tone."""

from typing import TYPE_CHECKING

from ..sensors.response import is_estimated
from .base import Kind

if TYPE_CHECKING:
    from ..request import Request


class Signal(Kind):
    kind = "signal"
    solver = "spectra"
    fields = ()
    is_located = True
    is_heard = True
    options = ("walls", "response", "band", "wind")

    @classmethod
    def check(cls, request: "Request") -> None:
        if request.is_variational or not request.is_at_hand:
            raise ValueError("a signal is fitted a frequency at a time, to whole traces in the memory of one process")
        if is_estimated(request.response):
            raise ValueError("a signal may have any spectrum, so a response cannot be told from it: give the response")
