"""Waves from everywhere, for predicting the sound where no sensor stood."""

from typing import TYPE_CHECKING

from .base import KINDS, Kind
from .component import Component

if TYPE_CHECKING:
    from ..request import Request


class Field(Kind):
    """It has no centre, and so no entry in `FitResult.sources`."""

    kind, solver, fields = "field", "rooms", ()
    options = ("walls",)

    @classmethod
    def check(cls, request: "Request") -> None:
        others = [kind for kind in request.kinds if kind != cls.kind]
        if len(request.kinds) - len(others) > 1:
            raise ValueError("'field' holds all the waves that no other source does, so it can be listed only once")
        if not all(issubclass(KINDS[kind], Component) for kind in others):
            partners = [name for name, kind in KINDS.items() if issubclass(kind, Component)]
            raise ValueError(f"'field' goes alone or with sources of these kinds: {', '.join(partners)}; got {others}")
        if not others and request.walls is None and (request.needs_traces or request.region is not None):
            raise ValueError("gains, noise per sensor and a region need a source with a centre, such as 'pulse'")
