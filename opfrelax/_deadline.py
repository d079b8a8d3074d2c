"""The time that the running solve has left, for the loops and solvers deep inside it.

A loop that can run long asks `expired` once a pass, and returns the best that it has.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_clock: ContextVar[Callable[[], float]] = ContextVar("clock", default=lambda: math.inf)


def seconds_left() -> float:
    """Return the seconds until the deadline: infinite without one, and negative past it."""
    return _clock.get()()


def expired() -> bool:
    return seconds_left() <= 0


@contextmanager
def following(left: Callable[[], float]) -> Iterator[None]:
    """Make `left` the source of `seconds_left` within the block."""
    token = _clock.set(left)
    try:
        yield
    finally:
        _clock.reset(token)
