"""The time that a solve has taken, stage by stage, and the time that it has left."""

import logging
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from numbers import Real
from time import perf_counter

from opfrelax import _deadline
from opfrelax.errors import InputError

DEFAULT_BUDGET = 60.0  # seconds, in auto

log = logging.getLogger("opfrelax")
_running: ContextVar["Clock | None"] = ContextVar("running", default=None)


@dataclass
class Clock:
    """Adds time to the stage that is innermost, so that stages can nest.

    A `patient` budget ends a solve only once it has a point.
    """

    budget: float = math.inf
    patient: bool = False
    seconds: Counter[str] = field(default_factory=Counter)
    started: float = field(default_factory=lambda: perf_counter())
    has_point: bool = False
    standing: str = ""  # the objective and the gap so far, for the progress line
    _nested: float = 0.0

    @classmethod
    def of(cls, budget: float | None, has_default: bool) -> "Clock":
        if budget is None:
            return cls(DEFAULT_BUDGET, patient=True) if has_default else cls()
        if isinstance(budget, bool) or not (isinstance(budget, Real) and float(budget) > 0):
            raise InputError(f"budget must be a positive number of seconds, not {budget!r}")
        return cls(float(budget))

    @property
    def elapsed(self) -> float:
        return perf_counter() - self.started

    @property
    def left(self) -> float:
        """Seconds; negative once the budget is spent."""
        return math.inf if self.patient and not self.has_point else self.budget - self.elapsed

    @property
    def is_given(self) -> bool:
        """Whether the user gave the budget."""
        return not self.patient and math.isfinite(self.budget)

    def say(self, doing: str) -> None:
        log.info("%s%s", doing, self.standing and f" ({self.standing})")

    @contextmanager
    def stage(self, name: str, doing: str = "") -> Iterator[None]:
        if doing:
            self.say(doing)
        started, outer, self._nested = perf_counter(), self._nested, 0.0
        token = _running.set(self)
        try:
            with _deadline.following(lambda: self.left):
                yield
        finally:
            _running.reset(token)
            elapsed = perf_counter() - started
            self.seconds[name] += elapsed - self._nested  # type: ignore[assignment]
            self._nested = outer + elapsed


def stage(name: str, doing: str = "") -> AbstractContextManager[None]:
    """Enter a stage of the clock that is running, if one is."""
    clock = _running.get()
    return clock.stage(name, doing) if clock else nullcontext()


def move(seconds: float, source: str, target: str) -> None:
    """Count some of one stage's time as another's."""
    if clock := _running.get():
        clock.seconds.update({source: -seconds, target: seconds})
