"""Waves from everywhere, for predicting the sound where no sensor stood."""

from typing import TYPE_CHECKING

from ..media import Refracting
from ..sensors.response import is_estimated
from .base import Kind

if TYPE_CHECKING:
    from ..request import Request


class Field(Kind):
    """It has no centre, and so no entry in `FitResult.sources`."""

    kind = "field"
    solver = "field"
    fields = ()
    options = ("walls", "response", "dimensions")

    @classmethod
    def check(cls, request: "Request") -> None:
        if request.is_variational or not request.is_at_hand:
            raise ValueError("a field is fitted exactly, with Gaussian noise, to rows in the memory of one process")
        if request.kinds.count(cls.kind) > 1:
            raise ValueError("'field' holds all the waves that no other source does, so it can be listed only once")
        if is_estimated(request.response):
            raise ValueError("a field may have any spectrum, so a response cannot be told from it: give the response")
        if request.dimensions == 2 and (request.kinds != (cls.kind,) or request.walls is not None):
            raise ValueError("in two dimensions a field is fitted alone, without other sources or walls")
        if isinstance(request.medium, Refracting):
            raise ValueError("a field needs one speed; through a SpeedMap, fit a 'volume' or sources with a centre")
