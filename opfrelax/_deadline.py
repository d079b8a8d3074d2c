"""The time that the running solve has left, for the loops and solvers deep inside it.

A loop that can run long asks `expired` once a pass, and returns the best that it has.
"""

import math
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import takewhile
from types import FrameType
from typing import TypeVar

_T = TypeVar("_T")
_clock: ContextVar[Callable[[], float]] = ContextVar("clock", default=lambda: math.inf)


def seconds_left() -> float:
    """Return the seconds until the deadline: infinite without one, and negative past it."""
    return _clock.get()()


def expired() -> bool:
    return seconds_left() <= 0


def in_time(items: Iterable[_T]) -> Iterator[_T]:
    """Yield the items, until the deadline."""
    return takewhile(lambda _: not expired(), items)


@contextmanager
def following(left: Callable[[], float]) -> Iterator[None]:
    """Make `left` the source of `seconds_left` within the block."""
    token = _clock.set(left)
    try:
        yield
    finally:
        _clock.reset(token)


def pass_on_interrupt() -> None:
    """Deliver a Ctrl-C that a compiled solver caught for itself."""
    signal.raise_signal(signal.SIGINT)


@contextmanager
def holding_interrupts() -> Iterator[None]:
    """Make Ctrl-C expire the deadline, and raise it at the end of the block.

    This is for compiled solvers whose callbacks ask `expired`. They would swallow an exception.
    """
    handler, left, held = signal.getsignal(signal.SIGINT), _clock.get(), list[BaseException]()
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def hold(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except BaseException as interrupt:
            held.append(interrupt)

    try:
        signal.signal(signal.SIGINT, hold)
        with following(lambda: -math.inf if held else left()):
            yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            raise held[0]
