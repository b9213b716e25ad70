"""The states of a run in reverse order, from a fixed number of stored ones (Griewank 1992)."""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

State = TypeVar("State")


def in_reverse(first: State, advanced: Callable[[State, int], State], count: int, slots: int) -> Iterator[State]:
    """Yield the states after `count` − 1, ..., 1 and 0 steps, with at most `slots` + 1 of them alive.

    `advanced(state, steps)` returns a new state. With s slots, C(s + r, s) states take r runs at most.
    """
    stored = [(0, first)]
    for wanted in reversed(range(count)):
        while stored[-1][0] < wanted:
            level, state = stored[-1]
            free = slots + 1 - len(stored)
            remaining = wanted - level + 1
            runs = next(r for r in range(1, remaining) if math.comb(free + r, r) >= remaining)
            steps = max(1, remaining - math.comb(free - 1 + runs, runs))
            stored.append((level + steps, advanced(state, steps)))
        yield stored.pop()[1]
