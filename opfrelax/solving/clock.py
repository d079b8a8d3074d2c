"""The time that a solve has taken, stage by stage, and the time that it has left."""

import logging
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Real
from time import perf_counter

from opfrelax import _deadline
from opfrelax.errors import InputError

DEFAULT_BUDGET = 60.0  # seconds, in auto

log = logging.getLogger("opfrelax")


@dataclass
class Clock:
    """Adds time to the stage that is innermost, so that stages can nest.

    A `patient` budget ends a solve only once it has a point.
    """

    budget: float = math.inf
    patient: bool = False
    seconds: Counter[str] = field(default_factory=Counter)
    started: float = field(default_factory=perf_counter)
    has_point: bool = False
    standing: str = ""  # the objective and the gap so far, for the progress line
    _nested: float = 0.0

    @classmethod
    def of(cls, method: str, budget: float | None) -> "Clock":
        if budget is None:
            return cls(DEFAULT_BUDGET, patient=True) if method == "auto" else cls()
        if isinstance(budget, bool) or not (isinstance(budget, Real) and float(budget) > 0):
            raise InputError(f"budget must be a positive number of seconds, not {budget!r}")
        return cls(float(budget))

    @property
    def left(self) -> float:
        """Seconds; negative once the budget is spent."""
        if self.patient and not self.has_point:
            return math.inf
        return self.started + self.budget - perf_counter()

    def say(self, doing: str) -> None:
        log.info("%s%s", doing, self.standing and f" ({self.standing})")

    @contextmanager
    def stage(self, name: str, doing: str = "") -> Iterator[None]:
        if doing:
            self.say(doing)
        started, outer, self._nested = perf_counter(), self._nested, 0.0
        try:
            with _deadline.following(lambda: self.left):
                yield
        finally:
            elapsed = perf_counter() - started
            self.seconds[name] += elapsed - self._nested  # type: ignore[assignment]
            self._nested = outer + elapsed

    def move(self, seconds: float, source: str, target: str) -> None:
        self.seconds.update({source: -seconds, target: seconds})
